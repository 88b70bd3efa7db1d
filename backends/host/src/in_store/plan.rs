//! What a batch of changes does to the index, before it is known where the commit's own bytes will lie.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use sectorfs_mdata::ObjectId;
use sectorfs_mdm::merkle::SectorTree;
use sectorfs_mdm::{Cause, ContractId, Fault, SECTOR, SectorRoot};

use super::fetch::Fetcher;
use super::header::{Key, Records, Value, VaultEntry};
use super::index::Index;
use super::names::{ObjectName, Term};
use super::recent::Source;
use super::rewrite::{Reason, Rewrite};
use super::sector::Sector;
use super::writer::{Change, Program, VaultFile};

/// Sectors whose old bytes are fetched at once.
const FETCHED_AT_ONCE: usize = 8;
/// With more bytes in the store than this, encoding the index may be worth handing the runtime's other tasks to another thread.
const HEAVY_INDEX: u64 = 8 << 30;

#[derive(Default)]
pub(super) struct Plan {
    /// Records that need no bytes of this commit.
    pub(super) records: Records,
    pub(super) sectors: BTreeMap<(ContractId, u64), Rewrite>,
    pub(super) vault: BTreeMap<ObjectId, Arc<VaultFile>>,
    /// The objects that are being emptied.
    pub(super) evacuated: BTreeSet<ObjectName>,
    /// The positions that each contract's latest program wrote to.
    pub(super) last_written: BTreeMap<ContractId, Vec<u64>>,
    pub(super) is_last: bool,
    /// MutableData objects whose files are in those.
    vault_to_move: Vec<(ObjectId, VaultEntry)>,
}

impl Plan {
    /// `last_written` is the writer's.
    pub(super) fn new(
        index: &Index,
        batch: &[Change],
        last_written: &BTreeMap<ContractId, Vec<u64>>,
    ) -> Result<Self, Fault> {
        let mut plan = Self::default();
        let mut made = HashMap::new();
        for change in batch {
            match change {
                Change::Program(program) => plan.add_program(index, program, &mut made)?,
                Change::Vault(file) => drop(plan.vault.insert(file.id, file.clone())),
                Change::Evacuate(objects) => plan.evacuate(index, objects),
                Change::Import(records) => plan.records.extend(Records::clone(records)),
                Change::Leave => plan.leave(index, last_written),
            }
        }
        Ok(plan)
    }

    /// `made` has the sectors that the batch's earlier programs have made, and gains this one's.
    fn add_program(
        &mut self,
        index: &Index,
        program: &Program,
        made: &mut HashMap<SectorRoot, Rewrite>,
    ) -> Result<(), Fault> {
        let id = program.id();
        let existing = |root: SectorRoot| {
            let stored = || {
                index
                    .sector(root, Some(id))
                    .map(|sector| Rewrite::of(&sector, Reason::Moved))
            };
            let missing = || Fault::new(Cause::NotFound, format!("the host has no sector {root}"));
            made.get(&root).cloned().or_else(stored).ok_or_else(missing)
        };
        let mut written = Vec::new();
        for &position in &program.positions {
            let root = program.contract.roots.get(position);
            let rewrite = match program.edit_for(root) {
                Some(edit) => {
                    written.push(position);
                    existing(edit.base)?.edited(edit)
                }
                None => existing(root)?,
            };
            self.sectors.insert((id, position), rewrite);
        }
        for position in &written {
            let rewrite = &self.sectors[&(id, *position)];
            made.insert(rewrite.sector.root, rewrite.clone());
        }
        let signed = program.contract.signed.clone();
        let len = signed.revision.size / SECTOR;
        self.sectors
            .retain(|&(contract, position), _| contract != id || position < len);
        self.records
            .insert(Key::Contract { id }, Value::Contract { signed });
        self.last_written.insert(id, written);
        Ok(())
    }

