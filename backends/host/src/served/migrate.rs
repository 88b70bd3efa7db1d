//! Moving a host from its folder into its store. A kill at any step loses nothing, and the next start goes on.
//!
//! 1. The host is opened on its disk, and uploads all its sectors. Up to here the folder is the host.
//! 2. A [`Moved`] record with the contracts replaces the index. From here on only the store can be served.
//! 3. The store is given the marker, the contracts, the MutableData and the pointer. Each can be given again.
//! 4. The files that the store has too are removed, and the record is written again without the contracts.

use std::time::Duration;

use sectorfs_mdm::{Cause, Fault};
use sectorfs_store::Kind;
use tokio::time::timeout;

use super::pointers;
use super::site::{Site, Start, cannot_use, key_of};
use crate::in_store::SlotLengths;
use crate::store::{Contracts, MARK, Moved};
use crate::{Bucket, LocalHost, OpenError, StoreHost, blocking};

/// How long renters are kept waiting for uploads. A host with more to upload is served from its folder meanwhile.
const UPLOAD_TIME: Duration = Duration::from_secs(5 * 60);

/// How far the first two steps got.
pub(super) enum Departure {
    Made(Moved),
    /// The folder is still the host.
    PutOff(Box<LocalHost>),
}

impl Start<'_> {
    /// For a folder that holds a host of its own.
    pub(super) async fn leave_folder(&self, site: &Site) -> Result<Departure, OpenError> {
        let bucket = Bucket::in_store(&site.address, site.store.clone());
        let (disk, options) = (self.disk.clone(), self.options.clone());
        let host =
            LocalHost::open_with_bucket(disk, self.entropy_for("folder"), options, bucket).await?;
        if host.store().has_sealed_files()? {
            tracing::info!(
                "the host has sealed sectors, so it needs its folder as well as {}",
                site.address
            );
            return Ok(Departure::PutOff(Box::new(host)));
        }
        tracing::info!("moving the host into {}", site.address);
        let contracts = match upload_everything(&host).await {
            Ok(contracts) => contracts,
            Err(fault) => {
                tracing::warn!(
                    "the host cannot move into its store now: {}. It is served from its folder as before, and the \
                     store alone cannot bring it back. The next start tries again",
                    fault.detail
                );
                return Ok(Departure::PutOff(Box::new(host)));
            }
        };
        let moved = Moved {
            address: site.address.without_settings(),
            key_seed: *host.store().key_seed(),
            to_import: Some(contracts),
        };
        let set_aside = host.set_aside();
        host.close().await;
        blocking(|| moved.write(&*self.disk))?;
        if set_aside.count > 0 {
            tracing::warn!(
                "what the host had set aside stays where it is, in the folder and in the store (files: {}, bytes: {})",
                set_aside.count,
                set_aside.bytes
            );
        }
        Ok(Departure::Made(moved))
    }

    /// The last two steps. A new host takes them too, with nothing to import.
    pub(super) async fn finish_move(
        &self,
        site: &Site,
        moved: &mut Moved,
    ) -> Result<(), OpenError> {
        let Some(contracts) = &moved.to_import else {
            return Ok(());
        };
        // The record must be durable before the store takes a commit.
        blocking(|| moved.write(&*self.disk))?;
        let lengths = self.import(site, moved.key_seed, contracts).await;
        let lengths = lengths.map_err(|error| {
            OpenError::Store(format!(
                "{error}. The host's move into that store is not finished, and nothing is lost; start it again \
                 once the store works"
            ))
        })?;
        let had_contracts = !contracts.is_empty();
        moved.to_import = None;
        blocking(|| {
            for (slot, len) in lengths {
                Moved::remove_cached(&*self.disk, slot, len);
            }
            moved.write(&*self.disk)
        })?;
        if had_contracts {
            let address = site.address_of(key_of(&moved.key_seed));
            tracing::info!(
                "the host now lies wholly in {address}. Whoever can read that has its key"
            );
        }
        Ok(())
    }

    async fn import(
        &self,
        site: &Site,
        seed: [u8; 32],
        contracts: &Contracts,
    ) -> Result<SlotLengths, OpenError> {
        let (host, key) = (self.host(site, seed, "import"), key_of(&seed));
        let mut lengths = SlotLengths::new();
        if !contracts.is_empty() {
            lengths = measure_slots(site, &host, seed, contracts).await?;
        }
        let commit = async {
            host.write_marker(seed).await?;
            host.import_contracts(contracts, &lengths).await?;
            host.import_vault(&*self.disk).await?;
            // This commit also gives the imported index its second copy.
            host.leave().await
        };
        commit.await.map_err(|fault| site.failed(fault))?;
        pointers::add(&site.store, key)
            .await
            .map_err(|error| site.refused(error))?;
        Ok(lengths)
    }
}

async fn upload_everything(host: &LocalHost) -> Result<Contracts, Fault> {
    let unfinished = || Fault::new(Cause::Busy, "its sectors are still being uploaded");
    host.flush()?;
    timeout(UPLOAD_TIME, host.offload())
        .await
        .map_err(|_| unfinished())??;
    host.store().offloaded_contracts().ok_or_else(unfinished)
}

/// The mark shows that this is the bucket that was uploaded to, and so that an absent object is really lost.
async fn measure_slots(
    site: &Site,
    host: &StoreHost,
    seed: [u8; 32],
    contracts: &Contracts,
) -> Result<SlotLengths, OpenError> {
    let key = key_of(&seed);
    let listed = site.store.list(&key.to_string()).await;
    let listed = listed.map_err(|error| site.refused(error))?;
    let folder = site.folder_of(key);
    let require_mark = || async {
        match folder.get(MARK, 0..1).await {
            Err(error) if error.kind() == Kind::NotFound => Err(cannot_use(
                &site.address,
                "it does not have this host's mark, so it looks like another one of the same name",
            )),
            found => found.map(drop).map_err(|error| site.refused(error)),
        }
    };
    require_mark().await?;
    let lengths = host.measure_slots(contracts, listed).await;
    require_mark().await?;
    lengths.map_err(|fault| site.failed(fault))
}
