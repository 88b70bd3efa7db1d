//! Changing a volume's hosts, and checking and restoring what each holds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, StreamExt};
use sectorfs_mdm::PublicKey;
use tokio::time::{Instant, timeout};

use super::replica::{Found, Replica, rollback};
use super::state::State;
use super::survey::is_used;
use super::{Access, SlabId, Volume, layout};
use crate::{Client, Error, Progress, Task};

/// Shards that one host is asked to prove at once.
const PROOFS_AT_ONCE: usize = 4;

impl Volume {
    /// Every host, spares last.
    pub fn clients(&self) -> Vec<Client> {
        let state = self.shared.state.lock();
        state.replicas().map(|replica| &replica.client).chain(&state.spares).cloned().collect()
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
        match Found::at(client, true).await?.superblock() {
            Some(block) if block.volume != self.shared.volume && is_used(block) => {
                Err(Error::Refused("it holds another drive of this key".into()))
            }
            _ => Ok(client.form(layout::label()).await.map(drop)?),
        }
    }

    /// Starts using a host: for its shard if it has one, and otherwise as a spare.
    pub fn enlist(&self, client: Client) {
        self.shared.update(|state| match state.latest.roster.iter().position(|key| *key == client.key()) {
            _ if state.replicas().any(|replica| replica.client.key() == client.key()) => {}
            Some(shard) => {
                state.members.push(self.shared.member(Arc::new(Replica::new(client, shard)), None))
            }
            None => state.spares.push(client),
        });
    }

    /// Fills spares in place of hosts that were removed.
    pub async fn fill_vacancies(&self, progress: &Progress) -> Result<(), Error> {
        let _alone = self.changing.lock().await;
        self.recruit(None, progress).await
    }

    /// Stops using a host. A spare, if there is one, is filled first. Refuses to leave fewer than K.
    pub async fn remove_host(&self, key: PublicKey, progress: &Progress) -> Result<(), Error> {
        let _alone = self.changing.lock().await;
        self.shared.update(|state| state.spares.retain(|spare| spare.key() != key));
        self.recruit(Some(key), progress).await?;
        let status = self.status().await;
        let others = status.hosts.iter().filter(|host| host.key != key && host.is_complete()).count();
        if self.replicas().iter().any(|replica| replica.client.key() == key)
            && others < self.shared.redundancy.needed()
        {
            let needed = self.shared.redundancy.needed();
            return Err(Error::Refused(format!(
                "reading takes {needed} of the hosts, and only {others} others hold the whole drive; add a host first"
            )));
        }
        self.shared.update(|state| state.members.retain(|member| member.replica.client.key() != key));
        Ok(())
    }

    /// Has every host prove every shard that it should hold. Returns how many each got wrong.
    pub async fn scrub(&self, progress: &Progress) -> BTreeMap<PublicKey, Result<usize, Error>> {
        // The open slab's root moves with each commit.
        let boundary = self.close_slab();
        if self.shared.state.lock().claimed {
            let _ = self.flush().await;
        }
        let (replicas, slabs) = (self.replicas(), self.shared.state.lock().slabs.clone());
        let slabs: Vec<_> = slabs.into_values().filter(|slab| slab.id < boundary).collect();
        progress.start("proving sectors", slabs.iter().map(|slab| (slab.len * replicas.len()) as u64).sum());
        let slabs = &slabs;
        let scrub_one = |replica: Arc<Replica>| async move {
            let prove = |slab: super::superblock::Slab| {
                let (shared, replica, progress) = (self.shared.clone(), replica.clone(), progress.clone());
                Task::spawn(async move {
                    let placed = replica
                        .facts()
                        .slabs
                        .get(&slab.id)
                        .copied()
                        .filter(|placed| placed.slab.covers(&slab));
                    let intact = match placed {
                        Some(placed) => shared.prove_shard(&(replica.clone(), placed)).await?,
                        None => false,
                    };
                    progress.advance(slab.len as u64);
                    let wanted = shared.state.lock().slabs.contains_key(&slab.id);
                    if intact {
                        replica.facts().damaged.remove(&slab.id);
                    }
                    Ok::<_, Error>(usize::from(wanted && !intact))
                })
            };
            let down = replica.facts().error.clone().filter(|error| !super::is_refusal(error));
            let mut wrong = down.map_or(Ok(0), Err);
            let mut proofs = stream::iter(slabs.iter().copied()).map(prove).buffer_unordered(PROOFS_AT_ONCE);
            while let Ok(sum) = wrong
                && let Some(proved) = proofs.next().await
            {
                wrong = proved.map(|one| sum + one);
            }
            (replica.client.key(), wrong)
        };
        futures::future::join_all(replicas.into_iter().map(scrub_one)).await.into_iter().collect()
    }

