//! The renter's copy of one host's contract, as it will be once the programs in flight commit.
//!
//! It holds enough hashes to know each program's outcome beforehand, which is what lets programs be
//! pre-signed and pipelined. Every 2^17th sector is a table that says which slab each of the sectors
//! after it holds. The first table also holds the superblock.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::merkle::{RootTree, SectorTree, zero_sector};
use sectorfs_mdm::proof::{self, State};
use sectorfs_mdm::{
    Cause, Fault, Hash, Instruction, MAX_ROOTS_PER_READ, PAGE_SIZE, PriceTable, Program, Revision, SECTOR,
    SECTOR_SIZE, SectorRoot,
};

use super::superblock::{self, Slab, SlabId, Superblock};
use crate::client::dishonest;
use crate::{Client, Error, Terms};

const GROUP: u64 = MAX_ROOTS_PER_READ;
/// Tries at reading a contract that a writer keeps changing.
const LOAD_ATTEMPTS: usize = 20;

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
}

/// A sector that is being written, with the bytes that a write may need to hash beside its own.
struct Shadow {
    tree: SectorTree,
    /// The sector's bytes from `start`, a page boundary, up to its last written one.
    bytes: Vec<u8>,
    start: usize,
}

impl Shadow {
    fn empty() -> Self {
        Self { tree: zero_sector().clone(), bytes: Vec::new(), start: 0 }
    }

    /// With `keep`, later writes may go anywhere. Without, they must follow this one.
    fn write(&mut self, offset: usize, data: &[u8], keep: bool) -> Vec<Hash> {
        let (bytes, start, end) = (&self.bytes, self.start, offset + data.len());
        let page = |page: usize| bytes.get(page * PAGE_SIZE - start..).unwrap_or_default();
        let pages =
            self.tree.write(offset, data, None, |index| &page(index)[..page(index).len().min(PAGE_SIZE)]);
        if !keep && end / PAGE_SIZE * PAGE_SIZE >= offset {
            self.start = end / PAGE_SIZE * PAGE_SIZE;
            self.bytes = data[self.start - offset..].to_vec();
        } else {
            self.bytes.resize(self.bytes.len().max(end - self.start), 0);
            self.bytes[offset - self.start..end - self.start].copy_from_slice(data);
        }
        pages
    }
}

/// A program, and what it changes in where slabs are.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) program: Program,
    pub(super) placements: BTreeMap<SlabId, Option<Placed>>,
    /// Slabs that it writes whole or frees. One that only grows or moves is as damaged as it was.
    pub(super) renewed: Vec<SlabId>,
}

pub(super) struct Layout {
    revision: Revision,
    roots: RootTree,
    tables: Vec<Shadow>,
    pub(super) superblock: Option<Superblock>,
    pub(super) slabs: BTreeMap<SlabId, Placed>,
    /// The slab that was last appended to.
    open: Option<(SlabId, Shadow)>,
}

fn entry_offset(position: u64) -> usize {
    superblock::SIZE + (position % GROUP) as usize * Slab::ENCODED
}

impl Layout {
    pub(super) fn empty(revision: Revision) -> Self {
        Self {
            revision,
            roots: RootTree::default(),
            tables: Vec::new(),
            superblock: None,
            slabs: BTreeMap::new(),
            open: None,
        }
    }

