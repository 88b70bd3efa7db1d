//! Taking in what a [`crate::LocalHost`] has left in the store and on its disk. No sector is copied: a slot's
//! object is its page hashes and then its bytes, which is one extent.
//!
//! Only what the index lacks is added, and nothing ever leaves an index. So an import can be repeated at any time.

use std::collections::BTreeMap;
use std::sync::Arc;

use sectorfs_mdata::ObjectId;
use sectorfs_mdm::{Fault, SectorRoot};
use sectorfs_store::{Kind, Listed};

use super::StoreHost;
use super::failure::fault;
use super::header::{Key, Records, Value};
use super::names::{ObjectName, Role, Term};
use super::sector::{Extent, Place, Sector};
use super::writer::{Change, Ticket, VaultFile};
use crate::disk::Disk;
use crate::store::{Contracts, DATA_START, IMAGE_SIZE, VAULT_FOLDER};
use crate::{blocking, vault};

/// MutableData objects that are in memory at once.
const FILES_AT_ONCE: usize = 32;

/// The length of each slot's object. One that is lost is left out.
pub(crate) type SlotLengths = BTreeMap<u64, u64>;

impl StoreHost {
    /// `listed` are the objects in this host's folder.
    pub(crate) async fn measure_slots(
        &self,
        contracts: &Contracts,
        listed: Vec<Listed>,
    ) -> Result<SlotLengths, Fault> {
        let listed: BTreeMap<String, u64> = listed
            .into_iter()
            .map(|object| (object.name, object.len))
            .collect();
        let sectors = contracts.iter().flat_map(|(_, sectors)| sectors);
        // A listing may be late, or tell no lengths. Where uploads show in parts, it may still show a part.
        let least_trusted = match self.0.store.shows_partial_objects() {
            true => IMAGE_SIZE as u64,
            false => 1,
        };
        let mut lengths = SlotLengths::new();
        for slot in sectors.filter_map(|&(_, slot)| slot) {
            let path = object_of(slot).path();
            let len = match listed.get(&path) {
                Some(&len) if len >= least_trusted => Some(len),
                _ => self.length_by_reading(&path).await?,
            };
            lengths.extend(len.map(|len| (slot, len)));
        }
        Ok(lengths)
    }

    async fn length_by_reading(&self, path: &str) -> Result<Option<u64>, Fault> {
        match self.0.store.get(path, 0..IMAGE_SIZE as u64).await {
            Ok(bytes) => Ok(Some(bytes.len() as u64)),
            Err(error) if matches!(error.kind(), Kind::NotFound | Kind::Damaged) => Ok(None),
            Err(error) => Err(fault(error)),
        }
    }

    /// Adds the contracts in one commit.
    pub(crate) async fn import_contracts(
        &self,
        contracts: &Contracts,
        lengths: &SlotLengths,
    ) -> Result<(), Fault> {
        if contracts.is_empty() {
            return Ok(());
        }
        let writer_id = self.0.take_over().await?;
        let mut records = Records::new();
        for (signed, sectors) in contracts {
            let id = signed.revision.id;
            if self.0.state.lock().contract(id).is_ok() {
                continue;
            }
            let signed = signed.clone();
            // The commit gives it its number.
            records.insert(Key::Contract { id }, Value::Contract { signed, number: 0 });
            for (&(root, slot), position) in sectors.iter().zip(0..) {
                let sector = Arc::new(match slot {
                    Some(slot) => sector_in_slot(root, slot, lengths.get(&slot).copied()),
                    None => Sector::zeros(),
                });
                let key = Key::Position {
                    contract: id,
                    position,
                };
                records.insert(key, Value::Sector { sector });
            }
        }
        // Even with no record this commit is needed: it makes one that a killed import left unanswered count.
        self.0
            .commit(writer_id, Change::Import(Arc::new(records)))
            .await?;
        self.0.fold_while_due(writer_id).await
    }

    /// Adds the MutableData objects on `disk`. One that is damaged stays behind.
    pub(crate) async fn import_vault(&self, disk: &(dyn Disk + 'static)) -> Result<(), Fault> {
        let names = blocking(|| disk.list(VAULT_FOLDER));
        let names = names.map_err(|error| crate::failure::fault(&error))?;
        let ids: Vec<ObjectId> = names.iter().filter_map(|name| name.parse().ok()).collect();
        for ids in ids.chunks(FILES_AT_ONCE) {
            let writer_id = self.0.take_over().await?;
            let mut tickets: Vec<Ticket> = Vec::new();
            for &id in ids {
                let is_there = self.0.state.lock().index.vault.contains_key(&id);
                if !is_there && let Some(file) = blocking(|| read_file(disk, id))? {
                    let change = Change::Vault(Arc::new(file));
                    tickets.push(self.0.queue(&mut *self.0.writer(writer_id)?, change)?);
                }
            }
            for ticket in tickets {
                ticket.wait().await?;
            }
        }
        Ok(())
    }
}

fn object_of(slot: u64) -> ObjectName {
    Term::default().object(Role::Slot, slot)
}

/// An object that is lost, or has no bytes after its hashes, is taken for a whole one. Reads of the sector then
/// fail, and do not return zeros.
pub(super) fn sector_in_slot(root: SectorRoot, slot: u64, object_len: Option<u64>) -> Sector {
    let (offset, whole) = (DATA_START as u64, IMAGE_SIZE as u64);
    let object_len = object_len
        .filter(|&len| len > offset)
        .unwrap_or(whole)
        .min(whole);
    let extent = Extent {
        start: 0,
        hashes_at: 0,
        bytes: Place {
            object: object_of(slot),
            object_len,
            offset,
            len: object_len - offset,
        },
    };
    Sector {
        root,
        extents: vec![extent],
    }
}

/// `None` if it cannot be decoded.
fn read_file(disk: &(dyn Disk + 'static), id: ObjectId) -> Result<Option<VaultFile>, Fault> {
    let file = disk.read_whole(&vault::file_name(id));
    let file = file.map_err(|error| crate::failure::fault(&error))?;
    let record = match vault::decode_file(id, &file.unwrap_or_default()) {
        Ok(found) => found.value,
        Err(error) => {
            tracing::warn!("{error}. Its file stays in the host's folder");
            return Ok(None);
        }
    };
    Ok(Some(VaultFile {
        id,
        owner: record.0.shell().owner(),
        digest: record.0.manifest().digest(),
        bytes: vault::encode_file(&record).into(),
    }))
}
