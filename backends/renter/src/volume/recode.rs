//! Changing a volume's K-of-N: the commits that take it through the stages of `codings`.
//!
//! Every step is a commit, so any of them can be the last before a crash, and the next call goes on from there.
//! If K changes, the volume's user moves the data in between. `docs/formats.md` has the argument for safety.

use std::sync::Arc;

use super::codings::{Coding, Codings, Next, Stage};
use super::replica::Replica;
use super::state::State;
use super::{Access, RecodingPlan, SlabId, Volume};
use crate::{Client, Error, Progress, Redundancy};

/// How far ahead of the log the next coding's slabs start. The current coding never gets that far.
const SLAB_GAP: u64 = 1 << 32;
/// What progress and errors call the work.
const RECODING: &str = "recoding";

impl Volume {
    /// Whether a recoding has ever been begun.
    pub fn is_recoded(&self) -> bool {
        self.codings().is_recoded
    }

    /// While data is moved to a new K: the first slab that has it. Those before are to be emptied and freed.
    pub fn first_recoded_slab(&self) -> Option<SlabId> {
        self.codings().moving().map(|next| next.first_slab)
    }

    /// The newest K-of-N that commits count on, and those of its hosts that are known, in the order of their
    /// shards. That is where anything which is kept beside the volume belongs.
    pub fn placement(&self) -> (Vec<Client>, Redundancy) {
        let state = self.shared.state.lock();
        let codings = state.latest.codings;
        let coding = codings.counted().last().unwrap_or(codings.current);
        let hosts = coding.shards().filter_map(|shard| state.host_of(shard));
        let hosts = hosts.map(|replica| replica.client.clone()).collect();
        (hosts, coding.redundancy())
    }

    /// Takes the volume as far towards the plan's coding as it can go without its user. Returns false if another
    /// recoding has gone too far to be undone: that one must be finished, and this called again.
    ///
    /// The user then empties the slabs before [`Self::first_recoded_slab`], and calls [`Self::finish_recoding`].
    pub async fn begin_recoding(
        &self,
        plan: &RecodingPlan,
        progress: &Progress,
    ) -> Result<bool, Error> {
        let _alone = self.changing.lock().await;
        if self.shared.access == Access::Read {
            return Err(Error::ReadOnly);
        }
        self.check_settled()?;
        let _keeper = self.shared.know_all_on_hosts().await?;
        self.retire_replaced_hosts(None);
        self.drop_vacant_shards().await?;
        self.wait(self.generation()).await?;

        let Codings { current, next, .. } = self.codings();
        let is_planned = |next: &Next| next.coding.redundancy() == plan.target;
        match next {
            Some(next) if next.stage == Stage::Moving => return Ok(is_planned(&next)),
            Some(next) if !is_planned(&next) => self.commit_codings(current, None).await?,
            _ => {}
        }
        if self.codings().next.is_none() && current.redundancy() != plan.target {
            self.await_every_host(progress).await?;
            self.announce(plan).await?;
        }
        let Some(next) = self.codings().next else {
            return Ok(true);
        };

        self.await_every_host(progress).await?;
        let enter = |stage| self.commit_codings(current, Some(Next { stage, ..next }));
        if next.stage == Stage::Filling {
            enter(Stage::Counting).await?;
        }
        if next.coding.needed != current.needed {
            self.await_every_host(progress).await?;
            enter(Stage::Moving).await?;
        }
        Ok(true)
    }

    /// Ends the recoding that is under way, if there is one, and empties the hosts that are left over. Returns a
    /// line for each spare that could not be emptied.
    pub async fn finish_recoding(&self, progress: &Progress) -> Result<Vec<String>, Error> {
        let _alone = self.changing.lock().await;
        let Codings { current, next, .. } = self.codings();
        let mut is_proved = false;
        if let Some(next) = next {
            self.await_every_host(progress).await?;
            if !self.is_all_in(next) {
                return Err(Error::Refused("some data still has the old coding".into()));
            }
            // Nothing has been written anew, so the hosts that leave may have the last intact copy of something.
            let is_shrinking = current.shards().any(|shard| !next.coding.has(shard));
            if is_shrinking && next.stage != Stage::Moving {
                self.prove_coding(next.coding, progress).await?;
                is_proved = true;
            }
            self.commit_codings(next.coding, None).await?;
            self.flush().await?;
        }
        self.empty_spares(is_proved, progress).await
    }

    /// Waits until every host holds every durable commit, and not just a quorum. Old slabs are freed only after
    /// this, so that no data ever has fewer shards than its coding gives it.
    pub async fn await_every_host(&self, progress: &Progress) -> Result<(), Error> {
        self.await_level_as(RECODING, &self.replicas(), progress)
            .await
    }

    pub(super) fn codings(&self) -> Codings {
        self.shared.state.lock().latest.codings
    }

    /// Whether the next coding counts, and no slab needs the current one.
    fn is_all_in(&self, next: Next) -> bool {
        let state = self.shared.state.lock();
        match next.stage {
            Stage::Filling => false,
            Stage::Counting => next.coding.needed == state.latest.codings.current.needed,
            Stage::Moving => state.slabs.range(..next.first_slab).next().is_none(),
        }
    }

