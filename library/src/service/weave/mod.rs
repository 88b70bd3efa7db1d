//! The home's Arweave items, and the WeaveDrives that are open on them.

mod store;

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use sectorfs_drive::Drive;
use sectorfs_weave::{Halt, Items, Process, Wallet, Weave};
use serde::{Deserialize, Serialize};

use self::store::DriveStore;
use super::Service;
use crate::config::Config;

/// What the command line adds to the config.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct WeaveSettings {
    pub gateways: Vec<String>,
    /// The text of the process file.
    pub process: Option<String>,
    pub block_height: Option<u64>,
    pub halt_timeout: Option<Duration>,
    pub require_verified: bool,
}

/// A home's items, and the WeaveDrives that are open on them.
pub(super) struct Weaves {
    store: Arc<DriveStore>,
    wallet: Wallet,
    /// The mount's, through which storing an item wakes its halted calls. Otherwise one with no gateway.
    main: Weave,
    /// Those that the mount was given.
    gateways: Vec<String>,
    runs: Mutex<Vec<Weak<Weave>>>,
}

impl Weaves {
    pub(super) fn new(drive: &Arc<Drive>, wallet: Wallet) -> Result<Self> {
        let store = Arc::new(DriveStore::new(drive.clone()));
        let main = Weave::new(sectorfs_weave::Config::default(), store.clone())?;
        Ok(Self {
            store,
            wallet,
            main,
            gateways: Vec::new(),
            runs: Mutex::default(),
        })
    }

    /// The halted calls of the mount, and of the modules that run in it.
    pub(super) fn halted(&self) -> Vec<Halt> {
        let runs: Vec<_> = self.runs.lock().iter().filter_map(Weak::upgrade).collect();
        self.main
            .halted()
            .into_iter()
            .chain(runs.iter().flat_map(|run| run.halted()))
            .collect()
    }
}

impl Service {
    /// Opens the WeaveDrive that the mount shows.
    pub fn mount_weave(&mut self, settings: WeaveSettings) -> Result<Weave> {
        self.weaves.gateways = settings.gateways.clone();
        self.weaves.main = self.weave(settings)?;
        Ok(self.weaves.main.clone())
    }

    fn weave(&self, settings: WeaveSettings) -> Result<Weave> {
        let mut config = Config::load(&self.home)?.weave_options(settings.gateways);
        config.process = settings
            .process
            .map(|text| Process::parse(text.as_bytes()))
            .transpose()?;
        config.block_height = settings.block_height;
        config.halt_timeout = settings.halt_timeout;
        config.require_verified = settings.require_verified;
        let store = self.weaves.store.clone();
        Ok(Weave::with_disk_cache(
            config,
            store,
            Some(self.cache.clone()),
        )?)
    }

    /// The items that the home keeps.
    pub fn items(&self) -> Items<'_> {
        self.weaves.main.items()
    }

    /// The key that signs them.
    pub fn wallet(&self) -> &Wallet {
        &self.weaves.wallet
    }

    /// A WeaveDrive that asks `gateways`, then the mount's, then the config's.
    pub fn weave_for_pin(&self, gateways: Vec<String>) -> Result<Weave> {
        let gateways = [gateways, self.weaves.gateways.clone()].concat();
        self.weave(WeaveSettings {
            gateways,
            ..WeaveSettings::default()
        })
    }

    /// A WeaveDrive for one run of a module. The status shows its halted calls for as long as it lives.
    ///
    /// It takes none of a mount's settings, so a run gives the same output with or without a mount.
    pub fn weave_for_run(&self, settings: WeaveSettings) -> Result<Arc<Weave>> {
        let weave = Arc::new(self.weave(settings)?);
        let mut runs = self.weaves.runs.lock();
        runs.retain(|run| run.strong_count() > 0);
        runs.push(Arc::downgrade(&weave));
        Ok(weave)
    }
}
