//! Filecoin's Merkle trees. A tree is one run of nodes: the leaves, then each row above, then the root.

use sectorfs_mdm::encode_struct;

use crate::field::{poseidon, sha254};
use crate::{Error, Node, parallel, well_formed};

#[derive(Clone, Copy)]
pub(crate) enum Shape {
    /// TreeD: binary, over SHA-256.
    Data,
    /// TreeR and TreeC: eight to a node over Poseidon, with whatever is left over at the top.
    Replica,
}

/// A leaf, and its siblings from the bottom up. The verifier supplies the position.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Opening {
    pub(crate) leaf: Node,
    siblings: Vec<Node>,
}

encode_struct!(Opening { leaf, siblings });

impl Shape {
    /// The width and arity of each row under the root. `leaves` is a power of two.
    fn rows(self, leaves: usize) -> impl Iterator<Item = (usize, usize)> {
        let row = move |width: usize| {
            (
                width,
                width.min(if matches!(self, Self::Data) { 2 } else { 8 }),
            )
        };
        std::iter::successors(Some(row(leaves)), move |&(width, arity)| {
            Some(row(width / arity))
        })
        .take_while(|&(width, _)| width > 1)
    }

    pub(crate) fn hash(self, children: &[Node]) -> Result<Node, Error> {
        match self {
            Self::Data => Ok(sha254(children.as_flattened())),
            Self::Replica => poseidon(children),
        }
    }

    /// Nodes in a whole tree.
    pub(crate) fn len(self, leaves: usize) -> usize {
        self.rows(leaves).map(|(width, _)| width).sum::<usize>() + 1
    }

    pub(crate) fn siblings(self, leaves: usize) -> usize {
        self.rows(leaves).map(|(_, arity)| arity - 1).sum()
    }

    pub(crate) fn build(self, mut nodes: Vec<Node>) -> Result<Tree, Error> {
        let leaves = nodes.len();
        nodes.reserve_exact(self.len(leaves) - leaves);
        for (width, arity) in self.rows(leaves) {
            let row = &nodes[nodes.len() - width..];
            let above = parallel::map(width / arity, |at| self.hash(&row[at * arity..][..arity]))?;
            nodes.extend(above);
        }
        Ok(Tree {
            shape: self,
            leaves,
            nodes,
        })
    }

    /// Takes a tree that was built earlier, on trust.
    pub(crate) fn load(self, leaves: usize, bytes: &[u8]) -> Result<Tree, Error> {
        let (nodes, rest) = bytes.as_chunks();
        well_formed(
            rest.is_empty() && nodes.len() == self.len(leaves),
            "a tree has the wrong length",
        )?;
        Ok(Tree {
            shape: self,
            leaves,
            nodes: nodes.to_vec(),
        })
    }

    /// The root that `opening` leads to from position `at`.
    pub(crate) fn root(
        self,
        leaves: usize,
        mut at: usize,
        opening: &Opening,
    ) -> Result<Node, Error> {
        well_formed(
            opening.siblings.len() == self.siblings(leaves),
            "an opening has the wrong length",
        )?;
        let (mut node, mut siblings) = (opening.leaf, opening.siblings.iter().copied());
        for (_, arity) in self.rows(leaves) {
            let mut children: Vec<Node> = siblings.by_ref().take(arity - 1).collect();
            children.insert(at % arity, node);
            (node, at) = (self.hash(&children)?, at / arity);
        }
        Ok(node)
    }
}

pub(crate) struct Tree {
    shape: Shape,
    leaves: usize,
    nodes: Vec<Node>,
}

impl Tree {
    pub(crate) fn leaves(&self) -> &[Node] {
        &self.nodes[..self.leaves]
    }

    pub(crate) fn root(&self) -> Node {
        self.nodes[self.nodes.len() - 1]
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.nodes.as_flattened()
    }

    pub(crate) fn open(&self, mut at: usize) -> Opening {
        let (leaf, mut siblings, mut start) = (self.nodes[at], Vec::new(), 0);
        for (width, arity) in self.shape.rows(self.leaves) {
            let family = at / arity * arity..(at / arity + 1) * arity;
            siblings.extend(
                family
                    .filter(|&other| other != at)
                    .map(|other| self.nodes[start + other]),
            );
            (start, at) = (start + width, at / arity);
        }
        Opening { leaf, siblings }
    }
}
