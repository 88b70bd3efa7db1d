//! What a folder keeps of a host that lies wholly in a store.
//!
//! It takes the place of `index`, under a later version. So from the moment that it is there, no release opens
//! the folder as a host of its own, and the store is the only state.

use std::io;
use std::sync::Arc;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{SectorRoot, SignedRevision, encode_struct};

use super::index::{self, MAGIC, MOVED_VERSION, PAGED_VERSION};
use super::slot::Slot;
use super::{OpenError, Store, copies, envelope, read_named, sealed, tier};
use crate::disk::Disk;

/// `index` is first, since release 0.1.0 reads only that. The other is named like any copy of an index, so that
/// an old `index` which is copied back does not count.
const FILES: [&str; 2] = [index::NAME, "copies/moved.index"];

/// Each contract's sectors in order, with their slots' numbers. The zero sector has no slot.
pub(crate) type Contracts = Vec<(Arc<SignedRevision>, Vec<(SectorRoot, Option<u64>)>)>;

pub(crate) struct Moved {
    /// Of the store that has the host's folder in it, without settings.
    pub(crate) address: String,
    pub(crate) key_seed: [u8; 32],
    /// What the store has yet to be given. `None` once it has the whole host.
    pub(crate) to_import: Option<Contracts>,
}

encode_struct!(Moved {
    address,
    key_seed,
    to_import
});

impl Moved {
    /// `None` if the folder holds a host of its own, or none.
    pub(crate) fn read(disk: &(dyn Disk + 'static)) -> Result<Option<Self>, OpenError> {
        for name in FILES {
            let file = read_named(disk, name)?.unwrap_or_default();
            match envelope::unwrap(MAGIC, &file) {
                Some((MOVED_VERSION, body)) => {
                    let moved = Self::from_bytes(body.to_vec());
                    return moved.map(Some).map_err(|_| OpenError::Damaged(name));
                }
                Some((later, _)) if later > MOVED_VERSION && later != PAGED_VERSION => {
                    return Err(OpenError::Version(later));
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Makes both files say this, durably, even if they seem to already: a killed process may not have synced them.
    pub(crate) fn write(&self, disk: &(dyn Disk + 'static)) -> io::Result<()> {
        let file = envelope::wrap(MAGIC, MOVED_VERSION, &self.to_bytes());
        // Listing makes the folder.
        disk.list(copies::FOLDER)?;
        for name in FILES {
            disk.replace(name, &file)?;
        }
        match tier::recorded_bucket(disk)? {
            Some(_) => Ok(()),
            None => tier::record_bucket(disk, &self.address),
        }
    }

    /// Whether the host was last at `address`, or a person has written that into the file `store`.
    pub(crate) fn accepts(&self, disk: &(dyn Disk + 'static), address: &str) -> io::Result<bool> {
        Ok(self.address == address || tier::recorded_bucket(disk)?.as_deref() == Some(address))
    }

    /// Removes a slot's file, if the store has an object for it that is just as long.
    pub(crate) fn remove_cached(disk: &dyn Disk, slot: u64, object_len: u64) {
        let name = Slot::from_number(slot).name();
        let len = disk.open(&name).and_then(|file| file.size());
        if len.is_ok_and(|len| len == object_len)
            && let Err(error) = disk.remove(&name)
        {
            tracing::debug!("cannot remove {name}: {error}");
        }
    }
}

impl Store {
    /// Replicas lie on the disk, so a host that has any cannot move.
    pub(crate) fn has_sealed_files(&self) -> io::Result<bool> {
        Ok(!self.disk.list(sealed::FOLDER)?.is_empty())
    }

    /// `None` unless every sector is whole in a slot that the bucket has.
    pub(crate) fn offloaded_contracts(&self) -> Option<Contracts> {
        if self.pending_uploads() > 0 || self.writer.lock().in_doubt {
            return None;
        }
        let catalog = self.catalog.read();
        let mut contracts = Contracts::new();
        for held in catalog.contracts.values() {
            let (mut sectors, mut is_plain) = (Vec::new(), true);
            let visited = catalog.visit_sectors(held, |root, image| {
                is_plain &= image.patches.is_empty() && !image.slot.is_some_and(Slot::is_sealed);
                sectors.push((root, image.slot.map(Slot::number)));
            });
            if let Err(error) = &visited {
                tracing::warn!("cannot read the host's index: {error}");
            }
            if visited.is_err() || !is_plain {
                return None;
            }
            contracts.push((held.contract.signed.clone(), sectors));
        }
        Some(contracts)
    }
}
