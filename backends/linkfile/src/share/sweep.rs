//! Removing the sectors, clones and commitments that no share needs.
//!
//! A sector leaves a host only when all of this holds:
//!
//! 1. Every manifest can be read, and none puts the sector on that host.
//! 2. The catalog accounts for the host, so the sector is not another drive's.
//! 3. If it is a surplus copy of a piece of some share, that share's own hosts have proved all of it.
//! 4. The catalog has confirmed that it is the latest.
//! 5. No share that is being made has the sector.

use std::collections::{HashMap, HashSet};
use std::sync::Weak;

use futures::future::join_all;
use sectorfs_mdm::{Fault, PublicKey, SectorRoot};
use sectorfs_renter::Client;

use super::manifest::Manifest;
use super::{Shares, Shelf, lifeline};
use crate::Error;

type Roots = HashSet<SectorRoot>;

/// What a sweep did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Swept {
    /// Sectors that it removed, on all hosts together.
    pub sectors: u64,
    /// Why each host that could not be swept failed.
    pub failures: Vec<String>,
    /// A line for each host that keeps sectors which no share needs there, saying why they stay.
    pub left_alone: Vec<String>,
}

/// What a sweep would do.
#[derive(Default)]
struct Plan<'a> {
    /// The records of links that are no longer shared.
    records: Vec<(Shelf, String)>,
    /// The sectors to remove from each host.
    removals: Vec<(&'a Client, Roots)>,
    /// The hosts that could not be asked, and what is left alone.
    report: Swept,
}

fn unavailable(fault: Fault) -> Error {
    Error::Unavailable(fault.detail)
}

impl Shares {
    /// Frees whatever on `hosts` belongs to no share, finished or under way.
    pub async fn sweep(&self, hosts: &[Client]) -> Result<Swept, Error> {
        let _alone = self.changing.lock().await;
        self.sweep_locked(hosts).await
    }

    /// Whether [`Self::sweep`] would remove anything. It changes nothing.
    pub async fn needs_sweep(&self, hosts: &[Client]) -> Result<bool, Error> {
        let plan = self.plan_sweep(hosts).await?;
        Ok(!plan.records.is_empty() || !plan.removals.is_empty())
    }

    pub(super) async fn sweep_locked(&self, hosts: &[Client]) -> Result<Swept, Error> {
        let Plan {
            records,
            removals,
            report: mut swept,
        } = self.plan_sweep(hosts).await?;
        for (shelf, name) in &records {
            self.catalog.remove(*shelf, name).await?;
        }
        let outcomes = join_all(
            removals
                .iter()
                .map(|(host, roots)| self.remove_sectors(host, roots)),
        )
        .await;
        for ((host, _), outcome) in removals.iter().zip(outcomes) {
            match outcome {
                Ok(sectors) => swept.sectors += sectors,
                Err(error) => swept
                    .failures
                    .push(format!("host {}: {error}", host.name())),
            }
        }
        self.links.forget();
        Ok(swept)
    }

    /// Removes every shared sector from a host, once other hosts have proved the shares.
    pub(super) async fn empty_host(&self, host: &Client) -> Result<(), Error> {
        let roots = self.set(host).roots().await.map_err(unavailable)?;
        if !roots.is_empty() && self.catalog.accounts_for(host).await? {
            self.remove_sectors(host, &roots).await?;
        }
        Ok(())
    }