    /// Reads a contract's roots and tables, all proved against one revision.
    pub(super) async fn load(client: &Client, mut revision: Revision) -> Result<Self, Error> {
        let contract = revision.id;
        for _ in 0..LOAD_ATTEMPTS {
            let sectors = revision.size / SECTOR;
            let group = |first: u64| {
                let count = GROUP.min(sectors - first);
                let length = (entry_offset(count - 1) + Slab::ENCODED).next_multiple_of(PAGE_SIZE) as u64;
                [
                    Instruction::SectorRoots { contract, first, count },
                    Instruction::Read { contract, offset: first * SECTOR, length },
                ]
            };
            let program = Program::of((0..sectors).step_by(GROUP as usize).flat_map(group), true);
            let known = client.renter.ledger.latest(contract);
            let outputs = match client.read(&program).await {
                Err(shrunk) if shrunk.cause == Cause::Bounds => Vec::new(),
                read => read?.0,
            };
            let basis = outputs.first().and_then(|output| output.basis.clone());
            match basis.filter(|basis| outputs.iter().all(|output| output.basis.as_ref() == Some(basis))) {
                Some(basis) if basis.revision.size == revision.size => {
                    client.accept(contract, &basis, known.as_deref())?;
                    for (instruction, output) in program.instructions().zip(&outputs) {
                        proof::verify(instruction, output, State::from(&basis.revision))?;
                    }
                    let data: Vec<Bytes> = outputs.into_iter().map(|output| output.data).collect();
                    return Self::parse(basis.revision.clone(), &data);
                }
                _ if sectors == 0 => return Ok(Self::empty(revision)),
                _ => revision = client.revision(contract).await?.revision.clone(),
            }
        }
        Err(Fault::new(Cause::Busy, "the contract kept changing while its table was read").into())
    }

    /// `groups` holds each group's roots and then its table.
    fn parse(revision: Revision, groups: &[Bytes]) -> Result<Self, Error> {
        let mut layout = Self::empty(revision);
        layout.superblock = Some(Superblock::parse(groups[1].slice(..superblock::SIZE))?);
        let mut roots = Vec::new();
        for [group_roots, table] in groups.as_chunks().0 {
            let first = roots.len();
            roots.extend(group_roots.as_chunks().0.iter().copied().map(SectorRoot));
            let mut shadow = Shadow::empty();
            shadow.write(0, table, true);
            if shadow.tree.root() != roots[first] {
                return Err(dishonest("its table of slabs has bytes past the last entry").into());
            }
            layout.tables.push(shadow);
            for (position, &root) in (0..).zip(&roots).skip(first + 1) {
                let slab = layout.entry(position)?;
                layout.slabs.insert(slab.id, Placed { slab, position, root });
            }
        }
        layout.roots = RootTree::new(&roots);
        Ok(layout)
    }

    fn entry(&self, position: u64) -> Result<Slab, Fault> {
        let bytes =
            &self.tables[(position / GROUP) as usize].bytes[entry_offset(position)..][..Slab::ENCODED];
        Ok(Slab::from_bytes(bytes.to_vec())?)
    }

    pub(super) fn revision(&self) -> &Revision {
        &self.revision
    }

    /// The revision that `plan` leads to, which from now on is this layout's.
    pub(super) fn seal(
        &mut self,
        plan: &Plan,
        prices: &PriceTable,
        terms: &Terms,
    ) -> Result<Revision, Fault> {
        let after = State { root: self.roots.root(), size: self.roots.len() * SECTOR };
        self.revision =
            terms.pay(&self.revision, after, prices.program_cost(&plan.program, self.revision.size))?;
        Ok(self.revision.clone())
    }

    pub(super) fn set_superblock(&mut self, plan: &mut Plan, superblock: Superblock) {
        if self.tables.is_empty() {
            self.add_table(plan);
        }
        self.write_table(plan, 0, 0, superblock.stored());
        self.superblock = Some(superblock);
    }

    /// What the host has of a slab, if an append to it must wait for [`Self::resume`].
    pub(super) fn needs_resuming(&self, slab: &Slab) -> Option<Slab> {
        let held = self.slabs.get(&slab.id)?.slab;
        let is_open = self.open.as_ref().is_some_and(|(open, _)| *open == slab.id);
        (held.epoch == slab.epoch && held.len < slab.len && !is_open).then_some(held)
    }

    /// Takes up a slab of which the host holds `shard`.
    pub(super) fn resume(&mut self, id: SlabId, shard: &[u8]) {
        let mut shadow = Shadow::empty();
        shadow.write(0, shard, false);
        self.open = Some((id, shadow));
    }

