//! The renter's copy of one host's contract, as it will be once the programs in flight commit.
//!
//! It holds enough hashes to know each program's outcome beforehand, which is what lets programs be
//! pre-signed and pipelined. Every 2^17th sector is a table that says which slab each of the sectors
//! after it holds. The first table also holds the superblock.
//!
//! A small contract is loaded whole. Of a large one, `load` fetches what each change needs, through the index that
//! `indexing` keeps. `slabs` plans the changes, and `mending` deals with damaged tables.

mod indexing;
mod load;
mod mending;
mod slabs;

use std::collections::BTreeMap;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::proof::State;
use sectorfs_mdm::{
    Hash, Instruction, PriceTable, Program, Revision, SECTOR, SECTOR_SIZE, SectorRoot,
};

use super::index::{Header, Lack};
use super::known::{Known, Totals};
use super::mirror::Mirror;
use super::shadow::Shadow;
use super::superblock::{Marks, Slab, SlabId, Superblock};
use super::table::{GROUP, entry_address};
use crate::{Error, Terms};

/// Marks a shard that holds guesses, in the length in its table entry. A length is whole segments, so
/// this bit is free.
const HAS_GUESSES: usize = 1;

/// The label of a volume's contracts.
pub(super) fn label() -> Hash {
    Hash::of(&[b"drive"])
}

/// Where a host keeps its shard of a slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Placed {
    pub(super) slab: Slab,
    pub(super) position: u64,
    pub(super) root: SectorRoot,
    /// It was rebuilt when too few hosts could prove some of its pages.
    pub(super) has_guesses: bool,
}

impl Placed {
    /// What a table's entry says of the sector at `position`. `None` if that is a table, or part of the index.
    pub(super) fn from_entry(entry: &[u8], position: u64, root: SectorRoot) -> Option<Self> {
        let entry = Slab::from_entry(entry);
        if position.is_multiple_of(GROUP) || entry.id == SlabId::INDEX {
            return None;
        }
        let slab = Slab {
            len: entry.len & !HAS_GUESSES,
            ..entry
        };
        Some(Self {
            slab,
            position,
            root,
            has_guesses: slab != entry,
        })
    }

    /// Its entry in a table.
    fn entry(&self) -> Slab {
        let mut entry = self.slab;
        if self.has_guesses {
            entry.len |= HAS_GUESSES;
        }
        entry
    }
}

/// Why a change cannot be planned. The layout may be half changed by then, and has to be loaded again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// The host lacks bytes of a slab that come before those which it is to append.
    Gap,
    /// This page is not loaded.
    Page(u64),
    /// The root or the entry of the sector at this position is not loaded.
    Sector(u64),
    /// The index has no room for a slab, or does not agree with the tables.
    Index,
}

impl From<Lack> for Obstacle {
    fn from(lack: Lack) -> Self {
        match lack {
            Lack::Page(number) => Self::Page(number),
            Lack::Room => Self::Index,
        }
    }
}

impl From<Obstacle> for Error {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Gap => {
                Self::Unavailable("it lacks the start of a slab, and is caught up again".into())
            }
            Obstacle::Page(_) | Obstacle::Sector(_) => {
                Self::Unavailable("a part of its table of what it holds was not loaded".into())
            }
            Obstacle::Index => Self::Damaged("its index does not agree with its tables".into()),
        }
    }
}

/// A program, and what it changes in where slabs are.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) program: Program,
    /// `None` is a slab that it frees.
    pub(super) placements: BTreeMap<SlabId, Option<Placed>>,
    /// Slabs that it writes whole or frees. One that only grows or moves is as damaged as it was.
    pub(super) renewed: Vec<SlabId>,
    /// It frees a sector or moves one, so that a read by position may miss meanwhile.
    pub(super) moves_sectors: bool,
}

impl Plan {
    fn write(&mut self, offset: u64, data: Bytes) {
        self.push(Instruction::Write { offset, data });
    }

    fn swap(&mut self, first: u64, second: u64) {
        self.push(Instruction::Swap {
            first: first * SECTOR,
            second: second * SECTOR,
            size: SECTOR,
        });
    }

    /// The outcome is signed beforehand, so no instruction needs a proof.
    fn push(&mut self, instruction: Instruction) {
        self.program.push(instruction, false);
    }
}

/// What a contract holds, in figures.
#[derive(Clone, Copy, Default)]
pub(super) struct Summary {
    pub(super) totals: Totals,
    /// How many of its shards hold guesses.
    pub(super) guessed: u64,
    /// The sectors of its index, or 0 if it has none that can be used.
    pub(super) index_sectors: u64,
}

/// Each method that takes a [`Plan`] adds instructions to it, and changes the layout as they will the contract.
pub(super) struct Layout {
    revision: Revision,
    mirror: Mirror,
    pub(super) superblock: Option<Superblock>,
    pub(super) slabs: Known<Placed>,
    pub(super) summary: Summary,
    /// The index's header. Its figures are brought up to date when it is written.
    header: Header,
    /// Sectors are set aside for an index, whether or not that is finished.
    has_index_sectors: bool,
    /// How many neighbouring sectors are loaded together.
    batch: u64,
    /// The slab that was last appended to.
    open: Option<(SlabId, Shadow)>,
    /// The tables that are damaged on the host, by their number.
    rotten_tables: Vec<u64>,
    /// Those of them that could not be mended, so that it is not known what their sectors hold.
    lost_tables: Vec<u64>,
    /// The index is damaged on the host, and still says that it can be used.
    has_rotten_index: bool,
}

