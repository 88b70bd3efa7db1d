//! A contract's sector roots with the tree above them. It is persistent: a clone costs nothing and a
//! change copies one path, so a reader or an overlay keeps its own version while a writer moves on.
//!
//! A tree may have *gaps*: subtrees of which only the hash is in memory. One that starts from
//! [`RootTree::unloaded`] is all gap, and a sector must be [loaded](RootTree::load) before it is read or changed.

use std::ops::Range;
use std::sync::Arc;

use super::{node, root_of_nodes, split};
use crate::{Hash, SectorRoot};

/// A list of sector roots that knows its Merkle root.
#[derive(Clone, Default)]
pub struct RootTree {
    top: Option<Node>,
    len: u64,
}

#[derive(Clone)]
struct Node {
    hash: Hash,
    /// `None` for a sector, and for a gap.
    children: Option<Arc<[Node; 2]>>,
}

impl RootTree {
    /// A gap is filled from at most this many hashes.
    pub const FANOUT: u64 = 64;

    /// The tree of `len` sectors with this Merkle root, with none of them loaded.
    pub fn unloaded(len: u64, root: Hash) -> Self {
        Self {
            top: (len > 0).then(|| Node::gap(root)),
            len,
        }
    }

    /// Fills the gaps on the way to those of `sectors` that exist.
    ///
    /// `subtrees(gap, width)` gives the hash of each `width` sectors of a gap, where the last may cover fewer. The
    /// width is a power of [`Self::FANOUT`]. Returns false, and changes nothing, if they do not add up to the gap.
    pub fn load<E>(
        &mut self,
        sectors: Range<u64>,
        mut subtrees: impl FnMut(Range<u64>, u64) -> Result<Vec<Hash>, E>,
    ) -> Result<bool, E> {
        let Some(top) = self.top.as_ref().filter(|_| !self.is_loaded(&sectors)) else {
            return Ok(true);
        };
        let Some(loaded) = top.loaded(0..self.len, &sectors, &mut subtrees)? else {
            return Ok(false);
        };
        self.top = Some(loaded);
        Ok(true)
    }

    /// Whether none of `sectors` lies in a gap.
    pub fn is_loaded(&self, sectors: &Range<u64>) -> bool {
        let has_gap = |top: &Node| top.has_gap(0..self.len, sectors);
        !self.top.as_ref().is_some_and(has_gap)
    }

    /// The tree over `roots`.
    pub fn new(roots: &[SectorRoot]) -> Self {
        Self {
            top: (!roots.is_empty()).then(|| Node::over(roots)),
            len: roots.len() as u64,
        }
    }

    /// How many sectors.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The contract's Merkle root.
    pub fn root(&self) -> Hash {
        self.top.as_ref().map_or_else(Hash::default, |top| top.hash)
    }

    /// The root of sector `index`, which must exist.
    pub fn get(&self, index: u64) -> SectorRoot {
        assert!(index < self.len, "no such sector");
        self.subtree(index..index + 1).into()
    }

    /// Every root, in order.
    pub fn iter(&self) -> impl Iterator<Item = SectorRoot> {
        (0..self.len).map(|index| self.get(index))
    }

    /// Replaces the root of sector `index`, which must exist.
    pub fn set(&mut self, index: u64, root: SectorRoot) {
        assert!(index < self.len, "no such sector");
        self.top = self.top.as_ref().map(|top| top.with(self.len, index, root));
    }

    /// Adds a sector at the end.
    pub fn push(&mut self, root: SectorRoot) {
        self.require_last();
        self.top = Some(
            self.top
                .as_ref()
                .map_or_else(|| Node::leaf(root), |top| top.pushed(self.len, root)),
        );
        self.len += 1;
    }

    /// Drops the last sector, if there is one.
    pub fn pop(&mut self) {
        self.require_last();
        self.top = self.top.as_ref().and_then(Node::popped);
        self.len = self.len.saturating_sub(1);
    }

    fn require_last(&self) {
        let last = self.len.saturating_sub(1)..self.len;
        assert!(self.is_loaded(&last), "the last sector is not loaded");
    }

    /// The root over `sectors`, which must be a node of the tree and not lie inside a gap.
    pub fn subtree(&self, sectors: Range<u64>) -> Hash {
        let (mut at, mut span) = (self.top.as_ref(), 0..self.len);
        while let Some([left, right]) = at
            .and_then(|node| node.children.as_deref())
            .filter(|_| span != sectors)
        {
            let middle = span.start + split(span.end - span.start);
            (at, span) = match sectors.start < middle {
                true => (Some(left), span.start..middle),
                false => (Some(right), middle..span.end),
            };
        }
        assert_eq!(span, sectors, "no such node is loaded");
        at.map_or_else(Hash::default, |node| node.hash)
    }
}

