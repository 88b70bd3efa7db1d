//! Asking the hosts about slabs that are not known here. A volume that is loaded whole never has to.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use sectorfs_mdm::{Cause, Fault};
use tokio::time::{Instant, sleep, timeout};

use super::base::common_slabs;
use super::failures::is_unproved;
use super::known::{Known, Totals};
use super::layout::Placed;
use super::replica::Replica;
use super::state::State;
use super::superblock::{Slab, SlabId};
use super::{Access, FREES_PER_COMMIT, Shared, Volume};
use crate::Error;

/// How often the hosts' lists are held against the volume's totals, and with what pause. A program that has just
/// committed may not have been noted yet.
const LISTING_ATTEMPTS: usize = 5;
const LISTING_PAUSE: Duration = Duration::from_millis(200);

/// Whom a reader waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asking {
    /// As many hosts as a read takes, of those that seem to be up.
    Enough,
    All,
}

/// The state forgets no slab while this lasts.
pub(super) struct Keeper<'a> {
    shared: &'a Shared,
    wants_all: bool,
}

impl Drop for Keeper<'_> {
    fn drop(&mut self) {
        let recall = &mut self.shared.state.lock().recall;
        recall.keepers -= 1;
        recall.wanting_all -= usize::from(self.wants_all);
    }
}

impl State {
    /// The hosts that have not said whether they have this slab.
    pub(super) fn unsure_of(&self, id: SlabId) -> Vec<Arc<Replica>> {
        let replicas = self.replicas();
        let unsure = replicas.filter(|replica| !replica.facts().slabs.knows(id));
        unsure.cloned().collect()
    }

    /// Whether a read of this slab can start, or has no need to.
    fn has_located(&self, id: SlabId) -> bool {
        let Some(Some(slab)) = self.slab(id) else {
            return self.is_freed(id);
        };
        let can_send = |replica: &&Arc<Replica>| {
            let facts = replica.facts();
            facts.has(&slab) && !facts.is_down() && !facts.is_slow()
        };
        self.replicas().filter(can_send).count() >= self.needed_for(id)
    }

    /// The hosts that agree, those that seem to be up first. Of those, one that has this writer's fence comes
    /// first, since no other writer can have changed it.
    fn agreeing(&self) -> Vec<Arc<Replica>> {
        let agreeing = self.replicas().filter(|replica| replica.facts().agrees);
        let mut agreeing: Vec<_> = agreeing.cloned().collect();
        agreeing.sort_by_cached_key(|replica| {
            let facts = replica.facts();
            (facts.is_down(), !facts.is_heard)
        });
        agreeing
    }
}

