//! The renter's side: checks an output against a root, and derives the root after it.

use std::borrow::Cow;
use std::ops::Range;

use super::plan::{Kind, covering, plan};
use crate::merkle::{self, SEGMENTS_PER_SECTOR};
use crate::{Cause, Fault, Hash, Instruction, Output, Revision, SECTOR, SEGMENT};

/// All that a renter needs to know of a contract's data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// The Merkle root.
    pub root: Hash,
    /// The size in bytes.
    pub size: u64,
}

impl From<&Revision> for State {
    fn from(revision: &Revision) -> Self {
        Self {
            root: revision.merkle_root,
            size: revision.size,
        }
    }
}

/// Checks that `output` is what `instruction` gives on a contract in `state`, and returns the state
/// after it. ReadSector is checked against its own root; HasSector has no proof.
pub fn verify(instruction: &Instruction, output: &Output, state: State) -> Result<State, Fault> {
    let before = match *instruction {
        Instruction::ReadSector { root, .. } => State {
            root: root.into(),
            size: SECTOR,
        },
        _ => state,
    };
    if !before.size.is_multiple_of(SECTOR) {
        return Err(Fault::new(
            Cause::Dishonest,
            "the contract's size is not a whole number of sectors",
        ));
    }
    instruction.check(before.size)?;
    let wrong = || {
        Fault::new(
            Cause::Dishonest,
            format!("the proof of a {} is wrong", instruction.name()),
        )
    };
    if let Instruction::HasSector { .. } = instruction {
        return matches!(*output.data, [0 | 1])
            .then_some(state)
            .ok_or_else(wrong);
    }
    let mut tiles = Tiles::parse(instruction, output, before.size).ok_or_else(wrong)?;
    if tiles.root() != before.root {
        return Err(wrong());
    }
    if !instruction.writes() {
        return Ok(state);
    }
    let size = tiles.apply(instruction, before.size);
    Ok(State {
        root: tiles.root(),
        size,
    })
}

#[derive(Clone)]
enum Content<'a> {
    Root(Hash),
    Bytes(Cow<'a, [u8]>),
}

/// Nodes of the tree that cover it from left to right, each with its range of segments.
struct Tiles<'a>(Vec<(Range<u64>, Content<'a>)>);

impl<'a> Tiles<'a> {
    /// `None` if the proof or the output has the wrong length, or if they disagree.
    fn parse(instruction: &Instruction, output: &'a Output, size: u64) -> Option<Self> {
        let (start, length) = match *instruction {
            Instruction::Read { offset, length, .. }
            | Instruction::ReadSector { offset, length, .. } => (offset, length),
            Instruction::SectorRoots { first, count, .. } => (first * 32, count * 32),
            _ => (0, 0),
        };
        (output.data.len() as u64 == length).then_some(())?;
        let returned = |range: Range<u64>| {
            &output.data[(range.start - start) as usize..(range.end - start) as usize]
        };
        let mut words = output.proof.as_slice();
        let mut tiles = Vec::new();
        for tile in plan(instruction, size) {
            let bytes = tile.segments.start * SEGMENT..tile.segments.end * SEGMENT;
            let content = match (tile.kind, instruction) {
                (Kind::Root, _) => Content::Root(*words.split_off_first()?),
                (Kind::Bytes, _) => {
                    let sent = words.split_off(..(bytes.end - bytes.start) as usize / 32)?;
                    let sent: Vec<u8> = sent.iter().flat_map(|word| word.0).collect();
                    let shared = bytes.start.max(start)..bytes.end.min(start + length);
                    if !shared.is_empty() {
                        let sent = &sent[(shared.start - bytes.start) as usize..];
                        sent.starts_with(returned(shared)).then_some(())?;
                    }
                    Content::Bytes(sent.into())
                }
                (Kind::Output, Instruction::SectorRoots { .. }) => {
                    let roots = returned(bytes.start / SECTOR * 32..bytes.end / SECTOR * 32)
                        .as_chunks()
                        .0;
                    Content::Root(merkle::root_of_nodes(
                        &roots.iter().copied().map(Hash).collect::<Vec<_>>(),
                    ))
                }
                (Kind::Output, _) => Content::Bytes(returned(bytes).into()),
            };
            tiles.push((tile.segments, content));
        }
        words.is_empty().then_some(Self(tiles))
    }

