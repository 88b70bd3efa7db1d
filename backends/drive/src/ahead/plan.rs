//! Looks up the blocks that come after a position, in the order of the tree.

use std::ops::Range;

use super::Position;
use super::wanted::Use;
use crate::chunk::{CHUNK, Chunk};
use crate::key::{self, Field};
use crate::store::{Store, Txn};
use crate::{Error, Ino};

/// The most entries of the tree that one transaction looks at.
const BATCH: usize = 256;
/// A block weighs at least this much, which bounds how many are planned for.
const LEAST_BLOCK: usize = 4 << 10;
/// An entry that is no chunk weighs this much, so that a plan ends among empty files too.
const OTHER_ENTRY: usize = 256;

/// How far a plan may go.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    /// The file that is being read, and the bytes of each one after it.
    pub(super) file: Ino,
    pub(super) into_later_files: u64,
}

impl Reach {
    pub(super) fn includes(self, position: Position) -> bool {
        position.ino <= self.file || position.offset < self.into_later_files
    }
}

/// The blocks up to a position.
pub(super) struct Plan {
    pub(super) blocks: Vec<Use>,
    /// Positions on the way, each with about the bytes that lie between it and the one before.
    pub(super) weights: Vec<(Position, usize)>,
    pub(super) end: Position,
}

/// Goes through `range` until the weights add up to `room`, or `reach` ends. The end of `range` is the start of a file.
pub(super) async fn plan(
    store: &Store,
    range: Range<Position>,
    room: usize,
    reach: Reach,
) -> Result<Plan, Error> {
    let tree = range.start.ino;
    let start = Field::Chunk.numbered(tree, range.start.offset / CHUNK);
    let end = Field::Inode.key(range.end.ino);
    let mut plan = Plan {
        blocks: Vec::new(),
        weights: Vec::new(),
        end: range.start,
    };
    let mut keys = start..end;
    let (mut planned, mut weight) = (0, 0);
    loop {
        // A long file has no need of more nodes than it takes to fill the room.
        let limit = BATCH.min((room - planned) / CHUNK as usize + 32);
        let scan = |txn: &mut Txn<'_>| txn.scan(tree, keys.clone(), limit);
        let entries = store.run(scan).await?;
        for (key, value) in &entries {
            let ino = tree.beside(key::ino_of(key)?.0);
            if Field::Chunk.is_of(key) {
                let offset = key::number_of(key)? * CHUNK;
                let start = Position { ino, offset };
                if !reach.includes(start) {
                    plan.end = start;
                    return Ok(plan);
                }
                weight += plan.add_chunk(start, value)?;
            } else {
                // The next plan starts at this inode's chunks, and so passes over the rest of a folder's names.
                plan.end = plan.end.max(Position::start_of(ino));
                weight += OTHER_ENTRY;
            }
            if weight >= LEAST_BLOCK {
                plan.weights.push((plan.end, weight));
                planned += std::mem::take(&mut weight);
            }
            if planned >= room {
                return Ok(plan);
            }
        }
        match entries.last() {
            Some((last, _)) if entries.len() == limit => keys.start = key::after(last),
            _ => {
                plan.end = range.end;
                return Ok(plan);
            }
        }
    }
}

impl Plan {
    /// Adds the blocks of the chunk at `start`, and returns their weight.
    fn add_chunk(&mut self, start: Position, value: &[u8]) -> Result<usize, Error> {
        let mut weight = 0;
        for piece in Chunk::decode(value)?.0 {
            let position = Position {
                offset: start.offset + piece.end() as u64 - 1,
                ..start
            };
            let block = piece.block;
            self.blocks.push(Use { block, position });
            weight += block.stored_len().max(LEAST_BLOCK);
        }
        self.end = Position {
            offset: start.offset + CHUNK,
            ..start
        };
        Ok(weight)
    }
}
