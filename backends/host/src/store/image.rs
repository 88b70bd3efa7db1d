//! A sector's *image* is how it is stored: its page hashes, then its bytes. A page of zeros has zeros for a hash.

use sectorfs_mdm::machine::Patch;
use sectorfs_mdm::merkle::{SectorTree, zero_sector};
use sectorfs_mdm::{Hash, PAGE_SIZE, SECTOR_SIZE};

use super::patches::Patches;
use super::slot::Slot;

/// Where the sector's bytes start in an image.
pub(crate) const DATA_START: usize = SectorTree::PAGES * 32;
pub(crate) const IMAGE_SIZE: usize = DATA_START + SECTOR_SIZE;

/// A sector's image: the file in its slot, or zeros, under patches that so far are only in the journal.
#[derive(Clone, Default)]
pub(super) struct Image {
    pub(super) slot: Option<Slot>,
    pub(super) patches: Patches,
}

impl Image {
    /// One that is all in its slot.
    pub(super) fn of(slot: Option<Slot>) -> Self {
        Self {
            slot,
            patches: Patches::default(),
        }
    }
}

/// The tree over the hashes at the start of an image.
pub(crate) fn tree_of_hashes(stored: &[u8]) -> SectorTree {
    let mut pages = [zero_sector().page(0); SectorTree::PAGES];
    for (page, stored) in pages.iter_mut().zip(stored.as_chunks().0) {
        if *stored != [0; 32] {
            *page = Hash(*stored);
        }
    }
    SectorTree::from_pages(&pages)
}

pub(super) fn tree_of_bytes(sector: &[u8]) -> SectorTree {
    let mut tree = zero_sector().clone();
    tree.write(0, sector, None, |_| &[]);
    tree
}

/// Turns writes to a sector into writes to its image: the bytes, and the hashes of the pages they touch.
pub(super) fn image_patches(patches: &[Patch], tree: &SectorTree) -> Vec<Patch> {
    let stored = |page| {
        if tree.page(page) == zero_sector().page(page) {
            [0; 32]
        } else {
            tree.page(page).0
        }
    };
    let both = |patch: &Patch| {
        let pages = patch.offset / PAGE_SIZE..patch.end().div_ceil(PAGE_SIZE);
        let hashes = Patch {
            offset: pages.start * 32,
            data: pages.flat_map(stored).collect(),
        };
        [
            hashes,
            Patch {
                offset: DATA_START + patch.offset,
                data: patch.data.clone(),
            },
        ]
    };
    patches
        .iter()
        .filter(|patch| !patch.data.is_empty())
        .flat_map(both)
        .collect()
}