/// The sectors under each child of the node over `span`.
fn halves(span: &Range<u64>) -> [Range<u64>; 2] {
    let middle = span.start + split(span.end - span.start);
    [span.start..middle, middle..span.end]
}

fn overlap(first: &Range<u64>, second: &Range<u64>) -> bool {
    first.start.max(second.start) < first.end.min(second.end)
}

impl Node {
    fn leaf(root: SectorRoot) -> Self {
        Self::gap(root.into())
    }

    fn gap(hash: Hash) -> Self {
        Self {
            hash,
            children: None,
        }
    }

    fn has_gap(&self, span: Range<u64>, wanted: &Range<u64>) -> bool {
        if span.end - span.start == 1 || !overlap(&span, wanted) {
            return false;
        }
        let Some([left, right]) = self.children.as_deref() else {
            return true;
        };
        let [left_span, right_span] = halves(&span);
        left.has_gap(left_span, wanted) || right.has_gap(right_span, wanted)
    }

    /// This node, which is over `span`, with no gap in `wanted`. `None` if a gap was given the wrong hashes.
    fn loaded<E>(
        &self,
        span: Range<u64>,
        wanted: &Range<u64>,
        subtrees: &mut impl FnMut(Range<u64>, u64) -> Result<Vec<Hash>, E>,
    ) -> Result<Option<Self>, E> {
        let len = span.end - span.start;
        if len == 1 || !overlap(&span, wanted) {
            return Ok(Some(self.clone()));
        }
        let Some([left, right]) = self.children.as_deref() else {
            let width = RootTree::FANOUT.pow((len - 1).ilog(RootTree::FANOUT));
            let hashes = subtrees(span.clone(), width)?;
            if hashes.len() as u64 != len.div_ceil(width) {
                return Ok(None);
            }
            let filled = Self::towards(wanted, span.clone(), width, &hashes);
            if filled.hash != self.hash {
                return Ok(None);
            }
            return filled.loaded(span, wanted, subtrees);
        };
        let [left_span, right_span] = halves(&span);
        let left = left.loaded(left_span, wanted, subtrees)?;
        let right = right.loaded(right_span, wanted, subtrees)?;
        Ok(left.zip(right).map(|(left, right)| Self {
            hash: self.hash,
            children: Some(Arc::new([left, right])),
        }))
    }

    /// The node over `hashes`, which each cover `width` sectors of `span`. What is not `wanted` stays a gap.
    fn towards(wanted: &Range<u64>, span: Range<u64>, width: u64, hashes: &[Hash]) -> Self {
        if let [hash] = hashes {
            return Self::gap(*hash);
        }
        if !overlap(&span, wanted) {
            return Self::gap(root_of_nodes(hashes));
        }
        let [left_span, right_span] = halves(&span);
        let (left, right) = hashes.split_at(((left_span.end - span.start) / width) as usize);
        Self::join(
            Self::towards(wanted, left_span, width, left),
            Self::towards(wanted, right_span, width, right),
        )
    }

    fn join(left: Self, right: Self) -> Self {
        Self {
            hash: node(&left.hash, &right.hash),
            children: Some(Arc::new([left, right])),
        }
    }

    fn over(roots: &[SectorRoot]) -> Self {
        if let [root] = roots {
            return Self::leaf(*root);
        }
        let (left, right) = roots.split_at(split(roots.len() as u64) as usize);
        Self::join(Self::over(left), Self::over(right))
    }

    fn with(&self, len: u64, index: u64, root: SectorRoot) -> Self {
        let Some([left, right]) = self.children.as_deref() else {
            assert_eq!(len, 1, "the sector is not loaded");
            return Self::leaf(root);
        };
        match split(len) {
            middle if index < middle => Self::join(left.with(middle, index, root), right.clone()),
            middle => Self::join(left.clone(), right.with(len - middle, index - middle, root)),
        }
    }

    fn pushed(&self, len: u64, root: SectorRoot) -> Self {
        match self.children.as_deref() {
            Some([left, right]) if !len.is_power_of_two() => {
                Self::join(left.clone(), right.pushed(len - split(len), root))
            }
            _ => Self::join(self.clone(), Self::leaf(root)),
        }
    }

    fn popped(&self) -> Option<Self> {
        let [left, right] = self.children.as_deref()?;
        Some(
            right
                .popped()
                .map_or_else(|| left.clone(), |right| Self::join(left.clone(), right)),
        )
    }
}
