//! The commit that a volume is opened at.

use std::collections::BTreeMap;

use super::superblock::{Slab, SlabId, Version};

/// The newest commit that can be read.
pub(super) struct Base {
    pub(super) volume: u64,
    pub(super) version: Version,
    pub(super) slabs: BTreeMap<SlabId, Slab>,
}
