//! The top of one sector's tree, from its page hashes up. With it, a change or a proof costs the
//! pages that it touches plus a logarithm.

use std::ops::Range;
use std::sync::LazyLock;

use super::Digest;
use super::kernel::Kernel;
use crate::{Hash, PAGE_SIZE, SECTOR_SIZE, SectorRoot};

const PAGES: usize = SECTOR_SIZE / PAGE_SIZE;

static ZERO: LazyLock<SectorTree> =
    LazyLock::new(|| SectorTree::from_pages(&[super::root(&[0; PAGE_SIZE]); PAGES]));

/// The tree of a sector of zeros.
pub fn zero_sector() -> &'static SectorTree {
    &ZERO
}

/// A sector's page hashes and every node above them.
#[derive(Clone)]
pub struct SectorTree {
    /// Node 1 is the root, and node `n` has the children `2n` and `2n + 1`.
    nodes: Box<[Digest]>,
}

impl SectorTree {
    /// Pages in a sector.
    pub const PAGES: usize = PAGES;

    /// The tree over all of a sector's page hashes.
    pub fn from_pages(pages: &[Hash; PAGES]) -> Self {
        let mut tree = Self {
            nodes: vec![[0; 32]; 2 * PAGES].into(),
        };
        tree.set_pages(0, pages);
        tree
    }

    /// The sector's root.
    pub fn root(&self) -> SectorRoot {
        SectorRoot(self.nodes[1])
    }

    /// The hash of one page.
    pub fn page(&self, index: usize) -> Hash {
        Hash(self.nodes[PAGES + index])
    }

    /// Records a write of `data` at `offset`, and returns the hashes of the whole pages that it covers.
    ///
    /// `edge` is asked for the bytes, before the write, of each page that is covered in part. `known`
    /// is what an earlier call returned for the same write, if there was one.
    pub fn write<'a>(
        &mut self,
        offset: usize,
        data: &[u8],
        known: Option<&[Hash]>,
        edge: impl Fn(usize) -> &'a [u8],
    ) -> Vec<Hash> {
        let head = (offset.next_multiple_of(PAGE_SIZE) - offset).min(data.len());
        let (head, rest) = data.split_at(head);
        let (whole, tail) = rest.split_at(rest.len() / PAGE_SIZE * PAGE_SIZE);
        let whole_hashes = match known {
            Some(hashes) if hashes.len() * PAGE_SIZE == whole.len() => hashes.to_vec(),
            _ => super::page_hashes(whole),
        };
        let patched = |at: usize, bytes: &[u8]| {
            (!bytes.is_empty()).then(|| {
                let (mut page, old) = ([0; PAGE_SIZE], edge(at / PAGE_SIZE));
                page[..old.len()].copy_from_slice(old);
                page[at % PAGE_SIZE..][..bytes.len()].copy_from_slice(bytes);
                super::root(&page)
            })
        };
        let (head, tail) = (
            patched(offset, head),
            patched(offset + data.len() - tail.len(), tail),
        );
        let hashes: Vec<Hash> = head
            .iter()
            .chain(&whole_hashes)
            .chain(&tail)
            .copied()
            .collect();
        self.set_pages(offset / PAGE_SIZE, &hashes);
        whole_hashes
    }

    /// The pages that a write of `len` bytes at `offset` covers in part.
    pub fn edges(offset: usize, len: usize) -> impl Iterator<Item = usize> {
        let partial =
            |at: usize| (len > 0 && !at.is_multiple_of(PAGE_SIZE)).then_some(at / PAGE_SIZE);
        let (head, tail) = (partial(offset), partial(offset + len));
        head.into_iter().chain(tail.filter(|_| tail != head))
    }

    /// The root over `pages`, which must be a node of the tree.
    pub(crate) fn subtree(&self, pages: Range<usize>) -> Hash {
        Hash(self.nodes[(PAGES + pages.start) / pages.len()])
    }

    fn set_pages(&mut self, first: usize, hashes: &[Hash]) {
        let mut changed = PAGES + first..PAGES + first + hashes.len();
        self.nodes[changed.clone()]
            .iter_mut()
            .zip(hashes)
            .for_each(|(node, hash)| *node = hash.0);
        while changed.start > 1 && !changed.is_empty() {
            changed = changed.start / 2..changed.end.div_ceil(2);
            let (above, below) = self.nodes.split_at_mut(2 * changed.start);
            Kernel::best().parents(&below[..2 * changed.len()], &mut above[changed.clone()]);
        }
    }
}
