//! Planning the changes to slabs. Each needs [`Layout::prepare`] first, unless it appends to the open slab.

use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::SECTOR;
use sectorfs_mdm::merkle::zero_sector;

use super::{Layout, Obstacle, Placed, Plan, whole_sector};
use crate::volume::shadow::Shadow;
use crate::volume::superblock::{Slab, SlabId};

impl Layout {
    /// Where the contract has this slab, if it has it.
    pub(in crate::volume) fn find(&self, id: SlabId) -> Result<Option<Placed>, Obstacle> {
        if self.slabs.knows(id) {
            return Ok(self.slabs.get(&id).copied());
        }
        let Some(position) = self.position_in_index(id)? else {
            return Ok(None);
        };
        let placed = self.placed_at(position)?;
        let placed = placed.filter(|placed| placed.slab.id == id);
        placed.map(Some).ok_or(Obstacle::Index)
    }

    /// What the host has of a slab, if an append to it must wait for [`Self::resume`].
    pub(in crate::volume) fn needs_resuming(&self, slab: &Slab) -> Option<Slab> {
        let held = self.slabs.get(&slab.id)?.slab;
        (held.epoch == slab.epoch && held.len < slab.len && !self.is_open(slab.id)).then_some(held)
    }

    pub(super) fn is_open(&self, id: SlabId) -> bool {
        self.open.as_ref().is_some_and(|(open, _)| *open == id)
    }

    /// Takes up a slab in order to append to it. Returns false if `shard` is not what the host has signed for.
    pub(in crate::volume) fn resume(&mut self, id: SlabId, shard: &[u8]) -> bool {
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
    pub(in crate::volume) fn append(
        &mut self,
        plan: &mut Plan,
        slab: Slab,
        data: &Bytes,
    ) -> Result<(), Obstacle> {
        // What another writer put under this id is another slab.
        let held = self.find(slab.id)?;
        let held = held.filter(|held| held.slab.epoch == slab.epoch);
        let held_len = held.map_or(0, |held| held.slab.len);
        let start = slab.len - data.len();
        if held_len < start {
            return Err(Obstacle::Gap);
        }
        let Some(held) = held else {
            return self.put(plan, slab, data, false);
        };
        if held_len >= slab.len {
            return Ok(());
        }
        let open = self.open.take_if(|(open, _)| *open == slab.id);
        let (_, shadow) = open.ok_or(Obstacle::Gap)?;
        let missing = data.slice(held_len - start..);
        self.write_slab(plan, Placed { slab, ..held }, shadow, held_len, missing)
    }

    /// Writes a whole shard, in place of whatever the host has under that id.
    pub(in crate::volume) fn put(
        &mut self,
        plan: &mut Plan,
        slab: Slab,
        shard: &Bytes,
        has_guesses: bool,
    ) -> Result<(), Obstacle> {
        assert_eq!(shard.len(), slab.len, "a shard is put whole");
        plan.renewed.push(slab.id);
        let at = |position| Placed {
            slab,
            position,
            root: zero_sector().root(),
            has_guesses,
        };
        if let Some(old) = self.find(slab.id)? {
            // A Write of the whole sector depends on nothing that the host has, damaged or not.
            let placed = at(old.position);
            self.write_slab(plan, placed, Shadow::empty(), 0, whole_sector(shard))?;
            self.open = None;
        } else {
            let placed = at(self.add_listed_sector(plan));
            self.write_slab(plan, placed, Shadow::empty(), 0, shard.clone())?;
        }
        // The superblock's version must say so in the same program.
        if has_guesses {
            self.rewrite_superblock(plan)?;
        }
        Ok(())
    }

    /// Lists a shard as no longer than `slab`. The bytes after that stay in its sector.
    pub(in crate::volume) fn shorten(
        &mut self,
        plan: &mut Plan,
        slab: Slab,
    ) -> Result<(), Obstacle> {
        match self.find(slab.id)? {
            Some(held) if held.slab.covers(&slab) => self.place(plan, Placed { slab, ..held }),
            _ => Ok(()),
        }
    }

    /// Gives a slab's sector back: the last sector takes its place.
    pub(in crate::volume) fn free(&mut self, plan: &mut Plan, id: SlabId) -> Result<(), Obstacle> {
        let Some(freed) = self.find(id)? else {
            return Ok(());
        };
        self.note(plan, id, None)?;
        plan.renewed.push(id);
        plan.moves_sectors = true;
        let last = self.mirror.len() - 1;
        if last != freed.position {
            let moved = self.placed_at(last)?.ok_or(Obstacle::Index)?;
            plan.swap(freed.position, last);
            let position = freed.position;
            self.place(plan, Placed { position, ..moved })?;
        }
        self.remove_listed_sector(plan)
    }

    /// Writes `data` at `offset` in the sector of `placed`, which gets its new root here.
    fn write_slab(
        &mut self,
        plan: &mut Plan,
        mut placed: Placed,
        mut shadow: Shadow,
        offset: usize,
        data: Bytes,
    ) -> Result<(), Obstacle> {
        let pages = shadow.append(offset, &data);
        let in_contract = placed.position * SECTOR + offset as u64;
        plan.program
            .push_hashed_write(in_contract, data, Arc::from(pages));
        placed.root = shadow.root();
        self.open = Some((placed.slab.id, shadow));
        self.place(plan, placed)
    }

    /// Records where a shard now is, here and in the host's table.
    pub(super) fn place(&mut self, plan: &mut Plan, placed: Placed) -> Result<(), Obstacle> {
        self.note(plan, placed.slab.id, Some(placed))?;
        self.mirror.set_sector_root(placed.position, placed.root);
        self.write_entry(plan, placed.position, placed.entry())
    }

    /// Records a change to a slab everywhere but in the tables, which still have it as it was.
    fn note(&mut self, plan: &mut Plan, id: SlabId, new: Option<Placed>) -> Result<(), Obstacle> {
        let old = self.find(id)?;
        let slab = |placed: Option<Placed>| placed.map(|placed| placed.slab);
        if slab(old) != slab(new) {
            self.summary.totals.replace(slab(old), slab(new));
            self.header.touch(id);
        }
        let guessed = |placed: Option<Placed>| u64::from(placed.is_some_and(|it| it.has_guesses));
        self.summary.guessed = self.summary.guessed + guessed(new) - guessed(old);
        let position = |placed: Option<Placed>| placed.map(|placed| placed.position);
        if position(old) != position(new) {
            self.set_in_index(plan, id, position(new))?;
        }
        self.slabs.set(id, new);
        plan.placements.insert(id, new);
        Ok(())
    }
}
