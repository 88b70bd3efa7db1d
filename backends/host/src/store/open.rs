//! A start: makes a new host or recovers one, sorts out the files that it does not use, and puts right what
//! was damaged. Nothing that has to be written is needed for reading, so a full or read-only disk opens too.

use std::io;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use sectorfs_mdm::Hash;

use super::aside::Aside;
use super::checkpoint::{self, Writer};
use super::frame::{self, Salt};
use super::index::{self, Index};
use super::journal::{self, Journal};
use super::ledger::Ledger;
use super::recover::{Recovery, recover};
use super::reserve::Reserve;
use super::slot::{self};
use super::slots::{Found, Slots};
use super::{CACHED_TREES, OpenError, Store, VAULT_FOLDER, copies, sealed, tier};
use crate::disk::{Disk, cannot_write, refuses_writes};

impl Store {
    /// `entropy` must be secret and new each time. It gives a new host its key, and salts the journal.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        entropy: [u8; 32],
        capacity: u64,
        bucket: Option<&str>,
    ) -> Result<Self, OpenError> {
        let recovery = recover_or_format(&*disk, &entropy)?;
        tier::check_address(&*disk, recovery.index.marked_bucket.as_deref(), bucket)?;
        let (mut slots, found) = Slots::open(disk.clone())?;
        slots.start_above(
            found.all().chain(recovery.catalog.history.highest()),
            &entropy,
        );
        if bucket.is_some() {
            let own: Vec<_> = found
                .all()
                .filter(|&slot| recovery.catalog.history.contains(slot))
                .collect();
            slots.ledger = Some(Ledger::new(&own));
        }

        let writer = start_writer(&disk, &recovery, entropy)?;
        let store = Self {
            key_seed: recovery.index.key_seed,
            capacity,
            catalog: RwLock::new(recovery.catalog),
            writer: Mutex::new(writer),
            slots,
            trees: Mutex::new(LruCache::new(CACHED_TREES)),
            reserve: Reserve::open(disk.clone()),
            aside: Arc::new(Aside::open(disk.clone())?),
            disk,
        };
        store.sort_out_sealed(&recovery.index.deals)?;
        store.sort_out_drafts(&found, recovery.may_lack_commits)?;
        store.sort_out_sectors(&found)?;
        store.put_right();
        store.aside.warn_of_total();
        Ok(store)
    }

    /// A draft is a sector file that was written for a commit, and is renamed once the commit is durable.
    /// So a draft that no commit names is what a crash left, unless commits may have been lost.
    fn sort_out_drafts(&self, found: &Found, may_lack_commits: bool) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let catalog = self.catalog.read();
        for &slot in &found.drafts {
            if found.files.contains(&slot) {
                self.aside.note_file(&slot.draft_name())?;
            } else if catalog.history.contains(slot) {
                self.slots.confirm([slot]);
            } else if may_lack_commits || catalog.contracts.is_empty() {
                writer.unexplained_drafts.push(slot);
                writer.in_doubt = true;
            } else {
                self.slots.unlink(slot);
            }
        }
        Ok(())
    }

    /// Removes the files that a durable commit dropped, and sets aside those that no known commit named.
    fn sort_out_sectors(&self, found: &Found) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let catalog = self.catalog.read();
        for slot in found.all().filter(|&slot| catalog.users_of(slot) == 0) {
            if !catalog.history.contains(slot) {
                self.aside.note_file(&slot.name())?;
            } else if writer.in_doubt {
                // The commit that dropped it is not known to be durable before the next checkpoint.
                writer.doubtful.push(slot);
            } else {
                self.slots.remove([slot]);
            }
        }
        Ok(())
    }

    /// Writes whatever is missing, damaged or in an old format. A failed checkpoint is tried again later.
    fn put_right(&self) {
        let written = self.flush_journal().and_then(|()| self.keep_key());
        match written.and_then(|()| self.slots.shelf.rewrite_frail_records()) {
            Ok(()) => {}
            Err(error) if refuses_writes(&error) => {
                tracing::debug!("the host's disk takes no writes: {error}")
            }
            Err(error) => {
                tracing::warn!("the host cannot bring its index up to date for now: {error}")
            }
        }
    }

    fn keep_key(&self) -> io::Result<()> {
        match copies::read_key(&*self.disk)? {
            Some(kept) if kept.value != self.key_seed => self.aside.keep_copy_of(copies::KEY)?,
            Some(kept) if kept.is_whole => return Ok(()),
            _ => {}
        }
        copies::write_key(&*self.disk, &self.key_seed)
    }
}

fn recover_or_format(
    disk: &(dyn Disk + 'static),
    entropy: &[u8; 32],
) -> Result<Recovery, OpenError> {
    if let Some(recovery) = recover(disk)? {
        return Ok(recovery);
    }
    if !holds_host(disk)? {
        format(disk, entropy)?;
    }
    recover(disk)?.ok_or(OpenError::Damaged(index::NAME))
}

/// Whether the folder has any trace of a host, even a damaged one. If not, opening it makes a new host.
pub fn holds_host(disk: &(dyn Disk + 'static)) -> io::Result<bool> {
    for folder in [slot::FOLDER, sealed::FOLDER, VAULT_FOLDER] {
        if !disk.list(folder)?.is_empty() {
            return Ok(true);
        }
    }
    let has_copies = copies::list(disk, "")?
        .iter()
        .any(|name| !name.ends_with(".new"));
    let has_index = disk.read_whole(index::NAME)?.is_some();
    let has_bucket = tier::recorded_bucket(disk)?.is_some();
    let has_commits = match disk.open(journal::NAME) {
        Ok(file) => !journal::is_blank(&file.read(0, frame::HEADER)?),
        Err(error) if error.kind() == io::ErrorKind::NotFound => false,
        Err(error) => return Err(error),
    };
    Ok(has_copies || has_index || has_bucket || has_commits)
}

/// The index is written last, so a crash before that leaves a folder that is still new.
fn format(disk: &(dyn Disk + 'static), entropy: &[u8; 32]) -> io::Result<()> {
    Journal::create(disk)?;
    let index = Index {
        key_seed: Hash::of(&[b"key", entropy]).0,
        salt: checkpoint::salt(entropy, Salt::default(), 0),
        generation: 1,
        ..Index::default()
    };
    index.stage(disk)?;
    Index::publish(disk, index.generation)
}

/// Makes the replayed commits durable, since they are about to be shown to renters.
fn start_writer(
    disk: &Arc<dyn Disk>,
    recovery: &Recovery,
    entropy: [u8; 32],
) -> io::Result<Writer> {
    let index = &recovery.index;
    let run = Hash::of(&[
        b"run",
        &entropy,
        &index.salt,
        recovery.old_copies.concat().as_bytes(),
    ])
    .0;
    let copy_name = copies::journal_name(u64::from_le_bytes(std::array::from_fn(|i| run[i])));
    let mut journal = Journal::new(disk.clone(), copy_name, index.salt, index.generation);
    if let Some((frames, records)) = &recovery.journal {
        // A killed process may have renamed an index without making that durable.
        let mut synced = disk.sync_folder("");
        if recovery.has_both_indexes {
            synced = synced.and_then(|()| disk.sync_folder(copies::FOLDER));
        }
        match synced.and_then(|()| journal.resume(frames, *records)) {
            Err(error) if cannot_write(&error) => {
                tracing::debug!("the journal stays as it is: {error}")
            }
            resumed => resumed?,
        }
    }
    Ok(Writer::new(journal, recovery, entropy))
}
