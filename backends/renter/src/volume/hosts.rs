//! Changing a volume's hosts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use sectorfs_mdm::PublicKey;
use tokio::time::{Instant, timeout};

use super::replica::{Found, Replica, rollback};
use super::{Access, Volume, layout};
use crate::{Client, Error, Progress};

/// How often a wait for hosts to be filled looks at how far they have come.
const PROGRESS_EVERY: Duration = Duration::from_millis(200);

impl Volume {
    /// Every host, spares last.
    pub fn clients(&self) -> Vec<Client> {
        let state = self.shared.state.lock();
        state
            .replicas()
            .map(|replica| &replica.client)
            .chain(&state.spares)
            .cloned()
            .collect()
    }

    /// Whether so many hosts have been removed that the rest are no quorum.
    pub fn is_short_of_hosts(&self) -> bool {
        let state = self.shared.state.lock();
        !state.has_quorum(|_| true)
    }

    pub(super) fn replicas(&self) -> Vec<Arc<Replica>> {
        self.shared.state.lock().replicas().cloned().collect()
    }

    /// Whether a host shows less of a volume than it has signed for.
    pub async fn has_rolled_back(client: &Client) -> bool {
        let contract = client.contract_id(layout::label());
        let signed_before = client.renter.ledger.latest(contract).is_some();
        rollback(&client.revision(contract).await, signed_before).is_some()
    }

    /// Forms the volume's contract with a host, which shows that it could take a shard. Refuses one that
    /// holds another drive.
    pub async fn engage(&self, client: &Client) -> Result<(), Error> {
        let found = Found::at(client, true, self.shared.options.paging).await?;
        let is_member = self
            .shared
            .state
            .lock()
            .latest
            .roster
            .contains(&client.key());
        // A table that cannot be read may be another drive's, unless this drive names the host.
        let found = if is_member { found } else { found.readable()? };
        if found
            .layout
            .is_some_and(|layout| layout.holds_another_volume(self.shared.volume))
        {
            return Err(Error::Refused("it holds another drive of this key".into()));
        }
        client.form(layout::label()).await?;
        Ok(())
    }

    /// Starts using a host: for its shard if it has one, and otherwise as a spare.
    pub fn enlist(&self, client: Client) {
        self.shared.update(|state| {
            match state
                .latest
                .roster
                .iter()
                .position(|key| *key == client.key())
            {
                _ if state
                    .replicas()
                    .any(|replica| replica.client.key() == client.key()) => {}
                Some(shard) => state.members.push(
                    self.shared
                        .member(Arc::new(Replica::new(client, shard)), None),
                ),
                None => state.spares.push(client),
            }
        });
    }

    /// Fills spares in place of hosts that were removed.
    pub async fn fill_vacancies(&self, progress: &Progress) -> Result<(), Error> {
        let _alone = self.changing.lock().await;
        self.recruit(None, progress).await
    }

    /// Stops using a host. A spare, if there is one, is filled first. Refuses if fewer than K hosts would be
    /// left with the whole volume, or if this one has the only intact copy of anything.
    pub async fn remove_host(&self, key: PublicKey, progress: &Progress) -> Result<(), Error> {
        let _alone = self.changing.lock().await;
        if self
            .replicas()
            .iter()
            .all(|replica| replica.client.key() != key)
        {
            self.shared
                .update(|state| state.spares.retain(|spare| spare.key() != key));
            return Ok(());
        }
        if self.settle_by_removal(key).await? {
            self.recruit(Some(key), progress).await?;
        }
        let status = self.status().await;
        let answers = |host: PublicKey| {
            status
                .members()
                .any(|member| member.key == host && member.answers())
        };
        let _keeper = self.shared.know_all_on_hosts().await?;
        self.check_readable_from(|host| host != key && answers(host))?;
        self.prove_dispensable(key, progress).await?;
        self.shared.update(|state| {
            state
                .members
                .retain(|member| member.replica.client.key() != key)
        });
        Ok(())
    }

    /// Fails while a later commit may have counted than the one that the volume was opened at.
    pub(super) fn check_settled(&self) -> Result<(), Error> {
        match self.doubt() {
            Some(doubt) if self.shared.access == Access::Write => {
                Err(Error::Refused(doubt.to_string()))
            }
            _ => Ok(()),
        }
    }

