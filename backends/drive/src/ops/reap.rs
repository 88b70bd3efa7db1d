//! Removing what a delete or a truncate leaves behind.
//!
//! That can be any number of chunks, so it takes many transactions. The first hides them and lists the
//! inode as an orphan; the list lets the next open finish the job after a crash.

use bytes::Bytes;

use crate::chunk::{CHUNK, Chunk};
use crate::inode::Inode;
use crate::key::{self, Field};
use crate::log::MAX_BLOCK;
use crate::store::{Step, Store, Txn};
use crate::{Drive, Error, Ino};

/// Keys that one transaction removes.
pub(super) const BATCH: usize = 1024;

impl Txn<'_> {
    pub(super) fn set_orphan(&mut self, ino: Ino, listed: bool) -> Step<()> {
        if listed
            && (self.state.held.contains_key(&ino) || ino.0 >= self.state.head.counters.next_inode)
        {
            self.state.orphaned.insert(ino);
        }
        self.insert(
            Field::Orphan.numbered(Ino::LISTS, ino.0),
            listed.then(Bytes::new),
        )
    }

    /// Removes a batch of the chunks past a file's end, from chunk `from` on. Returns where to go on.
    ///
    /// `from` only saves passing over deleted keys again. The job is done when a pass from 0 finds no more,
    /// since the file may have been cut again meanwhile.
    pub(super) fn trim(&mut self, inode: &mut Inode, from: u64) -> Step<Option<u64>> {
        let ino = inode.ino();
        let chunks = self.scan(
            ino,
            Field::Chunk.from(ino, from.max(inode.attr.size.div_ceil(CHUNK))),
            BATCH,
        )?;
        let next = chunks
            .get(BATCH - 1)
            .map(|(key, _)| key::number_of(key))
            .transpose()?;
        let next = next.or((from > 0).then_some(0));
        for (key, value) in chunks {
            inode.attr.filled = inode.attr.filled.saturating_sub(self.discard(&value)?);
            self.set(key, None);
        }
        if inode.trimming != next.is_some() && inode.attr.links > 0 {
            self.set_orphan(ino, next.is_some())?;
        }
        inode.trimming = next.is_some();
        Ok(next)
    }

    /// Counts a chunk as garbage, and returns the bytes that it held.
    fn discard(&mut self, value: &[u8]) -> Step<u64> {
        let mut chunk = Chunk::decode(value)?;
        let filled = chunk.filled(0..MAX_BLOCK);
        self.add_garbage(chunk.replace(0..MAX_BLOCK, []));
        Ok(filled)
    }

    /// One transaction's worth of reaping, from chunk `from` on. Returns where to go on.
    fn reap(&mut self, ino: Ino, from: u64) -> Step<Option<u64>> {
        self.check_not_paused()?;
        let Some(record) = self.get(ino, &Field::Inode.key(ino))? else {
            return Ok(None);
        };
        let mut inode = Inode::decode(ino, &record)?;
        let dead = inode.attr.links == 0 && !self.state.held.contains_key(&ino);
        if !dead && !inode.trimming {
            return Ok(None);
        }
        if dead {
            self.state.gathers.remove(&ino);
            inode.attr.size = 0;
        }
        let next = self.trim(&mut inode, from)?;
        if next.is_some() || !dead {
            self.set_inode(&inode);
            return Ok(next);
        }
        let rest = self.scan(
            ino,
            key::contents(ino).start..Field::Chunk.key(ino),
            usize::MAX,
        )?;
        rest.into_iter().for_each(|(key, _)| self.set(key, None));
        self.state.orphaned.remove(&ino);
        self.set(Field::Inode.key(ino), None);
        self.counters.inodes -= 1;
        let conflict = Field::Conflict.numbered(Ino::LISTS, ino.0);
        if self.state.inodes_end > 0 && self.get(Ino::LISTS, &conflict)?.is_some() {
            self.set(conflict, None);
        }
        self.set_orphan(ino, false).map(|()| None)
    }
}

impl Store {
    /// Finishes a trim, or removes an inode that has neither names nor holders. Otherwise does nothing.
    pub(crate) async fn reap(&self, ino: Ino) -> Result<(), Error> {
        let (_reaping, mut next) = (self.reaping.read().await, Some(0));
        while let Some(from) = next {
            self.admit().await?;
            next = self.run(|txn| txn.reap(ino, from)).await?;
            if next.is_some() {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// The operation that orphaned `ino` has succeeded, so a failure here only puts the reaping off.
    pub(super) async fn reap_if_any(&self, ino: Option<Ino>) {
        if let Some(ino) = ino
            && let Err(error) = self.reap(ino).await
        {
            tracing::debug!(
                "inode {} is left for the next mount to remove: {error}",
                ino.0
            );
        }
    }

    /// Reaps the orphans whose last holder has let go.
    pub(crate) async fn reap_released(&self) {
        let next = || self.state.lock().released.pop_front();
        while let Some(ino) = next() {
            self.reap_if_any(Some(ino)).await;
        }
    }

    /// Reaps the orphans that earlier writers left.
    pub(crate) async fn reap_orphans(&self) -> Result<(), Error> {
        let mut keys = Field::Orphan.key(Ino::LISTS)
            ..Field::Orphan.numbered(Ino::LISTS, self.first_new_inode());
        while let Some((key, _)) = self
            .run(|txn| txn.scan(Ino::LISTS, keys.clone(), 1))
            .await?
            .pop()
        {
            match self.reap(Ino(key::number_of(&key)?)).await {
                Err(error) if !error.is_damage() => return Err(error),
                _ => keys.start = key::after(&key),
            }
        }
        Ok(())
    }
}

impl Drive {
    /// Takes a reference to an inode. While there is one, the inode outlives its last name.
    pub fn hold(&self, ino: Ino) {
        *self.store.state.lock().held.entry(ino).or_default() += 1;
    }

    /// Whether there is any reference to an inode.
    pub fn is_held(&self, ino: Ino) -> bool {
        self.store.state.lock().held.contains_key(&ino)
    }

    /// Gives back `count` references. An inode that only they kept is removed soon after, beside the
    /// caller's next deletes and not between them.
    pub fn release(&self, ino: Ino, count: u64) {
        let state = &mut *self.store.state.lock();
        let Some(references) = state.held.get_mut(&ino) else {
            return;
        };
        *references = references.saturating_sub(count);
        if *references == 0 {
            state.held.remove(&ino);
            if state.orphaned.remove(&ino) {
                state.released.push_back(ino);
                self.store.reaping_due.notify_one();
            }
        }
    }
}
