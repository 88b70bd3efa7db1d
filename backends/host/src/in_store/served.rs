//! What a host in a store needs in order to be served to others. It has no phrase, so its marker holds its key.

use sectorfs_mdm::{Fault, Mode, machine};
use sectorfs_store::Store;

use super::marker::Marker;
use super::storage::View;
use super::{StoreHost, UNTOLD_SIZE};
use crate::Options;

/// Stands for the owner's secret, which a served host does not have.
const NO_SECRET: [u8; 32] = [0; 32];

impl StoreHost {
    /// The host in `store` whose key has this seed. Nothing is sent yet.
    pub(crate) fn open_served(
        store: Store,
        seed: [u8; 32],
        entropy: [u8; 32],
        options: Options,
    ) -> Self {
        let host = Self::open(store, None, NO_SECRET, entropy, options);
        let adopted = host.0.adopt(&Marker::for_served(seed));
        debug_assert!(adopted.is_ok(), "no other key was expected");
        host
    }

    /// The seed of the served host in `store`. `None` if that holds no host, or an owner's.
    pub(crate) async fn served_seed(store: &Store) -> Result<Option<[u8; 32]>, Fault> {
        let marker = Marker::read(store).await?;
        Ok(marker.and_then(|marker| marker.seed(&NO_SECRET)))
    }

    /// Gives the store this host's marker, unless it has it.
    pub(crate) async fn write_marker(&self, seed: [u8; 32]) -> Result<(), Fault> {
        let marker = Marker::for_served(seed).write(&self.0.store).await?;
        self.0.adopt(&marker).map(drop)
    }

    /// Whether the store shows this host's marker.
    pub(crate) async fn is_in_its_store(&self) -> Result<bool, Fault> {
        let marker = Marker::read(&self.0.store).await?;
        Ok(marker.is_some_and(|marker| self.0.adopt(&marker).is_ok()))
    }

    /// `None` until the marker has been read, and if the host is somebody else's.
    pub(crate) fn key_seed(&self) -> Option<[u8; 32]> {
        self.0.known_identity()?.seed
    }

    /// Fails if the contract's renter is known not to have signed `mode`. That is not known while the index may be
    /// behind the store. The machine checks again, once it is not.
    pub(crate) fn authorize(&self, mode: &Mode) -> Result<(), Fault> {
        let is_current = {
            let state = self.0.state.lock();
            state.writer.is_some() || state.is_fresh()
        };
        match self.0.known_identity().filter(|_| is_current) {
            Some(identity) => {
                machine::authorize(&View::new(&self.0, &identity.key, true), mode).map(drop)
            }
            None => Ok(()),
        }
    }

    /// How many contracts there are, and their sizes together.
    pub(crate) fn contracted(&self) -> (u64, u64) {
        let state = self.0.state.lock();
        (state.index.contracts.len() as u64, state.contracted_bytes())
    }

    /// How many terms' folders are set aside.
    pub(crate) fn set_aside_terms(&self) -> u64 {
        let state = self.0.state.lock();
        state
            .index
            .head
            .as_ref()
            .map_or(0, |head| head.set_aside.len() as u64)
    }

    /// What the store says that it has room for. It costs no request.
    pub(crate) async fn room(&self) -> u64 {
        self.0.store.free().await.unwrap_or(UNTOLD_SIZE)
    }

    /// What its contracts could still grow by.
    pub(crate) fn unused_capacity(&self) -> u64 {
        self.0.options.capacity.saturating_sub(self.contracted().1)
    }
}
