//! Beside a bucket: which slots have a file on disk, and what the bucket has or must lose.
//!
//! None of it is stored. A slot in use that has no file is in the bucket; the rest is learned again at
//! each start by listing the bucket.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::{Mutex, MutexGuard};
use sectorfs_mdm::SectorRoot;
use tokio::time::Instant;

use super::slot::Slot;

pub(super) struct Ledger(Mutex<Entries>);

#[derive(Default)]
pub(super) struct Entries {
    pub(super) files: BTreeMap<Slot, Entry>,
    /// Objects to delete.
    pub(super) doomed: BTreeSet<Slot>,
    /// The sectors that commits under way start from, once for each. Their files stay.
    pub(super) pinned: Vec<SectorRoot>,
    /// Files that those commits may add.
    pub(super) promised: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) stage: Stage,
    pub(super) written: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// Only on disk, where a checkpoint may change it.
    Open,
    /// The bucket may have it, so it never changes again. That is why no object can be stale.
    Frozen,
    /// The bucket has it.
    Uploaded,
}

impl Entry {
    pub(super) fn new(stage: Stage) -> Self {
        Self {
            stage,
            written: Instant::now(),
        }
    }
}

impl Entries {
    /// Files that the bucket is not known to have.
    pub(super) fn pending(&self) -> usize {
        self.files
            .values()
            .filter(|entry| entry.stage != Stage::Uploaded)
            .count()
    }

    pub(super) fn advance(&mut self, slot: Slot, stage: Stage) {
        self.files
            .entry(slot)
            .and_modify(|entry| entry.stage = stage);
    }
}

impl Ledger {
    /// An earlier run may have uploaded any of `files`. Those that are set aside are not among them.
    pub(super) fn new(files: &[Slot]) -> Self {
        let files = files
            .iter()
            .map(|&slot| (slot, Entry::new(Stage::Frozen)))
            .collect();
        Self(Mutex::new(Entries {
            files,
            ..Entries::default()
        }))
    }

    /// Taken after the writer's lock and the catalog's, never before.
    pub(super) fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock()
    }

    pub(super) fn created(&self, slot: Slot) {
        self.lock().files.insert(slot, Entry::new(Stage::Open));
    }

    /// Whether the file may still change.
    pub(super) fn rewrite(&self, slot: Slot) -> bool {
        let mut entries = self.lock();
        let open = entries
            .files
            .get_mut(&slot)
            .filter(|entry| entry.stage == Stage::Open);
        open.map(|entry| entry.written = Instant::now()).is_some()
    }

    /// Returns whether there is a file to remove.
    pub(super) fn freed(&self, slot: Slot) -> bool {
        let mut entries = self.lock();
        let entry = entries.files.remove(&slot);
        if entry.is_none_or(|entry| entry.stage != Stage::Open) {
            entries.doomed.insert(slot);
        }
        entry.is_some()
    }
}
