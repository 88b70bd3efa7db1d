//! A vault's objects on a disk: one file an object, replaced whole before a change is answered.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use sectorfs_mdata::ObjectId;
use sectorfs_mdm::{Cause, Fault, Hash, PublicKey};

use super::{Record, Shelf, decode_file, encode_file};
use crate::blocking;
use crate::disk::{Disk, cannot_write};
use crate::failure::fault;
use crate::mend::Recovered;
use crate::store::{Aside, VAULT_FOLDER as FOLDER};

const CACHED: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// Each object's owner and digest.
type Index = BTreeMap<ObjectId, (PublicKey, Hash)>;

pub(crate) struct FolderShelf {
    disk: Arc<dyn Disk>,
    aside: Arc<Aside>,
    /// Whether the folder has been synced since the start, and since the last write that failed.
    is_synced: Mutex<bool>,
    cache: Mutex<LruCache<ObjectId, Arc<Record>>>,
    /// Read from the files when it is first needed.
    pub(super) index: Mutex<Option<Index>>,
}

pub(crate) fn file_name(id: ObjectId) -> String {
    format!("{FOLDER}/{id}")
}

impl Shelf for FolderShelf {
    async fn load(&self, id: ObjectId) -> Result<Option<Arc<Record>>, Fault> {
        if let Some(record) = self.cache.lock().get(&id) {
            return Ok(Some(record.clone()));
        }
        let Some(found) = blocking(|| self.read(id)).map_err(|error| fault(&error))? else {
            return Ok(None);
        };
        blocking(|| self.sync_folder()).map_err(|error| fault(&error))?;
        if !found.is_whole
            && let Err(fault) = blocking(|| self.write(found.value.clone()))
        {
            tracing::debug!("the object {id} has only one sound copy for now: {fault}");
        }
        let record = Arc::new(found.value);
        self.cache.lock().put(id, record.clone());
        Ok(Some(record))
    }

    /// The damaged file is set aside first.
    fn prepare_to_replace_damaged(&self, id: ObjectId) -> Result<bool, Fault> {
        blocking(|| {
            if !self.is_damaged(id) {
                return Ok(false);
            }
            let kept = self.aside.keep_copy_of(&file_name(id));
            kept.map_err(|error| fault(&error))?;
            Ok(true)
        })
    }

    async fn save(&self, record: Record) -> Result<(), Fault> {
        blocking(|| self.write(record))
    }

    fn count(&self) -> Result<usize, Fault> {
        self.with_index(Index::len)
    }

    fn owned_by(&self, owner: PublicKey) -> Result<Vec<(ObjectId, Hash)>, Fault> {
        self.with_index(|index| {
            let owned = index.iter().filter(|(_, (key, _))| *key == owner);
            owned.map(|(id, (_, digest))| (*id, *digest)).collect()
        })
    }
}

impl FolderShelf {
    pub(crate) fn new(disk: Arc<dyn Disk>, aside: Arc<Aside>) -> Self {
        Self {
            disk,
            aside,
            is_synced: Mutex::new(false),
            cache: Mutex::new(LruCache::new(CACHED)),
            index: Mutex::default(),
        }
    }

    /// A killed process or a failed write may have renamed a file without making that durable. No renter may
    /// be shown a state that a power cut would take back.
    fn sync_folder(&self) -> io::Result<()> {
        let mut is_synced = self.is_synced.lock();
        if !*is_synced {
            match self.disk.sync_folder(FOLDER) {
                Err(error) if !cannot_write(&error) => return Err(error),
                _ => *is_synced = true,
            }
        }
        Ok(())
    }

    fn is_damaged(&self, id: ObjectId) -> bool {
        self.read(id)
            .is_err_and(|error| error.kind() == io::ErrorKind::InvalidData)
    }

    fn read(&self, id: ObjectId) -> io::Result<Option<Recovered<Record>>> {
        let file = self.disk.read_whole(&file_name(id))?;
        file.map(|file| decode_file(id, &file)).transpose()
    }

    fn write(&self, record: Record) -> Result<(), Fault> {
        let (id, owner, digest) = (
            record.0.shell().id(),
            record.0.shell().owner(),
            record.0.manifest().digest(),
        );
        // After a failure the file may be either state, so only the file may answer.
        self.cache.lock().pop(&id);
        let name = file_name(id);
        self.disk
            .stage(&name, &encode_file(&record))
            .map_err(|error| fault(&error))?;
        if let Err(error) = self.disk.publish(&name) {
            *self.index.lock() = None;
            *self.is_synced.lock() = false;
            return Err(fault(&error));
        }
        self.cache.lock().put(id, Arc::new(record));
        if let Some(index) = &mut *self.index.lock() {
            index.insert(id, (owner, digest));
        }
        Ok(())
    }

    /// The first use also makes the folder. A damaged object is left out, but one that is only out of reach
    /// is an error: the list is kept, and would go on lacking it.
    fn with_index<T>(&self, look: impl FnOnce(&Index) -> T) -> Result<T, Fault> {
        blocking(|| {
            let mut index = self.index.lock();
            if let Some(index) = &*index {
                return Ok(look(index));
            }
            let mut found = Index::new();
            let names = self.disk.list(FOLDER).map_err(|error| fault(&error))?;
            for id in names.iter().filter_map(|name| name.parse().ok()) {
                match self.read(id) {
                    Ok(None) => {}
                    Ok(Some(Recovered {
                        value: (object, _), ..
                    })) => {
                        found.insert(id, (object.shell().owner(), object.manifest().digest()));
                    }
                    Err(error) if fault(&error).cause == Cause::Storage => {
                        tracing::warn!("{error}")
                    }
                    Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                        tracing::warn!("{error}")
                    }
                    Err(error) => return Err(fault(&error)),
                }
            }
            Ok(look(index.insert(found)))
        })
    }
}
