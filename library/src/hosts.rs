//! From addresses to clients: pinning keys, and opening the embedded host.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use sectorfs_host::LocalHost;
use sectorfs_host::net::RemoteHost;
use sectorfs_mdm::{Host, PublicKey};
use sectorfs_renter::{Client, Renter};

use crate::address::Address;
use crate::home::{self, Home};
use crate::random::random;
use crate::text::identity;
use crate::traffic::Traffic;

/// How long a host that has never been seen gets to show its key.
const FIRST_CONTACT: Duration = Duration::from_secs(5);

/// Makes one home's clients.
pub struct Hosts {
    home: Home,
    pub renter: Arc<Renter>,
    pub(crate) traffic: Traffic,
    embedded: Mutex<Option<Arc<LocalHost>>>,
    /// Held while `known_hosts` is rewritten.
    pinning: Mutex<()>,
}

impl Hosts {
    pub fn new(home: Home, renter: Arc<Renter>) -> Self {
        Self {
            home,
            renter,
            traffic: Traffic::default(),
            embedded: Mutex::default(),
            pinning: Mutex::default(),
        }
    }

    /// The embedded host, if it has been opened.
    pub fn embedded(&self) -> Option<Arc<LocalHost>> {
        self.embedded.lock().clone()
    }

    /// Contacts the host only if its key is neither given nor pinned, and then pins it.
    pub(crate) async fn client(&self, address: &Address) -> Result<Client> {
        let Address::Remote { key, at } = address else {
            return self.open_embedded();
        };
        let known = match key {
            Some(key) => Some(*key),
            None => self.pinned_key(at)?,
        };
        let host = Arc::new(RemoteHost::new(at, known));
        if known.is_none() {
            greet(&host)
                .await
                .with_context(|| format!("cannot reach {at}"))?;
        }
        let key = host.key().with_context(|| format!("{at} showed no key"))?;
        if known.is_none() {
            self.pin(at, Some(key))?;
        }
        Ok(self.renter.remote(at, self.traffic.count(at, host), key))
    }

    /// Clients of peers. One that has never been seen and does not answer now is asked again later,
    /// with whatever key it then shows; all that peers say is checked by proof.
    pub async fn peers(&self, addresses: &[Address]) -> Result<Vec<Client>> {
        futures::future::try_join_all(addresses.iter().map(|address| self.peer(address))).await
    }

    async fn peer(&self, address: &Address) -> Result<Client> {
        let client = self.client(address).await;
        if let Err(error) = &client
            && let Address::Remote { at, .. } = address
            && matches!(self.pinned_key(at), Ok(None))
        {
            tracing::warn!("{error:#}");
            return Ok(unverified_client(&self.renter, at, None));
        }
        client
    }

    /// Records the key at an address, or forgets it.
    pub fn pin(&self, at: &str, key: Option<PublicKey>) -> Result<()> {
        let _alone = self.pinning.lock();
        let old = home::read_text_file(&self.home.known_hosts())?.unwrap_or_default();
        let mut new = String::new();
        for line in old.lines().filter(|line| !is_about(line, at)) {
            new += &format!("{line}\n");
        }
        if let Some(key) = key {
            new += &format!("{at} {key}\n");
        }
        if new == old {
            return Ok(());
        }
        home::write_private(&self.home.known_hosts(), new.as_bytes(), true)
    }

    fn pinned_key(&self, at: &str) -> Result<Option<PublicKey>> {
        let path = self.home.known_hosts();
        let text = home::read_text_file(&path)?.unwrap_or_default();
        let mut numbered = text.lines().zip(1..);
        let Some((line, number)) = numbered.find(|(line, _)| is_about(line, at)) else {
            return Ok(None);
        };
        let key = identity(line.split_whitespace().nth(1).unwrap_or_default());
        key.map(Some)
            .map_err(|error| anyhow!("{}: line {number}: {error}", path.display()))
    }

    fn open_embedded(&self) -> Result<Client> {
        let mut embedded = self.embedded.lock();
        let host = match &*embedded {
            Some(host) => host.clone(),
            None => {
                let folder = self.home.host();
                let host = open_local_host(&folder).with_context(|| {
                    format!("cannot open the embedded host in {}", folder.display())
                })?;
                embedded.insert(Arc::new(host)).clone()
            }
        };
        Ok(self.renter.client(
            Address::Embedded.name(),
            self.traffic.count(Address::Embedded.name(), host.clone()),
            host.key().public(),
        ))
    }
}

/// A peer's client for a reader that has no home, and so pins no keys. `None` for the embedded host.
pub(crate) fn unpinned_peer(renter: &Arc<Renter>, address: &Address) -> Option<Client> {
    match address {
        Address::Embedded => None,
        Address::Remote { key, at } => Some(unverified_client(renter, at, *key)),
    }
}

/// A client of a host that has not been contacted. With no `key`, the host may show any.
fn unverified_client(renter: &Arc<Renter>, at: &str, key: Option<PublicKey>) -> Client {
    let host = Arc::new(RemoteHost::new(at, key));
    renter.remote(at, host, key.unwrap_or_default())
}

fn open_local_host(folder: &Path) -> Result<LocalHost> {
    let mut options = sectorfs_host::Options::default();
    options.inline_commits = true;
    let disk = Arc::new(home::open_disk(folder)?);
    Ok(LocalHost::open(disk, random(), options)?)
}

/// Has a host answer once, which shows its key.
async fn greet(host: &RemoteHost) -> Result<()> {
    match tokio::time::timeout(FIRST_CONTACT, host.info()).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(fault)) => Err(fault.into()),
        Err(_) => Err(anyhow!("no answer")),
    }
}

/// Whether a line of `known_hosts` is the one for the address `at`.
fn is_about(line: &str, at: &str) -> bool {
    line.split_whitespace().next() == Some(at)
}