    /// Takes the shards whose hosts have been removed out of the codings. Like the commit that gives such a shard
    /// to a spare, this counts without those hosts, so it works when they have left the volume with no quorum.
    async fn drop_vacant_shards(&self) -> Result<(), Error> {
        let generation = self.shared.queue(|state| {
            let codings = without_vacant_shards(state)?;
            let is_changed = codings != state.latest.codings;
            let cut = || state.cut(|version| version.set_codings(codings), Vec::new());
            Ok::<_, Error>(is_changed.then(cut))
        })?;
        let Some(generation) = generation else {
            return Ok(());
        };
        // The hosts that are there may make a quorum only now.
        self.shared.update(|_| {});
        self.await_codings(generation).await
    }

    /// Names the next coding and its hosts. A host that has a shard keeps it, and others get the lowest free ones.
    async fn announce(&self, plan: &RecodingPlan) -> Result<(), Error> {
        self.commit_in_this_epoch().await?;
        let generation = self.shared.queue(|state| {
            let mut codings = state.latest.codings;
            let hosts = assign_shards(state, plan.hosts());
            let shards = hosts.iter().map(|(shard, _)| *shard);
            let coding = Coding::new(plan.target.needed(), shards)
                .filter(|coding| coding.redundancy() == plan.target)
                .ok_or_else(|| {
                    Error::Refused("the drive's hosts have changed; try again".into())
                })?;
            let joining: Vec<_> = hosts
                .into_iter()
                .filter(|(shard, _)| !codings.current.has(*shard))
                .collect();
            codings.next = Some(Next {
                coding,
                first_slab: SlabId(state.open_slab().0 + SLAB_GAP),
                stage: Stage::Filling,
            });
            let generation = state.cut(
                |version| {
                    version.set_codings(codings);
                    for (shard, client) in &joining {
                        version.roster[*shard] = client.key();
                    }
                },
                Vec::new(),
            );
            for (shard, client) in joining {
                self.make_member(state, client, shard);
            }
            Ok::<_, Error>(generation)
        })?;
        self.await_codings(generation).await
    }

    fn make_member(&self, state: &mut State, spare: Client, shard: usize) {
        state.spares.retain(|other| other.key() != spare.key());
        let replica = Arc::new(Replica::new(spare, shard));
        // It may hold a recent commit from an earlier recoding, in which it kept other slabs.
        replica.facts().needs_levelling = true;
        state.members.push(self.shared.member(replica, None));
    }

    async fn commit_codings(&self, current: Coding, next: Option<Next>) -> Result<(), Error> {
        self.commit_in_this_epoch().await?;
        let codings = Codings {
            current,
            next,
            is_recoded: true,
        };
        let generation = self
            .shared
            .queue(|state| state.cut(|version| version.set_codings(codings), Vec::new()));
        self.await_codings(generation).await
    }

    /// An earlier writer may have left another change of the codings on too few hosts to count. Its hosts need
    /// not overlap with ours, so it is outranked first, by a commit under the codings that both start from.
    pub(super) async fn commit_in_this_epoch(&self) -> Result<(), Error> {
        let generation = self.shared.queue(|state| state.cut(|_| {}, Vec::new()));
        self.wait(generation).await
    }

    /// Waits for a commit that changes the codings, and has the home remember it at once.
    async fn await_codings(&self, generation: u64) -> Result<(), Error> {
        self.wait(generation).await?;
        if let Err(error) = self.shared.save_ledger() {
            tracing::warn!("{error}");
        }
        Ok(())
    }
}

/// The latest codings, less the shards that have no host. A next coding that is left with fewer than K is
/// given up, unless slabs have it.
fn without_vacant_shards(state: &State) -> Result<Codings, Error> {
    let staffed = |coding: Coding| {
        let shards = coding.shards();
        let shards = shards.filter(|&shard| state.host_of(shard).is_some());
        Coding::new(coding.needed, shards)
    };
    let codings = state.latest.codings;
    let too_few = || Error::Unavailable("some of the drive's hosts are not named".into());
    let next = codings.next.and_then(|next| {
        let coding = staffed(next.coding)?;
        Some(Next { coding, ..next })
    });
    if next.is_none() && codings.moving().is_some() {
        return Err(too_few());
    }
    Ok(Codings {
        current: staffed(codings.current).ok_or_else(too_few)?,
        next,
        ..codings
    })
}

/// A shard for each of `hosts`.
fn assign_shards(state: &State, hosts: Vec<Client>) -> Vec<(usize, Client)> {
    let version = &state.latest;
    let mut unused = (0..Redundancy::MAX_TOTAL).filter(|&shard| !version.codings.has(shard));
    let assign = |client: Client| {
        let own = version.roster.iter().position(|key| *key == client.key());
        Some((own.or_else(|| unused.next())?, client))
    };
    hosts.into_iter().filter_map(assign).collect()
}