impl Shared {
    pub(super) fn keep_known(&self, wants_all: bool) -> Keeper<'_> {
        let recall = &mut self.state.lock().recall;
        recall.keepers += 1;
        recall.wanting_all += usize::from(wants_all);
        Keeper {
            shared: self,
            wants_all,
        }
    }

    /// Asks one host about those of these slabs that its facts do not know.
    pub(super) async fn look_up_on(&self, replica: &Replica, ids: &[SlabId]) -> Result<(), Error> {
        let Some(paging) = self.options.paging else {
            return Ok(());
        };
        let may_forget = {
            let state = self.state.lock();
            state.paging().is_some() && state.recall.keepers == 0
        };
        let looked = replica.look_up(ids, paging, may_forget).await;
        if let Err(error @ Error::Host(fault)) = &looked
            && fault.cause == Cause::Unreachable
        {
            replica.failed(error.clone());
            replica.poke.notify_one();
        }
        looked
    }

    /// Finds out where hosts have a slab. Returns the faults of those that did not say.
    pub(super) async fn locate(&self, id: SlabId, asking: Asking) -> Vec<(Arc<Replica>, Fault)> {
        let is_done = || asking == Asking::Enough && self.state.lock().has_located(id);
        let mut unsure = self.state.lock().unsure_of(id);
        unsure.retain(|replica| asking == Asking::All || !replica.facts().is_down());
        if unsure.is_empty() || is_done() {
            return Vec::new();
        }
        let start = Instant::now();
        let ask = async |replica: Arc<Replica>| {
            let error = self.look_up_on(&replica, &[id]).await.err()?;
            Some((replica, as_fault(error)))
        };
        let mut answers: FuturesUnordered<_> = unsure.into_iter().map(ask).collect();
        let mut faults = Vec::new();
        while !is_done()
            && let Some(answer) = answers.next().await
        {
            faults.extend(answer);
        }
        // A read that is late can turn only to hosts that have answered here. So the others get as long again.
        let _ = timeout(start.elapsed(), answers.count()).await;
        faults
    }

    /// Makes the state know these slabs. It takes a [`Keeper`] for that to last.
    pub(super) async fn pin(&self, ids: &[SlabId]) -> Result<(), Error> {
        let unknown = || {
            let mut state = self.state.lock();
            let mut unknown = Vec::new();
            for &id in ids {
                match state.slab(id) {
                    Some(slab) => state.slabs.learn(id, slab),
                    None => unknown.push(id),
                }
            }
            unknown
        };
        let mut failure = None;
        let agreeing = self.state.lock().agreeing();
        for replica in agreeing {
            let ids = unknown();
            if ids.is_empty() {
                break;
            }
            if let Err(error) = self.look_up_on(&replica, &ids).await {
                failure = Some(unlisted(&replica, &error));
            }
        }
        if unknown().is_empty() {
            Ok(())
        } else {
            Err(failure.unwrap_or_else(|| self.none_agrees()))
        }
    }

    /// Makes the state know all of the volume's slabs, for as long as the keeper lasts.
    pub(super) async fn know_all(&self) -> Result<Keeper<'_>, Error> {
        let keeper = self.keep_known(true);
        let mut failure = None;
        for _ in 0..LISTING_ATTEMPTS {
            let (is_complete, agreeing) = {
                let state = self.state.lock();
                (state.slabs.is_complete(), state.agreeing())
            };
            let Some(paging) = self.options.paging.filter(|_| !is_complete) else {
                return Ok(keeper);
            };
            let mut listed = Vec::new();
            for replica in agreeing {
                let is_needless = !listed.is_empty() && replica.facts().is_down();
                if is_needless {
                    continue;
                }
                match replica.look_up_all(paging).await {
                    Ok(()) => listed.push(replica),
                    Err(error) => failure = Some(unlisted(&replica, &error)),
                }
                if self.take_listing(&listed, Access::Write) {
                    return Ok(keeper);
                }
            }
            if listed.is_empty() {
                break;
            }
            if self.take_listing(&listed, Access::Read) {
                return Ok(keeper);
            }
            sleep(LISTING_PAUSE).await;
        }
        Err(failure.unwrap_or_else(|| self.none_agrees()))
    }

    /// Completes the state from hosts whose facts are complete, if it was opened for `access`. A writer takes the last
    /// one's list, provided that it gives the right totals. A reader takes what they all have.
    fn take_listing(&self, listed: &[Arc<Replica>], access: Access) -> bool {
        let mut state = self.state.lock();
        let list_of = |replica: &Arc<Replica>| {
            let slabs = &replica.facts().slabs;
            let list = slabs.iter().map(|(id, placed)| (*id, placed.slab));
            slabs.is_complete().then(|| list.collect())
        };
        let lists: Vec<BTreeMap<SlabId, Slab>> = match self.access {
            own if own != access => return false,
            Access::Write => listed.last().and_then(list_of).into_iter().collect(),
            Access::Read => listed.iter().filter_map(list_of).collect(),
        };
        if lists.is_empty() {
            return false;
        }
        let all = state.with_known(common_slabs(lists));
        if access == Access::Write && Totals::of(all.values().copied()) != state.totals {
            return false;
        }
        state.slabs = Known::all(all);
        true
    }

    /// Like [`Self::know_all`], and the facts of each host that answers know all of its slabs too.
    pub(super) async fn know_all_on_hosts(&self) -> Result<Keeper<'_>, Error> {
        let keeper = self.know_all().await?;
        if let Some(paging) = self.options.paging {
            let mut replicas: Vec<_> = self.state.lock().replicas().cloned().collect();
            replicas.retain(|replica| !replica.facts().is_down());
            // A host that does not say counts as lacking its slabs.
            join_all(replicas.iter().map(|it| it.look_up_all(paging))).await;
        }
        Ok(keeper)
    }

    /// No host has the slabs that the volume should. If that is so before the claim, an earlier writer has changed the
    /// hosts since this one first looked, and this one has to open again.
    fn none_agrees(&self) -> Error {
        self.update(|state| {
            if self.access == Access::Write && !state.claimed {
                state.superseded = true;
                return Error::Superseded;
            }
            Error::Unavailable("no host that is up to date says which slabs the drive has".into())
        })
    }

    /// The slabs in `ids` that a host which agrees has.
    async fn list(&self, ids: &Range<SlabId>) -> Result<BTreeMap<SlabId, Slab>, Error> {
        let mut failure = None;
        let agreeing = self.state.lock().agreeing();
        for replica in agreeing {
            let mut listed = BTreeMap::new();
            let mut take = |placed: &Placed| {
                if ids.contains(&placed.slab.id) {
                    listed.insert(placed.slab.id, placed.slab);
                }
            };
            let is_complete = replica.facts().slabs.is_complete();
            let scanned = match self.options.paging.filter(|_| !is_complete) {
                Some(paging) => {
                    let visit = |shards: Vec<Placed>| shards.iter().for_each(&mut take);
                    replica.scan(paging, visit).await
                }
                None => Ok(()),
            };
            let scanned = match scanned {
                Err(error) if is_unproved(&error) => replica.learn_around_damage().await,
                scanned => scanned,
            };
            match scanned {
                Ok(()) => {
                    replica.facts().slabs.values().for_each(take);
                    return Ok(listed);
                }
                Err(error) => failure = Some(unlisted(&replica, &error)),
            }
        }
        Err(failure.unwrap_or_else(|| self.none_agrees()))
    }
}

