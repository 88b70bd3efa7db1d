//! Reading the drive while its hosts are out of reach: keeping a head to open at, and going on when they return.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use sectorfs_renter::Error as VolumeError;
use tokio::time::sleep;

use crate::pins::Pins;
use crate::store::{Store, Txn};
use crate::{Error, Ino};

/// How often the hosts are tried.
const RETRY: Duration = Duration::from_secs(2);
/// The same, when they answer and the drive still does not open.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(30);
/// How often the head is kept while the drive is changing.
const KEEP_EVERY: Duration = Duration::from_secs(2);

/// An offline drive is of no use if not even its top folder is on this machine.
pub(crate) async fn require_top_folder(store: &Store) -> Result<(), Error> {
    if store.log().volume.is_offline() {
        let top = |txn: &mut Txn<'_>| txn.inode(Ino::ROOT).map(drop);
        store.run(top).await?;
    }
    Ok(())
}

/// Returns once the drive is online, or can never be.
pub(crate) async fn wait_for_hosts(store: &Store) {
    let mut pause = RETRY;
    loop {
        sleep(pause).await;
        match try_hosts(store).await {
            Ok(()) => return tracing::info!("the hosts are back, and the drive is online"),
            Err(Error::Volume(VolumeError::Unavailable(_))) => pause = RETRY,
            Err(Error::Volume(VolumeError::Superseded)) => {
                return tracing::error!(
                    "the hosts are back, but the drive there has gone on without changes that this mount shows; \
                     it stays offline until you mount again"
                );
            }
            Err(error) => {
                if pause == RETRY {
                    tracing::warn!("the drive stays offline for now: {error}");
                }
                pause = RETRY_AFTER_REFUSAL;
            }
        }
    }
}

async fn try_hosts(store: &Store) -> Result<(), Error> {
    let now = SystemTime::from((store.options.clock)());
    let now = now
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default();
    let online = store.log().volume.open_online(now).await?;
    store.go_online(online).await?;
    store.head_moved.send_replace(());
    Ok(())
}

/// Decides which head the drive opens at if it has to open offline.
pub(crate) struct HeadKeeper {
    store: Arc<Store>,
    pins: Arc<Pins>,
}

impl HeadKeeper {
    pub(crate) fn new(store: Arc<Store>, pins: Arc<Pins>) -> Self {
        Self { store, pins }
    }

    /// It has no timer running while the latest head is kept.
    pub(crate) async fn keep_current(self: Arc<Self>) {
        let mut head_moved = self.store.head_moved.subscribe();
        loop {
            sleep(KEEP_EVERY).await;
            head_moved.mark_unchanged();
            if self.keep_now() && head_moved.changed().await.is_err() {
                return;
            }
        }
    }

    /// Returns whether there is no more to do until the head moves.
    pub(crate) fn keep_now(&self) -> bool {
        let log = self.store.log();
        // A machine opens at the head in its own record. It needs this one only to know the hosts.
        if log.local.get().is_some() {
            return log.volume.keep_head();
        }
        if log.disk_cache().is_none() || log.volume.is_offline() {
            return true;
        }
        if self.has_written() {
            return log.volume.keep_head();
        }
        // Another machine's head is taken only once it is of use here. Until then the old one shows more.
        if self.pins.is_empty() {
            self.has_loaded_root() && log.volume.keep_head()
        } else {
            self.pins.are_complete() && log.volume.keep_head()
        }
    }

    fn has_written(&self) -> bool {
        self.store.state.lock().changes > 0
    }

    fn has_loaded_root(&self) -> bool {
        let root = self.store.state.lock().head.root;
        root.is_none_or(|root| self.store.forest.cached(&root).is_some())
    }
}
