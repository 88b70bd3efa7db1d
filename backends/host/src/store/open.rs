//! A start: makes a new host or recovers one, sorts out the files that it does not use, and puts right what
//! was damaged. Nothing that has to be written is needed for reading, so a full or read-only disk opens too.

use std::io;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use sectorfs_mdm::Hash;

use super::aside::Aside;
use super::checkpoint::{self, Writer};
use super::found::Found;
use super::frame::{self, Salt};
use super::index::{self, Index};
use super::journal::{self, Journal};
use super::ledger::Ledger;
use super::recover::{Recovery, recover};
use super::reserve::Reserve;
use super::slot::{self, Slot};
use super::slots::Slots;
use super::{CACHED_TREES, OpenError, Store, VAULT_FOLDER, copies, packs, sealed, tier};
use crate::Options;
use crate::disk::{Disk, cannot_write, refuses_writes};

impl Store {
    /// `entropy` must be secret and new each time. It gives a new host its key, and salts the journal.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        entropy: [u8; 32],
        options: &Options,
        bucket: Option<&str>,
    ) -> Result<Self, OpenError> {
        let recovery = recover_or_format(&disk, &entropy)?;
        tier::check_address(&*disk, recovery.index.marked_bucket.as_deref(), bucket)?;
        let found = find_files(&*disk, &recovery, bucket.is_some())?;
        let mut slots = Slots::open(disk.clone())?;
        let catalog = &recovery.catalog;
        let packs = recovery.pack_files.keys().copied().map(Slot::from_number);
        slots.start_above(
            found.all().chain(packs).chain(catalog.history.highest()),
            &entropy,
        );
        if bucket.is_some() {
            let is_own = |&slot: &Slot| catalog.history.contains(slot) || catalog.may_use(slot);
            let own: Vec<_> = found.all().filter(is_own).collect();
            slots.ledger = Some(Ledger::new(&own));
        }
        if catalog.tree().is_some() {
            slots.stop_listing();
        }

        let writer = start_writer(&disk, &recovery, entropy)?;
        let store = Self {
            key_seed: recovery.index.key_seed,
            capacity: options.capacity,
            flat_sectors: options.flat_sectors,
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
        store.sort_out_packs(&recovery.pack_files, recovery.may_lack_commits)?;
        let was_known = recovery
            .index
            .paging
            .as_ref()
            .map(|paging| paging.has_strays);
        let is_outdated = match was_known {
            Some(had_strays) => had_strays != store.has_strays(),
            None => store.needs_pages(&store.catalog.read()),
        };
        store.writer.lock().wants_checkpoint |= is_outdated;
        store.put_right();
        store.aside.warn_of_total();
        Ok(store)
    }

    /// Writes whatever is missing, damaged or in an old format. A failed checkpoint is tried again later.
    pub(super) fn put_right(&self) {
        let written = self
            .flush_journal()
            .and_then(|()| self.keep_key())
            .and_then(|()| self.mend_packs());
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

/// The files in `sectors/` that may need something done. Beside a bucket that is all of them.
fn find_files(
    disk: &(dyn Disk + 'static),
    recovery: &Recovery,
    has_bucket: bool,
) -> io::Result<Found> {
    let catalog = &recovery.catalog;
    let Some(paging) = recovery.index.paging.as_ref().filter(|_| !has_bucket) else {
        return Found::everything(disk);
    };
    let shows_trouble = paging.has_strays || recovery.may_lack_commits || recovery.has_old_index;
    if !shows_trouble && let Some(found) = Found::without_listing(disk, catalog, &recovery.recent)?
    {
        return Ok(found);
    }
    tracing::info!("the host may have sector files that it does not use, and lists them all");
    Found::unused(disk, |slot| !catalog.may_use(slot))
}

fn recover_or_format(disk: &Arc<dyn Disk>, entropy: &[u8; 32]) -> Result<Recovery, OpenError> {
    if let Some(recovery) = recover(disk)? {
        return Ok(recovery);
    }
    if !holds_host(&**disk)? {
        format(&**disk, entropy)?;
    }
    recover(disk)?.ok_or(OpenError::Damaged(index::NAME))
}

/// Whether the folder has any trace of a host, even a damaged one. If not, opening it makes a new host.
pub fn holds_host(disk: &(dyn Disk + 'static)) -> io::Result<bool> {
    for folder in packs::FOLDERS
        .into_iter()
        .chain([slot::FOLDER, sealed::FOLDER, VAULT_FOLDER])
    {
        if has_any_file(disk, folder)? {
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

fn has_any_file(disk: &dyn Disk, folder: &str) -> io::Result<bool> {
    let mut has_any = false;
    // The error only ends the listing.
    let listed = disk.visit(folder, &mut |_| {
        has_any = true;
        Err(io::ErrorKind::AlreadyExists.into())
    });
    if has_any {
        Ok(true)
    } else {
        listed.map(|()| false)
    }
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
