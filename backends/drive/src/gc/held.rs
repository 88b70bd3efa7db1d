//! What a collection must keep for the drive's machines. Their own trees point into their bases, so nothing that a
//! base reaches may be freed, even if the drive has a copy of it elsewhere.

use std::collections::BTreeSet;

use sectorfs_renter::SlabId;

use super::job::Roots;
use super::mark::{Marks, chunks};
use crate::Error;
use crate::key::Field;
use crate::log::Pointer;
use crate::machines::Table;
use crate::ops::Kept;
use crate::store::Store;
use crate::tree::{JointWalk, Owners, Place};
use crate::{Ino, merge};

#[derive(Default)]
pub(super) struct Held {
    table: Option<Table>,
    /// The slabs with a block that only a base reaches, and the bytes of those blocks.
    slabs: BTreeSet<SlabId>,
    pub(super) bytes: u64,
}

impl Held {
    pub(super) fn has_machines(&self) -> bool {
        self.table.is_some()
    }

    pub(super) fn keeps(&self, slab: SlabId) -> bool {
        let mut machines = self.table.iter().flat_map(|table| &table.machines);
        self.slabs.contains(&slab) || machines.any(|machine| machine.slabs.contains(slab))
    }
}

impl Store {
    /// Walks what the machines' bases have beyond the trees that were marked, and notes in the table how much that is.
    pub(super) async fn find_held(&self, roots: &Roots, marks: &Marks) -> Result<Held, Error> {
        let Some(mut table) = self.read_table().await? else {
            return Ok(Held::default());
        };
        let mut held = Held::default();
        let marked = [roots.drive.as_slice(), &roots.snapshots].concat();
        for machine in &mut table.machines {
            let trees = self.trees_of(&machine.bases).await?;
            machine.held_bytes = self
                .hold_trees(&trees, &marked, marks, &mut held.slabs)
                .await?;
            held.bytes = held.bytes.max(machine.held_bytes);
        }
        self.write_table(&table);
        held.table = Some(table);
        Ok(held)
    }

    /// The bases, and the snapshots that they list.
    async fn trees_of(&self, bases: &[Pointer]) -> Result<Vec<Pointer>, Error> {
        let mut trees = bases.to_vec();
        for &base in bases {
            let view = merge::View::new(self, Some(base));
            for (key, value) in view.entries(Field::Snapshot.all(Ino::LISTS)).await? {
                trees.push(Kept::decode(&key, &value)?.tree);
            }
        }
        Ok(trees)
    }

    /// Adds the slabs of the blocks under `trees` that were not marked, and returns about their bytes.
    async fn hold_trees(
        &self,
        trees: &[Pointer],
        marked: &[Pointer],
        marks: &Marks,
        slabs: &mut BTreeSet<SlabId>,
    ) -> Result<u64, Error> {
        let mut bytes = 0;
        let mut hold = |block: &Pointer| {
            if marks.window.contains(&block.at.slab) && !marks.is_alive(block) {
                slabs.insert(block.at.slab);
                bytes += block.stored_len() as u64;
            }
        };
        // The marked trees are entered only to learn which nodes they share, so their leaves are not read.
        let is_wanted = |place: &Place, owners| match owners {
            Owners::Main => true,
            Owners::Others => place.level > 0,
            Owners::Both => false,
        };
        let mut walk = JointWalk::new(&self.forest, trees, marked).await?;
        while let Some(visit) = walk.next(is_wanted).await? {
            if visit.owners == Owners::Main {
                hold(&visit.place.pointer);
            }
            if visit.node.level() == 0 {
                for chunk in chunks(&visit.node) {
                    chunk?.1.blocks().for_each(&mut hold);
                }
            }
        }
        Ok(bytes)
    }
}
