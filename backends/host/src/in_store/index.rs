//! What the host holds as of one commit. The layers' records are in memory. The tree's are looked up (`lookup`).
//!
//! It changes only by [`Index::apply`], both when this process commits and when it finds another's commit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use sectorfs_mdata::ObjectId;
use sectorfs_mdm::machine::Contract;
use sectorfs_mdm::merkle::{RootTree, zero_sector};
use sectorfs_mdm::{ContractId, Hash, SECTOR, SectorRoot, SignedRevision};

use super::header::{Header, Key, NodeKey, Records, StoredLayer, StoredTree, Value, VaultEntry};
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
    pub(super) tree: Option<StoredTree>,
    pub(super) nodes: BTreeMap<NodeKey, Hash>,
    /// The contracts by number.
    pub(super) ids: BTreeMap<u32, ContractId>,
    /// Of all but the tree.
    pub(super) usage: Usage,
    /// The positions in the layers that hold each root, the latest written last. The zero sector is left out.
    pub(super) holders: HashMap<SectorRoot, Vec<(ContractId, u64)>>,
}

pub(super) struct Layer {
    pub(super) stored: StoredLayer,
    pub(super) keys: BTreeSet<Key>,
}

pub(super) struct HeldContract {
    /// Above a tree, none of its roots is loaded.
    pub(super) contract: Contract,
    pub(super) number: u32,
    /// The positions in the layers. `None` hides a position of the tree's that the contract has lost.
    pub(super) sectors: BTreeMap<u64, Option<Arc<Sector>>>,
}

/// The step from one commit to a later one.
pub(super) struct Update {
    pub(super) header: Arc<Header>,
    /// How many of the lowest layers stay as they are.
    pub(super) unchanged_layers: usize,
    /// The keys of each layer above those.
    pub(super) new_layers: Vec<BTreeSet<Key>>,
    /// At least the records that have changed. With another tree, all of them.
    pub(super) records: Records,
}

impl Index {
    pub(super) fn head_name(&self) -> Option<ObjectName> {
        self.head.as_ref().map(|head| head.name())
    }

    /// The sector at a position, if the layers have it.
    pub(super) fn in_layers(&self, id: ContractId, position: u64) -> Option<&Arc<Sector>> {
        self.contracts.get(&id)?.sectors.get(&position)?.as_ref()
    }

    /// The positions in the layers, in order.
    pub(super) fn positions(
        &self,
    ) -> impl Iterator<Item = ((ContractId, u64), &Option<Arc<Sector>>)> {
        let contracts = self.contracts.iter();
        contracts.flat_map(|(&id, held)| {
            held.sectors
                .iter()
                .map(move |(&position, sector)| ((id, position), sector))
        })
    }

    /// The sizes of the needed objects together. One that both the tree and the layers need counts twice.
    pub(super) fn stored(&self) -> u64 {
        self.usage
            .stored()
            .saturating_add(self.tree.map_or(0, |tree| tree.stored))
    }

    /// The bytes in them that are not needed.
    pub(super) fn wasted(&self) -> u64 {
        self.usage
            .wasted()
            .saturating_add(self.tree.map_or(0, |tree| tree.wasted))
    }

    /// What the layers have under `key`.
    pub(super) fn value(&self, key: Key) -> Value {
        let found = match key {
            Key::Contract { id } => self.contracts.get(&id).map(|held| Value::Contract {
                signed: held.contract.signed.clone(),
                number: held.number,
            }),
            Key::Position { contract, position } => {
                let sector = self.in_layers(contract, position).cloned();
                sector.map(|sector| Value::Sector { sector })
            }
            Key::Vault { id } => self.vault.get(&id).map(|&entry| Value::Vault { entry }),
            Key::Node { key } => self.nodes.get(&key).map(|&hash| Value::Node { hash }),
        };
        found.unwrap_or(Value::Nothing)
    }

