//! Finds what is alive, by walking the drive's tree and each snapshot's. Subtrees that they share are
//! walked once.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use sectorfs_renter::{Address, SlabId};

use super::ranges::Ranges;
use crate::chunk::{Chunk, Piece};
use crate::key::{self, Field};
use crate::log::{PARITY, Pointer};
use crate::tree::{Forest, Node, Walk};
use crate::{Error, Ino};

/// Most chunks that are noted for rewriting in one round.
const MAX_WASTEFUL: usize = 1 << 17;

pub(super) struct Marks {
    /// The slabs that were looked at. It shrinks if their blocks are too scattered to keep in memory.
    pub(super) window: Range<SlabId>,
    live: Ranges,
    /// Every node of the trees.
    pub(super) nodes: HashSet<Address>,
    blocks: BTreeMap<SlabId, usize>,
    /// The bytes of parity after each slab's live nodes.
    parity: BTreeMap<SlabId, u64>,
    /// Chunks whose blocks are partly overwritten, and kept alive by nothing else.
    pub(super) wasteful: Vec<(Ino, u64)>,
    /// The bytes that rewriting those would free.
    pub(super) waste: u64,
}

/// The chunks in a leaf, each with its key.
pub(crate) fn chunks(leaf: &Node) -> impl Iterator<Item = Result<(&[u8], Chunk), Error>> {
    leaf.entries()
        .filter(|(key, _)| Field::Chunk.is_of(key))
        .map(|(key, value)| Ok((key, Chunk::decode(value)?)))
}

impl Marks {
    /// `roots` has the snapshots first and the drive last. Any unreadable node fails the whole job,
    /// since there is no telling what it keeps alive.
    pub(super) async fn find(
        forest: &Forest,
        roots: &[Pointer],
        window: Range<SlabId>,
    ) -> Result<Self, Error> {
        let mut marks = Self {
            window,
            live: Ranges::default(),
            nodes: HashSet::new(),
            blocks: BTreeMap::new(),
            parity: BTreeMap::new(),
            wasteful: Vec::new(),
            waste: 0,
        };
        let mut seen = HashSet::<Address>::new();
        for (number, root) in (1..).zip(roots) {
            let mut enter = |marks: &mut Self, node: &Pointer| {
                if marks.add(node) {
                    *marks.parity.entry(node.at.slab).or_default() += PARITY as u64;
                }
                seen.insert(node.at)
            };
            let mut walk = Walk::new(forest, Some(*root).filter(|root| enter(&mut marks, root)));
            while let Some(leaf) = walk.next_leaf(|node| enter(&mut marks, node)).await {
                for chunk in chunks(&*leaf?) {
                    let (key, chunk) = chunk?;
                    marks.add_chunk(key, &chunk, number == roots.len())?;
                }
            }
        }
        marks.nodes = seen;
        Ok(marks)
    }

    pub(super) fn is_alive(&self, block: &Pointer) -> bool {
        self.live.contains(block)
    }

    /// A slab's live bytes and blocks.
    pub(super) fn alive_in(&self, slab: SlabId) -> (u64, usize) {
        let parity = self.parity.get(&slab).copied().unwrap_or(0);
        (
            self.live.bytes_in(slab) + parity,
            self.blocks.get(&slab).copied().unwrap_or(0),
        )
    }

    fn add_chunk(&mut self, key: &[u8], chunk: &Chunk, writable: bool) -> Result<(), Error> {
        let own: u64 = chunk
            .0
            .iter()
            .filter(|piece| self.add(&piece.block))
            .map(|piece| piece.block.stored_len() as u64)
            .sum();
        let needed: u64 = chunk.0.iter().map(Piece::weight).sum();
        if writable && own > needed + needed / 10 + 256 && self.wasteful.len() < MAX_WASTEFUL {
            self.wasteful
                .push((key::ino_of(key)?, key::number_of(key)?));
            self.waste += own - needed;
        }
        Ok(())
    }

    /// Says whether the block is in the window and was not yet known.
    fn add(&mut self, block: &Pointer) -> bool {
        let new = self.window.contains(&block.at.slab) && self.live.insert(block);
        if new {
            *self.blocks.entry(block.at.slab).or_default() += 1;
        }
        if self.live.is_full() {
            self.window.end = self.live.drop_last_slab().unwrap_or(self.window.end);
        }
        new
    }
}
