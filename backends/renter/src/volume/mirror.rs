//! Part of a contract's Merkle tree: some sector roots, some pages, and the hashes that lead from them to the root.
//!
//! Whatever is loaded can be changed, and the mirror then knows the contract's next root. What is not loaded cannot
//! change, so it can be fetched at any time and checked against the hash that stands for it here.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::LazyLock;

use sectorfs_mdm::merkle::{self, SectorTree};
use sectorfs_mdm::{Hash, Output, PAGE_SIZE, SectorRoot};

pub(super) const PAGES_PER_SECTOR: u64 = SectorTree::PAGES as u64;
const SECTOR_LEVEL: u32 = PAGES_PER_SECTOR.ilog2();

/// The hash of a subtree of zeros, for each level up to a sector's.
static ZEROS: LazyLock<Vec<Hash>> = LazyLock::new(|| {
    let page = merkle::root(&ZERO_PAGE);
    let levels = std::iter::successors(Some(page), |half| Some(merkle::node(half, half)));
    levels.take(SECTOR_LEVEL as usize + 1).collect()
});
static ZERO_PAGE: [u8; PAGE_SIZE] = [0; PAGE_SIZE];

/// What a host can be asked to prove.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Part {
    /// The page with this number, counted from the start of the contract.
    Page(u64),
    /// The roots of these sectors. They are a whole subtree, or as much of one as the contract has.
    Roots(Range<u64>),
}

impl Part {
    /// A key for sorting, under which equal parts are neighbours.
    pub(super) fn order(&self) -> (u64, u64) {
        (self.pages().start, self.pages().end)
    }

    fn pages(&self) -> Range<u64> {
        match self {
            Self::Page(page) => *page..page + 1,
            Self::Roots(sectors) => {
                sectors.start * PAGES_PER_SECTOR..sectors.end * PAGES_PER_SECTOR
            }
        }
    }
}

/// The `index`-th subtree of 2^`level` pages.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Node {
    level: u32,
    index: u64,
}

impl Node {
    fn page(index: u64) -> Self {
        Self { level: 0, index }
    }

    fn sector(index: u64) -> Self {
        let level = SECTOR_LEVEL;
        Self { level, index }
    }

    fn pages(self) -> Range<u64> {
        self.index << self.level..(self.index + 1) << self.level
    }

    fn is_left(self) -> bool {
        self.index.is_multiple_of(2)
    }

    fn sibling(self) -> Self {
        let index = self.index ^ 1;
        Self { index, ..self }
    }

    fn parent(self) -> Self {
        let (level, index) = (self.level + 1, self.index / 2);
        Self { level, index }
    }

    fn children(self) -> Option<[Self; 2]> {
        let level = self.level.checked_sub(1)?;
        Some([0, 1].map(|side| Self {
            level,
            index: 2 * self.index + side,
        }))
    }
}

/// The largest whole subtrees that make up the first `pages`, from left to right.
fn peaks(pages: u64) -> impl DoubleEndedIterator<Item = Node> {
    let levels = (0..u64::BITS).rev();
    levels
        .filter(move |level| pages >> level & 1 == 1)
        .map(move |level| Node {
            level,
            index: (pages >> level) - 1,
        })
}

/// It always has the peaks. If it has a node, it has that node's sibling and every node above it.
#[derive(Default)]
pub(super) struct Mirror {
    sectors: u64,
    nodes: HashMap<Node, Hash>,
    /// A page of zeros need not be here, since its hash tells.
    pages: HashMap<u64, Box<[u8; PAGE_SIZE]>>,
}

impl Mirror {
    pub(super) fn of_roots(roots: &[SectorRoot]) -> Self {
        let mut mirror = Self::default();
        roots.iter().for_each(|&root| mirror.push(root));
        mirror
    }

    /// What a proof shows of a contract with this many sectors. `None` if it has the wrong shape.
    ///
    /// Its hashes are worked out from the bytes. So it is right under any node that is known to be right.
    pub(super) fn of_proof(sectors: u64, part: &Part, output: &Output) -> Option<Self> {
        let pages = part.pages();
        let (left, right) = output
            .proof
            .split_at_checked(pages.start.count_ones() as usize)?;
        let mut mirror = Self {
            sectors,
            nodes: peaks(pages.start).zip(left.iter().copied()).collect(),
            pages: HashMap::new(),
        };
        // What follows the part: the right siblings on the way up from its end.
        let mut end = pages.end;
        for hash in right {
            let level = end.trailing_zeros();
            let index = end >> level;
            mirror.nodes.insert(Node { level, index }, *hash);
            end += 1 << level;
            if end >= sectors * PAGES_PER_SECTOR {
                break;
            }
        }
        match part {
            Part::Page(page) => mirror.set_page(*page, output.data[..].try_into().ok()?),
            Part::Roots(range) => {
                let roots = output.data.as_chunks().0;
                (roots.len() as u64 == range.end - range.start).then_some(())?;
                for (position, root) in range.clone().zip(roots) {
                    mirror.set(Node::sector(position), Hash(*root));
                }
            }
        }
        Some(mirror)
    }

    /// Takes in what `proved` has of `part`, wherever that fits a hash which is known here.
    pub(super) fn graft(&mut self, proved: &Self, part: &Part) {
        for peak in peaks(self.sectors * PAGES_PER_SECTOR) {
            self.graft_under(peak, proved, &part.pages());
        }
    }

