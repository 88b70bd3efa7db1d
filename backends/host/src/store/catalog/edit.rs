//! A change to the catalog, worked out beside it. The same code serves a commit, its replay and a checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use sectorfs_mdm::machine::Contract;
use sectorfs_mdm::merkle::{RootTree, zero_sector};
use sectorfs_mdm::{SECTOR, SectorRoot};

use super::{Catalog, Held, Origin, Record, Sector, Stored};
use crate::store::image::Image;
use crate::store::slot::Slot;

/// What is to replace parts of the catalog. It holds only while nothing else changes the catalog.
#[derive(Default)]
pub(in crate::store) struct Edit {
    /// With the positions that were set or dropped.
    contract: Option<(Contract, Vec<u64>)>,
    pub(super) sectors: BTreeMap<SectorRoot, Sector>,
    pub(super) slot_users: BTreeMap<Slot, u32>,
}

pub(in crate::store) enum EditError {
    /// The record names a sector that is not there, or does not lead to its revision.
    Inconsistent,
    /// A lookup failed.
    Io(io::Error),
}

impl From<io::Error> for EditError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

struct Editor<'a> {
    catalog: &'a Catalog,
    edit: Edit,
}

impl Edit {
    /// The slots that it starts to use, or stops using.
    pub(in crate::store) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.slot_users.keys().copied()
    }
}

impl Catalog {
    /// The edit that a commit makes.
    pub(in crate::store) fn edit_for(&self, record: &Record) -> Result<Edit, EditError> {
        let mut editor = Editor {
            catalog: self,
            edit: Edit::default(),
        };
        // Every base is as it was before the record.
        for (root, origin) in &record.sectors {
            let image = self.image_from(origin)?;
            if image.patches.is_empty() {
                editor.look_up(*root)?;
            }
            editor.set_image(*root, image)?;
        }
        editor.set_roots(record)?;
        editor.release_unheld()?;
        Ok(editor.edit)
    }

    /// The edit that gives these sectors each a slot that holds all of it. It must include every patched one.
    pub(in crate::store) fn edit_for_checkpoint(
        &self,
        slots: &BTreeMap<SectorRoot, Slot>,
    ) -> io::Result<Edit> {
        let mut editor = Editor {
            catalog: self,
            edit: Edit::default(),
        };
        for (&root, &slot) in slots {
            editor.look_up(root)?;
            editor.set_image(root, Image::of(Some(slot)))?;
        }
        Ok(editor.edit)
    }

    /// Returns the slots that nothing uses any more.
    pub(in crate::store) fn apply(&mut self, edit: Edit) -> Vec<Slot> {
        if let Some((contract, positions)) = edit.contract {
            let number = self.contracts.len() as u32;
            let new = || Held {
                contract: contract.clone(),
                number,
                changed: None,
            };
            let held = self
                .contracts
                .entry(contract.signed.revision.id)
                .or_insert_with(new);
            held.contract = contract;
            let changed = held.changed.get_or_insert_with(BTreeSet::new);
            for position in positions {
                self.changed_positions += usize::from(changed.insert(position));
            }
        }
        for (root, sector) in edit.sectors {
            match sector.image.patches.is_empty() {
                true => self.patched.remove(&root),
                false => self.patched.insert(root),
            };
            // A sector that is gone stays in memory only to hide its record.
            match sector.holders.is_empty() && sector.stored != Stored::Replaced {
                true => self.sectors.remove(&root),
                false => self.sectors.insert(root, sector),
            };
        }
        let mut freed = Vec::new();
        for (slot, users) in edit.slot_users {
            self.history.insert(slot);
            match users == 0 && self.tree.is_none() {
                true => self.slot_users.remove(&slot),
                false => self.slot_users.insert(slot, users),
            };
            freed.extend((users == 0).then_some(slot));
        }
        freed
    }

    fn image_from(&self, origin: &Origin) -> Result<Image, EditError> {
        let (base, patches) = match origin {
            Origin::Slot { slot } => return Ok(Image::of(Some(*slot))),
            Origin::Patched { base, patches } => (*base, patches),
        };
        let mut image = match base == zero_sector().root() {
            true => Image::default(),
            false => self
                .image(base)?
                .ok_or(EditError::Inconsistent)?
                .into_owned(),
        };
        patches
            .iter()
            .for_each(|patch| image.patches.push(patch.clone()));
        Ok(image)
    }
}

