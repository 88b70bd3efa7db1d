//! The writes to one sector since the last checkpoint.
//!
//! Each commit makes a new sector from a copy of the one before, so the older writes are shared between them.

use std::sync::Arc;

use sectorfs_mdm::machine::Patch;

/// Patches that are set aside together.
const RUN: usize = 32;

#[derive(Clone, Default)]
pub(super) struct Patches {
    older: Vec<Arc<[Patch]>>,
    latest: Vec<Patch>,
}

impl Patches {
    pub(super) fn is_empty(&self) -> bool {
        self.latest.is_empty()
    }

    /// Oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Patch> {
        self.older
            .iter()
            .flat_map(|run| run.iter())
            .chain(&self.latest)
    }

    /// Also drops the recent patches that this one hides, such as those of a superblock.
    pub(super) fn push(&mut self, patch: Patch) {
        self.latest
            .retain(|old| old.offset < patch.offset || old.end() > patch.end());
        if self.latest.len() == RUN {
            self.older.push(self.latest.drain(..).collect());
        }
        self.latest.push(patch);
    }
}
