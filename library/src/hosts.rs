//! From addresses to clients: pinning keys, and opening the embedded host and those in stores.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use sectorfs_host::LocalHost;
use sectorfs_host::net::RemoteHost;
use sectorfs_line::Line;
use sectorfs_mdm::{Host, PublicKey};
use sectorfs_renter::{Client, Renter};

use crate::address::Address;
use crate::embedded::{Embedded, follow_key_while_stopped};
use crate::home::{self, Home};
use crate::keys::Phrase;
use crate::stores::{Stores, cannot_use};
use crate::text::identity;
use crate::traffic::Traffic;

/// How long a host that has never been seen gets to show its key.
const FIRST_CONTACT: Duration = Duration::from_secs(5);

/// Makes one home's clients.
pub struct Hosts {
    home: Home,
    pub renter: Arc<Renter>,
    pub(crate) traffic: Traffic,
    /// What all far hosts share.
    pub(crate) line: Line,
    pub(crate) stores: Stores,
    phrase: Option<Phrase>,
    embedded: Mutex<Option<Embedded>>,
    /// Held while `known_hosts` is rewritten.
    pinning: Mutex<()>,
}

impl Hosts {
    /// For a reader that has no phrase.
    pub fn for_guest(home: Home, renter: Arc<Renter>) -> Self {
        Self::new(home, None, renter, Stores::for_guest(), Line::default())
    }

    pub(crate) fn new(
        home: Home,
        phrase: Option<Phrase>,
        renter: Arc<Renter>,
        stores: Stores,
        line: Line,
    ) -> Self {
        Self {
            line,
            stores,
            home,
            phrase,
            renter,
            traffic: Traffic::default(),
            embedded: Mutex::default(),
            pinning: Mutex::default(),
        }
    }

    /// The embedded host, if it has been opened.
    pub fn embedded(&self) -> Option<Arc<LocalHost>> {
        Some(self.embedded.lock().as_ref()?.host.clone())
    }

    /// Has the embedded host, if there is one, follow a passphrase that has just been set or removed.
    pub fn follow_key(&self) -> Result<()> {
        match (&*self.embedded.lock(), &self.phrase) {
            (Some(embedded), _) => embedded.follow_key(&self.home),
            (None, Some(phrase)) => follow_key_while_stopped(&self.home, phrase),
            (None, None) => Ok(()),
        }
    }

    /// Contacts the host only if its key is not known. A store that holds no host is not given one.
    pub(crate) async fn client(&self, address: &Address) -> Result<Client> {
        match address {
            Address::Embedded => self.open_embedded(),
            Address::Remote { key, at } => self.remote_client(at, *key).await,
            Address::Store { key, at } => self.store_client(at, *key).await,
        }
    }

    /// Like [`Self::client`], for a host that is to join a drive. A store is tried, and given a host if it has none.
    pub(crate) async fn client_to_join(&self, address: &Address) -> Result<Client> {
        if let Address::Store { key: None, at } = address {
            self.stores.create(at).await?;
        }
        self.client(address).await
    }

    async fn store_client(&self, at: &str, key: Option<PublicKey>) -> Result<Client> {
        let host = self.stores.host(at, key)?;
        let key = match key {
            Some(key) => key,
            None => host.key().await.map_err(|fault| cannot_use(at, fault))?,
        };
        Ok(self.renter.client(at, self.traffic.count(at, host), key))
    }

    /// Pins the key of a host that has not been seen before.
    async fn remote_client(&self, at: &str, key: Option<PublicKey>) -> Result<Client> {
        let known = match key {
            Some(key) => Some(key),
            None => self.pinned_key(at)?,
        };
        let host = Arc::new(RemoteHost::on_line(at, known, self.line.clone()));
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
        let error = match self.client(address).await {
            Ok(client) => return Ok(client),
            Err(error) => error,
        };
        let unverified = match address {
            Address::Remote { at, .. } if matches!(self.pinned_key(at), Ok(None)) => {
                unverified_client(&self.renter, at, None)
            }
            Address::Store { at, .. } => {
                self.renter
                    .client(at, self.stores.host(at, None)?, PublicKey::default())
            }
            _ => return Err(error),
        };
        tracing::warn!("{error:#}");
        Ok(unverified)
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
            Some(embedded) => embedded.host.clone(),
            None => {
                let opened = Embedded::open(&self.home, self.phrase.as_ref())?;
                embedded.insert(opened).host.clone()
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
pub(crate) fn unpinned_peer(renter: &Arc<Renter>, address: &Address) -> Result<Option<Client>> {
    Ok(match address {
        Address::Embedded => None,
        Address::Remote { key, at } => Some(unverified_client(renter, at, *key)),
        Address::Store { key, at } => {
            let host = Stores::for_guest().host(at, *key)?;
            Some(renter.client(at, host, key.unwrap_or_default()))
        }
    })
}

/// A client of a host that has not been contacted. With no `key`, the host may show any.
fn unverified_client(renter: &Arc<Renter>, at: &str, key: Option<PublicKey>) -> Client {
    let host = Arc::new(RemoteHost::new(at, key));
    renter.remote(at, host, key.unwrap_or_default())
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