    /// Says whether the past is settled, so that a spare may be filled in place of `leaving`.
    ///
    /// If it is in doubt, a silent host may still be removed, as long as this home has lost none of its own
    /// commits. Removing the last silent one is the person's word that all of them are gone.
    async fn settle_by_removal(&self, leaving: PublicKey) -> Result<bool, Error> {
        if self.doubt().is_none() {
            return Ok(true);
        }
        let (may_remove, is_last) = {
            let state = self.shared.state.lock();
            let silent: Vec<PublicKey> = state.evidence.silent_hosts().collect();
            let awaited = state
                .replicas()
                .filter(|replica| silent.contains(&replica.client.key()));
            (
                silent.contains(&leaving) && state.evidence.has_all_of_this_homes_commits(),
                awaited.count() == 1,
            )
        };
        if !may_remove {
            self.check_settled()?;
        }
        if is_last {
            self.accept_older_state().await?;
        }
        Ok(is_last)
    }

    /// Fails unless the chosen hosts hold K different shards of every slab, be they damaged or not.
    ///
    /// A host counts only if neither the durable commit nor the latest one gives its shard to another. The drive
    /// may next be opened at either, and is then read from that commit's hosts alone.
    fn check_readable_from(&self, is_chosen: impl Fn(PublicKey) -> bool) -> Result<(), Error> {
        let state = self.shared.state.lock();
        let versions = [&state.durable, &state.latest];
        let mut shards = BTreeSet::new();
        for replica in state.replicas() {
            let (shard, host) = (replica.shard, replica.client.key());
            let is_replaced = versions
                .iter()
                .any(|version| version.codings.has(shard) && !version.names(shard, host));
            let facts = replica.facts();
            let is_whole = state
                .slabs_kept_by(shard)
                .all(|slab| facts.shard_of(slab).is_some());
            if is_chosen(host) && !is_replaced && is_whole {
                shards.insert(shard);
            }
        }
        for coding in versions.iter().flat_map(|version| version.codings.in_use()) {
            let needed = coding.needed;
            let others = coding.count(|shard| shards.contains(&shard));
            if others < needed {
                return Err(Error::Refused(format!(
                    "reading takes {needed} of the hosts, and only {others} others hold the whole drive; add a host first"
                )));
            }
        }
        Ok(())
    }

    /// Makes a spare of each member that no commit names any more, other than `leaving`. Such a member is left
    /// over when its removal failed after its successor had been enrolled.
    pub(super) fn retire_replaced_hosts(&self, leaving: Option<PublicKey>) {
        self.shared.update(|state| {
            for member in std::mem::take(&mut state.members) {
                let (shard, host) = (member.replica.shard, member.replica.client.key());
                let is_named = state.durable.names(shard, host) || state.latest.names(shard, host);
                if is_named || Some(host) == leaving {
                    state.members.push(member);
                } else {
                    state.spares.push(member.replica.client.clone());
                }
            }
        });
    }

    /// Gives spares the shards that have no host, and that of `leaving`.
    pub(super) async fn recruit(
        &self,
        leaving: Option<PublicKey>,
        progress: &Progress,
    ) -> Result<(), Error> {
        if self.shared.access == Access::Read {
            return Err(Error::ReadOnly);
        }
        self.retire_replaced_hosts(leaving);
        let recruits = self.enlist_recruits(leaving).await?;
        if recruits.is_empty() {
            return Ok(());
        }
        if let Err(error) = self.await_level(&recruits, progress).await {
            self.shared.update(|state| {
                state.members.retain(|member| {
                    !recruits
                        .iter()
                        .any(|recruit| Arc::ptr_eq(recruit, &member.replica))
                });
                state
                    .spares
                    .extend(recruits.iter().map(|recruit| recruit.client.clone()));
            });
            return Err(error);
        }
        let enrol = |roster: &mut [PublicKey]| {
            recruits
                .iter()
                .for_each(|recruit| roster[recruit.shard] = recruit.client.key())
        };
        let generation = self
            .shared
            .queue(|state| state.cut(|version| enrol(&mut version.roster), Vec::new()));
        // Every host that answers should learn of the change, and the home too. One that still has the old
        // roster could make up a quorum with the host that has left.
        self.wait(generation).await?;
        if let Err(error) = self.shared.save_ledger() {
            tracing::warn!("{error}");
        }
        self.flush().await?;
        self.await_level(&recruits, progress).await
    }

