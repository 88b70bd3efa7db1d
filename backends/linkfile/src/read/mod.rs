//! Reading links. Every byte is proved against the link's root before it is returned.

mod cursor;
mod fetch;
mod linkfile;
mod pages;
mod stripe;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use sectorfs_cache::EncryptedCache;
use sectorfs_mdm::SectorRoot;
use sectorfs_renter::{Cache, Client};
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use self::cursor::{Budget, Cursor};
use self::fetch::{Fetcher, Health};
pub use self::linkfile::Linkfile;
pub(crate) use self::stripe::Stripes;
use crate::format::METADATA_SIZE;
use crate::{Error, Link, LinkKey, Listing};

/// How long a link that has been found is taken to be there still.
const OPEN_FOR: Duration = Duration::from_secs(60);
/// An open link counts as [`METADATA_SIZE`], so this is about a thousand of them.
const OPEN_LINKS: u64 = 1024 * METADATA_SIZE as u64;
const BLOCK_CACHE: u64 = 16 << 20;
const LISTING_CACHE: u64 = 128 << 20;
/// Bytes that all cursors together may hold ahead of their readers.
const READ_AHEAD: usize = 128 << 20;

type Hosts = Arc<dyn Fn() -> Vec<Client> + Send + Sync>;

/// What all links of a process share.
struct Common {
    health: Arc<Health>,
    disk_cache: Option<EncryptedCache>,
    blocks: Cache<Block, Bytes>,
    /// By link, and by where the folder ends.
    listings: Cache<(Link, u64), Arc<Listing>>,
    /// Held while a large listing is fetched.
    large_listing: tokio::sync::Mutex<()>,
    ahead: Arc<Semaphore>,
    /// Counts the times that a link was taken off the hosts.
    removals: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Block {
    /// Of the leading sector or an index sector, by offset.
    Roots(SectorRoot, u64),
    /// Of a folder as it is stored, by leading root and offset.
    Content(SectorRoot, u64),
}

/// Opens links on a changing set of hosts.
pub struct Links {
    hosts: Hosts,
    common: Arc<Common>,
    open: Cache<Link, (Arc<Linkfile>, Instant, u64)>,
}

impl Links {
    /// `hosts` is called whenever they are needed.
    pub fn new(hosts: impl Fn() -> Vec<Client> + Send + Sync + 'static) -> Self {
        Self::with_disk_cache(hosts, None)
    }

    /// Like [`Self::new`]. What is read from far hosts is kept in `disk_cache`, and reads from there while they are
    /// out of reach.
    pub fn with_disk_cache(
        hosts: impl Fn() -> Vec<Client> + Send + Sync + 'static,
        disk_cache: Option<EncryptedCache>,
    ) -> Self {
        let common = Common {
            disk_cache,
            health: Arc::default(),
            blocks: Cache::new(BLOCK_CACHE),
            listings: Cache::new(LISTING_CACHE),
            large_listing: Default::default(),
            ahead: Arc::new(Semaphore::new(READ_AHEAD)),
            removals: AtomicU64::new(0),
        };
        Self {
            hosts: Arc::new(hosts),
            common: Arc::new(common),
            open: Cache::new(OPEN_LINKS),
        }
    }

    /// One that asks `peers` too, and shares this one's memory.
    pub fn with_peers(&self, peers: Vec<Client>) -> Self {
        let own = self.hosts.clone();
        let hosts = move || {
            let mut hosts = own();
            for peer in &peers {
                if hosts.iter().all(|host| host.name() != peer.name()) {
                    hosts.push(peer.clone());
                }
            }
            hosts
        };
        Self {
            hosts: Arc::new(hosts),
            common: self.common.clone(),
            open: Cache::new(OPEN_LINKS),
        }
    }

    /// Fetches the metadata, and nothing else, in one round trip. An encrypted link needs its `key`.
    pub async fn open(&self, link: &Link, key: Option<&LinkKey>) -> Result<Arc<Linkfile>, Error> {
        let (unlocked, removals) = (
            link.unlock(key)?,
            self.common.removals.load(Ordering::Acquire),
        );
        let is_fresh =
            |(_, since, then): &(_, Instant, u64)| since.elapsed() < OPEN_FOR && *then == removals;
        if let Some((file, ..)) = self.open.get(link).filter(is_fresh) {
            return Ok(file);
        }
        let file =
            Arc::new(Linkfile::open(link, unlocked, self.fetcher(), self.common.clone()).await?);
        self.open.insert(
            link.clone(),
            (file.clone(), Instant::now(), removals),
            METADATA_SIZE as u64,
        );
        Ok(file)
    }

    pub(crate) fn fetcher(&self) -> Fetcher {
        Fetcher::new(self.hosts.clone(), self.common.health.clone())
    }

    pub(crate) fn reaches(&self, host: &Client) -> bool {
        (self.hosts)().iter().any(|known| known.key() == host.key())
    }

    /// Makes the next open of any link ask the hosts again.
    pub(crate) fn forget(&self) {
        self.common.removals.fetch_add(1, Ordering::Release);
    }
}
