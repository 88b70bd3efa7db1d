//! A set of blocks, kept as the ranges of the log that they cover. Neighbours merge, so data that was
//! written in sequence takes one entry a slab.

use std::collections::BTreeMap;

use sectorfs_renter::{Address, SlabId};

use crate::log::Pointer;

/// Each range's start, and its end in the same slab.
#[derive(Default)]
pub(crate) struct Ranges(BTreeMap<Address, u32>);

impl Ranges {
    /// Entries, each about 40 bytes of memory, at which callers stop adding.
    pub(crate) const LIMIT: usize = 1 << 19;

    pub(crate) fn is_full(&self) -> bool {
        self.0.len() >= Self::LIMIT
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn contains(&self, block: &Pointer) -> bool {
        self.before(block.at)
            .is_some_and(|(_, end)| end > block.at.offset)
    }

    /// Says whether the block is new to the set.
    pub(crate) fn insert(&mut self, block: &Pointer) -> bool {
        let start = match self.before(block.at) {
            Some((_, end)) if end > block.at.offset => return false,
            Some((start, end)) if end == block.at.offset => start,
            _ => block.at,
        };
        let end = self.0.remove(&block.end()).unwrap_or(block.end().offset);
        self.0.insert(start, end);
        true
    }

    /// Forgets `slab` and all later ones.
    pub(super) fn drop_from(&mut self, slab: SlabId) {
        self.0.split_off(&Address { slab, offset: 0 });
    }

    fn before(&self, at: Address) -> Option<(Address, u32)> {
        self.0
            .range(..=at)
            .next_back()
            .filter(|(start, _)| start.slab == at.slab)
            .map(|(start, end)| (*start, *end))
    }
}