    fn graft_under(&mut self, node: Node, proved: &Self, wanted: &Range<u64>) {
        let pages = node.pages();
        if pages.end <= wanted.start || wanted.end <= pages.start {
            return;
        }
        let is_same = self.nodes.get(&node) == proved.nodes.get(&node);
        let Some(children) = node.children() else {
            if let Some(page) = proved.pages.get(&node.index).filter(|_| is_same) {
                self.pages.insert(node.index, page.clone());
            }
            return;
        };
        if !self.nodes.contains_key(&children[0]) {
            let hashes = children.map(|child| proved.nodes.get(&child));
            let [Some(left), Some(right)] = hashes else {
                return;
            };
            if self.nodes.get(&node) != Some(&merkle::node(left, right)) {
                return;
            }
            self.nodes.extend(children.into_iter().zip([*left, *right]));
        }
        for child in children {
            self.graft_under(child, proved, wanted);
        }
    }

    /// How many sectors the contract has.
    pub(super) fn len(&self) -> u64 {
        self.sectors
    }

    /// About how many bytes of memory it takes.
    pub(super) fn weight(&self) -> usize {
        self.pages.len() * PAGE_SIZE + self.nodes.len() * 64
    }

    /// The contract's Merkle root.
    pub(super) fn root(&self) -> Hash {
        let hashes = peaks(self.sectors * PAGES_PER_SECTOR).map(|peak| self.nodes[&peak]);
        let folded = hashes
            .rev()
            .reduce(|right, left| merkle::node(&left, &right));
        folded.unwrap_or_default()
    }

    /// `None` if it is not loaded.
    pub(super) fn sector_root(&self, position: u64) -> Option<SectorRoot> {
        self.hash(Node::sector(position)).map(SectorRoot::from)
    }

    /// `None` if it is not loaded.
    pub(super) fn page(&self, number: u64) -> Option<&[u8; PAGE_SIZE]> {
        match self.pages.get(&number) {
            Some(page) => Some(page),
            None => (self.hash(Node::page(number))? == ZEROS[0]).then_some(&ZERO_PAGE),
        }
    }

    /// The bytes at `offset` in the contract. The error is the number of a page that is not loaded.
    pub(super) fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>, u64> {
        let mut bytes = Vec::with_capacity(len);
        for (number, range) in pieces(offset, len) {
            bytes.extend(&self.page(number).ok_or(number)?[range]);
        }
        Ok(bytes)
    }

    /// Changes bytes of the contract. The error is the number of a page that is not loaded.
    pub(super) fn write(&mut self, offset: u64, mut data: &[u8]) -> Result<(), u64> {
        for (number, range) in pieces(offset, data.len()) {
            let mut page = *self.page(number).ok_or(number)?;
            let (piece, rest) = data.split_at(range.len());
            page[range].copy_from_slice(piece);
            self.set_page(number, &page);
            data = rest;
        }
        Ok(())
    }

    /// Gives a sector another root, and forgets its bytes. Its present root must be loaded.
    pub(super) fn set_sector_root(&mut self, position: u64, root: SectorRoot) {
        self.forget_under(Node::sector(position));
        self.set(Node::sector(position), root.into());
    }

    /// Adds a sector at the end.
    pub(super) fn push(&mut self, root: SectorRoot) {
        self.sectors += 1;
        self.set(Node::sector(self.sectors - 1), root.into());
    }

    /// Drops the last sector, whose root must be loaded.
    pub(super) fn pop(&mut self) {
        let mut node = Node::sector(self.sectors - 1);
        self.forget_under(node);
        while self.nodes.remove(&node).is_some() {
            node = node.parent();
        }
        self.sectors -= 1;
    }

    fn has_room_for(&self, node: Node) -> bool {
        node.pages().end <= self.sectors * PAGES_PER_SECTOR
    }

    /// A node's hash, if it is here or lies under zeros in its sector.
    fn hash(&self, node: Node) -> Option<Hash> {
        if let Some(hash) = self.nodes.get(&node) {
            return Some(*hash);
        }
        let zeros_above = ZEROS.get(node.level as usize + 1)?;
        let is_zeros = self.hash(node.parent())? == *zeros_above;
        is_zeros.then(|| ZEROS[node.level as usize])
    }

    fn set_page(&mut self, number: u64, page: &[u8; PAGE_SIZE]) {
        self.set(Node::page(number), merkle::root(page));
        self.pages.insert(number, Box::new(*page));
    }

    /// Sets a node, and works out those above it as far as their other children are known.
    fn set(&mut self, mut node: Node, mut hash: Hash) {
        loop {
            self.nodes.insert(node, hash);
            let sibling = self.hash(node.sibling());
            let Some(sibling) = sibling.filter(|_| self.has_room_for(node.parent())) else {
                return;
            };
            self.nodes.insert(node.sibling(), sibling);
            hash = match node.is_left() {
                true => merkle::node(&hash, &sibling),
                false => merkle::node(&sibling, &hash),
            };
            node = node.parent();
        }
    }

    fn forget_under(&mut self, node: Node) {
        let Some(children) = node.children() else {
            self.pages.remove(&node.index);
            return;
        };
        for child in children {
            if self.nodes.remove(&child).is_some() {
                self.forget_under(child);
            }
        }
    }
}

/// The pages that hold `len` bytes at `offset`, each with the range of it that they take.
pub(super) fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let (size, end) = (PAGE_SIZE as u64, offset + len as u64);
    (offset / size..end.div_ceil(size)).map(move |number| {
        let start = number * size;
        let range = offset.max(start) - start..end.min(start + size) - start;
        (number, range.start as usize..range.end as usize)
    })
}
