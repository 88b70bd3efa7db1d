//! The renter's copy of one host's contract, as it will be once the programs in flight commit.
//!
//! It holds enough hashes to know each program's outcome beforehand, which is what lets programs be
//! pre-signed and pipelined. Every 2^17th sector is a table that says which slab each of the sectors
//! after it holds. The first table also holds the superblock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::merkle::{RootTree, zero_sector};
use sectorfs_mdm::proof::State;
use sectorfs_mdm::{
    Fault, Hash, Instruction, PriceTable, Program, Revision, SECTOR, SECTOR_SIZE, SectorRoot,
};

use super::shadow::Shadow;
use super::superblock::{self, Slab, SlabId, Superblock};
use super::table::{Contents, GROUP, Table, entry_offset};
use crate::{Client, Error, Terms};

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
    fn from_entry(entry: Slab, position: u64, root: SectorRoot) -> Self {
        let slab = Slab {
            len: entry.len & !HAS_GUESSES,
            ..entry
        };
        Self {
            slab,
            position,
            root,
            has_guesses: slab != entry,
        }
    }

    /// Its entry in a table.
    fn entry(&self) -> Bytes {
        let mut entry = self.slab;
        if self.has_guesses {
            entry.len |= HAS_GUESSES;
        }
        entry.to_bytes().into()
    }
}

/// A host lacks bytes of a slab that come before those which it is to append.
pub(super) struct Gap;

/// A program, and what it changes in where slabs are.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) program: Program,
    /// `None` is a slab that it frees.
    pub(super) placements: BTreeMap<SlabId, Option<Placed>>,
    /// Slabs that it writes whole or frees. One that only grows or moves is as damaged as it was.
    pub(super) renewed: Vec<SlabId>,
}

impl Plan {
    fn write(&mut self, offset: u64, data: Bytes) {
        self.push(Instruction::Write { offset, data });
    }

    /// The outcome is signed beforehand, so no instruction needs a proof.
    fn push(&mut self, instruction: Instruction) {
        self.program.push(instruction, false);
    }
}

/// Each method that takes a [`Plan`] adds instructions to it, and changes the layout as they will the contract.
pub(super) struct Layout {
    revision: Revision,
    roots: RootTree,
    tables: Vec<Shadow>,
    pub(super) superblock: Option<Superblock>,
    pub(super) slabs: BTreeMap<SlabId, Placed>,
    /// Those of them that hold guesses.
    guessed: BTreeSet<SlabId>,
    /// The slab that was last appended to.
    open: Option<(SlabId, Shadow)>,
    /// The tables that are damaged on the host, by their number.
    rotten_tables: Vec<u64>,
    /// Some of them could not be mended, so it is not known what their sectors hold.
    pub(super) has_lost_table: bool,
}

impl Layout {
    /// Reads a contract's roots and tables, all proved against one revision.
    pub(super) async fn load(client: &Client, revision: Revision) -> Result<Self, Error> {
        let Contents {
            revision,
            roots,
            tables,
        } = Contents::read(client, revision).await?;
        let mut layout = Self {
            revision,
            roots: RootTree::new(&roots),
            tables: Vec::new(),
            superblock: None,
            slabs: BTreeMap::new(),
            guessed: BTreeSet::new(),
            open: None,
            rotten_tables: Vec::new(),
            has_lost_table: false,
        };
        for table in tables {
            layout.take_table(table, &roots)?;
        }
        Ok(layout)
    }

    fn take_table(&mut self, table: Table, roots: &[SectorRoot]) -> Result<(), Error> {
        let number = self.tables.len() as u64;
        self.tables.push(Shadow::empty());
        if !matches!(table, Table::Intact(_)) {
            self.rotten_tables.push(number);
        }
        let (Table::Intact(bytes) | Table::Mended(bytes)) = table else {
            self.has_lost_table = true;
            return Ok(());
        };
        if number == 0 {
            self.superblock = Some(Superblock::parse(bytes.slice(..superblock::SIZE))?);
        }
        self.tables[number as usize].write(0, &bytes);
        let first = number * GROUP;
        for position in first + 1..self.roots.len().min(first + GROUP) {
            let entry = self.entry(position)?;
            let root = roots[position as usize];
            self.note(Placed::from_entry(entry, position, root));
        }
        Ok(())
    }

    fn note(&mut self, placed: Placed) {
        self.slabs.insert(placed.slab.id, placed);
        match placed.has_guesses {
            true => self.guessed.insert(placed.slab.id),
            false => self.guessed.remove(&placed.slab.id),
        };
    }

    /// Whether the contract is in use for another volume than `volume`. One whose making was cut short is not.
    pub(super) fn holds_another_volume(&self, volume: u64) -> bool {
        let other = self
            .superblock
            .as_ref()
            .filter(|block| block.volume != volume);
        other.is_some_and(|block| block.is_used() || !self.slabs.is_empty())
    }

