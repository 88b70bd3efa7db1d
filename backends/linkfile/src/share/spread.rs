//! Placing shares anew when the drive's K-of-N changes.
//!
//! A link fixes how its share is cut into columns, but not where they lie. So a column may be copied to several
//! hosts, and a host may be given several columns, until any K of the drive's N hosts can give the share back.

use std::collections::{BTreeMap, HashSet};
use std::sync::Weak;
use std::time::Duration;

use sectorfs_mdm::{PublicKey, SECTOR};
use sectorfs_renter::{Client, Progress, Redundancy};

use super::manifest::Manifest;
use super::{Finding, Shares, Shelf};
use crate::Error;
use crate::format::Coding;

/// How often a wait for the shares that are being made looks at them.
const POLL: Duration = Duration::from_millis(100);

impl Shares {
    /// The bytes that [`Self::spread`] would add on each host. It is empty if no share has to be placed anew.
    pub async fn room_to_spread(
        &self,
        hosts: &[Client],
        redundancy: Redundancy,
    ) -> Result<BTreeMap<PublicKey, u64>, Error> {
        let mut room = BTreeMap::new();
        for name in self.catalog.names(Shelf::Manifests).await? {
            let Some(old) = self.manifest(&name).await? else {
                continue;
            };
            let held: BTreeMap<_, _> = old.holdings().into_iter().collect();
            let new = placed_anew(old, hosts, redundancy);
            for (host, roots) in new.iter().flat_map(Manifest::holdings) {
                let held: HashSet<_> = held.get(&host).into_iter().flatten().collect();
                let added = roots.iter().filter(|root| !held.contains(root)).count();
                *room.entry(host).or_default() += added as u64 * SECTOR;
            }
        }
        Ok(room)
    }

    /// Places each share so that any K of `hosts`, which are the N of `redundancy`, can give it back. A share that
    /// cannot be placed whole stays as it was, and the findings say why. This removes nothing: a sweep does.
    pub async fn spread(
        &self,
        hosts: &[Client],
        redundancy: Redundancy,
        progress: &Progress,
    ) -> Result<Vec<Finding>, Error> {
        self.await_unfinished_shares(progress).await;
        let _alone = self.changing.lock().await;
        let shares = self.list().await?;
        let total = shares.iter().map(|share| share.size).sum();
        progress.start("placing shares", total);
        let mut findings = Vec::new();
        for share in shares {
            let old = self.manifest(&share.link.file_name()).await?;
            match old.and_then(|old| placed_anew(old, hosts, redundancy)) {
                Some(new) => findings.extend(self.place(new, hosts, progress).await?),
                None => progress.advance(share.size),
            }
        }
        Ok(findings)
    }

    /// A share that is being made has chosen its hosts already, so it may have to be placed anew too.
    async fn await_unfinished_shares(&self, progress: &Progress) {
        let unfinished = self.pins.lock().clone();
        while unfinished.iter().any(|pins| Weak::strong_count(pins) > 0) {
            progress.start("waiting for a share that is being made", 0);
            tokio::time::sleep(POLL).await;
        }
    }
}

/// The manifest with its places on `hosts`. `None` if it has those already.
fn placed_anew(old: Manifest, hosts: &[Client], redundancy: Redundancy) -> Option<Manifest> {
    let mut keys: Vec<PublicKey> = hosts.iter().map(Client::key).collect();
    // Hosts stay in the order that they have, so that most keep their columns.
    keys.sort_by_key(|key| {
        let place = old.hosts.iter().position(|host| *host == Some(*key));
        place.unwrap_or(usize::MAX)
    });
    let each = columns_each(old.layout.fanout, redundancy);
    let places: Vec<_> = keys
        .into_iter()
        .flat_map(|key| std::iter::repeat_n(Some(key), each))
        .collect();
    (places != old.hosts).then_some(Manifest {
        hosts: places,
        ..old
    })
}

/// How many columns each host needs, if they are dealt out in turn, for any K hosts to have enough different ones.
fn columns_each(share: Coding, drive: Redundancy) -> usize {
    let is_enough = |each: &usize| {
        let most_copies = (drive.total() * each).div_ceil(share.total());
        (drive.needed() * each).div_ceil(most_copies) >= share.needed()
    };
    // With this many, each host can give the share back by itself.
    let most = share.needed();
    (1..most).find(is_enough).unwrap_or(most)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn codings() -> impl Iterator<Item = (usize, usize)> {
        (1..=8).flat_map(|total| (1..=total).map(move |needed| (needed, total)))
    }

    #[test]
    fn any_k_hosts_have_enough_different_columns() {
        for (data, columns) in codings() {
            let share = Coding {
                data: data as u8,
                parity: (columns - data) as u8,
            };
            for (needed, total) in codings() {
                let each = columns_each(share, Redundancy::new(needed, total).unwrap());
                assert!(each == 1 || (needed, total) != (data, columns));
                for hosts in (0..1u32 << total).filter(|set| set.count_ones() as usize == needed) {
                    let places = (0..total * each).filter(|place| hosts >> (place / each) & 1 == 1);
                    let held: HashSet<usize> = places.map(|place| place % columns).collect();
                    assert!(held.len() >= data, "{share:?} on {needed}-of-{total}");
                }
            }
        }
    }
}
