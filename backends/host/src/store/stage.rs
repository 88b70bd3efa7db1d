//! The first half of a checkpoint: writing all that needs space, under names that nothing counts on yet.

use std::collections::BTreeMap;
use std::io;

use sectorfs_mdm::{SECTOR, SectorRoot};

use super::Store;
use super::catalog::{Catalog, Edit};
use super::checkpoint::Writer;
use super::frame::Salt;
use super::history::History;
use super::index::{Index, Paging, Sectors};
use super::slot::{self, Slot};
use crate::paged::Tree;

/// Most sector files that are open and waiting for their sync.
const SYNCED_TOGETHER: usize = 64;

/// Which sector files a checkpoint may change in place. It copies the others to new slots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InPlace {
    /// Beside a bucket. A backup of the running host must not know an object's name for other bytes.
    NoFiles,
    /// A backup may hold a file of an earlier run. If that is copied back, it must replace nothing newer.
    FilesOfThisRun,
    /// For a disk with no room for copies.
    AllFiles,
}

/// A checkpoint that lacks only the renaming of its index.
pub(super) struct Staged {
    pub(super) edit: Edit,
    /// `None` if the index is flat.
    pub(super) tree: Option<Tree>,
    pub(super) history: History,
    pub(super) made: Made,
    pub(super) index_len: u64,
}

/// The drafts of a checkpoint.
#[derive(Default)]
pub(super) struct Made {
    pub(super) sectors: Vec<Slot>,
    pub(super) packs: Vec<u64>,
}

impl Store {
    /// Whether the next index is to be a paged one.
    pub(super) fn needs_pages(&self, catalog: &Catalog) -> bool {
        catalog.tree().is_some() || catalog.contracted_bytes() / SECTOR > self.flat_sectors
    }

    /// If it fails, the new files are removed.
    pub(super) fn stage(
        &self,
        writer: &Writer,
        salt: Salt,
        moves: &[(SectorRoot, Slot)],
        in_place: InPlace,
    ) -> io::Result<Staged> {
        let catalog = self.catalog.read();
        let mut made = Made::default();
        let mut try_to_stage = || {
            let mut settled = self.settle(&catalog, in_place, &mut made.sectors)?;
            settled.extend(moves.iter().copied());
            let edit = catalog.edit_for_checkpoint(&settled)?;
            let tree = self.write_pages(&catalog, &edit, in_place, &mut made.packs)?;
            let mut history = catalog.history.clone();
            let packs = made.packs.iter().copied().map(Slot::from_number);
            edit.slots()
                .chain(packs)
                .for_each(|slot| history.insert(slot));

            let mut index = Index {
                key_seed: self.key_seed,
                salt,
                generation: writer.last_generation,
                history: history.ranges(),
                deals: self.slots.shelf.known_deals(),
                marked_bucket: writer.marked_bucket.clone(),
                ..Index::default()
            };
            match &tree {
                Some(tree) => self.name_tree(
                    &mut index,
                    &catalog,
                    tree,
                    edit.slots().chain(writer.doubtful.iter().copied()),
                )?,
                None => list_sectors(&mut index, &catalog, &settled)?,
            }
            Ok(Staged {
                index_len: index.stage(&*self.disk)?,
                made: std::mem::take(&mut made),
                edit,
                tree,
                history,
            })
        };
        let staged = try_to_stage();
        self.slots.remove(made.sectors);
        made.packs
            .into_iter()
            .for_each(|number| catalog.packs.remove(number));
        staged
    }

    /// Gives each patched sector a synced file that holds all of it.
    fn settle(
        &self,
        catalog: &Catalog,
        in_place: InPlace,
        made: &mut Vec<Slot>,
    ) -> io::Result<BTreeMap<SectorRoot, Slot>> {
        let may_change = |slot| {
            let is_allowed = match in_place {
                InPlace::NoFiles => false,
                InPlace::FilesOfThisRun => self.slots.is_of_this_run(slot),
                InPlace::AllFiles => true,
            };
            is_allowed && matches!(catalog.users_of(slot), Ok(1)) && self.slots.may_change(slot)
        };
        let (mut settled, mut files) = (BTreeMap::new(), Vec::new());
        for (root, image) in catalog.patched_images() {
            let (slot, file) = match image.slot {
                Some(slot) if may_change(slot) => (slot, self.slots.settle(slot, image)?),
                _ => self.slots.create(&[self.slots.read_all(image)?], made)?,
            };
            settled.insert(root, slot);
            files.push(file);
            if files.len() == SYNCED_TOGETHER {
                self.slots.sync(&std::mem::take(&mut files))?;
            }
        }
        self.slots.sync(&files)?;
        Ok(settled)
    }

    /// The new tree, or `None` if the index stays flat.
    fn write_pages(
        &self,
        catalog: &Catalog,
        edit: &Edit,
        in_place: InPlace,
        made: &mut Vec<u64>,
    ) -> io::Result<Option<Tree>> {
        // With no room to spare, nothing is written that can wait.
        let is_short_of_room = in_place == InPlace::AllFiles;
        if !self.needs_pages(catalog) || (is_short_of_room && catalog.tree().is_none()) {
            return Ok(None);
        }
        let tree = catalog.tree().cloned().unwrap_or_default();
        let mut changes = catalog.changes_with(edit);
        if !is_short_of_room {
            catalog.packs.clean(&tree, &mut changes)?;
        }
        catalog
            .packs
            .fold(&tree, changes, &self.slots, made)
            .map(Some)
    }

    /// Makes `index` a paged one. The checkpoint is yet to rename or remove the files of the `recent` slots.
    fn name_tree(
        &self,
        index: &mut Index,
        catalog: &Catalog,
        tree: &Tree,
        recent: impl Iterator<Item = Slot>,
    ) -> io::Result<()> {
        // The frames are about to be retired, and with them all trace of the files that they renamed and removed.
        self.disk.sync_folder(slot::FOLDER)?;
        let revisions = catalog.revisions().into_iter();
        index.contracts = revisions.map(|signed| (signed, Sectors::new())).collect();
        index.paging = Some(Paging {
            tree: tree.clone(),
            recent: recent.collect(),
            has_strays: self.has_strays(),
        });
        Ok(())
    }
}

/// Makes `index` a flat one.
fn list_sectors(
    index: &mut Index,
    catalog: &Catalog,
    settled: &BTreeMap<SectorRoot, Slot>,
) -> io::Result<()> {
    for held in catalog.contracts.values() {
        let mut sectors = Sectors::new();
        catalog.visit_sectors(held, |root, image| {
            sectors.push((root, settled.get(&root).copied().or(image.slot)))
        })?;
        index
            .contracts
            .push((held.contract.signed.clone(), sectors));
    }
    Ok(())
}
