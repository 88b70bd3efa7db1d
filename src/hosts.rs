//! From addresses to clients: pinning keys, and opening the embedded host.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use sectorfs_host::LocalHost;
use sectorfs_host::net::RemoteHost;
use sectorfs_mdm::{Host, PublicKey};
use sectorfs_renter::{Client, Renter};
use serde::{Deserialize, Serialize};

use crate::cli::identity;
use crate::home::{self, Home};
use crate::keys::random;
use crate::traffic::Traffic;

/// How long a host that has never been seen gets to show its key.
const FIRST_CONTACT: Duration = Duration::from_secs(5);

/// A host, as users name it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Address {
    Embedded,
    Remote { key: Option<PublicKey>, at: String },
}

impl Address {
    /// Without the key. Clients go by this name.
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Embedded => "embedded",
            Self::Remote { at, .. } => at,
        }
    }

    /// The same address, with the key that `client` found there.
    pub(crate) fn pinned(&self, client: &Client) -> Self {
        match self {
            Self::Embedded => Self::Embedded,
            Self::Remote { at, .. } => Self::Remote {
                key: Some(client.key()),
                at: at.clone(),
            },
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text == "embedded" {
            return Ok(Self::Embedded);
        }
        let (key, at) = match text.split_once('@') {
            Some((key, at)) => (
                Some(identity(key).map_err(|error| format!("the key before `@`: {error}"))?),
                at,
            ),
            None => (None, text),
        };
        let is_name = |host: &str| {
            !host.is_empty()
                && host
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-._:[]%".contains(c))
        };
        match at.rsplit_once(':') {
            Some((host, port)) if is_name(host) && port.parse::<u16>().is_ok() => {
                Ok(Self::Remote {
                    key,
                    at: at.to_ascii_lowercase(),
                })
            }
            _ => Err(format!("{text:?} is not HOST:PORT or KEY@HOST:PORT")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Remote { key: Some(key), at } => write!(f, "{key}@{at}"),
            _ => f.write_str(self.name()),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

/// Makes one home's clients.
pub(crate) struct Hosts {
    home: Home,
    pub(crate) renter: Arc<Renter>,
    pub(crate) traffic: Traffic,
    embedded: Mutex<Option<Arc<LocalHost>>>,
    /// Held while `known_hosts` is rewritten.
    pinning: Mutex<()>,
}

impl Hosts {
    pub(crate) fn new(home: Home, renter: Arc<Renter>) -> Self {
        Self {
            home,
            renter,
            traffic: Traffic::default(),
            embedded: Mutex::default(),
            pinning: Mutex::default(),
        }
    }

    /// The embedded host, if it has been opened.
    pub(crate) fn embedded(&self) -> Option<Arc<LocalHost>> {
        self.embedded.lock().clone()
    }

    /// Contacts the host only if its key is neither given nor pinned, and then pins it.
    pub(crate) async fn client(&self, address: &Address) -> Result<Client> {
        let Address::Remote { key, at } = address else {
            return self.open_embedded();
        };
        let known = if key.is_some() {
            *key
        } else {
            self.pinned_key(at)?
        };
        let host = Arc::new(RemoteHost::new(at, known));
        if known.is_none() {
            let answer = tokio::time::timeout(FIRST_CONTACT, host.info()).await;
            answer
                .map_err(|_| anyhow!("no answer"))
                .and_then(|info| Ok(info?))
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
    pub(crate) async fn peers(&self, addresses: &[Address]) -> Result<Vec<Client>> {
        let connect = async |address: &Address| match (address, self.client(address).await) {
            (Address::Remote { at, .. }, Err(error)) if matches!(self.pinned_key(at), Ok(None)) => {
                tracing::warn!("{error:#}");
                Ok(self.renter.remote(
                    at,
                    Arc::new(RemoteHost::new(at, None)),
                    PublicKey::default(),
                ))
            }
            (_, client) => client,
        };
        futures::future::try_join_all(addresses.iter().map(connect)).await
    }

    /// Records the key at an address, or forgets it.
    pub(crate) fn pin(&self, at: &str, key: Option<PublicKey>) -> Result<()> {
        let _alone = self.pinning.lock();
        let old = home::read_text_file(&self.home.known_hosts())?.unwrap_or_default();
        let others = old
            .lines()
            .filter(|line| line.split_whitespace().next() != Some(at))
            .map(|line| format!("{line}\n"));
        let new: String = others
            .chain(key.map(|key| format!("{at} {key}\n")))
            .collect();
        if new == old {
            Ok(())
        } else {
            home::write_private(&self.home.known_hosts(), new.as_bytes(), true)
        }
    }

    fn pinned_key(&self, at: &str) -> Result<Option<PublicKey>> {
        let path = self.home.known_hosts();
        let text = home::read_text_file(&path)?.unwrap_or_default();
        let Some((line, number)) = text
            .lines()
            .zip(1..)
            .find(|(line, _)| line.split_whitespace().next() == Some(at))
        else {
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
                let mut options = sectorfs_host::Options::default();
                options.inline_commits = true;
                let open = || {
                    anyhow::Ok(LocalHost::open(
                        Arc::new(home::open_disk(&self.home.host())?),
                        random(),
                        options,
                    )?)
                };
                let host = open().with_context(|| {
                    format!(
                        "cannot open the embedded host in {}",
                        self.home.host().display()
                    )
                })?;
                embedded.insert(Arc::new(host)).clone()
            }
        };
        Ok(self.renter.embedded(
            self.traffic.count(Address::Embedded.name(), host.clone()),
            host.key().public(),
        ))
    }
}
