//! The store that `--store` names, in which each served host has a folder named by its key.

use std::sync::Arc;

use sectorfs_mdm::{Fault, Hash, PublicKey, SecretKey};
use sectorfs_store::{Address, Error, Store};

use crate::disk::Disk;
use crate::{OpenError, Options, StoreHost};

/// Opens the store at an address.
pub(super) type Connect<'a> = &'a (dyn Fn(&Address) -> Result<Store, Error> + Sync);

/// What one start works with.
pub(super) struct Start<'a> {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) entropy: [u8; 32],
    pub(super) options: Options,
    pub(super) connect: Connect<'a>,
}

pub(super) struct Site {
    pub(super) address: Address,
    pub(super) store: Store,
}

impl Start<'_> {
    pub(super) fn site(&self, address: &Address) -> Result<Site, OpenError> {
        let store =
            (self.connect)(address).map_err(|error| cannot_use(address, &error.with_cause()))?;
        let address = address.clone();
        Ok(Site { address, store })
    }

    /// Secret bytes that are used for nothing but `purpose`.
    pub(super) fn entropy_for(&self, purpose: &str) -> [u8; 32] {
        Hash::of(&[b"sectorfs/served|", purpose.as_bytes(), &self.entropy]).0
    }

    /// The host with this seed at `site`. Each `purpose` may be given once.
    pub(super) fn host(&self, site: &Site, seed: [u8; 32], purpose: &str) -> StoreHost {
        let (folder, entropy) = (site.folder_of(key_of(&seed)), self.entropy_for(purpose));
        StoreHost::open_served(folder, seed, entropy, self.options.clone())
    }
}

impl Site {
    pub(super) fn folder_of(&self, host: PublicKey) -> Store {
        self.store.within(&host.to_string())
    }

    pub(super) fn address_of(&self, host: PublicKey) -> Address {
        self.address.join(&host.to_string())
    }

    pub(super) fn refused(&self, error: Error) -> OpenError {
        cannot_use(&self.address, &error.with_cause())
    }

    pub(super) fn failed(&self, fault: Fault) -> OpenError {
        cannot_use(&self.address, &fault.detail)
    }
}

pub(super) fn key_of(seed: &[u8; 32]) -> PublicKey {
    SecretKey::from_seed(seed).public()
}

pub(super) fn cannot_use(address: &Address, why: &str) -> OpenError {
    OpenError::Store(format!("cannot use {address}: {why}"))
}