    /// Makes members of spares that answer, one for each vacant shard as far as they go.
    async fn enlist_recruits(
        &self,
        leaving: Option<PublicKey>,
    ) -> Result<Vec<Arc<Replica>>, Error> {
        let (vacant, spares) = {
            let state = self.shared.state.lock();
            let is_staffed = |shard: usize| {
                state
                    .replicas()
                    .any(|replica| replica.shard == shard && Some(replica.client.key()) != leaving)
            };
            let vacant: Vec<usize> = state
                .latest
                .codings
                .shards()
                .filter(|&shard| !is_staffed(shard))
                .collect();
            (vacant, state.spares.clone())
        };
        if vacant.is_empty() || spares.is_empty() {
            return Ok(Vec::new());
        }
        self.check_settled()?;

        let mut recruits = Vec::new();
        let mut silent = None;
        for spare in spares {
            let Some(&shard) = vacant.get(recruits.len()) else {
                break;
            };
            match spare.info().await {
                Ok(_) => recruits.push(Arc::new(Replica::new(spare, shard))),
                Err(fault) => {
                    silent = Some(format!(
                        "the spare {} does not answer ({fault})",
                        spare.name()
                    ))
                }
            }
        }
        // Whoever removes a host counts on the spare to take its place.
        if let Some(silent) = silent.filter(|_| recruits.is_empty() && leaving.is_some()) {
            return Err(Error::Refused(format!(
                "{silent}; bring it back, or remove it first"
            )));
        }
        self.shared.update(|state| {
            for recruit in &recruits {
                state
                    .spares
                    .retain(|spare| spare.key() != recruit.client.key());
                state
                    .members
                    .push(self.shared.member(recruit.clone(), None));
            }
        });
        Ok(recruits)
    }

    /// Waits until these hosts hold all that is durable now and have mended what they can, for as long as
    /// they make headway.
    pub(super) async fn await_level(
        &self,
        replicas: &[Arc<Replica>],
        progress: &Progress,
    ) -> Result<(), Error> {
        self.await_level_as("rebuilding", replicas, progress).await
    }

    /// [`Self::await_level`], which progress and errors call `work`.
    pub(super) async fn await_level_as(
        &self,
        work: &'static str,
        replicas: &[Arc<Replica>],
        progress: &Progress,
    ) -> Result<(), Error> {
        let goal = Some(self.shared.state.lock().durable.id.generation);
        let is_level = |replica: &Arc<Replica>| {
            let facts = replica.facts();
            facts.holds >= goal && facts.is_sound()
        };
        let patience = self.shared.options.patience;
        let is_moving = |replica: &Arc<Replica>| replica.facts().gauge.has_headway_within(patience);
        let mut left = self.missing_from(replicas);
        progress.start(work, left);
        let start = Instant::now();
        let mut last_headway = start;
        for replica in replicas
            .iter()
            .filter(|replica| replica.facts().error.is_some())
        {
            replica.poke.notify_one();
        }
        loop {
            // Rebuilding one host may bring damage on another to light.
            for replica in replicas
                .iter()
                .filter(|replica| replica.facts().is_waiting_to_mend())
            {
                replica.poke.notify_one();
            }
            let level = self
                .shared
                .until(|_| replicas.iter().all(is_level).then_some(()));
            if timeout(PROGRESS_EVERY, level).await.is_ok() {
                return Ok(());
            }
            for replica in replicas {
                check_not_refusing(replica, start)?;
            }
            let now_left = self.missing_from(replicas);
            if now_left < left {
                progress.advance(left - now_left);
                last_headway = Instant::now();
            } else if last_headway.elapsed() > patience && !replicas.iter().any(is_moving) {
                let troubles = self.shared.state.lock().troubles();
                return Err(Error::Refused(format!("{work} has stalled: {troubles}")));
            }
            left = now_left;
        }
    }

    /// The bytes that these hosts lack, all together.
    fn missing_from(&self, replicas: &[Arc<Replica>]) -> u64 {
        let state = self.shared.state.lock();
        replicas
            .iter()
            .map(|replica| state.missing_from(replica.shard, &replica.facts()))
            .sum()
    }
}

/// Fails if the host has said no since `start`.
fn check_not_refusing(replica: &Replica, start: Instant) -> Result<(), Error> {
    let facts = replica.facts();
    match &facts.error {
        Some(error) if facts.failed_at > Some(start) && super::is_refusal(error) => {
            Err(Error::Refused(format!(
                "{} cannot be filled: {error}",
                replica.client.name()
            )))
        }
        _ => Ok(()),
    }
}
