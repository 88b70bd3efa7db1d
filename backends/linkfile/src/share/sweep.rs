//! Removing the sectors, clones and commitments that no share needs.

use std::collections::{HashMap, HashSet};
use std::sync::Weak;

use futures::future::join_all;
use sectorfs_mdm::{PublicKey, SectorRoot};
use sectorfs_renter::Client;

use super::{Shares, Shelf};
use crate::Error;

/// What a sweep did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Swept {
    /// Sectors that it removed, on all hosts together.
    pub sectors: u64,
    /// Why each host that could not be swept failed.
    pub failures: Vec<String>,
}

impl Shares {
    /// Frees whatever on `hosts` belongs to no share, finished or under way.
    pub async fn sweep(&self, hosts: &[Client]) -> Result<Swept, Error> {
        let _alone = self.changing.lock().await;
        self.sweep_locked(hosts).await
    }

    pub(super) async fn sweep_locked(&self, hosts: &[Client]) -> Result<Swept, Error> {
        let names: HashSet<String> = self.catalog.names(Shelf::Manifests).await?.into_iter().collect();
        let mut wanted: HashMap<PublicKey, HashSet<SectorRoot>> = HashMap::new();
        for name in &names {
            let unknown =
                |error| Error::Io(format!("no shared sector is freed while sia://{name} is shared: {error}"));
            for (host, roots) in
                self.manifest(name).await.map_err(unknown)?.iter().flat_map(|known| known.holdings())
            {
                wanted.entry(host).or_default().extend(roots);
            }
        }
        for clone in self.catalog.names(Shelf::Clones).await?.iter().filter(|clone| !names.contains(*clone)) {
            self.catalog.remove(Shelf::Clones, clone).await?;
        }
        self.sweep_seals(&names).await?;
        let sweep = |host| self.sweep_host(host, wanted.get(&Client::key(host)));
        let mut swept = Swept::default();
        for (host, outcome) in hosts.iter().zip(join_all(hosts.iter().map(sweep)).await) {
            match outcome {
                Ok(sectors) => swept.sectors += sectors,
                Err(error) => swept.failures.push(format!("host {}: {error}", host.name())),
            }
        }
        self.links.forget();
        Ok(swept)
    }

    pub(super) async fn sweep_host(
        &self,
        host: &Client,
        wanted: Option<&HashSet<SectorRoot>>,
    ) -> Result<u64, Error> {
        let (set, failed) = (self.set(host), |fault: sectorfs_mdm::Fault| Error::Unavailable(fault.detail));
        let mut dead = set.roots().await.map_err(failed)?;
        dead.retain(|root| wanted.is_none_or(|wanted| !wanted.contains(root)));
        if dead.is_empty() {
            return Ok(0);
        }
        // Otherwise these might be the shares of another machine that has taken the catalog over.
        self.catalog.confirm().await?;
        // A share pins a root before it adds it, and this is asked while nothing can be added.
        let is_pinned = |root: &SectorRoot| {
            self.pins.lock().iter().filter_map(Weak::upgrade).any(|pins| pins.lock().contains(root))
        };
        set.retain(|root| !dead.contains(root) || is_pinned(root)).await.map_err(failed)
    }
}
