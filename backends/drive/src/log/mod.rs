//! The log: encrypted blocks in a volume. Nothing that is read from it is returned unchecked.

mod block;
mod cached;
mod line;
mod local;
mod notes;
mod parity;
mod replaceable;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_cache::Class;
use sectorfs_renter::{Address, Error as VolumeError, Volume};

pub(crate) use self::block::{Cipher, MAX_BLOCK, Mac, Packed, Pointer};
pub(crate) use self::cached::key_of;
use self::line::Line;
pub(crate) use self::local::{LocalLog, disk_error, is_local};
pub(crate) use self::parity::PARITY;
use self::replaceable::Replaceable;
use crate::Error;
use crate::store::Store;

/// Most bytes that are fetched as one range.
const MAX_RUN: u32 = 2 << 20;
/// Blocks this close together are fetched as one range, with what lies between them.
pub(crate) const MAX_GAP: u32 = 4096;

pub(crate) struct Log {
    pub(crate) volume: Replaceable<Volume>,
    pub(crate) cipher: Arc<Cipher>,
    pub(crate) line: Line,
    /// Something is pinned, so whatever is written may have to stay on this machine.
    pub(crate) has_pins: AtomicBool,
    /// On a drive with several machines, new blocks go here, and the volume is only read.
    pub(crate) local: OnceLock<LocalLog>,
    /// During a turn, the drive on the hosts. Its volume knows of later blocks than the one above.
    pub(crate) turn: Mutex<Option<Arc<Store>>>,
}

/// Cuts `items` into runs whose blocks lie one after another in the log.
pub(crate) fn runs<T>(items: &[T], block: impl Fn(&T) -> &Pointer) -> impl Iterator<Item = &[T]> {
    let mut rest = items;
    std::iter::from_fn(move || {
        let start = block(rest.first()?).at;
        let followers = rest
            .windows(2)
            .take_while(|pair| continues_run(start, block(&pair[0]), block(&pair[1])))
            .count();
        rest.split_off(..1 + followers)
    })
}

/// Whether `next` can be fetched with a run that goes from `start` to `last`. It must be the same block
/// again, or lie shortly after it and leave the run short enough.
fn continues_run(start: Address, last: &Pointer, next: &Pointer) -> bool {
    if next == last {
        return true;
    }
    if next.at.slab != start.slab {
        return false;
    }
    let Some(gap) = next.at.offset.checked_sub(last.end().offset) else {
        return false;
    };
    gap <= MAX_GAP && next.end().offset - start.offset <= MAX_RUN
}

/// A block's stored bytes, in a range that was fetched from `start`.
pub(crate) fn stored<'a>(range: &'a [u8], start: Address, block: &Pointer) -> &'a [u8] {
    &range[(block.at.offset - start.offset) as usize..][..block.stored_len()]
}

impl Log {
    pub(crate) fn new(volume: Volume, cipher: Arc<Cipher>) -> Self {
        Self {
            volume: Replaceable::new(volume),
            cipher,
            line: Line::default(),
            has_pins: AtomicBool::new(false),
            local: OnceLock::new(),
            turn: Mutex::default(),
        }
    }

    pub(crate) fn start_local(&self, local: LocalLog) {
        assert!(self.local.set(local).is_ok(), "it has one local part");
    }

