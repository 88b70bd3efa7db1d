//! Finding the files in `sectors/` that a start has to deal with.
//!
//! A small host lists the folder. A large one does that only after a sign of trouble. Otherwise it looks just where a
//! crash can have left something. A file that this misses takes room, and does no other harm.

use std::collections::BTreeSet;
use std::io;

use super::catalog::Catalog;
use super::history::History;
use super::slot::{DRAFT, FOLDER, Slot};
use crate::disk::Disk;

/// Holds the first slot of the latest run that wrote a sector's file, on a large host.
const RUN: &str = "sectors/run";
/// After this many unused numbers in a row, a run is taken to have gone no further.
const MISSES: u64 = 32;
/// Listed slots are looked up in order, this many at a time, so that a page serves many of them.
const BATCH: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Found {
    pub(super) files: BTreeSet<Slot>,
    pub(super) drafts: BTreeSet<Slot>,
}

pub(super) fn record_run(disk: &(dyn Disk + 'static), first: Slot) -> io::Result<()> {
    disk.replace(RUN, first.label().as_bytes())
}

pub(super) fn exists(disk: &dyn Disk, name: &str) -> io::Result<bool> {
    match disk.open(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        opened => opened.map(|_| true),
    }
}

impl Found {
    /// Every file and draft.
    pub(super) fn everything(disk: &dyn Disk) -> io::Result<Self> {
        Self::list(disk, |_| true)
    }

    /// Every draft, and the files that are unused or share their slot with a draft.
    pub(super) fn unused(disk: &dyn Disk, is_unused: impl Fn(Slot) -> bool) -> io::Result<Self> {
        let mut found = Self::list(disk, is_unused)?;
        for &slot in &found.drafts {
            found
                .files
                .extend(exists(disk, &slot.name())?.then_some(slot));
        }
        Ok(found)
    }

    /// Looks at the `recent` slots, and at those of the last run that no commit named. `None` if a file is among the
    /// latter: only a commit makes a draft a file, so the index lacks commits.
    pub(super) fn without_listing(
        disk: &(dyn Disk + 'static),
        catalog: &Catalog,
        recent: &BTreeSet<Slot>,
    ) -> io::Result<Option<Self>> {
        let mut found = Self::default();
        if let Some(label) = disk.read_whole(RUN)? {
            let Some(first) = Slot::from_label(&String::from_utf8_lossy(&label)) else {
                return Ok(None);
            };
            found.look_past(disk, &catalog.history, first.number())?;
            if !found.files.is_empty() {
                return Ok(None);
            }
        }
        for &slot in recent.iter().filter(|slot| !slot.is_sealed()) {
            found.look_at(disk, slot)?;
        }
        Ok(Some(found))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = Slot> {
        self.files.union(&self.drafts).copied()
    }

    fn list(disk: &dyn Disk, is_wanted: impl Fn(Slot) -> bool) -> io::Result<Self> {
        let (mut found, mut batch) = (Self::default(), Vec::new());
        let mut sift = |batch: &mut Vec<Slot>| {
            batch.sort_unstable();
            found
                .files
                .extend(batch.drain(..).filter(|&slot| is_wanted(slot)));
        };
        disk.visit(FOLDER, &mut |name| {
            match name.strip_suffix(DRAFT) {
                Some(label) => found.drafts.extend(Slot::from_label(label)),
                None => batch.extend(Slot::from_label(name)),
            }
            if batch.len() == BATCH {
                sift(&mut batch);
            }
            Ok(())
        })?;
        sift(&mut batch);
        Ok(found)
    }

    /// Looks at the start of each stretch of numbers from `first` on that is not in the history.
    fn look_past(&mut self, disk: &dyn Disk, history: &History, first: u64) -> io::Result<()> {
        for gap in history.gaps_from(first) {
            let mut misses = 0;
            for number in gap {
                misses = if self.look_at(disk, Slot::from_number(number))? {
                    0
                } else {
                    misses + 1
                };
                if misses == MISSES || !self.files.is_empty() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Returns whether the slot has a file or a draft.
    fn look_at(&mut self, disk: &dyn Disk, slot: Slot) -> io::Result<bool> {
        let (has_file, has_draft) = (
            exists(disk, &slot.name())?,
            exists(disk, &slot.draft_name())?,
        );
        self.files.extend(has_file.then_some(slot));
        self.drafts.extend(has_draft.then_some(slot));
        Ok(has_file || has_draft)
    }
}
