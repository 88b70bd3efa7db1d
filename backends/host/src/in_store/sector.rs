//! Where a sector's bytes lie in the store.
//!
//! Objects never change, so a write to a sector adds an *extent*, and trims those that it hides.

use std::ops::Range;

use bytes::Bytes;
use sectorfs_mdm::merkle::{SectorTree, zero_sector};
use sectorfs_mdm::{PAGE_SIZE, SECTOR_SIZE, SectorRoot, encode_struct};

use super::names::ObjectName;
use crate::store::tree_of_hashes;

/// Bytes in a page's hash.
const HASH: u64 = 32;
/// No object is larger.
const MAX_OBJECT: u64 = 1 << 40;

/// Some bytes of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) object: ObjectName,
    /// Shows how much of the object is no longer needed, without a request.
    pub(super) object_len: u64,
    pub(super) offset: u64,
    pub(super) len: u64,
}

/// A stretch of a sector. Its object also has the hashes of the pages that it touches, as they were then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    /// Where in the sector it starts.
    pub(super) start: usize,
    pub(super) bytes: Place,
    /// Where in the object the hash of its first page is.
    pub(super) hashes_at: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Sector {
    pub(super) root: SectorRoot,
    /// They do not overlap, and the sector has zeros between them. The oldest is first, so the last one that
    /// touches a page has its current hash.
    pub(super) extents: Vec<Extent>,
}

encode_struct!(Place {
    object,
    object_len,
    offset,
    len
});
encode_struct!(Extent {
    start,
    bytes,
    hashes_at
});
encode_struct!(Sector { root, extents });

impl Place {
    pub(super) fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    /// A place that was read from the store must pass this before any sum is done with it.
    pub(super) fn is_valid(&self) -> bool {
        self.object_len <= MAX_OBJECT
            && self.offset <= self.object_len
            && self.len <= self.object_len - self.offset
    }
}

impl Extent {
    /// The extent for `len` bytes from `start` that are stored at `offset` as [`stored_hashes`] and then themselves.
    pub(super) fn at(
        object: ObjectName,
        object_len: u64,
        offset: u64,
        range: Range<usize>,
    ) -> Self {
        Self {
            start: range.start,
            hashes_at: offset,
            bytes: Place {
                object,
                object_len,
                offset: offset + pages_of(&range).len() as u64 * HASH,
                len: range.len() as u64,
            },
        }
    }

    pub(super) fn range(&self) -> Range<usize> {
        self.start..self.start + self.bytes.len as usize
    }

    pub(super) fn hashes(&self) -> Place {
        Place {
            offset: self.hashes_at,
            len: pages_of(&self.range()).len() as u64 * HASH,
            ..self.bytes
        }
    }

    /// The part of it that lies in `range` of the sector, if any does.
    pub(super) fn within(&self, range: &Range<usize>) -> Option<Self> {
        let start = self.start.max(range.start);
        let end = self.range().end.min(range.end);
        let skipped_pages = (start / PAGE_SIZE - self.start / PAGE_SIZE) as u64;
        (start < end).then(|| Self {
            start,
            hashes_at: self.hashes_at + skipped_pages * HASH,
            bytes: Place {
                offset: self.bytes.offset + (start - self.start) as u64,
                len: (end - start) as u64,
                ..self.bytes
            },
        })
    }

    fn is_valid(&self) -> bool {
        let is_in_sector =
            self.start < SECTOR_SIZE && self.bytes.len <= (SECTOR_SIZE - self.start) as u64;
        is_in_sector && self.bytes.is_valid() && self.hashes().is_valid()
    }
}

impl Sector {
    pub(super) fn zeros() -> Self {
        Self {
            root: zero_sector().root(),
            extents: Vec::new(),
        }
    }

    pub(super) fn is_valid(&self) -> bool {
        self.extents.iter().all(Extent::is_valid)
    }

    /// Takes `range` out of the extents, which keep their order.
    pub(super) fn cut_out(&mut self, range: &Range<usize>) {
        let around = [0..range.start, range.end..SECTOR_SIZE];
        let left = |extent: &Extent| around.clone().map(|side| extent.within(&side));
        self.extents = self.extents.iter().flat_map(left).flatten().collect();
    }
}

/// The pages that `range` of a sector touches.
pub(super) fn pages_of(range: &Range<usize>) -> Range<usize> {
    range.start / PAGE_SIZE..range.end.div_ceil(PAGE_SIZE)
}

/// The hashes of the pages that `range` touches. A page of zeros has zeros for a hash, as in a host's sector files.
pub(super) fn stored_hashes(tree: &SectorTree, range: &Range<usize>) -> Bytes {
    let stored = |page: usize| match tree.page(page) {
        hash if hash == zero_sector().page(0) => [0; 32],
        hash => hash.0,
    };
    pages_of(range).flat_map(stored).collect()
}

/// The tree of a sector, from each of its extents with that one's [`stored_hashes`].
pub(super) fn tree_from_hashes<'a>(
    extents: impl Iterator<Item = (&'a Extent, Bytes)>,
) -> SectorTree {
    let mut pages = [[0; 32]; SectorTree::PAGES];
    for (extent, hashes) in extents {
        for (page, stored) in pages_of(&extent.range()).zip(hashes.as_chunks().0) {
            pages[page] = *stored;
        }
    }
    tree_of_hashes(pages.as_flattened())
}
