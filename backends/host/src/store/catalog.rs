//! What the host holds, in memory: contracts, and the reference-counted sectors that they name.
//!
//! It changes only by [`Catalog::apply`], both when a program commits and when the journal is replayed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use sectorfs_mdm::machine::{Contract, Patch};
use sectorfs_mdm::merkle::{RootTree, zero_sector};
use sectorfs_mdm::{ContractId, SECTOR, SectorRoot, SignedRevision, encode_enum, encode_struct};

use super::history::History;
use super::image::Image;
use super::slot::Slot;

/// One commit.
pub(super) struct Record {
    pub(super) signed: Arc<SignedRevision>,
    /// New roots by sector number, in order.
    pub(super) roots: Vec<(u64, SectorRoot)>,
    pub(super) sectors: Vec<(SectorRoot, Origin)>,
}

/// Where a new sector's bytes are.
pub(super) enum Origin {
    /// Whole in a slot that was synced before the record.
    Slot { slot: Slot },
    /// In the record, over another sector or the zero sector.
    Patched {
        base: SectorRoot,
        patches: Vec<Patch>,
    },
}

encode_struct!(Record {
    signed,
    roots,
    sectors
});
encode_enum!(Origin { 0 => Slot { slot }, 1 => Patched { base, patches } });

#[derive(Default)]
struct Sector {
    /// Positions, in any contract, that hold this root.
    references: u64,
    image: Image,
}

#[derive(Default)]
pub(super) struct Catalog {
    pub(super) contracts: BTreeMap<ContractId, Contract>,
    /// The zero sector is counted here too, with an empty image.
    sectors: HashMap<SectorRoot, Sector>,
    /// How many sectors' images start from each slot.
    slot_users: HashMap<Slot, u32>,
    pub(super) patched: BTreeSet<SectorRoot>,
    pub(super) history: History,
}

/// A record or an index names a sector that is not there.
pub(super) struct Inconsistent;

impl Catalog {
    pub(super) fn image(&self, root: SectorRoot) -> Option<&Image> {
        self.sectors.get(&root).map(|sector| &sector.image)
    }

    pub(super) fn users_of(&self, slot: Slot) -> u32 {
        self.slot_users.get(&slot).copied().unwrap_or(0)
    }

    /// The slots in use that are files or objects.
    pub(super) fn plain_slots(&self) -> impl Iterator<Item = Slot> {
        self.slot_users
            .keys()
            .copied()
            .filter(|slot| !slot.is_sealed())
    }

    /// Leaves only the slots in use in the history.
    pub(super) fn forget_freed_slots(&mut self) {
        let mut history = History::default();
        self.plain_slots().for_each(|slot| history.insert(slot));
        self.history = history;
    }

    /// Whether the contract is here, at this revision's number or a later one.
    pub(super) fn has_reached(&self, signed: &SignedRevision) -> bool {
        let held = self.contracts.get(&signed.revision.id);
        held.is_some_and(|contract| contract.signed.revision.number >= signed.revision.number)
    }

    /// The contracts' sizes together.
    pub(super) fn contracted_bytes(&self) -> u64 {
        self.contracts
            .values()
            .map(|contract| contract.signed.revision.size)
            .sum()
    }

    /// Returns the slots that nothing uses any more.
    pub(super) fn apply(&mut self, record: Record) -> Result<Vec<Slot>, Inconsistent> {
        let (id, len) = (
            record.signed.revision.id,
            record.signed.revision.size / SECTOR,
        );
        let mut images = Vec::new();
        for (root, origin) in record.sectors {
            images.push((root, self.image_from(origin)?));
        }
        let mut freed = Vec::new();
        for (root, image) in images {
            freed.extend(self.set_image(root, image));
        }
        let mut roots = self
            .contracts
            .get(&id)
            .map_or_else(RootTree::default, |contract| contract.roots.clone());
        let mut dropped = Vec::new();
        while roots.len() > len {
            dropped.push(roots.get(roots.len() - 1));
            roots.pop();
        }
        for (position, root) in record.roots {
            self.reference(root)?;
            if position < roots.len() {
                dropped.push(roots.get(position));
                roots.set(position, root);
            } else {
                roots.push(root);
            }
        }
        self.insert(Contract {
            signed: record.signed,
            roots,
        })?;
        freed.extend(dropped.into_iter().filter_map(|root| self.release(root)));
        // A slot that one sector left may be the base of another in the same record.
        freed.retain(|&slot| self.users_of(slot) == 0);
        Ok(freed)
    }

    /// Adds a contract from the index.
    pub(super) fn restore(
        &mut self,
        signed: Arc<SignedRevision>,
        sectors: &[(SectorRoot, Option<Slot>)],
    ) -> Result<(), Inconsistent> {
        for &(root, slot) in sectors {
            self.set_image(root, Image::of(slot));
            self.reference(root)?;
        }
        let roots: Vec<SectorRoot> = sectors.iter().map(|&(root, _)| root).collect();
        self.insert(Contract {
            signed,
            roots: RootTree::new(&roots),
        })
    }

    /// Gives a sector a new image, and returns its old slot if nothing else uses that.
    pub(super) fn set_image(&mut self, root: SectorRoot, image: Image) -> Option<Slot> {
        if let Some(slot) = image.slot {
            *self.slot_users.entry(slot).or_default() += 1;
            self.history.insert(slot);
        }
        match image.patches.is_empty() {
            true => self.patched.remove(&root),
            false => self.patched.insert(root),
        };
        let old = std::mem::replace(&mut self.sectors.entry(root).or_default().image, image).slot?;
        let users = self.slot_users.get_mut(&old)?;
        *users -= 1;
        (*users == 0)
            .then(|| self.slot_users.remove(&old))
            .map(|_| old)
    }

    fn insert(&mut self, contract: Contract) -> Result<(), Inconsistent> {
        if contract.roots.root() != contract.signed.revision.merkle_root {
            return Err(Inconsistent);
        }
        self.contracts.insert(contract.signed.revision.id, contract);
        Ok(())
    }

    fn image_from(&self, origin: Origin) -> Result<Image, Inconsistent> {
        let (base, patches) = match origin {
            Origin::Slot { slot } => return Ok(Image::of(Some(slot))),
            Origin::Patched { base, patches } => (base, patches),
        };
        let mut image = match base == zero_sector().root() {
            true => Image::default(),
            false => self.image(base).ok_or(Inconsistent)?.clone(),
        };
        patches
            .into_iter()
            .for_each(|patch| image.patches.push(patch));
        Ok(image)
    }

    fn reference(&mut self, root: SectorRoot) -> Result<(), Inconsistent> {
        let sector = match root == zero_sector().root() {
            true => self.sectors.entry(root).or_default(),
            false => self.sectors.get_mut(&root).ok_or(Inconsistent)?,
        };
        sector.references += 1;
        Ok(())
    }

    fn release(&mut self, root: SectorRoot) -> Option<Slot> {
        let sector = self.sectors.get_mut(&root)?;
        sector.references -= 1;
        if sector.references > 0 {
            return None;
        }
        let freed = self.set_image(root, Image::default());
        self.sectors.remove(&root);
        freed
    }
}
