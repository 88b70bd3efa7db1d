//! What the host holds as of one commit, in memory.
//!
//! It changes only by [`Index::apply`], both when this process commits and when it finds another's commit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use sectorfs_mdata::ObjectId;
use sectorfs_mdm::machine::Contract;
use sectorfs_mdm::merkle::{RootTree, zero_sector};
use sectorfs_mdm::{ContractId, SECTOR, SectorRoot, SignedRevision};

use super::header::{Header, Key, Records, StoredLayer, Value, VaultEntry};
use super::names::ObjectName;
use super::sector::{Place, Sector};
use super::usage::Usage;

#[derive(Default)]
pub(super) struct Index {
    /// `None` until the first commit.
    pub(super) head: Option<Arc<Header>>,
    /// The lowest first.
    pub(super) layers: Vec<Layer>,
    pub(super) contracts: BTreeMap<ContractId, HeldContract>,
    pub(super) vault: BTreeMap<ObjectId, VaultEntry>,
    pub(super) usage: Usage,
    /// The positions that hold each root, the latest written last. The zero sector is left out.
    holders: HashMap<SectorRoot, Vec<(ContractId, u64)>>,
}

pub(super) struct Layer {
    pub(super) stored: StoredLayer,
    pub(super) keys: BTreeSet<Key>,
}

pub(super) struct HeldContract {
    pub(super) contract: Contract,
    pub(super) sectors: Vec<Arc<Sector>>,
}

/// The step from one commit to a later one.
pub(super) struct Update {
    pub(super) header: Arc<Header>,
    /// How many of the lowest layers stay as they are.
    pub(super) unchanged_layers: usize,
    /// The keys of each layer above those.
    pub(super) new_layers: Vec<BTreeSet<Key>>,
    /// At least the records that have changed.
    pub(super) records: Records,
}

impl Index {
    pub(super) fn head_name(&self) -> Option<ObjectName> {
        self.head.as_ref().map(|head| head.name())
    }

    /// The sector with this root. If several positions hold it, `preferred` contract's comes first, and then
    /// the one that was written last, since that may have been written to replace a damaged one.
    pub(super) fn sector(
        &self,
        root: SectorRoot,
        preferred: Option<ContractId>,
    ) -> Option<Arc<Sector>> {
        if root == zero_sector().root() {
            return Some(Arc::new(Sector::zeros()));
        }
        let holders = self.holders.get(&root)?;
        let of_preferred = holders.iter().rfind(|(id, _)| Some(*id) == preferred);
        let &(id, position) = of_preferred.or(holders.last())?;
        self.sector_at(id, position).cloned()
    }

    pub(super) fn sector_at(&self, id: ContractId, position: u64) -> Option<&Arc<Sector>> {
        self.contracts.get(&id)?.sectors.get(position as usize)
    }

    pub(super) fn value(&self, key: Key) -> Value {
        let found = match key {
            Key::Contract { id } => self.contracts.get(&id).map(|held| Value::Contract {
                signed: held.contract.signed.clone(),
            }),
            Key::Position { contract, position } => {
                let sector = self.sector_at(contract, position).cloned();
                sector.map(|sector| Value::Sector { sector })
            }
            Key::Vault { id } => self.vault.get(&id).map(|&entry| Value::Vault { entry }),
        };
        found.unwrap_or(Value::Nothing)
    }

    /// Whether `records` give a sector for each position that they add to a contract.
    pub(super) fn can_apply(&self, records: &Records) -> bool {
        let is_filled = |signed: &Arc<SignedRevision>| {
            let contract = signed.revision.id;
            let held = self.contracts.get(&contract);
            let old_len = held.map_or(0, |held| held.sectors.len() as u64);
            (old_len..signed.revision.size / SECTOR).all(|position| {
                let record = records.get(&Key::Position { contract, position });
                matches!(record, Some(Value::Sector { .. }))
            })
        };
        records.values().all(|value| match value {
            Value::Contract { signed } => is_filled(signed),
            _ => true,
        })
    }