impl Editor<'_> {
    /// The sector as memory has it.
    fn sector(&mut self, root: SectorRoot) -> &mut Sector {
        let in_catalog = || self.catalog.sectors.get(&root).cloned().unwrap_or_default();
        self.edit.sectors.entry(root).or_insert_with(in_catalog)
    }

    /// Joins the sector in memory with its record, if that has not been done.
    fn look_up(&mut self, root: SectorRoot) -> io::Result<()> {
        if self.sector(root).stored != Stored::Unknown {
            return Ok(());
        }
        let stored = self.catalog.stored_sector(root)?;
        let sector = self.sector(root);
        let Some(stored) = stored else {
            sector.stored = Stored::Nothing;
            return Ok(());
        };
        if sector.image.patches.is_empty() {
            *sector = stored;
            return Ok(());
        }
        // A write has made a sector that the host had already. The new image stands for both.
        sector.stored = Stored::Replaced;
        for (holder, count) in stored.holders {
            sector.add_holder(holder, count);
        }
        self.count_user(stored.image.slot, -1)
    }

    fn set_image(&mut self, root: SectorRoot, image: Image) -> io::Result<()> {
        self.count_user(image.slot, 1)?;
        let old = std::mem::replace(&mut self.sector(root).image, image);
        self.count_user(old.slot, -1)
    }

    fn count_user(&mut self, slot: Option<Slot>, change: i32) -> io::Result<()> {
        let Some(slot) = slot else { return Ok(()) };
        let users = match self.edit.slot_users.get(&slot) {
            Some(&users) => users,
            None => self.catalog.users_of(slot)?,
        };
        self.edit
            .slot_users
            .insert(slot, users.saturating_add_signed(change));
        Ok(())
    }

    fn set_roots(&mut self, record: &Record) -> Result<(), EditError> {
        let revision = &record.signed.revision;
        let held = self.catalog.contracts.get(&revision.id);
        let number = held.map_or(self.catalog.contracts.len() as u32, |held| held.number);
        let mut roots = held.map_or_else(RootTree::default, |held| held.contract.roots.clone());
        let (old_len, len) = (roots.len(), revision.size / SECTOR);

        // A sector that only moves adds up to nothing here, and is not looked up.
        let mut gained: BTreeMap<SectorRoot, i64> = BTreeMap::new();
        let mut positions = Vec::new();
        if len != old_len {
            let end = len.min(old_len).saturating_sub(1)..old_len;
            self.catalog
                .load_roots(revision.id, &mut roots, end.clone())?;
            positions.extend(end);
        }
        while roots.len() > len {
            *gained.entry(roots.get(roots.len() - 1)).or_default() -= 1;
            roots.pop();
        }
        for &(position, root) in &record.roots {
            *gained.entry(root).or_default() += 1;
            positions.push(position);
            if position < roots.len() {
                self.catalog
                    .load_roots(revision.id, &mut roots, position..position + 1)?;
                *gained.entry(roots.get(position)).or_default() -= 1;
                roots.set(position, root);
            } else if position == roots.len() && position < len {
                roots.push(root);
            } else {
                return Err(EditError::Inconsistent);
            }
        }
        if roots.len() != len || roots.root() != revision.merkle_root {
            return Err(EditError::Inconsistent);
        }
        for (root, change) in gained.into_iter().filter(|&(_, change)| change != 0) {
            self.count_holder(root, number, change)?;
        }
        let signed = record.signed.clone();
        self.edit.contract = Some((Contract { signed, roots }, positions));
        Ok(())
    }

    fn count_holder(
        &mut self,
        root: SectorRoot,
        contract: u32,
        change: i64,
    ) -> Result<(), EditError> {
        let sector = self.sector(root);
        let memory_suffices = !sector.image.patches.is_empty()
            && sector
                .count_of(contract)
                .checked_add_signed(change)
                .is_some();
        if !memory_suffices {
            self.look_up(root)?;
        }
        let sector = self.sector(root);
        let has_bytes = sector.image.slot.is_some() || !sector.image.patches.is_empty();
        let exists = has_bytes || !sector.holders.is_empty() || root == zero_sector().root();
        let count = sector
            .count_of(contract)
            .checked_add_signed(change)
            .filter(|_| exists);
        sector.set_count(contract, count.ok_or(EditError::Inconsistent)?);
        Ok(())
    }

    fn release_unheld(&mut self) -> io::Result<()> {
        let unheld = self
            .edit
            .sectors
            .iter()
            .filter(|(_, sector)| sector.holders.is_empty());
        let unheld: Vec<SectorRoot> = unheld.map(|(&root, _)| root).collect();
        unheld
            .into_iter()
            .try_for_each(|root| self.set_image(root, Image::default()))
    }
}