    /// Adds `data`, which ends the shard of `slab`. Whatever the host already has of it is skipped.
    pub(super) fn append(&mut self, plan: &mut Plan, slab: Slab, data: &Bytes) {
        let held = self.slabs.get(&slab.id).copied().filter(|held| held.slab.epoch == slab.epoch);
        let Some(held) = held else { return self.put(plan, slab, data) };
        if let Some((id, shadow)) = self.open.take_if(|_| held.slab.len < slab.len) {
            assert_eq!(id, slab.id, "a slab is resumed before it is appended to");
            let data = data.slice(data.len() - (slab.len - held.slab.len)..);
            self.write_slab(plan, slab, held.position, shadow, held.slab.len, data);
        }
    }

    /// Writes a whole shard, in place of whatever the host has under that id.
    pub(super) fn put(&mut self, plan: &mut Plan, slab: Slab, shard: &Bytes) {
        assert_eq!(shard.len(), slab.len, "a host's first bytes of a slab start at its start");
        plan.renewed.push(slab.id);
        let Some(old) = self.slabs.get(&slab.id).copied() else {
            if self.roots.len().is_multiple_of(GROUP) {
                self.add_table(plan);
            }
            self.resize(plan, true);
            return self.write_slab(plan, slab, self.roots.len() - 1, Shadow::empty(), 0, shard.clone());
        };
        // A Write of the whole sector depends on nothing that the host has, damaged or not.
        let mut sector = shard.to_vec();
        sector.resize(SECTOR_SIZE, 0);
        self.write_slab(plan, slab, old.position, Shadow::empty(), 0, sector.into());
        self.open = None;
    }

    /// Gives a slab's sector back: the last sector takes its place.
    pub(super) fn free(&mut self, plan: &mut Plan, id: SlabId) {
        let Some(freed) = self.slabs.remove(&id) else { return };
        plan.placements.insert(id, None);
        plan.renewed.push(id);
        let last = self.roots.len() - 1;
        let moved = self.entry(last).ok().and_then(|slab| self.slabs.get(&slab.id).copied());
        if let Some(moved) = moved {
            let swap =
                Instruction::Swap { first: freed.position * SECTOR, second: last * SECTOR, size: SECTOR };
            plan.program.push(swap, false);
            self.place(plan, Placed { position: freed.position, ..moved });
        }
        self.write_table(plan, last / GROUP, entry_offset(last), vec![0; Slab::ENCODED].into());
        self.resize(plan, false);
        if last % GROUP == 1 && last > 1 {
            self.tables.pop();
            self.resize(plan, false);
        }
    }

    fn write_slab(
        &mut self,
        plan: &mut Plan,
        slab: Slab,
        position: u64,
        mut shadow: Shadow,
        offset: usize,
        data: Bytes,
    ) {
        let pages = shadow.write(offset, &data, false);
        plan.program.push_hashed_write(position * SECTOR + offset as u64, data, Arc::from(pages));
        self.place(plan, Placed { slab, position, root: shadow.tree.root() });
        self.open = Some((slab.id, shadow));
    }

    fn place(&mut self, plan: &mut Plan, placed: Placed) {
        self.roots.set(placed.position, placed.root);
        self.write_table(
            plan,
            placed.position / GROUP,
            entry_offset(placed.position),
            placed.slab.to_bytes().into(),
        );
        self.slabs.insert(placed.slab.id, placed);
        plan.placements.insert(placed.slab.id, Some(placed));
    }

    fn write_table(&mut self, plan: &mut Plan, table: u64, offset: usize, data: Bytes) {
        let shadow = &mut self.tables[table as usize];
        shadow.write(offset, &data, true);
        self.roots.set(table * GROUP, shadow.tree.root());
        plan.program.push(Instruction::Write { offset: table * GROUP * SECTOR + offset as u64, data }, false);
    }

    fn add_table(&mut self, plan: &mut Plan) {
        self.tables.push(Shadow::empty());
        self.resize(plan, true);
    }

    fn resize(&mut self, plan: &mut Plan, grow: bool) {
        match grow {
            true => self.roots.push(zero_sector().root()),
            false => self.roots.pop(),
        }
        plan.program.push(Instruction::Truncate { size: self.roots.len() * SECTOR }, false);
    }
}
