//! The hosts in stores that one home uses. Each is opened once, so that what was read of it is not read again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures::future::join_all;
use parking_lot::Mutex;
use sectorfs_host::{StoreHost, StoreUsage, served_hosts};
use sectorfs_line::Line;
use sectorfs_mdm::{Cause, Fault, PublicKey};
use sectorfs_store::Store;
use zeroize::Zeroizing;

use crate::address::Address;
use crate::random::random;

/// How long a store gets to tidy up when the home is closed. The next writer finishes what is left.
const LEAVING_TIME: Duration = Duration::from_secs(20);

pub(crate) struct Stores {
    /// What the hosts' keys follow from.
    secret: Zeroizing<[u8; 32]>,
    /// What their uploads share with those of other hosts.
    line: Line,
    /// By address.
    open: Mutex<BTreeMap<String, Arc<StoreHost>>>,
}

impl Stores {
    pub(crate) fn new(secret: Zeroizing<[u8; 32]>, line: Line) -> Self {
        Self {
            secret,
            line,
            open: Mutex::default(),
        }
    }

    /// For a reader with no phrase. It can read any store, and write to none of a drive's.
    pub(crate) fn for_guest() -> Self {
        Self::new(Zeroizing::new(random()), Line::default())
    }

    /// Tries the store at `at`, and gives it a host if it has none.
    pub(crate) async fn create(&self, at: &str) -> Result<()> {
        let created = StoreHost::create(&connect(at)?, *self.secret, random()).await;
        created.map_err(|fault| cannot_use(at, fault))
    }

    /// The host at `at`, which must have `key` if that is given. Nothing is sent yet.
    pub(crate) fn host(&self, at: &str, key: Option<PublicKey>) -> Result<Arc<StoreHost>> {
        let mut open = self.open.lock();
        if let Some(host) = open.get(at) {
            return Ok(host.clone());
        }
        let host = StoreHost::open(
            connect(at)?.on_line(self.line.clone()),
            key,
            *self.secret,
            random(),
            Default::default(),
        );
        Ok(open.entry(at.into()).or_insert(Arc::new(host)).clone())
    }

    /// Stops using the host at `at`, if it is a store's.
    pub(crate) async fn close(&self, at: &str) {
        let host = self.open.lock().remove(at);
        if let Some(host) = host {
            leave(at, &host).await;
        }
    }

    /// Tells each store that this process has finished writing. What was committed is durable without it.
    pub(crate) async fn leave_all(&self) {
        let hosts = self.open.lock().clone();
        join_all(hosts.iter().map(|(at, host)| leave(at, host))).await;
    }

    /// Has each store delete now what its host no longer needs.
    pub(crate) async fn reclaim(&self) -> Result<()> {
        let hosts = self.open.lock().clone();
        let outcomes = join_all(hosts.values().map(|host| host.reclaim())).await;
        for (at, outcome) in hosts.keys().zip(outcomes) {
            outcome.map_err(|fault| anyhow!("cannot give space back in {at}: {}", fault.detail))?;
        }
        Ok(())
    }

    pub(crate) fn usage(&self, at: &str) -> Option<StoreUsage> {
        Some(self.open.lock().get(at)?.usage())
    }

    /// What the owner of the store at `at` should know, if anything.
    pub(crate) fn advice(&self, at: &str) -> Option<String> {
        if !self.usage(at)?.keeps_versions {
            return None;
        }
        let address: sectorfs_store::Address = at.parse().ok()?;
        Some(format!(
            "{} keeps old versions, so what sectorfs deletes there stays billed. Add this lifecycle rule to the \
             bucket, and they go after a day:\n{}",
            address.without_settings(),
            address.lifecycle_rule()?
        ))
    }
}

/// The host that `host serve` keeps below `address`, if that is a store with no host of its own. Otherwise, and
/// if the store does not answer, `address` itself.
pub(crate) async fn find_served(address: &Address) -> Result<Address> {
    let Address::Store { key, at } = address else {
        return Ok(address.clone());
    };
    let Ok(store) = connect(at) else {
        return Ok(address.clone());
    };
    let mut keys = served_hosts(&store).await.unwrap_or_default();
    keys.retain(|found| key.is_none_or(|key| key == *found));
    let own_host = StoreHost::open(store, *key, random(), random(), Default::default());
    if keys.is_empty() || own_host.key().await.is_ok() {
        return Ok(address.clone());
    }
    let above: sectorfs_store::Address = at.parse()?;
    let folder_of = |key: &PublicKey| above.join(&key.to_string()).to_string();
    match &keys[..] {
        [only] => Ok(Address::Store {
            key: Some(*only),
            at: folder_of(only),
        }),
        several => Err(anyhow!(
            "{at} holds several hosts; name the drive's with --host:\n{}",
            several.iter().map(folder_of).collect::<Vec<_>>().join("\n")
        )),
    }
}

fn connect(at: &str) -> Result<Store> {
    Store::open(&at.parse()?).with_context(|| format!("cannot use {at}"))
}

pub(crate) fn cannot_use(at: &str, fault: Fault) -> anyhow::Error {
    anyhow!("cannot use {at}: {}", fault.detail)
}

async fn leave(at: &str, host: &StoreHost) {
    match tokio::time::timeout(LEAVING_TIME, host.leave()).await {
        Ok(Ok(())) => {}
        // The next writer has come already, and tidies up.
        Ok(Err(fault)) if fault.cause == Cause::Busy => {}
        Ok(Err(fault)) => tracing::warn!("{at} is left to be tidied later: {}", fault.detail),
        Err(_) => tracing::warn!("{at} is left to be tidied later"),
    }
}