    /// Adds bytes that are encrypted already.
    pub(crate) fn append_stored(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Address {
        match self.local.get() {
            Some(local) => local.append(len, fill),
            None => self.volume.append(len, fill),
        }
    }

    /// Waits until there is room for a block that no transaction has been admitted for, such as a node.
    pub(crate) async fn admit_block(&self) -> Result<(), Error> {
        match self.local.get() {
            Some(local) => Ok(local.bound_memory().map_err(|error| disk_error(&error))?),
            None => Ok(self.volume.admit_small(0).await?),
        }
    }

    /// Writes a block of a file, which lies at `offset` there.
    pub(crate) fn write(&self, packed: &Packed<'_>, offset: u64) -> Pointer {
        let class = self.disk_cache().map(|cache| cache.class_in_pass(offset));
        self.append(packed, class, 0, |_, _| {})
    }

    /// Writes a tree node or an intent record, with parity after it.
    pub(crate) fn write_metadata(&self, plain: &[u8]) -> Pointer {
        let class = self.disk_cache().map(|_| Class::Metadata);
        self.append(&Packed::new(plain), class, PARITY, |block, parity| {
            parity.copy_from_slice(&parity::of(block));
        })
    }

    /// Encrypts a block into the log, and into the disk cache if it has a `class`. `fill_trailer` is given
    /// the block and the `trailer_len` bytes after it.
    fn append(
        &self,
        packed: &Packed<'_>,
        class: Option<Class>,
        trailer_len: usize,
        fill_trailer: impl FnOnce(&[u8], &mut [u8]),
    ) -> Pointer {
        let len = packed.bytes.len();
        let mut mac = Mac::default();
        let mut copy = None;
        let at = self.append_stored(len + trailer_len, |out| {
            let (block, trailer) = out.split_at_mut(len);
            mac = self.cipher.encrypt(&[], &packed.bytes, block);
            fill_trailer(block, trailer);
            copy = class.map(|class| (class, Bytes::copy_from_slice(block)));
        });
        let pointer = Pointer::new(at, packed, mac);
        if let Some((class, stored)) = copy {
            self.cache_written(&pointer, class, stored);
        }
        pointer
    }

    /// Reads a tree node or an intent record from the disk cache, or else from the hosts.
    pub(crate) async fn read_metadata(&self, block: &Pointer) -> Result<Vec<u8>, Error> {
        match self.read_cached(block) {
            Some(plain) => Ok(plain),
            None => self.fetch_metadata(block).await,
        }
    }

    /// Reads a tree node or an intent record from the hosts. One that is damaged on every host is mended from
    /// its parity. The first release wrote none, and then the bytes after the block mend nothing.
    pub(crate) async fn fetch_metadata(&self, block: &Pointer) -> Result<Vec<u8>, Error> {
        let open = |stored: &Bytes| Some((self.cipher.open(block, stored)?, stored.clone()));
        let (plain, stored) = match self.read_through(block.at, block, None, open).await {
            Err(damage @ Error::Volume(VolumeError::Damaged(_))) => {
                Box::pin(self.mend_metadata(block)).await.ok_or(damage)?
            }
            read => read?,
        };
        self.cache_fetched(&[*block], &stored, Class::Metadata)
            .await;
        Ok(plain)
    }

    /// Reads a block again, with the parity after it. Returns its plain bytes and its stored ones.
    pub(crate) async fn mend_metadata(&self, block: &Pointer) -> Option<(Vec<u8>, Bytes)> {
        let len = block.stored_len();
        let open = |stored: &[u8]| {
            let plain = self.cipher.open(block, stored)?;
            Some((plain, Bytes::copy_from_slice(stored)))
        };
        let mend = |stored: &Bytes| open(&stored[..len]).or_else(|| parity::mend(stored, open));
        self.read_range(block.at, len + PARITY, None, mend)
            .await
            .ok()
    }

    /// Fails unless every block of a run can be read, together or each by itself.
    pub(crate) async fn check_run(
        &self,
        run: &[Pointer],
        reader: Option<u64>,
    ) -> Result<(), Error> {
        match self.read_run(run, reader).await {
            Err(error) if error.is_damage() && run.len() > 1 => {}
            read => return read.map(drop),
        }
        for block in run.chunks(1) {
            self.read_run(block, None).await?;
        }
        Ok(())
    }

    /// The stored bytes from the first block of a run to the last, from the hosts, each block checked.
    pub(crate) async fn read_run(
        &self,
        run: &[Pointer],
        reader: Option<u64>,
    ) -> Result<Bytes, Error> {
        let start = run[0].at;
        let check = |range: &Bytes| {
            let mut scratch = vec![0; MAX_BLOCK];
            for block in run {
                let plain = &mut scratch[..block.plain_len()];
                self.cipher
                    .open_into(block, stored(range, start, block), plain)?;
            }
            Some(range.clone())
        };
        self.read_through(start, &run[run.len() - 1], reader, check)
            .await
    }

    /// Fetches from `start` to the end of `last` as one range, and returns what `check` makes of it.
    pub(crate) async fn read_through<T>(
        &self,
        start: Address,
        last: &Pointer,
        reader: Option<u64>,
        check: impl Fn(&Bytes) -> Option<T>,
    ) -> Result<T, Error> {
        let len = (last.end().offset - start.offset) as usize;
        let timing = self.line.start();
        let checked = self.read_range(start, len, reader, check).await?;
        if !is_local(start) {
            self.line.finish(timing, len);
        }
        Ok(checked)
    }

    async fn read_range<T>(
        &self,
        at: Address,
        len: usize,
        reader: Option<u64>,
        check: impl Fn(&Bytes) -> Option<T>,
    ) -> Result<T, VolumeError> {
        let local = self.local.get();
        if let Some(local) = local.filter(|_| is_local(at)) {
            let damaged = || VolumeError::Damaged("a block in state/local fails its check".into());
            return check(&local.read(at, len)?).ok_or_else(damaged);
        }
        let turn = self.turn.lock().clone();
        if let Some(turn) = turn
            && let Ok(checked) = Box::pin(turn.log().volume.read(at, len, reader, &check)).await
        {
            return Ok(checked);
        }
        let read = self.volume.read(at, len, reader, &check).await;
        if read.is_ok() || local.is_none() || self.volume.is_offline() {
            return read;
        }
        // A machine's volume is a reader, which may not have seen the commit that brought these bytes.
        Box::pin(self.volume.refresh()).await?;
        Box::pin(self.volume.read(at, len, reader, &check)).await
    }
}