    pub(super) fn has_rotten_table(&self) -> bool {
        !self.rotten_tables.is_empty()
    }

    /// Writes each damaged table whole, which depends on nothing that the host has.
    pub(super) fn rewrite_rotten_tables(&mut self, plan: &mut Plan) {
        for number in std::mem::take(&mut self.rotten_tables) {
            let table = &self.tables[number as usize];
            self.roots.set(number * GROUP, table.root());
            plan.write(number * GROUP * SECTOR, whole_sector(table.bytes()));
        }
    }

    /// The sectors that lost tables described, each with its position.
    pub(super) fn unlabelled_sectors(&self) -> Vec<(u64, SectorRoot)> {
        let labelled: BTreeSet<u64> = self.slabs.values().map(|placed| placed.position).collect();
        let is_unlabelled =
            |position: &u64| !position.is_multiple_of(GROUP) && !labelled.contains(position);
        let positions = (0..self.roots.len()).filter(is_unlabelled);
        positions
            .map(|position| (position, self.roots.get(position)))
            .collect()
    }

    /// Makes the lost tables anew. There must be a label for each of [`Self::unlabelled_sectors`].
    pub(super) fn relabel(&mut self, plan: &mut Plan, labels: Vec<Placed>, superblock: Superblock) {
        // The host could not make these small writes to a damaged table. It gets their sum.
        let mut unsent = Plan::default();
        for placed in labels {
            self.place(&mut unsent, placed);
        }
        self.set_superblock(&mut unsent, superblock.clone());
        self.rewrite_rotten_tables(plan);
        self.set_superblock(plan, superblock);
        self.has_lost_table = false;
    }

    /// What the tables say of the sector at `position`.
    fn entry(&self, position: u64) -> Result<Slab, Fault> {
        let table = self.tables[(position / GROUP) as usize].bytes();
        let entry = &table[entry_offset(position)..][..Slab::ENCODED];
        Ok(Slab::from_bytes(entry.to_vec())?)
    }

    pub(super) fn revision(&self) -> &Revision {
        &self.revision
    }

    /// The revision that `plan` leads to, which from now on is this layout's.
    pub(super) fn next_revision(
        &mut self,
        plan: &Plan,
        prices: &PriceTable,
        terms: &Terms,
    ) -> Result<Revision, Fault> {
        let after = State {
            root: self.roots.root(),
            size: self.roots.len() * SECTOR,
        };
        let cost = prices.program_cost(&plan.program, self.revision.size);
        self.revision = terms.pay(&self.revision, after, cost)?;
        Ok(self.revision.clone())
    }

    pub(super) fn set_superblock(&mut self, plan: &mut Plan, superblock: Superblock) {
        if self.tables.is_empty() {
            self.add_table(plan);
        }
        let has_guesses = !self.guessed.is_empty();
        let mut bytes = Vec::from(superblock.stored(has_guesses));
        // Mending a table counts on zeros after the superblock, so a longer one must leave nothing behind.
        let old_len = self.superblock.as_ref().map(|old| old.stored(false).len());
        bytes.resize(bytes.len().max(old_len.unwrap_or(0)), 0);
        self.write_table(plan, 0, 0, bytes.into());
        self.superblock = Some(superblock);
    }

    /// What the host has of a slab, if an append to it must wait for [`Self::resume`].
    pub(super) fn needs_resuming(&self, slab: &Slab) -> Option<Slab> {
        let held = self.slabs.get(&slab.id)?.slab;
        let is_open = self.open.as_ref().is_some_and(|(open, _)| *open == slab.id);
        (held.epoch == slab.epoch && held.len < slab.len && !is_open).then_some(held)
    }

    /// Takes up a slab in order to append to it. Returns false if `shard` is not what the host has signed for.
    pub(super) fn resume(&mut self, id: SlabId, shard: &[u8]) -> bool {
        let mut shadow = Shadow::empty();
        shadow.append(0, shard);
        let is_held = self
            .slabs
            .get(&id)
            .is_some_and(|held| held.root == shadow.root());
        self.open = is_held.then_some((id, shadow));
        is_held
    }

    /// Adds `data`, which ends the shard of `slab`. Whatever the host already has of it is skipped.
    pub(super) fn append(&mut self, plan: &mut Plan, slab: Slab, data: &Bytes) -> Result<(), Gap> {
        let held = self.slabs.get(&slab.id).copied();
        // What another writer put under this id is another slab.
        let held = held.filter(|held| held.slab.epoch == slab.epoch);
        let held_len = held.map_or(0, |held| held.slab.len);
        let start = slab.len - data.len();
        if held_len < start {
            return Err(Gap);
        }
        let Some(held) = held else {
            self.put(plan, slab, data, false);
            return Ok(());
        };
        if held_len < slab.len {
            let (_, shadow) = self.open.take_if(|(open, _)| *open == slab.id).ok_or(Gap)?;
            let missing = data.slice(held_len - start..);
            self.write_slab(plan, Placed { slab, ..held }, shadow, held_len, missing);
        }
        Ok(())
    }