    fn evacuate(&mut self, index: &Index, objects: &BTreeSet<ObjectName>) {
        for (&id, held) in &index.contracts {
            for (sector, position) in held.sectors.iter().zip(0..) {
                if sector
                    .extents
                    .iter()
                    .any(|extent| objects.contains(&extent.bytes.object))
                {
                    self.sectors
                        .insert((id, position), Rewrite::of(sector, Reason::Evacuated));
                }
            }
        }
        let in_objects = index
            .vault
            .iter()
            .filter(|(_, entry)| objects.contains(&entry.file.object));
        self.vault_to_move = in_objects.map(|(id, entry)| (*id, *entry)).collect();
        self.evacuated = objects.clone();
    }

    fn leave(&mut self, index: &Index, last_written: &BTreeMap<ContractId, Vec<u64>>) {
        self.is_last = true;
        for (&id, positions) in last_written {
            for &position in positions {
                if let Some(sector) = index.sector_at(id, position) {
                    self.sectors
                        .insert((id, position), Rewrite::of(sector, Reason::Leaving));
                }
            }
        }
    }

    /// Fetches the stored bytes that the commit should hold again. Any that cannot be had stay where they are.
    pub(super) async fn carry_forward(&mut self, fetcher: &Fetcher, is_line_slow: bool) {
        let mut rewrites: Vec<&mut Rewrite> = self.sectors.values_mut().collect();
        for rewrites in rewrites.chunks_mut(FETCHED_AT_ONCE) {
            let carried = rewrites
                .iter_mut()
                .map(|rewrite| rewrite.carry_forward(fetcher, &self.evacuated, is_line_slow));
            join_all(carried).await;
        }
        for (id, entry) in std::mem::take(&mut self.vault_to_move) {
            let bytes = fetcher.bytes_at(entry.file, Source::Memory).await;
            let is_sound = |bytes: &Bytes| crate::vault::decode_file(id, bytes).is_ok();
            if let Some(bytes) = bytes.ok().filter(is_sound) {
                let file = VaultFile {
                    id,
                    owner: entry.owner,
                    digest: entry.digest,
                    bytes,
                };
                self.vault.insert(id, Arc::new(file));
            }
        }
    }

    /// Whether the commit gives `key` a value.
    pub(super) fn sets(&self, key: Key) -> bool {
        match key {
            Key::Position { contract, position }
                if self.sectors.contains_key(&(contract, position)) =>
            {
                true
            }
            Key::Vault { id } if self.vault.contains_key(&id) => true,
            _ => self.records.contains_key(&key),
        }
    }

    /// The terms of the objects that the commit may drop.
    pub(super) fn replaced_terms(&self, index: &Index) -> BTreeSet<Term> {
        let mut replaced: Vec<&Arc<Sector>> = Vec::new();
        replaced.extend(
            self.sectors
                .keys()
                .filter_map(|&(id, position)| index.sector_at(id, position)),
        );
        for value in self.records.values() {
            if let Value::Contract { signed } = value
                && let Some(held) = index.contracts.get(&signed.revision.id)
            {
                replaced.extend(
                    held.sectors
                        .iter()
                        .skip((signed.revision.size / SECTOR) as usize),
                );
            }
        }
        let extents = replaced.into_iter().flat_map(|sector| &sector.extents);
        let files = self
            .vault
            .keys()
            .filter_map(|id| Some(index.vault.get(id)?.file));
        let places = extents
            .map(|extent| extent.bytes)
            .chain(files)
            .chain(index.places_of_metadata());
        places.map(|place| place.object.term).collect()
    }

    pub(super) fn is_heavy(&self, index: &Index) -> bool {
        index.usage.stored() > HEAVY_INDEX
    }

    pub(super) fn trees(&self) -> impl Iterator<Item = Arc<SectorTree>> {
        self.sectors
            .values()
            .filter_map(|rewrite| rewrite.tree.clone())
    }
}
