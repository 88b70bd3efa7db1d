//! What a batch of changes does to the index, before it is known where the commit's own bytes will lie.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use sectorfs_mdata::ObjectId;
use sectorfs_mdm::merkle::SectorTree;
use sectorfs_mdm::{Cause, ContractId, Fault, SECTOR, SectorRoot, SignedRevision};

use super::fetch::Fetcher;
use super::fold::Folded;
use super::header::{Key, Records, StoredTree, Value, VaultEntry};
use super::index::Index;
use super::names::{ObjectName, Term};
use super::pager::IndexPages;
use super::recent::Source;
use super::records::upper_nodes;
use super::rewrite::{Reason, Rewrite};
use super::sector::Sector;
use super::writer::{Change, Program, VaultFile};
use crate::paged::roots;

/// Sectors whose old bytes are fetched at once.
const FETCHED_AT_ONCE: usize = 8;
/// With more records than this, encoding them is worth handing the runtime's other tasks to another thread.
const HEAVY_RECORDS: usize = 4096;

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
    /// A new tree. With one, `records` are all that the layers are to have.
    pub(super) tree: Option<StoredTree>,
    /// MutableData objects whose files are in those.
    vault_to_move: Vec<(ObjectId, VaultEntry)>,
    new_contracts: u32,
}

impl Plan {
    /// `last_written` is the writer's.
    pub(super) fn new(
        index: &Index,
        pages: &IndexPages<'_>,
        batch: &[Change],
        last_written: &BTreeMap<ContractId, Vec<u64>>,
    ) -> io::Result<Self> {
        let mut plan = Self::default();
        let mut made = HashMap::new();
        for change in batch {
            match change {
                Change::Program(program) => plan.add_program(index, pages, program, &mut made)?,
                Change::Vault(file) => drop(plan.vault.insert(file.id, file.clone())),
                Change::Evacuate(objects) => plan.evacuate(index, pages, objects)?,
                Change::Import(records) => plan.import(index, records)?,
                Change::Fold(folded) => plan.fold(index, folded),
                Change::Leave => plan.leave(index, last_written),
            }
        }
        Ok(plan)
    }