    /// Writes a whole shard, in place of whatever the host has under that id.
    pub(super) fn put(&mut self, plan: &mut Plan, slab: Slab, shard: &Bytes, has_guesses: bool) {
        assert_eq!(shard.len(), slab.len, "a shard is put whole");
        plan.renewed.push(slab.id);
        let at = |position| Placed {
            slab,
            position,
            root: zero_sector().root(),
            has_guesses,
        };
        if let Some(old) = self.slabs.get(&slab.id) {
            // A Write of the whole sector depends on nothing that the host has, damaged or not.
            let placed = at(old.position);
            self.write_slab(plan, placed, Shadow::empty(), 0, whole_sector(shard));
            self.open = None;
        } else {
            let placed = at(self.add_slab_sector(plan));
            self.write_slab(plan, placed, Shadow::empty(), 0, shard.clone());
        }
        // The superblock's version must say so in the same program.
        if has_guesses && let Some(superblock) = self.superblock.clone() {
            self.set_superblock(plan, superblock);
        }
    }

    /// Gives a slab's sector back: the last sector takes its place.
    pub(super) fn free(&mut self, plan: &mut Plan, id: SlabId) {
        let Some(freed) = self.slabs.remove(&id) else {
            return;
        };
        self.guessed.remove(&id);
        plan.placements.insert(id, None);
        plan.renewed.push(id);
        let last = self.roots.len() - 1;
        // There is none if the freed slab was itself the last.
        if let Some(mut moved) = self.slab_at(last) {
            plan.push(Instruction::Swap {
                first: freed.position * SECTOR,
                second: last * SECTOR,
                size: SECTOR,
            });
            moved.position = freed.position;
            self.place(plan, moved);
        }
        self.write_entry(plan, last, vec![0; Slab::ENCODED].into());
        self.remove_last_sector(plan);
        // A table goes with the last sector that it describes. The first stays, for the superblock.
        if last % GROUP == 1 && last > 1 {
            self.tables.pop();
            self.remove_last_sector(plan);
        }
    }

    fn slab_at(&self, position: u64) -> Option<Placed> {
        let entry = self.entry(position).ok()?;
        self.slabs.get(&entry.id).copied()
    }

    /// Writes `data` at `offset` in the sector of `placed`, which gets its new root here.
    fn write_slab(
        &mut self,
        plan: &mut Plan,
        mut placed: Placed,
        mut shadow: Shadow,
        offset: usize,
        data: Bytes,
    ) {
        let pages = shadow.append(offset, &data);
        let in_contract = placed.position * SECTOR + offset as u64;
        plan.program
            .push_hashed_write(in_contract, data, Arc::from(pages));
        placed.root = shadow.root();
        self.place(plan, placed);
        self.open = Some((placed.slab.id, shadow));
    }

    /// Records where a shard now is, here and in the host's table.
    fn place(&mut self, plan: &mut Plan, placed: Placed) {
        self.roots.set(placed.position, placed.root);
        self.write_entry(plan, placed.position, placed.entry());
        self.note(placed);
        plan.placements.insert(placed.slab.id, Some(placed));
    }

    fn write_entry(&mut self, plan: &mut Plan, position: u64, entry: Bytes) {
        self.write_table(plan, position / GROUP, entry_offset(position), entry);
    }

    fn write_table(&mut self, plan: &mut Plan, table: u64, offset: usize, data: Bytes) {
        let shadow = &mut self.tables[table as usize];
        shadow.write(offset, &data);
        self.roots.set(table * GROUP, shadow.root());
        plan.write(table * GROUP * SECTOR + offset as u64, data);
    }

    /// Adds an empty sector for a slab, after a new table if the last is full. Returns its position.
    fn add_slab_sector(&mut self, plan: &mut Plan) -> u64 {
        if self.roots.len().is_multiple_of(GROUP) {
            self.add_table(plan);
        }
        self.add_sector(plan);
        self.roots.len() - 1
    }

    fn add_table(&mut self, plan: &mut Plan) {
        self.tables.push(Shadow::empty());
        self.add_sector(plan);
    }

    fn add_sector(&mut self, plan: &mut Plan) {
        self.roots.push(zero_sector().root());
        self.set_size(plan);
    }

    fn remove_last_sector(&mut self, plan: &mut Plan) {
        self.roots.pop();
        self.set_size(plan);
    }

    /// Truncate also grows a contract, with zeros.
    fn set_size(&self, plan: &mut Plan) {
        let size = self.roots.len() * SECTOR;
        plan.push(Instruction::Truncate { size });
    }
}

/// `bytes`, and zeros to the end of a sector.
fn whole_sector(bytes: &[u8]) -> Bytes {
    let mut sector = bytes.to_vec();
    sector.resize(SECTOR_SIZE, 0);
    sector.into()
}
