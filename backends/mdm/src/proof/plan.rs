//! Which tiles make up an instruction's proof. All ranges here count segments.

use std::ops::Range;

use crate::merkle::{SEGMENTS_PER_SECTOR, split};
use crate::{Instruction, SECTOR, SEGMENT};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// One word: the root of this subtree.
    Root,
    /// Two words a segment: the bytes, which lie in one sector.
    Bytes,
    /// No words: the instruction's output covers it.
    Output,
}

#[derive(Clone, Debug)]
pub(crate) struct Tile {
    pub(crate) segments: Range<u64>,
    pub(crate) kind: Kind,
}

/// The tiles for `instruction`, which is within bounds, on a tree over `size` bytes.
pub(crate) fn plan(instruction: &Instruction, size: u64) -> Vec<Tile> {
    let mut spans = Spans::default();
    match *instruction {
        Instruction::Read { offset, length, .. }
        | Instruction::ReadSector { offset, length, .. } => {
            spans.replaced(offset, length, Kind::Output);
        }
        Instruction::SectorRoots { first, count, .. } => {
            spans.add(
                first * SEGMENTS_PER_SECTOR..(first + count) * SEGMENTS_PER_SECTOR,
                Kind::Output,
            );
        }
        Instruction::Write { offset, ref data } => {
            spans.replaced(offset, data.len() as u64, Kind::Root)
        }
        Instruction::Copy {
            dest: a,
            source: b,
            size: SECTOR,
        }
        | Instruction::Swap {
            first: a,
            second: b,
            size: SECTOR,
        } => {
            spans.replaced(a, SECTOR, Kind::Root);
            spans.replaced(b, SECTOR, Kind::Root);
        }
        // Bytes that move may land on other segment boundaries, so their hashes would not do.
        Instruction::Copy { dest, source, size } => {
            spans.add(covering(source, size), Kind::Bytes);
            spans.replaced(dest, size, Kind::Root);
        }
        Instruction::Swap {
            first,
            second,
            size,
        } => {
            spans.add(covering(first, size), Kind::Bytes);
            spans.add(covering(second, size), Kind::Bytes);
        }
        // The last sector and the subtrees left of it give the root with one sector more or one fewer.
        Instruction::Truncate { .. } if size > 0 => {
            spans.replaced(size - SECTOR, SECTOR, Kind::Root)
        }
        Instruction::Truncate { .. } | Instruction::HasSector { .. } => return Vec::new(),
    }
    let mut tiles = Vec::new();
    if size > 0 {
        spans.tile(0..size / SEGMENT, &mut tiles);
    }
    tiles
}

/// The segments that hold any of these bytes.
pub(super) fn covering(offset: u64, length: u64) -> Range<u64> {
    if length == 0 {
        0..0
    } else {
        offset / SEGMENT..(offset + length).div_ceil(SEGMENT)
    }
}

/// Ranges whose ends no tile may cross.
#[derive(Default)]
struct Spans(Vec<Tile>);

impl Spans {
    fn add(&mut self, segments: Range<u64>, kind: Kind) {
        if !segments.is_empty() {
            self.0.push(Tile { segments, kind });
        }
    }

    /// A byte range whose whole segments are of `kind`. A segment covered in part is sent as bytes.
    fn replaced(&mut self, offset: u64, length: u64, kind: Kind) {
        for edge in [offset, offset + length]
            .into_iter()
            .filter(|at| length > 0 && at % SEGMENT != 0)
        {
            self.add(covering(edge, 1), Kind::Bytes);
        }
        self.add(offset.div_ceil(SEGMENT)..(offset + length) / SEGMENT, kind);
    }

    fn tile(&self, node: Range<u64>, tiles: &mut Vec<Tile>) {
        let inside = |cut: u64| node.start < cut && cut < node.end;
        if self
            .0
            .iter()
            .any(|span| inside(span.segments.start) || inside(span.segments.end))
        {
            let middle = node.start + split(node.end - node.start);
            self.tile(node.start..middle, tiles);
            self.tile(middle..node.end, tiles);
            return;
        }
        let over = self
            .0
            .iter()
            .filter(|span| span.segments.contains(&node.start));
        let kind = over
            .map(|span| span.kind)
            .find(|&kind| kind != Kind::Root)
            .unwrap_or(Kind::Root);
        tiles.push(Tile {
            segments: node,
            kind,
        });
    }
}