    /// `made` has the sectors that the batch's earlier programs have made, and gains this one's.
    fn add_program(
        &mut self,
        index: &Index,
        pages: &IndexPages<'_>,
        program: &Program,
        made: &mut HashMap<SectorRoot, Rewrite>,
    ) -> io::Result<()> {
        let id = program.id();
        let existing = |root: SectorRoot| {
            if let Some(rewrite) = made.get(&root) {
                return Ok(rewrite.clone());
            }
            let missing = || {
                io::Error::other(Fault::new(
                    Cause::NotFound,
                    format!("the host has no sector {root}"),
                ))
            };
            let sector = index.sector(pages, root, Some(id))?.ok_or_else(missing)?;
            io::Result::Ok(Rewrite::of(&sector, Reason::Moved))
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
        let old_len = self.set_revision(index, signed);
        if index.tree.is_some() {
            for position in len..old_len {
                self.records.insert(
                    Key::Position {
                        contract: id,
                        position,
                    },
                    Value::Nothing,
                );
            }
            let upper = program
                .nodes
                .iter()
                .filter(|(key, _)| roots::parse_key(*key).is_none());
            self.records
                .extend(upper.map(|(&key, &hash)| (Key::Node { key }, Value::Node { hash })));
        }
        self.last_written.insert(id, written);
        Ok(())
    }

    /// Gives a new contract the next number. Returns how many sectors the contract had.
    fn set_revision(&mut self, index: &Index, signed: Arc<SignedRevision>) -> u64 {
        let key = Key::Contract {
            id: signed.revision.id,
        };
        let (number, old_len) = match self
            .records
            .get(&key)
            .cloned()
            .unwrap_or_else(|| index.value(key))
        {
            Value::Contract { signed, number } => (number, signed.revision.size / SECTOR),
            _ => {
                self.new_contracts += 1;
                (index.contracts.len() as u32 + self.new_contracts - 1, 0)
            }
        };
        self.records.insert(key, Value::Contract { signed, number });
        old_len
    }

    /// A host is imported whole, and before it has a tree.
    fn import(&mut self, index: &Index, records: &Records) -> io::Result<()> {
        if index.tree.is_some() && !records.is_empty() {
            let detail = "the store has other contracts of this host's already";
            return Err(io::Error::other(Fault::new(Cause::Unreachable, detail)));
        }
        for (&key, value) in records {
            match value {
                Value::Contract { signed, .. } => _ = self.set_revision(index, signed.clone()),
                _ => _ = self.records.insert(key, value.clone()),
            }
        }
        Ok(())
    }

    /// Keeps the records that the new tree lacks. Commits have gone on while it was made.
    fn fold(&mut self, index: &Index, folded: &Folded) {
        // A fold whose caller had gone may have been in the queue when this one began.
        if index.tree != folded.before {
            return;
        }
        let contracts = index.contracts.keys().map(|&id| Key::Contract { id });
        let mut keys: Vec<Key> = contracts
            .chain(index.vault.keys().map(|&id| Key::Vault { id }))
            .collect();
        let position_key = |(contract, position)| Key::Position { contract, position };
        let changed = index
            .positions()
            .filter(|(at, sector)| folded.positions.get(at) != Some(sector));
        keys.extend(changed.map(|(at, _)| position_key(at)));
        // Before the first tree, a position that is lost leaves no record.
        let is_lost = |(id, position): &(ContractId, u64)| {
            !index.contracts[id].sectors.contains_key(position)
        };
        keys.extend(
            folded
                .positions
                .keys()
                .copied()
                .filter(is_lost)
                .map(position_key),
        );
        self.records
            .extend(keys.into_iter().map(|key| (key, index.value(key))));

        for (key, hash) in upper_nodes(index) {
            if folded.nodes.get(&key) != Some(&hash) {
                self.records.insert(Key::Node { key }, Value::Node { hash });
            }
        }
        self.tree = Some(folded.tree);
    }

    fn evacuate(
        &mut self,
        index: &Index,
        pages: &IndexPages<'_>,
        objects: &BTreeSet<ObjectName>,
    ) -> io::Result<()> {
        let is_in_objects = |sector: &Sector| {
            sector
                .extents
                .iter()
                .any(|extent| objects.contains(&extent.bytes.object))
        };
        let mut positions: Vec<(ContractId, u64)> = index.positions().map(|(at, _)| at).collect();
        for &object in objects {
            positions.extend(index.users_in_tree(pages, object)?);
        }
        for (id, position) in positions {
            if let Some(sector) = index
                .sector_at(pages, id, position)?
                .filter(|sector| is_in_objects(sector))
            {
                self.sectors
                    .insert((id, position), Rewrite::of(&sector, Reason::Evacuated));
            }
        }
        let in_objects = index
            .vault
            .iter()
            .filter(|(_, entry)| objects.contains(&entry.file.object));
        self.vault_to_move = in_objects.map(|(id, entry)| (*id, *entry)).collect();
        self.evacuated = objects.clone();
        Ok(())
    }

    fn leave(&mut self, index: &Index, last_written: &BTreeMap<ContractId, Vec<u64>>) {
        self.is_last = true;
        for (&id, positions) in last_written {
            for &position in positions {
                if let Some(sector) = index.in_layers(id, position) {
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
                .filter_map(|&(id, position)| index.in_layers(id, position)),
        );
        for value in self.records.values() {
            if let Value::Contract { signed, .. } = value
                && let Some(held) = index.contracts.get(&signed.revision.id)
            {
                let lost = held.sectors.range(signed.revision.size / SECTOR..);
                replaced.extend(lost.filter_map(|(_, sector)| sector.as_ref()));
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
        let in_layers: usize = index.layers.iter().map(|layer| layer.keys.len()).sum();
        in_layers + self.records.len() > HEAVY_RECORDS
    }

    pub(super) fn trees(&self) -> impl Iterator<Item = Arc<SectorTree>> {
        self.sectors
            .values()
            .filter_map(|rewrite| rewrite.tree.clone())
    }
}
