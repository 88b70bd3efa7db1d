//! The owner's upkeep: a copy of each object on each of its hosts, and the ordering role on one that answers.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use sectorfs_mdata::protocol::{Answer, Request, Sponsor};
use sectorfs_mdata::{Change, Error as Refusal, MutableData, ObjectId};
use sectorfs_mdm::{Hash, PublicKey};
use tokio::time::{Instant, sleep, timeout};

use super::{ObjectError, Objects, Result, ask, unexpected};
use crate::Client;

/// How often the copies are compared, and how often a key that owns nothing looks whether it still does not.
const COMPARE_EVERY: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_secs(60);

/// What [`Objects::repair`] could not do.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Unrepaired {
    /// Objects that none of the key's hosts orders.
    pub stranded: Vec<(ObjectId, ObjectError)>,
    /// Copies that are not up to date.
    pub stale: Vec<(ObjectId, ObjectError)>,
}

/// A host's key, the host, and its state of an object.
type Held<'a> = (PublicKey, &'a Client, Arc<MutableData>);

impl Objects {
    /// Brings one host's copy up to `object`: the shell first, then the entries that it asks for by hash.
    pub(super) async fn refresh(&self, host: &Client, object: &MutableData) -> Result<()> {
        let manifest = object.manifest();
        let is_ours = object.shell().owner() == self.key() && self.is_own(host.key());
        let sponsor = is_ours.then(|| Sponsor::new(&self.shared.renter.key, host.key(), manifest));
        let mut wanted = HashSet::new();
        // The copy may move on between two requests, and then lack others.
        for _ in 0..4 {
            let entries = object.signed_entries().values();
            let entries =
                entries.filter(|entry| !wanted.is_empty() && wanted.contains(&entry.hash()));
            let request = Request::Refresh {
                manifest: manifest.clone(),
                entries: entries.cloned().collect(),
                sponsor,
            };
            match ask(host, &request).await? {
                Answer::Current => return Ok(()),
                Answer::Missing { hashes } => wanted.extend(hashes),
                _ => break,
            }
        }
        Err(unexpected(host))
    }

    fn is_own(&self, host: PublicKey) -> bool {
        (self.shared.hosts)().iter().any(|own| own.key() == host)
    }

    /// Puts every object that the key owns on all its hosts, and has one of those that answer order it.
    pub async fn repair(&self) -> Unrepaired {
        let (hosts, digests) = self.compare().await;
        let mut left = Unrepaired::default();
        for &id in digests.keys() {
            match self.reorder(id, &hosts).await {
                Ok(Some(object)) => left.stale.extend(
                    self.spread(&object, &hosts)
                        .await
                        .into_iter()
                        .map(|error| (id, error)),
                ),
                Ok(None) => {}
                Err(error) => left.stranded.push((id, error)),
            }
        }
        left
    }

    /// Brings the copies up to date, and leaves the ordering role where it is. Returns how many objects there are.
    pub async fn level(&self) -> usize {
        let (hosts, digests) = self.compare().await;
        let own = hosts.iter().filter(|host| self.is_own(host.key())).count();
        for (&id, (distinct, copies)) in &digests {
            if distinct.len() == 1 && *copies == own {
                continue;
            }
            let held = self.gather(id, &hosts).await;
            // Entries that a restored host has lost are left on the copies, for `repair` to merge.
            let is_whole = |latest: &Arc<MutableData>| {
                held.iter()
                    .all(|(.., copy)| latest.lacks(copy).next().is_none())
            };
            if let Some(latest) = self.newest(&held).filter(is_whole) {
                self.spread(&latest, &hosts)
                    .await
                    .iter()
                    .for_each(|error| tracing::debug!("{id}: {error}"));
            }
        }
        digests.len()
    }

    /// Levels for ever, since a guest brings up to date only the hosts that it knows.
    pub async fn keep_copies(self) {
        loop {
            let owns = self.shared.owns.notified();
            if self.everyone().len() < 2 || self.level().await == 0 {
                let _ = timeout(LOOK_EVERY, owns).await;
            }
            sleep(COMPARE_EVERY).await;
        }
    }