    fn root(&self) -> Hash {
        fn fold(tiles: &[(Range<u64>, Content<'_>)]) -> Hash {
            match tiles {
                [] => Hash::default(),
                [(_, Content::Root(hash))] => *hash,
                [(_, Content::Bytes(bytes))] => merkle::root(bytes),
                [(first, _), .., (last, _)] => {
                    let middle = first.start + merkle::split(last.end - first.start);
                    let (left, right) =
                        tiles.split_at(tiles.partition_point(|(range, _)| range.start < middle));
                    merkle::node(&fold(left), &fold(right))
                }
            }
        }
        fold(&self.0)
    }

    /// Runs a writing instruction on the tiles, and returns the new size.
    fn apply(&mut self, instruction: &Instruction, size: u64) -> u64 {
        match *instruction {
            Instruction::Write { offset, ref data } => self.write(offset, data),
            Instruction::Copy {
                dest,
                source,
                size: SECTOR,
            } => {
                let (dest, source) = (self.at(dest), self.at(source));
                self.0[dest].1 = self.0[source].1.clone();
            }
            Instruction::Swap {
                first,
                second,
                size: SECTOR,
            } => {
                let (first, second) = (self.at(first), self.at(second));
                (self.0[first].1, self.0[second].1) =
                    (self.0[second].1.clone(), self.0[first].1.clone());
            }
            Instruction::Copy { dest, source, size } => self.write(dest, &self.read(source, size)),
            Instruction::Swap {
                first,
                second,
                size,
            } => {
                let (from_first, from_second) = (self.read(first, size), self.read(second, size));
                self.write(second, &from_first);
                self.write(first, &from_second);
            }
            Instruction::Truncate { size: new } => {
                if new > size {
                    let added = size / SEGMENT..size / SEGMENT + SEGMENTS_PER_SECTOR;
                    self.0
                        .push((added, Content::Root(merkle::zero_sector().root().into())));
                } else if new < size {
                    self.0.pop();
                }
                return new;
            }
            _ => {}
        }
        size
    }

    /// The tile that holds this byte.
    fn at(&self, offset: u64) -> usize {
        self.0
            .partition_point(|(range, _)| range.end * SEGMENT <= offset)
    }

    /// The tiles that hold these bytes, each with the part of it and the part of the range they share.
    fn overlaps(&self, offset: u64, length: u64) -> Vec<(usize, Range<usize>, Range<usize>)> {
        let segments = covering(offset, length);
        let touched = self
            .0
            .iter()
            .enumerate()
            .filter(|(_, (tile, _))| segments.start < tile.end && tile.start < segments.end);
        touched
            .map(|(index, (tile, _))| {
                let (start, end) = (
                    offset.max(tile.start * SEGMENT),
                    (offset + length).min(tile.end * SEGMENT),
                );
                let from = |base: u64| (start - base) as usize..(end - base) as usize;
                (index, from(tile.start * SEGMENT), from(offset))
            })
            .collect()
    }

    fn read(&self, offset: u64, length: u64) -> Vec<u8> {
        let mut data = vec![0; length as usize];
        for (index, in_tile, in_data) in self.overlaps(offset, length) {
            let Content::Bytes(bytes) = &self.0[index].1 else {
                unreachable!("the plan opens what is read")
            };
            data[in_data].copy_from_slice(&bytes[in_tile]);
        }
        data
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        for (index, in_tile, in_data) in self.overlaps(offset, data.len() as u64) {
            match &mut self.0[index].1 {
                Content::Bytes(bytes) => bytes.to_mut()[in_tile].copy_from_slice(&data[in_data]),
                // The plan makes a root of a written tile only where the write covers all of it.
                Content::Root(hash) => *hash = merkle::root(&data[in_data]),
            }
        }
    }
}
