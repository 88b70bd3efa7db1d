//! Opening the host of `host serve --store`. It lies in the store, in a folder named by its key. Its own folder
//! keeps only that key and the store's address, and can be lost.

mod migrate;
mod pointers;
mod site;

use std::sync::Arc;
use std::time::Duration;

use sectorfs_mdm::{Host, PublicKey};
use sectorfs_store::{Address, Error, Store};
use tokio::time::timeout;

use self::migrate::Departure;
pub use self::pointers::served_hosts;
use self::site::{Site, Start, cannot_use, key_of};
use crate::disk::Disk;
use crate::store::Moved;
use crate::{LocalHost, OpenError, Options, StoreHost, blocking, holds_host};

/// How long a start waits for each answer of a store that it has used before.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

/// A host that is ready for a [`crate::net::Server`].
pub enum Served {
    /// All of it lies in a store.
    InStore(Arc<StoreHost>),
    /// Its index lies on its disk.
    OnDisk(Arc<LocalHost>),
}

impl Served {
    /// Opens the host that `disk` belongs to, in the store at `address`. `connect` opens a store, as
    /// [`Store::open`] does. `entropy` must be secret and new each time.
    ///
    /// If the disk holds a host of its own, that moves into the store. It stays on the disk if it has sealed
    /// sectors, or if it cannot upload now. An empty disk is given a new host, unless `address` is a host's folder.
    pub async fn open(
        disk: Arc<dyn Disk>,
        entropy: [u8; 32],
        options: Options,
        address: &Address,
        connect: impl Fn(&Address) -> Result<Store, Error> + Sync,
    ) -> Result<Self, OpenError> {
        let start = Start {
            disk,
            entropy,
            options,
            connect: &connect,
        };
        let (site, mut moved) = match blocking(|| Moved::read(&*start.disk))? {
            Some(moved) => (start.known_site(address, &moved)?, moved),
            None if holds_host(&*start.disk)? => {
                let site = start.site(address)?;
                match start.leave_folder(&site).await? {
                    Departure::Made(moved) => (site, moved),
                    Departure::PutOff(host) => return Ok(Self::OnDisk(host.into())),
                }
            }
            None => match split_key(address) {
                Some((above, key)) => start.find_host(&above, key).await?,
                None => start.plan_new_host(address).await?,
            },
        };
        start.finish_move(&site, &mut moved).await?;
        let host = start.host(&site, moved.key_seed, "serving");
        check_store(&site, &host).await?;
        // This mends a damaged copy. A disk that takes no writes is no reason not to serve.
        if let Err(error) = blocking(|| moved.write(&*start.disk)) {
            tracing::warn!("cannot write to the host's folder: {error}");
        }
        Ok(Self::InStore(Arc::new(host)))
    }
}

/// The store above `address` and the key, if `address` is named like a host's folder.
fn split_key(address: &Address) -> Option<(Address, PublicKey)> {
    let (above, name) = address.split_last()?;
    Some((above, name.parse().ok()?))
}

impl Start<'_> {
    /// `given` may be the address that the folder knows, or the host's own folder in that.
    fn known_site(&self, given: &Address, moved: &Moved) -> Result<Site, OpenError> {
        let above = split_key(given).filter(|(_, key)| *key == key_of(&moved.key_seed));
        for address in [given]
            .into_iter()
            .chain(above.iter().map(|(above, _)| above))
        {
            if moved.accepts(&*self.disk, &address.without_settings())? {
                return self.site(address);
            }
        }
        Err(OpenError::Elsewhere(moved.address.clone()))
    }

    /// For an empty folder that is to serve a host again.
    async fn find_host(&self, above: &Address, key: PublicKey) -> Result<(Site, Moved), OpenError> {
        let site = self.site(above)?;
        let seed = StoreHost::served_seed(&site.folder_of(key)).await;
        let seed = seed.map_err(|fault| site.failed(fault))?;
        let Some(key_seed) = seed.filter(|seed| key_of(seed) == key) else {
            let why = "it holds no host that could be served; check the key at its end, and the endpoint. A host \
                       that has not moved into its store still needs its own folder";
            return Err(cannot_use(&site.address_of(key), why));
        };
        let moved = Moved {
            address: above.without_settings(),
            key_seed,
            to_import: None,
        };
        Ok((site, moved))
    }

    /// Tries the store, and tells of the hosts that it has already.
    async fn plan_new_host(&self, address: &Address) -> Result<(Site, Moved), OpenError> {
        let site = self.site(address)?;
        site.store
            .try_out()
            .await
            .map_err(|error| site.refused(error))?;
        let others = served_hosts(&site.store).await;
        for other in others.map_err(|error| site.refused(error))? {
            tracing::warn!(
                "a new host is made, though the store has the host {other} already. To serve that one, start with an \
                 empty --dir and --store '{}'",
                site.address_of(other)
            );
        }
        let moved = Moved {
            address: address.without_settings(),
            key_seed: self.entropy_for("key"),
            to_import: Some(Vec::new()),
        };
        Ok((site, moved))
    }
}

/// Fails only if the store answers and lacks the host. One that is down may come back.
async fn check_store(site: &Site, host: &StoreHost) -> Result<(), OpenError> {
    let why = match timeout(FIRST_ANSWER, host.is_in_its_store()).await {
        Ok(Ok(true)) => {
            // This reads the index, so that the metrics are right before a renter has asked anything.
            let _ = timeout(FIRST_ANSWER, host.info()).await;
            return Ok(());
        }
        Ok(Ok(false)) => {
            let why = "it does not hold this host, so it looks like another store of the same name; check the \
                       endpoint, or that its disk is mounted";
            return Err(cannot_use(&site.address, why));
        }
        Ok(Err(fault)) => fault.detail,
        Err(_) => "it is slow to answer".into(),
    };
    tracing::warn!(
        "{}. Renters are served once it works",
        cannot_use(&site.address, &why)
    );
    Ok(())
}
