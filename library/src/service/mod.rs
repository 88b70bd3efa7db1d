//! An open home: the drive, its shares, objects and items, joined over the same hosts.
//!
//! Each file here adds one family of operations to [`Service`]. They return data, and print nothing.

pub(crate) mod private;

mod contracts;
mod history;
mod init;
mod machines;
mod maintenance;
mod membership;
mod objects;
mod open;
mod pins;
mod redundancy;
mod shares;
mod snapshots;
mod status;
mod takeover;
mod weave;

use std::sync::Arc;

use anyhow::Result;
use sectorfs_cache::EncryptedCache;
use sectorfs_drive::Drive;
use sectorfs_linkfile::Shares;
use sectorfs_renter::{Client, Objects, Task};

pub(crate) use self::init::HasDrive;
pub use self::init::{Initialized, create_drive, join_drive, recover_drive};
pub use self::maintenance::{Checked, Collected, Problem, Repaired};
pub use self::membership::{AddedHost, RemovedHost};
pub use self::objects::{Expected, set_entry};
pub(crate) use self::open::CannotOpen;
pub use self::open::{NoDrive, Opening};
pub use self::pins::{Pin, PinPath, shown as shown_in_tree};
pub use self::redundancy::Recoded;
pub use self::shares::{NewShare, TRASH, is_trash, left_out};
pub use self::status::status_without_drive;
pub use self::weave::WeaveSettings;
use crate::home::Home;
use crate::hosts::Hosts;

/// An open home. [`Opening`] makes one.
pub struct Service {
    home: Home,
    pub hosts: Arc<Hosts>,
    pub drive: Arc<Drive>,
    cache: EncryptedCache,
    pub objects: Objects,
    pub shares: Arc<Shares>,
    weaves: weave::Weaves,
    /// Further hosts to ask for links.
    peers: Vec<Client>,
    /// Held while the list of hosts in the config changes.
    membership: Arc<tokio::sync::Mutex<()>>,
    /// Held while a file replaces another, since all of them pass through one temporary name.
    pub(crate) replacing: tokio::sync::Mutex<()>,
    /// They find hosts that have not answered yet, and those that other machines add.
    _tasks: Vec<Task<()>>,
}

impl Service {
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// Whether the drive has been opened for reading only.
    pub fn is_reader(&self) -> bool {
        !self.drive.is_sole_writer()
    }

    /// Has `peers` asked too, whenever a link or an object is looked for.
    pub fn use_peers(&mut self, peers: &[Client]) {
        self.peers = peers.to_vec();
        self.objects = self.objects.with_peers(peers.to_vec());
    }

    /// Commits everything. The error says what could not be.
    pub async fn close(&self) -> Result<()> {
        let closed = self.drive.close().await;
        self.hosts.stores.leave_all().await;
        if let Some(host) = self.hosts.embedded()
            && let Err(fault) = host.flush()
        {
            tracing::debug!("the embedded host keeps its journal for now: {fault}");
        }
        Ok(closed?)
    }
}
