//! The host's side of a proof: fills the planned tiles from kept hashes, and hashes only inside the
//! pages at a range's ends.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::overlay::locate;
use super::storage::Reading;
use crate::merkle::{self, RootTree, SEGMENTS_PER_PAGE, SEGMENTS_PER_SECTOR, SectorTree};
use crate::proof::{Kind, Tile, plan};
use crate::{Fault, Hash, Instruction, PAGE_SIZE, SECTOR, SEGMENT};

/// Whole pages of one sector, with that sector's tree.
pub(super) struct Window {
    position: u64,
    start: usize,
    data: Bytes,
    tree: Arc<SectorTree>,
}

impl Window {
    /// The pages to read for these bytes of a contract: their sector, and the range in it.
    pub(super) fn around(offset: u64, len: u64) -> (u64, Range<usize>) {
        let (position, start) = locate(offset);
        (
            position,
            start / PAGE_SIZE * PAGE_SIZE..(start + len as usize).next_multiple_of(PAGE_SIZE),
        )
    }

    pub(super) fn new(position: u64, start: usize, reading: Reading) -> Result<Self, Fault> {
        Ok(Self {
            position,
            start,
            data: reading.data.clone(),
            tree: reading.into_tree()?,
        })
    }

    /// These bytes of the contract, if the window holds them.
    pub(super) fn bytes(&self, offset: u64, len: u64) -> Option<Bytes> {
        let (position, start) = locate(offset);
        let from = start
            .checked_sub(self.start)
            .filter(|_| position == self.position)?;
        (from + len as usize <= self.data.len()).then(|| self.data.slice(from..from + len as usize))
    }
}

/// The byte ranges that the proof of a writing instruction needs windows around.
pub(super) fn opened_by(instruction: &Instruction) -> Vec<(u64, u64)> {
    let ends = |offset: u64, len: u64| {
        if len == 0 {
            vec![]
        } else {
            vec![(offset, 1), (offset + len - 1, 1)]
        }
    };
    match *instruction {
        Instruction::Copy { size: SECTOR, .. } | Instruction::Swap { size: SECTOR, .. } => vec![],
        Instruction::Write { offset, ref data } => ends(offset, data.len() as u64),
        Instruction::Copy { dest, source, size } => {
            [vec![(source, size)], ends(dest, size)].concat()
        }
        Instruction::Swap {
            first,
            second,
            size,
        } => vec![(first, size), (second, size)],
        _ => vec![],
    }
}

/// The proof of `instruction` on the contract with `roots`, before the instruction runs.
pub(super) fn prove(instruction: &Instruction, roots: &RootTree, windows: &[Window]) -> Vec<Hash> {
    let mut proof = Vec::new();
    for Tile { segments, kind } in plan(instruction, roots.len() * SECTOR) {
        let len = segments.end - segments.start;
        let bytes = || {
            let found = windows
                .iter()
                .find_map(|window| window.bytes(segments.start * SEGMENT, len * SEGMENT));
            found.expect("tiles smaller than a page, and opened ones, lie in a window")
        };
        match kind {
            Kind::Output => {}
            Kind::Bytes => proof.extend(bytes().as_chunks().0.iter().copied().map(Hash)),
            Kind::Root if len < SEGMENTS_PER_PAGE => proof.push(merkle::root(&bytes())),
            Kind::Root if len < SEGMENTS_PER_SECTOR => {
                let (position, start) = locate(segments.start * SEGMENT);
                let window = windows.iter().find(|window| window.position == position);
                let pages =
                    start / PAGE_SIZE..start / PAGE_SIZE + (len / SEGMENTS_PER_PAGE) as usize;
                proof.push(
                    window
                        .expect("a sector that is cut has a window")
                        .tree
                        .subtree(pages),
                );
            }
            Kind::Root => {
                proof.push(roots.subtree(
                    segments.start / SEGMENTS_PER_SECTOR..segments.end / SEGMENTS_PER_SECTOR,
                ));
            }
        }
    }
    proof
}
