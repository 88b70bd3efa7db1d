//! A contract's sector roots with the tree above them. It is persistent: a clone costs nothing and a
//! change copies one path, so a reader or an overlay keeps its own version while a writer moves on.

use std::ops::Range;
use std::sync::Arc;

use super::{node, split};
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
    children: Option<Arc<[Node; 2]>>,
}

impl RootTree {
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
        self.top = Some(
            self.top
                .as_ref()
                .map_or_else(|| Node::leaf(root), |top| top.pushed(self.len, root)),
        );
        self.len += 1;
    }

    /// Drops the last sector, if there is one.
    pub fn pop(&mut self) {
        self.top = self.top.as_ref().and_then(Node::popped);
        self.len = self.len.saturating_sub(1);
    }

    /// The root over `sectors`, which must be a node of the tree.
    pub(crate) fn subtree(&self, sectors: Range<u64>) -> Hash {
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
        debug_assert_eq!(span, sectors);
        at.map_or_else(Hash::default, |node| node.hash)
    }
}

impl Node {
    fn leaf(root: SectorRoot) -> Self {
        Self {
            hash: root.into(),
            children: None,
        }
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