    /// Restores full redundancy as far as the hosts that answer allow: rewrites each damaged shard from
    /// the others, and fills spares in place of hosts that were removed. Returns the slabs that are
    /// beyond that, because too few hosts have them intact.
    pub async fn repair(&self, progress: &Progress) -> Result<BTreeSet<SlabId>, Error> {
        let _alone = self.changing.lock().await;
        self.scrub(progress).await;
        self.recruit(None, progress).await?;
        let replicas = self.replicas();
        let up = |replica: &Arc<Replica>| replica.facts().error.as_ref().is_none_or(super::is_refusal);
        let replicas: Vec<_> = replicas.into_iter().filter(up).collect();
        replicas
            .iter()
            .filter(|replica| !replica.facts().damaged.is_empty())
            .for_each(|replica| replica.poke.notify_one());
        self.await_level(&replicas, progress).await?;
        replicas.iter().for_each(|replica| replica.facts().caught = None);
        Ok(replicas.iter().flat_map(|replica| std::mem::take(&mut replica.facts().beyond_repair)).collect())
    }

    /// Gives spares the shards that have no host, and that of `leaving`.
    async fn recruit(&self, leaving: Option<PublicKey>, progress: &Progress) -> Result<(), Error> {
        if self.shared.access == Access::Read {
            return Err(Error::ReadOnly);
        }
        let recruits = self.shared.update(|state| {
            let is_vacant = |shard: &usize| {
                state.replicas().all(|r| r.shard != *shard || Some(r.client.key()) == leaving)
            };
            let vacant: Vec<usize> = (0..state.latest.roster.len()).filter(is_vacant).collect();
            let spares = state.spares.drain(..vacant.len().min(state.spares.len()));
            let recruits: Vec<_> =
                spares.zip(vacant).map(|(spare, shard)| Arc::new(Replica::new(spare, shard))).collect();
            state.members.extend(recruits.iter().map(|recruit| self.shared.member(recruit.clone(), None)));
            recruits
        });
        if recruits.is_empty() {
            return Ok(());
        }
        if let Err(error) = self.await_level(&recruits, progress).await {
            self.shared.update(|state| {
                state
                    .members
                    .retain(|member| !recruits.iter().any(|recruit| Arc::ptr_eq(recruit, &member.replica)));
                state.spares.extend(recruits.iter().map(|recruit| recruit.client.clone()));
            });
            return Err(error);
        }
        let enrol = |roster: &mut [PublicKey]| {
            recruits.iter().for_each(|recruit| roster[recruit.shard] = recruit.client.key())
        };
        let generation =
            self.shared.queue(|state| state.cut(|version| enrol(&mut version.roster), Vec::new()));
        self.wait(generation).await?;
        self.await_level(&recruits, progress).await
    }

    /// Waits until these hosts hold all that is durable now, for as long as they make headway.
    async fn await_level(&self, replicas: &[Arc<Replica>], progress: &Progress) -> Result<(), Error> {
        let goal = Some(self.shared.state.lock().durable.id.generation);
        let missing =
            |state: &State| replicas.iter().map(|replica| state.missing_from(&replica.facts())).sum::<u64>();
        let mut left = missing(&self.shared.state.lock());
        progress.start("rebuilding", left);
        let (start, mut headway) = (Instant::now(), Instant::now());
        replicas
            .iter()
            .filter(|replica| replica.facts().error.is_some())
            .for_each(|replica| replica.poke.notify_one());
        loop {
            let is_level = |replica: &Arc<Replica>| {
                let facts = replica.facts();
                facts.holds >= goal && facts.damaged.is_empty()
            };
            let level = self.shared.until(|_| replicas.iter().all(is_level).then_some(()));
            if timeout(Duration::from_millis(200), level).await.is_ok() {
                return Ok(());
            }
            for replica in replicas {
                let facts = replica.facts();
                if let Some(error) = facts
                    .error
                    .as_ref()
                    .filter(|error| facts.failed_at > Some(start) && super::is_refusal(error))
                {
                    return Err(Error::Refused(format!(
                        "{} cannot be filled: {error}",
                        replica.client.name()
                    )));
                }
            }
            let state = self.shared.state.lock();
            let now_left = missing(&state);
            if now_left < left {
                progress.advance(left - now_left);
                headway = Instant::now();
            } else if headway.elapsed() > self.shared.options.patience {
                return Err(Error::Refused(format!("rebuilding has stalled: {}", state.troubles())));
            }
            left = now_left;
        }
    }
}
