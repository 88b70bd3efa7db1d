//! The renter's stand-in for a sector that it is writing, from which it knows the sector's next root.

use sectorfs_mdm::merkle::{SectorTree, zero_sector};
use sectorfs_mdm::{Hash, PAGE_SIZE, SectorRoot};

/// A sector's hashes, with the bytes that a write may need to hash beside its own.
pub(super) struct Shadow {
    tree: SectorTree,
    /// The sector's bytes from `start`, a page boundary, up to its last written one.
    bytes: Vec<u8>,
    start: usize,
}

impl Shadow {
    pub(super) fn empty() -> Self {
        Self {
            tree: zero_sector().clone(),
            bytes: Vec::new(),
            start: 0,
        }
    }

    pub(super) fn root(&self) -> SectorRoot {
        self.tree.root()
    }

    /// Writes at the end, and keeps only the last page, since later writes must follow this one.
    /// Returns the hashes of the whole pages that it covers.
    pub(super) fn append(&mut self, offset: usize, data: &[u8]) -> Vec<Hash> {
        let pages = self.hash(offset, data);
        let last_page = (offset + data.len()) / PAGE_SIZE * PAGE_SIZE;
        if last_page >= offset {
            self.start = last_page;
            self.bytes = data[last_page - offset..].to_vec();
        } else {
            self.keep(offset, data);
        }
        pages
    }

    fn hash(&mut self, offset: usize, data: &[u8]) -> Vec<Hash> {
        let (bytes, start) = (&self.bytes, self.start);
        let old_page = |index: usize| {
            let rest = bytes.get(index * PAGE_SIZE - start..).unwrap_or_default();
            &rest[..rest.len().min(PAGE_SIZE)]
        };
        self.tree.write(offset, data, None, old_page)
    }

    fn keep(&mut self, offset: usize, data: &[u8]) {
        let from = offset - self.start;
        let to = from + data.len();
        if self.bytes.len() < to {
            self.bytes.resize(to, 0);
        }
        self.bytes[from..to].copy_from_slice(data);
    }
}
