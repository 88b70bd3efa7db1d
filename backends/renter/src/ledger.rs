//! The renter's own files. The chief one holds the latest revision that each host has signed, which is
//! how a host that goes back in time is caught.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_host::blocking;
use sectorfs_host::disk::Disk;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{ContractId, Currency, Hash, SignedRevision};

use crate::{Error, REVISIONS_FILE};

const VERSION: u64 = 1;

pub(crate) struct Ledger {
    disk: Arc<dyn Disk>,
    revisions: Mutex<BTreeMap<ContractId, Arc<SignedRevision>>>,
    /// What the file holds.
    saved: Mutex<Vec<Arc<SignedRevision>>>,
}

impl Ledger {
    pub(crate) fn open(disk: Arc<dyn Disk>) -> Result<Self, Error> {
        let ledger = Self { disk, revisions: Mutex::default(), saved: Mutex::default() };
        let saved: Vec<Arc<SignedRevision>> = ledger.read(REVISIONS_FILE)?.unwrap_or_default();
        saved.iter().for_each(|signed| ledger.note(signed));
        *ledger.saved.lock() = saved;
        Ok(ledger)
    }

    pub(crate) fn latest(&self, id: ContractId) -> Option<Arc<SignedRevision>> {
        self.revisions.lock().get(&id).cloned()
    }

    /// Remembers a checked revision, unless a later one is known.
    pub(crate) fn note(&self, signed: &Arc<SignedRevision>) {
        let mut revisions = self.revisions.lock();
        let known = revisions.entry(signed.revision.id).or_insert_with(|| signed.clone());
        if known.revision.number < signed.revision.number {
            *known = signed.clone();
        }
    }

    pub(crate) fn spent(&self) -> Currency {
        self.revisions.lock().values().fold(0, |sum, signed| sum.saturating_add(signed.revision.host_funds))
    }

    pub(crate) fn forget(&self, id: ContractId) {
        self.revisions.lock().remove(&id);
    }

    /// The file may lag behind: an old entry only catches less.
    pub(crate) fn save(&self) -> Result<(), Error> {
        let mut saved = self.saved.lock();
        let revisions: Vec<_> = self.revisions.lock().values().cloned().collect();
        if *saved != revisions {
            self.write(REVISIONS_FILE, &revisions)?;
            *saved = revisions;
        }
        Ok(())
    }

    /// Reads a file: a version, a checksum and a value.
    pub(crate) fn read<T: Encoding>(&self, name: &'static str) -> Result<Option<T>, Error> {
        let Some(file) = self.disk.read_whole(name).map_err(|error| failed(name, &error))? else {
            return Ok(None);
        };
        let damaged = || Error::State(format!("`{name}` is damaged; move it away to go on without it"));
        let (version, rest) = file.split_first_chunk().ok_or_else(damaged)?;
        if u64::from_le_bytes(*version) != VERSION {
            return Err(Error::Version(name, u64::from_le_bytes(*version)));
        }
        let (_, body) = rest
            .split_first_chunk()
            .filter(|(sum, body)| Hash::of(&[body]).0 == **sum)
            .ok_or_else(damaged)?;
        T::from_bytes(body.to_vec()).map(Some).map_err(|_| damaged())
    }

    pub(crate) fn write(&self, name: &str, value: &impl Encoding) -> Result<(), Error> {
        blocking(|| {
            let mut file = (VERSION, Hash::default()).to_bytes();
            value.encode(&mut file);
            let sum = Hash::of(&[&file[40..]]);
            file[8..40].copy_from_slice(&sum.0);
            self.disk.replace(name, &file).map_err(|error| failed(name, &error))
        })
    }

    pub(crate) fn remove(&self, name: &str) -> Result<(), Error> {
        self.disk.remove(name).and_then(|()| self.disk.sync_folder("")).map_err(|error| failed(name, &error))
    }

    pub(crate) fn rename(&self, from: &str, to: &str) -> Result<(), Error> {
        self.disk
            .rename(from, to)
            .and_then(|()| self.disk.sync_folder(""))
            .map_err(|error| failed(from, &error))
    }
}

fn failed(name: &str, error: &std::io::Error) -> Error {
    Error::State(format!("`{name}`: {error}"))
}
