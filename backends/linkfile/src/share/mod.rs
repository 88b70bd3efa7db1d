//! One's own shares: making them, listing them, and taking them away.
//!
//! A share exists once its manifest is in the catalog, which is after all of its sectors are on the hosts.
//! It ends when the manifest is removed, which is before any sector is. So a crash leaves at worst sectors
//! that no manifest names, and [`Shares::sweep`] removes those.

#[cfg(fuzzing)]
pub mod fuzzing;

mod catalog;
mod holder;
mod lifeline;
mod manifest;
mod names;
mod publish;
mod repair;
mod seal;
mod spread;
mod sweep;
mod unshare;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use sectorfs_mdm::{PublicKey, SectorRoot};
use sectorfs_renter::{Client, SectorSet};
use zeroize::Zeroizing;

pub use self::catalog::{Catalog, Shelf};
use self::manifest::Manifest;
pub use self::publish::Published;
pub use self::repair::{Depth, Finding};
pub use self::seal::Verdict;
pub use self::sweep::Swept;
use crate::{Error, KeyName, Link, LinkKey, Links};

/// The roots of a share that has no manifest yet.
type Pins = Mutex<HashSet<SectorRoot>>;

/// One share, as a listing shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Share {
    /// Its link.
    pub link: Link,
    /// The name of the file or folder. Empty if its manifest cannot be read.
    pub name: String,
    /// Bytes of content.
    pub size: u64,
}

/// A renter's shares and link keys.
pub struct Shares {
    links: Links,
    catalog: Arc<dyn Catalog>,
    sets: Mutex<HashMap<(PublicKey, String), Arc<SectorSet>>>,
    pins: Mutex<Vec<Weak<Pins>>>,
    /// Held while manifests are written or removed, and while sectors are removed.
    changing: tokio::sync::Mutex<()>,
    adding_key: tokio::sync::Mutex<()>,
    /// A link commits to its name and size, so these never go stale.
    listed: Mutex<HashMap<String, Share>>,
    /// With other writers, the sectors of the share that is being ended. No others are freed.
    ending: Mutex<HashSet<SectorRoot>>,
}

impl Shares {
    /// `links` must reach the hosts that the shares are on.
    pub fn new(links: Links, catalog: Arc<dyn Catalog>) -> Self {
        let (sets, pins, changing, adding_key, listed) = Default::default();
        Self {
            links,
            catalog,
            sets,
            pins,
            changing,
            adding_key,
            listed,
            ending: Mutex::default(),
        }
    }

    /// What reads them.
    pub fn links(&self) -> &Links {
        &self.links
    }

    /// Every share, oldest first.
    pub async fn list(&self) -> Result<Vec<Share>, Error> {
        let mut shares = Vec::new();
        for name in self.catalog.names(Shelf::Manifests).await? {
            let known = self.listed.lock().get(&name).cloned();
            shares.push(match known {
                Some(share) => share,
                None => match self.manifest(&name).await {
                    Ok(Some(manifest)) => self
                        .listed
                        .lock()
                        .entry(name)
                        .or_insert(manifest.share)
                        .clone(),
                    Ok(None) => continue,
                    Err(_) => Share {
                        link: name.parse()?,
                        name: String::new(),
                        size: 0,
                    },
                },
            });
        }
        Ok(shares)
    }

    /// Whether `link` is one of the shares.
    pub async fn has(&self, link: &Link) -> Result<bool, Error> {
        let name = link.file_name();
        let manifest = self.catalog.read(Shelf::Manifests, &name, 0..0).await?;
        Ok(manifest.is_some())
    }

    /// The roots of a share's sectors on each of its hosts, the leading sector first.
    pub async fn sectors(&self, link: &Link) -> Result<Vec<(PublicKey, Vec<SectorRoot>)>, Error> {
        Ok(self
            .manifest(&link.file_name())
            .await?
            .ok_or_else(not_shared)?
            .holdings())
    }

    /// Whether any share has a piece on `host`. One whose manifest cannot be read may have.
    pub async fn relies_on(&self, host: PublicKey) -> Result<bool, Error> {
        for name in self.catalog.names(Shelf::Manifests).await? {
            match self.manifest(&name).await {
                Ok(Some(manifest)) if !manifest.hosts.contains(&Some(host)) => {}
                _ => return Ok(true),
            }
        }
        Ok(false)
    }

    /// The key with this name.
    pub async fn key(&self, name: &KeyName) -> Result<LinkKey, Error> {
        let text = self
            .catalog
            .read(Shelf::Keys, &name.to_string(), 0..u64::MAX)
            .await?;
        String::from_utf8_lossy(&Zeroizing::new(
            text.ok_or_else(|| Error::NoKey(name.clone()))?,
        ))
        .parse()
    }

    /// The key that a link needs, if it is encrypted.
    pub async fn key_for(&self, link: &Link) -> Result<Option<LinkKey>, Error> {
        let Some(name) = link.key_name() else {
            return Ok(None);
        };
        self.key(name).await.map(Some)
    }

    /// Keeps a key. A name never gets a second one, since that would lock the first one's links.
    pub async fn add_key(&self, name: &KeyName, key: &LinkKey) -> Result<(), Error> {
        let _alone = self.adding_key.lock().await;
        match self.key(name).await {
            Ok(known) if known == *key => Ok(()),
            Ok(_) => Err(Error::Refused(format!(
                "there is another key named `{name}` already; choose another name"
            ))),
            Err(Error::NoKey(_)) => {
                self.catalog
                    .write(Shelf::Keys, &name.to_string(), key.export().as_bytes())
                    .await
            }
            Err(error) => Err(error),
        }
    }

    async fn manifest(&self, name: &str) -> Result<Option<Manifest>, Error> {
        let bytes = self
            .catalog
            .read(Shelf::Manifests, name, 0..u64::MAX)
            .await?;
        bytes
            .map(|bytes| Manifest::decode(name.parse()?, bytes))
            .transpose()
    }

    async fn save(&self, manifest: &Manifest) -> Result<(), Error> {
        self.catalog
            .write(
                Shelf::Manifests,
                &manifest.share.link.file_name(),
                &manifest.encode(),
            )
            .await
    }

    fn set(&self, host: &Client) -> Arc<SectorSet> {
        let new = || Arc::new(SectorSet::new(host.clone()));
        self.sets
            .lock()
            .entry((host.key(), host.name().into()))
            .or_insert_with(new)
            .clone()
    }
}

fn not_shared() -> Error {
    Error::Refused(
        "that link is not one of your shares, which `sectorfs share --list` shows".into(),
    )
}

/// Runs coding or hashing on a thread of its own.
async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Error> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::Io(error.to_string()))
}