    /// Whether the update gives a sector for each position that it adds to a contract, or has a tree for that.
    pub(super) fn can_apply(&self, update: &Update) -> bool {
        let records = &update.records;
        let is_filled = |signed: &Arc<SignedRevision>| {
            let contract = signed.revision.id;
            let held = self.contracts.get(&contract);
            let old_len = held.map_or(0, |held| held.sectors.len() as u64);
            (old_len..signed.revision.size / SECTOR).all(|position| {
                let record = records.get(&Key::Position { contract, position });
                matches!(record, Some(Value::Sector { .. }))
            })
        };
        update.header.tree.is_some()
            || records.values().all(|value| match value {
                Value::Contract { signed, .. } => is_filled(signed),
                _ => true,
            })
    }

    /// The update's records must pass [`Self::can_apply`]. Returns the objects that the layers cease to need, with their
    /// sizes. The tree may still need them.
    pub(super) fn apply(&mut self, update: Update) -> BTreeMap<ObjectName, u64> {
        if self.tree != update.header.tree {
            self.hand_over_to_tree();
            self.tree = update.header.tree;
        }
        // Contracts sort before their positions, and those are in order.
        for record in update.records {
            match record {
                (_, Value::Contract { signed, number }) => self.set_revision(signed, number),
                (Key::Position { contract, position }, Value::Sector { sector }) => {
                    self.set_sector(contract, position, Some(sector));
                }
                (Key::Position { contract, position }, _) if self.tree.is_some() => {
                    self.set_sector(contract, position, None)
                }
                (Key::Vault { id }, Value::Vault { entry }) => self.set_vault_entry(id, entry),
                (Key::Node { key }, Value::Node { hash }) => _ = self.nodes.insert(key, hash),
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

    /// Forgets every position. Each is in the new tree or in the update that brings it, so no object is dropped.
    fn hand_over_to_tree(&mut self) {
        for id in Vec::from_iter(self.contracts.keys().copied()) {
            self.drop_positions_from(id, 0);
        }
        self.nodes.clear();
        self.usage.take_dropped();
    }

    fn drop_positions_from(&mut self, id: ContractId, first: u64) {
        let dropped = self
            .contracts
            .get_mut(&id)
            .map(|held| held.sectors.split_off(&first));
        for (position, sector) in dropped.unwrap_or_default() {
            sector.inspect(|sector| self.release(id, position, sector));
        }
    }

    fn set_revision(&mut self, signed: Arc<SignedRevision>, number: u32) {
        let (id, len) = (signed.revision.id, signed.revision.size / SECTOR);
        let held = self.contracts.entry(id).or_insert_with(|| HeldContract {
            contract: Contract {
                signed: signed.clone(),
                roots: RootTree::default(),
            },
            number,
            sectors: BTreeMap::new(),
        });
        self.ids.insert(held.number, id);
        // Above a tree, each position that is lost has a record that says so.
        if self.tree.is_some() {
            held.contract = unloaded(signed);
            return;
        }
        held.contract.signed = signed;
        while held.contract.roots.len() > len {
            held.contract.roots.pop();
        }
        self.drop_positions_from(id, len);
    }

    /// With no tree, a lower layer may still have a record for a position that its contract has since lost. That is
    /// skipped.
    fn set_sector(&mut self, id: ContractId, position: u64, sector: Option<Arc<Sector>>) {
        let Some(held) = self.contracts.get_mut(&id) else {
            return;
        };
        if let Some(sector) = sector.as_ref().filter(|_| self.tree.is_none()) {
            let roots = &mut held.contract.roots;
            if position >= held.contract.signed.revision.size / SECTOR {
                return;
            } else if position < roots.len() {
                roots.set(position, sector.root);
            } else {
                roots.push(sector.root);
            }
        }
        if let Some(Some(old)) = held.sectors.insert(position, sector.clone()) {
            self.release(id, position, &old);
        }
        let Some(sector) = sector else { return };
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

/// The contract at this revision, with none of its roots loaded.
pub(super) fn unloaded(signed: Arc<SignedRevision>) -> Contract {
    let revision = &signed.revision;
    let roots = RootTree::unloaded(revision.size / SECTOR, revision.merkle_root);
    Contract { signed, roots }
}