    /// The hosts that answer; and for each object its digests there, and how many own hosts have it.
    async fn compare(&self) -> (Vec<Client>, BTreeMap<ObjectId, (BTreeSet<Hash>, usize)>) {
        let all = self.everyone();
        let mut hosts = Vec::new();
        let mut objects = BTreeMap::<ObjectId, (BTreeSet<Hash>, usize)>::new();
        for (host, listed) in all
            .iter()
            .zip(join_all(all.iter().map(|host| self.list_on(host))).await)
        {
            let Ok(listed) = listed else { continue };
            let is_own = self.is_own(host.key());
            for (id, digest) in listed {
                let (digests, copies) = objects.entry(id).or_default();
                digests.insert(digest);
                *copies += usize::from(is_own);
            }
            hosts.push(host.clone());
        }
        (hosts, objects)
    }

    async fn gather<'a>(&self, id: ObjectId, hosts: &'a [Client]) -> Vec<Held<'a>> {
        let answers = join_all(hosts.iter().map(|host| self.read_on(host, id))).await;
        let held =
            |(host, answer): (_, Result<_>)| answer.ok().map(|(key, object)| (key, host, object));
        hosts.iter().zip(answers).filter_map(held).collect()
    }

    fn newest(&self, held: &[Held<'_>]) -> Option<Arc<MutableData>> {
        held.iter().fold(None, |_, (.., object)| {
            Some(self.note(object.clone(), Instant::now()))
        })
    }

    /// Offers `object` to `hosts`, and returns the failures of the key's own.
    async fn spread(&self, object: &MutableData, hosts: &[Client]) -> Vec<ObjectError> {
        let results = join_all(hosts.iter().map(|host| self.refresh(host, object))).await;
        let own = hosts
            .iter()
            .zip(results)
            .filter(|(host, _)| self.is_own(host.key()));
        own.filter_map(|(_, result)| result.err())
            .filter(|error| *error != Refusal::Outdated.into())
            .collect()
    }

    /// Returns a state that one of the key's own hosts holds and orders, unless the object has another owner now.
    async fn reorder(&self, id: ObjectId, hosts: &[Client]) -> Result<Option<Arc<MutableData>>> {
        let held = self.gather(id, hosts).await;
        let latest = self.newest(&held).ok_or(Refusal::NoSuchData)?;
        let named = latest.shell().orderer();
        let owner = &self.shared.renter.key;
        if latest.shell().owner() != self.key() {
            // A copy that missed the transfer stops listing it.
            self.spread(&latest, hosts).await;
            return Ok(None);
        }
        // Asked after the copies, so that it is behind them only if it has lost something.
        let mut orderer = None;
        if let Some((_, host, _)) = held.iter().find(|(key, ..)| *key == named) {
            let _ = self.refresh(host, &latest).await;
            orderer = self
                .read_on(host, id)
                .await
                .ok()
                .map(|(_, object)| (*host, self.note(object, Instant::now())));
        }
        let latest = orderer
            .as_ref()
            .map_or(latest, |(_, object)| object.clone());
        let orderer = orderer.filter(|_| {
            held.iter()
                .all(|(.., copy)| latest.lacks(copy).next().is_none())
        });
        if orderer.is_some() && self.is_own(named) {
            return Ok(Some(latest));
        }
        let own = || hosts.iter().filter(|host| self.is_own(host.key()));
        let heir = own()
            .find(|host| host.key() == named)
            .or(own().next())
            .ok_or_else(|| ObjectError::OrdererAway(format!("its key is {named}")))?;
        let moved = match orderer {
            // It gives the role up in its own order of mutations, so none is lost.
            Some((host, _)) => {
                self.refresh(heir, &latest).await?;
                self.send_change(
                    id,
                    host,
                    Change::Order { host: heir.key() },
                    latest.shell().version() + 1,
                )
                .await?
            }
            None => Arc::new(latest.hand_over(
                owner,
                heir.key(),
                held.iter().map(|(.., copy)| &**copy),
            )?),
        };
        match self.refresh(heir, &moved).await {
            Ok(()) | Err(ObjectError::Refused(Refusal::Outdated)) => {
                Ok(Some(self.note(moved, Instant::now())))
            }
            Err(error) => Err(error),
        }
    }
}