    /// The update's records must pass [`Self::can_apply`]. Returns the objects that it drops, with their sizes.
    pub(super) fn apply(&mut self, update: Update) -> BTreeMap<ObjectName, u64> {
        // Contracts sort before their positions, and those are in order.
        for record in update.records {
            match record {
                (_, Value::Contract { signed }) => self.set_revision(signed),
                (Key::Position { contract, position }, Value::Sector { sector }) => {
                    self.set_sector(contract, position, sector);
                }
                (Key::Vault { id }, Value::Vault { entry }) => self.set_vault_entry(id, entry),
                _ => {}
            }
        }
        for place in self.places_of_metadata() {
            self.usage.remove(place);
        }
        let unchanged = self.layers.drain(..).take(update.unchanged_layers);
        let keys = unchanged.map(|layer| layer.keys).chain(update.new_layers);
        let layers = update.header.layers().into_iter().zip(keys);
        self.layers = layers
            .map(|(stored, keys)| Layer { stored, keys })
            .collect();
        self.head = Some(update.header);
        for place in self.places_of_metadata() {
            self.usage.add(place);
        }
        self.usage.take_dropped()
    }

    /// The head, the commit before it, and every copy of a layer.
    pub(super) fn places_of_metadata(&self) -> Vec<Place> {
        let commits = self
            .head
            .iter()
            .flat_map(|head| [Some(head.own), head.previous]);
        let layers = self
            .layers
            .iter()
            .flat_map(|layer| layer.stored.copies.iter().copied());
        commits.flatten().chain(layers).collect()
    }

    fn set_revision(&mut self, signed: Arc<SignedRevision>) {
        let (id, len) = (signed.revision.id, signed.revision.size / SECTOR);
        let held = self.contracts.entry(id).or_insert_with(|| HeldContract {
            contract: Contract {
                signed: signed.clone(),
                roots: RootTree::default(),
            },
            sectors: Vec::new(),
        });
        held.contract.signed = signed;
        let dropped = held.sectors.split_off(held.sectors.len().min(len as usize));
        for _ in &dropped {
            held.contract.roots.pop();
        }
        for (sector, position) in dropped.iter().zip(len..) {
            self.release(id, position, sector);
        }
    }

    /// A lower layer may still have a record for a position that its contract has since lost. That is skipped.
    fn set_sector(&mut self, id: ContractId, position: u64, sector: Arc<Sector>) {
        let Some(held) = self.contracts.get_mut(&id) else {
            return;
        };
        if position >= held.contract.signed.revision.size / SECTOR {
            return;
        }
        if let Some(current) = held.sectors.get_mut(position as usize) {
            held.contract.roots.set(position, sector.root);
            let old = std::mem::replace(current, sector.clone());
            self.release(id, position, &old);
        } else {
            held.contract.roots.push(sector.root);
            held.sectors.push(sector.clone());
        }
        for extent in &sector.extents {
            self.usage.add(extent.bytes);
            self.usage.add(extent.hashes());
        }
        if sector.root != zero_sector().root() {
            self.holders
                .entry(sector.root)
                .or_default()
                .push((id, position));
        }
    }

    fn release(&mut self, id: ContractId, position: u64, sector: &Sector) {
        for extent in &sector.extents {
            self.usage.remove(extent.bytes);
            self.usage.remove(extent.hashes());
        }
        if let Some(holders) = self.holders.get_mut(&sector.root) {
            holders.retain(|holder| *holder != (id, position));
            if holders.is_empty() {
                self.holders.remove(&sector.root);
            }
        }
    }

    fn set_vault_entry(&mut self, id: ObjectId, entry: VaultEntry) {
        self.usage.add(entry.file);
        if let Some(old) = self.vault.insert(id, entry) {
            self.usage.remove(old.file);
        }
    }
}
