//! Finds what is alive, by walking the drive's tree and each snapshot's.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use sectorfs_renter::SlabId;

use super::job::{Baseline, Job};
use super::ranges::Ranges;
use super::reach::Reach;
use crate::chunk::{Chunk, Piece};
use crate::key::{self, Field};
use crate::log::{PARITY, Pointer};
use crate::tree::{Node, Owners};
use crate::{Error, Ino};

/// Most chunks that are noted for rewriting in one round.
const MAX_WASTEFUL: usize = 1 << 17;

/// What is alive in a slab.
#[derive(Clone, Copy, Default)]
pub(super) struct Alive {
    /// With the parity after its nodes.
    pub(super) bytes: u64,
    pub(super) blocks: u32,
    /// Its blocks that more than one leaf or chunk points to.
    pub(super) shared: u32,
}

pub(super) struct Marks {
    /// The slabs that were looked at. It shrinks if their blocks are too scattered to keep in memory.
    pub(super) window: Range<SlabId>,
    /// The baseline that they were made at.
    pub(super) boundary: SlabId,
    max_ranges: usize,
    live: Ranges,
    shared: Ranges,
    slabs: BTreeMap<SlabId, Alive>,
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

impl Job<'_> {
    /// Marks the slabs of `window`, which ends at the baseline or before it. Any unreadable node fails the whole
    /// job, since there is no telling what it keeps alive. The job's first call reads every node.
    pub(super) async fn mark(
        &mut self,
        baseline: &Baseline,
        window: Range<SlabId>,
    ) -> Result<Marks, Error> {
        let mut marks = Marks::new(window, baseline.boundary, self.limits.ranges);
        self.reach.start_walk(baseline.boundary);
        // A leaf that only the drive has waits until the snapshots' leaves with the same keys have been marked.
        // That tells which of its blocks are its own.
        let mut own_leaf: Option<Arc<Node>> = None;
        let mut walk = self.walk(&baseline.roots).await?;
        loop {
            let zones = self.reach.zones_of_range(&marks.window);
            let visit = walk.next(|place, _| self.reach.may_reach(place, zones));
            let Some(visit) = visit.await? else {
                break;
            };
            if let Some(leaf) = own_leaf.take_if(|leaf| *leaf.last_key() < *visit.place.first) {
                marks.add_leaf(&leaf, true)?;
            }
            self.reach.enter(&visit.place);
            note_blocks(&mut self.reach, &visit.node)?;
            marks.add_node(&visit.place.pointer);
            if visit.node.level() == 0 && visit.owners != Owners::Main {
                marks.add_leaf(&visit.node, false)?;
            } else if visit.node.level() == 0
                && let Some(overlapped) = own_leaf.replace(visit.node)
            {
                marks.add_leaf(&overlapped, true)?;
            }
            self.pace.give_way().await;
        }
        if let Some(leaf) = own_leaf {
            marks.add_leaf(&leaf, true)?;
        }
        self.reach.finish_walk(baseline.boundary);
        Ok(marks)
    }
}

fn note_blocks(reach: &mut Reach, node: &Node) -> Result<(), Error> {
    if node.level() > 0 {
        return Ok(());
    }
    for chunk in chunks(node) {
        for piece in chunk?.1.0 {
            reach.note(piece.block.at.slab);
        }
    }
    Ok(())
}

impl Marks {
    fn new(window: Range<SlabId>, boundary: SlabId, max_ranges: usize) -> Self {
        Self {
            window,
            boundary,
            max_ranges,
            live: Ranges::default(),
            shared: Ranges::default(),
            slabs: BTreeMap::new(),
            wasteful: Vec::new(),
            waste: 0,
        }
    }

    pub(super) fn is_alive(&self, block: &Pointer) -> bool {
        self.live.contains(block)
    }

    pub(super) fn is_shared(&self, block: &Pointer) -> bool {
        self.shared.contains(block)
    }

    pub(super) fn alive_in(&self, slab: SlabId) -> Alive {
        self.slabs.get(&slab).copied().unwrap_or_default()
    }

    fn add_node(&mut self, node: &Pointer) {
        self.add(node, PARITY);
    }

    /// Only the chunks of a leaf that `is_own` can be rewritten.
    fn add_leaf(&mut self, leaf: &Node, is_own: bool) -> Result<(), Error> {
        for chunk in chunks(leaf) {
            let (key, chunk) = chunk?;
            let mut own = 0;
            for block in chunk.blocks() {
                if self.add(block, 0) {
                    own += block.stored_len() as u64;
                }
            }
            let needed: u64 = chunk.0.iter().map(Piece::weight).sum();
            if is_own && own > needed + needed / 10 + 256 && self.wasteful.len() < MAX_WASTEFUL {
                self.wasteful
                    .push((key::ino_of(key)?, key::number_of(key)?));
                self.waste += own - needed;
            }
        }
        Ok(())
    }

    /// Says whether the block is in the window and was not yet known. It takes `trailer` bytes more than its own.
    fn add(&mut self, block: &Pointer, trailer: usize) -> bool {
        if !self.window.contains(&block.at.slab) {
            return false;
        }
        let is_new = self.live.insert(block);
        let alive = self.slabs.entry(block.at.slab).or_default();
        if is_new {
            alive.bytes += (block.stored_len() + trailer) as u64;
            alive.blocks += 1;
        } else if self.shared.insert(block) {
            alive.shared += 1;
        }
        self.shrink_if_full();
        is_new
    }

    /// Gives up the last slab. The first one always stays, so that every round gets further.
    fn shrink_if_full(&mut self) {
        let is_full = self.live.count() + self.shared.count() >= self.max_ranges;
        if is_full
            && self.slabs.len() > 1
            && let Some((last, _)) = self.slabs.pop_last()
        {
            self.window.end = last;
            self.live.drop_from(last);
            self.shared.drop_from(last);
        }
    }
}