impl Volume {
    /// The durable slabs in `ids`, with their lengths. On a large volume it reads a host's tables, and keeps only these.
    pub async fn slabs_in(&self, ids: Range<SlabId>) -> Result<BTreeMap<SlabId, u64>, Error> {
        let _keeper = self.shared.keep_known(false);
        let is_complete = self.shared.state.lock().slabs.is_complete();
        let listed = match is_complete {
            true => BTreeMap::new(),
            false => self.shared.list(&ids).await?,
        };
        let state = self.shared.state.lock();
        let all = state.with_known(listed);
        let wanted = all.into_values().filter(|slab| ids.contains(&slab.id));
        Ok(wanted
            .map(|slab| (slab.id, state.len_of(&slab) as u64))
            .collect())
    }

    /// Gives back closed slabs that the latest durable head does not need, and waits until that is durable.
    pub async fn release_slabs(&self, slabs: &[SlabId]) -> Result<(), Error> {
        let mut generation = self.generation();
        for (number, batch) in (1..).zip(slabs.chunks(FREES_PER_COMMIT)) {
            let keeper = self.shared.keep_known(false);
            self.shared.pin(batch).await?;
            generation = self.free_slabs(batch);
            drop(keeper);
            if number % FREEING_COMMITS_AT_ONCE == 0 {
                self.wait(generation).await?;
            }
        }
        self.wait(generation).await
    }
}

/// Commits that free slabs, and are queued together. A user's commit waits behind them.
const FREEING_COMMITS_AT_ONCE: usize = 4;

fn as_fault(error: Error) -> Fault {
    match error {
        Error::Host(fault) => fault,
        other => Fault::new(Cause::Storage, other.to_string()),
    }
}

/// It is not put down to the host that is being levelled, so it does not stay a host's fault.
fn unlisted(replica: &Replica, error: &Error) -> Error {
    let name = replica.client.name();
    Error::Unavailable(format!("{name} does not say which slabs it has: {error}"))
}