impl Layout {
    /// Whether the contract is in use for another volume than `volume`. One whose making was cut short is not.
    pub(super) fn holds_another_volume(&self, volume: u64) -> bool {
        let other = self
            .superblock
            .as_ref()
            .filter(|block| block.volume != volume);
        other.is_some_and(|block| block.is_used() || self.has_slabs())
    }

    pub(super) fn has_slabs(&self) -> bool {
        !self.slabs.is_empty() || self.summary.totals.bytes > 0
    }

    /// The highest id before `end` that a slab here may have. `None` if that takes all of the tables to tell.
    pub(super) fn highest_slab_before(&self, end: SlabId) -> Option<SlabId> {
        if !self.slabs.is_complete() {
            return Some(self.header.highest).filter(|highest| *highest < end);
        }
        let last = self.slabs.range(..end).next_back();
        Some(last.map_or_else(SlabId::default, |(id, _)| *id))
    }

    /// Up to `count` of the slabs that were last added, changed or freed, the latest last.
    pub(super) fn recent(&self, count: usize) -> &[SlabId] {
        let recent = &self.header.recent;
        &recent[recent.len().saturating_sub(count)..]
    }

    /// About how many bytes of memory it takes.
    pub(super) fn weight(&self) -> usize {
        self.mirror.weight() + self.slabs.weight() * size_of::<(SlabId, Placed)>()
    }

    pub(super) fn revision(&self) -> &Revision {
        &self.revision
    }

    /// Ends `plan`, and returns the revision that it leads to. From now on that is this layout's.
    pub(super) fn next_revision(
        &mut self,
        plan: &mut Plan,
        prices: &PriceTable,
        terms: &Terms,
    ) -> Result<Revision, Error> {
        self.write_header(plan)?;
        let after = State {
            root: self.mirror.root(),
            size: self.mirror.len() * SECTOR,
        };
        let cost = prices.program_cost(&plan.program, self.revision.size);
        self.revision = terms.pay(&self.revision, after, cost)?;
        Ok(self.revision.clone())
    }

    pub(super) fn set_superblock(
        &mut self,
        plan: &mut Plan,
        superblock: Superblock,
    ) -> Result<(), Obstacle> {
        if self.mirror.len() == 0 {
            self.add_sector(plan);
        }
        let marks = Marks {
            has_guesses: self.summary.guessed > 0,
            has_index: self.has_index_sectors,
        };
        let mut bytes = Vec::from(superblock.stored(marks));
        // Mending a table counts on zeros after the superblock, so a longer one must leave nothing behind.
        let old_len = self.superblock.as_ref().map(|old| old.stored(marks).len());
        bytes.resize(bytes.len().max(old_len.unwrap_or(0)), 0);
        self.write(plan, 0, bytes.into())?;
        self.superblock = Some(superblock);
        Ok(())
    }

    /// Writes the superblock again, for a change of its version.
    fn rewrite_superblock(&mut self, plan: &mut Plan) -> Result<(), Obstacle> {
        match self.superblock.clone() {
            Some(superblock) => self.set_superblock(plan, superblock),
            None => Ok(()),
        }
    }

    /// The bytes of the tables' entry for the sector at `position`.
    fn entry(&self, position: u64) -> Result<Vec<u8>, Obstacle> {
        let entry = self.mirror.read(entry_address(position), Slab::ENCODED);
        entry.map_err(|_| Obstacle::Sector(position))
    }

    /// The shard in the sector at `position`, unless that is a table or part of the index.
    fn placed_at(&self, position: u64) -> Result<Option<Placed>, Obstacle> {
        let root = self.mirror.sector_root(position);
        let root = root.ok_or(Obstacle::Sector(position))?;
        Ok(Placed::from_entry(&self.entry(position)?, position, root))
    }

    fn write_entry(&mut self, plan: &mut Plan, position: u64, entry: Slab) -> Result<(), Obstacle> {
        self.write(plan, entry_address(position), entry.to_bytes().into())
    }

    /// Writes to a table or to the index.
    fn write(&mut self, plan: &mut Plan, offset: u64, data: Bytes) -> Result<(), Obstacle> {
        self.mirror.write(offset, &data).map_err(Obstacle::Page)?;
        plan.write(offset, data);
        Ok(())
    }

    /// Adds an empty sector, after a new table if the last is full. Returns its position.
    fn add_listed_sector(&mut self, plan: &mut Plan) -> u64 {
        if self.mirror.len().is_multiple_of(GROUP) {
            self.add_sector(plan);
        }
        self.add_sector(plan);
        self.mirror.len() - 1
    }

    /// Takes the last sector out of its table, and out of the contract.
    fn remove_listed_sector(&mut self, plan: &mut Plan) -> Result<(), Obstacle> {
        let last = self.mirror.len() - 1;
        self.placed_at(last)?;
        self.write_entry(plan, last, Slab::default())?;
        self.remove_last_sector(plan);
        // A table goes with the last sector that it describes. The first stays, for the superblock.
        if last % GROUP == 1 && last > 1 {
            self.remove_last_sector(plan);
        }
        Ok(())
    }

    fn add_sector(&mut self, plan: &mut Plan) {
        self.mirror.push(zero_sector().root());
        self.set_size(plan);
    }

    fn remove_last_sector(&mut self, plan: &mut Plan) {
        self.mirror.pop();
        self.set_size(plan);
    }

    /// Truncate also grows a contract, with zeros.
    fn set_size(&self, plan: &mut Plan) {
        let size = self.mirror.len() * SECTOR;
        plan.push(Instruction::Truncate { size });
    }
}

/// `bytes`, and zeros to the end of a sector.
fn whole_sector(bytes: &[u8]) -> Bytes {
    let mut sector = bytes.to_vec();
    sector.resize(SECTOR_SIZE, 0);
    sector.into()
}
