//! The backends behind the areas.

use std::sync::Arc;

use sectorfs_drive::Drive;
use sectorfs_linkfile::Shares;
use sectorfs_renter::{Client, Objects};
use sectorfs_weave::Weave;

/// What a mount shows.
#[derive(Clone)]
#[non_exhaustive]
pub struct Sources {
    /// `drive/` and `snapshots/`. Its hosts also serve `contracts/` and `sectors/`.
    pub drive: Arc<Drive>,
    /// The listing of `sia/`, the keys of encrypted links, and what reads links.
    pub shares: Arc<Shares>,
    /// Further hosts to ask for sectors and links.
    pub peers: Vec<Client>,
    /// `mdata/`.
    pub objects: Objects,
    /// `tx/`, `block/`, and Arweave ids in `data/` and `headers/`.
    pub weave: Weave,
}

impl Sources {
    /// A drive, its shares, its key's objects and a WeaveDrive, with no peers.
    pub fn new(drive: Arc<Drive>, shares: Arc<Shares>, objects: Objects, weave: Weave) -> Self {
        Self {
            drive,
            shares,
            peers: Vec::new(),
            objects,
            weave,
        }
    }

    /// The drive's hosts, then the peers.
    pub(super) fn hosts(&self) -> Vec<Client> {
        [self.drive.volume().clients(), self.peers.clone()].concat()
    }
}
