//! The vault's objects, as records of the index. A change to one is a commit like any other.

use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_mdata::ObjectId;
use sectorfs_mdm::{Cause, Fault, Hash, PublicKey};
use tokio::time::Instant;

use super::failure::rival;
use super::header::VaultEntry;
use super::recent::Source;
use super::shared::Shared;
use super::writer::{Change, VaultFile};
use crate::blocking;
use crate::vault::{Record, Shelf, decode_file, encode_file};

/// Serves one request, which is about one object.
pub(super) struct IndexShelf<'a> {
    shared: &'a Arc<Shared>,
    /// The digest of the state that the request has loaded. A new state is saved only over that one.
    loaded: Mutex<Option<Hash>>,
}

impl<'a> IndexShelf<'a> {
    pub(super) fn new(shared: &'a Arc<Shared>) -> Self {
        Self {
            shared,
            loaded: Mutex::default(),
        }
    }

    fn entry(&self, id: ObjectId) -> Option<VaultEntry> {
        self.shared.state.lock().index.vault.get(&id).copied()
    }

    async fn fetch(&self, id: ObjectId) -> Result<Option<Arc<Record>>, Fault> {
        let entry = self.entry(id);
        *self.loaded.lock() = entry.map(|entry| entry.digest);
        let Some(entry) = entry else {
            return Ok(None);
        };
        let file = self
            .shared
            .fetcher
            .bytes_at(entry.file, Source::Memory)
            .await?;
        let found =
            blocking(|| decode_file(id, &file)).map_err(|error| crate::failure::fault(&error))?;
        Ok(Some(Arc::new(found.value)))
    }
}

impl Shelf for IndexShelf<'_> {
    async fn load(&self, id: ObjectId) -> Result<Option<Arc<Record>>, Fault> {
        match self.fetch(id).await {
            // A writer may have moved it, or the store may be away.
            Err(lost) if lost.cause == Cause::Storage => {
                self.shared.look_since(Instant::now()).await?;
                self.shared.check_marker().await?;
                self.fetch(id).await
            }
            loaded => loaded,
        }
    }

    /// Both copies in its file are bad, so the commit that replaces it may drop it.
    fn prepare_to_replace_damaged(&self, _: ObjectId) -> Result<bool, Fault> {
        Ok(true)
    }

    async fn save(&self, record: Record) -> Result<(), Fault> {
        let file = VaultFile {
            id: record.0.shell().id(),
            owner: record.0.shell().owner(),
            digest: record.0.manifest().digest(),
            bytes: encode_file(&record).into(),
        };
        let writer_id = self.shared.take_over().await?;
        let ticket = {
            let mut state = self.shared.state.lock();
            let current = state.index.vault.get(&file.id).map(|entry| entry.digest);
            let writer = state.writer(writer_id)?;
            let is_same_object =
                |change: &Change| matches!(change, Change::Vault(other) if other.id == file.id);
            if current != *self.loaded.lock() || writer.changes().any(is_same_object) {
                return Err(rival());
            }
            self.shared.queue(writer, Change::Vault(Arc::new(file)))?
        };
        ticket.wait().await
    }

    fn count(&self) -> Result<usize, Fault> {
        Ok(self.shared.state.lock().index.vault.len())
    }

    fn owned_by(&self, owner: PublicKey) -> Result<Vec<(ObjectId, Hash)>, Fault> {
        let state = self.shared.state.lock();
        let owned = state
            .index
            .vault
            .iter()
            .filter(|(_, entry)| entry.owner == owner);
        Ok(owned.map(|(id, entry)| (*id, entry.digest)).collect())
    }
}
