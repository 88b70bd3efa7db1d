//! Sia's Merkle tree: BLAKE2b-256 over 64-byte segments, split at the largest power of two below the
//! count, with no padding. The root of nothing is 32 zero bytes.

mod kernel;
mod recent;
mod root_tree;
mod sector_tree;
#[cfg(target_arch = "x86_64")]
mod simd;
mod spread;

pub use kernel::Kernel;
pub use root_tree::RootTree;
pub use sector_tree::{SectorTree, zero_sector};

use crate::{Hash, PAGE_SIZE, SEGMENT_SIZE, SectorRoot};

const LEAF: u8 = 0;
const NODE: u8 = 1;

/// What is hashed behind either prefix: a segment, or two children.
type Block = [u8; 64];
type Digest = [u8; 32];

/// The parent of two nodes.
pub fn node(left: &Hash, right: &Hash) -> Hash {
    Hash::of(&[&[NODE], &left.0, &right.0])
}

/// The root of `data`, which must be a whole number of segments.
pub fn root(data: &[u8]) -> Hash {
    match data.try_into() {
        Ok(page) => recent::page_root(page),
        Err(_) => Kernel::best().root(data),
    }
}

/// The root of a whole sector.
pub fn sector_root(sector: &[u8]) -> SectorRoot {
    root(sector).into()
}

/// The root of each page of `data`, which must be a whole number of pages. Megabytes are spread over the cores.
pub fn page_hashes(data: &[u8]) -> Vec<Hash> {
    match data.try_into() {
        Ok(page) => vec![recent::page_root(page)],
        Err(_) => spread::page_hashes(data),
    }
}

/// The root over subtrees of one size, such as a contract's sector roots.
pub fn root_of_nodes(nodes: &[Hash]) -> Hash {
    Kernel::best().fold(nodes.iter().map(|hash| hash.0).collect())
}

/// How many of `count` leaves, at least two, lie in the left subtree.
pub(crate) fn split(count: u64) -> u64 {
    1 << (count - 1).ilog2()
}

pub(crate) const SEGMENTS_PER_PAGE: u64 = (PAGE_SIZE / SEGMENT_SIZE) as u64;
pub(crate) const SEGMENTS_PER_SECTOR: u64 = crate::SECTOR / SEGMENT_SIZE as u64;