    async fn plan_sweep<'a>(&self, hosts: &'a [Client]) -> Result<Plan<'a>, Error> {
        let shared: HashSet<String> = self
            .catalog
            .names(Shelf::Manifests)
            .await?
            .into_iter()
            .collect();
        let mut wanted: HashMap<PublicKey, Roots> = HashMap::new();
        for name in &shared {
            for (host, roots) in self.readable_manifest(name).await?.holdings() {
                wanted.entry(host).or_default().extend(roots);
            }
        }

        let mut plan = Plan {
            records: self.unshared_records(&shared).await?,
            ..Plan::default()
        };
        let answers = join_all(
            hosts
                .iter()
                .map(|host| self.unwanted_on(host, wanted.get(&host.key()))),
        )
        .await;
        for (host, answer) in hosts.iter().zip(answers) {
            let name = host.name();
            match answer {
                Ok(Unwanted::Ours(roots)) => plan.removals.push((host, roots)),
                Ok(Unwanted::Unaccounted) => plan.report.left_alone.push(format!(
                    "host {name}: it does not hold this drive, so the shares there may be another drive's"
                )),
                Err(error) => plan.report.failures.push(format!("host {name}: {error}")),
            }
        }
        if self.catalog.has_other_writers() {
            let ending = self.ending.lock();
            for (_, roots) in &mut plan.removals {
                roots.retain(|root| ending.contains(root));
            }
        }
        plan.removals.retain(|(_, roots)| !roots.is_empty());
        for name in &shared {
            if !plan.removals.is_empty() {
                self.keep_surplus_unless_proved(
                    self.readable_manifest(name).await?,
                    hosts,
                    &mut plan,
                )
                .await?;
            }
        }
        Ok(plan)
    }

    /// There is no telling which sectors a share needs if its manifest cannot be read.
    pub(super) async fn readable_manifest(&self, name: &str) -> Result<Manifest, Error> {
        let manifest = self
            .manifest(name)
            .await
            .and_then(|found| found.ok_or_else(super::not_shared));
        manifest.map_err(|error| {
            Error::Io(format!(
                "no shared sector is freed while sia://{name} is shared: {error}"
            ))
        })
    }

    /// The clones and commitments of the links that are not in `shared`.
    async fn unshared_records(
        &self,
        shared: &HashSet<String>,
    ) -> Result<Vec<(Shelf, String)>, Error> {
        let mut records = Vec::new();
        for name in self.catalog.names(Shelf::Clones).await? {
            if !shared.contains(lifeline::link_of(&name).unwrap_or(&name)) {
                records.push((Shelf::Clones, name));
            }
        }
        for name in self.catalog.names(Shelf::Seals).await? {
            if name
                .split_once('.')
                .is_some_and(|(_host, link)| !shared.contains(link))
            {
                records.push((Shelf::Seals, name));
            }
        }
        Ok(records)
    }

    async fn unwanted_on(&self, host: &Client, wanted: Option<&Roots>) -> Result<Unwanted, Error> {
        let mut roots = self.set(host).roots().await.map_err(unavailable)?;
        roots.retain(|root| wanted.is_none_or(|wanted| !wanted.contains(root)));
        if roots.is_empty() || self.catalog.accounts_for(host).await? {
            Ok(Unwanted::Ours(roots))
        } else {
            Ok(Unwanted::Unaccounted)
        }
    }

    /// A host that a share has moved away from may have the last intact copy of one of its pieces.
    async fn keep_surplus_unless_proved(
        &self,
        manifest: Manifest,
        hosts: &[Client],
        plan: &mut Plan<'_>,
    ) -> Result<(), Error> {
        let of_share: Roots = manifest
            .common
            .iter()
            .chain(&manifest.pieces)
            .copied()
            .collect();
        let share_name = manifest.share.name.clone();
        let has_surplus = plan
            .removals
            .iter()
            .any(|(_, roots)| !roots.is_disjoint(&of_share));
        if !has_surplus || self.is_proved_in_place(manifest, hosts).await? {
            return Ok(());
        }
        for (host, roots) in plan
            .removals
            .iter_mut()
            .filter(|(_, roots)| !roots.is_disjoint(&of_share))
        {
            roots.retain(|root| !of_share.contains(root));
            plan.report.left_alone.push(format!(
                "host {}: it has copies of the share {share_name:?}, which `sectorfs repair` may need",
                host.name()
            ));
        }
        plan.removals.retain(|(_, roots)| !roots.is_empty());
        Ok(())
    }

    async fn remove_sectors(&self, host: &Client, dead: &Roots) -> Result<u64, Error> {
        // Otherwise these might be the shares of another machine that has taken the catalog over.
        self.catalog.confirm().await?;
        // A share pins a root before it adds it, and this is asked while nothing can be added.
        let is_pinned = |root: &SectorRoot| {
            self.pins
                .lock()
                .iter()
                .filter_map(Weak::upgrade)
                .any(|pins| pins.lock().contains(root))
        };
        self.set(host)
            .retain(|root| !dead.contains(root) || is_pinned(root))
            .await
            .map_err(unavailable)
    }
}

/// The sectors on a host that no manifest puts there.
enum Unwanted {
    Ours(Roots),
    /// There are some, but the catalog does not account for the host.
    Unaccounted,
}
