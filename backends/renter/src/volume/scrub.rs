//! Having hosts prove what they hold: all of it for a check or a repair, and enough of it to let one host go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::{self, StreamExt, TryStreamExt};
use sectorfs_mdm::{Cause, PublicKey};
use tokio::time::sleep;

use super::layout::Layout;
use super::replica::{Found, Replica};
use super::superblock::Slab;
use super::{Access, Shared, SlabId, Volume};
use crate::{Error, Progress, Task};

/// Shards that one host is asked to prove at once.
const PROOFS_AT_ONCE: usize = 4;
/// How often a reader asks again for shards that seem wrong, and after how long. A store's host answers from one
/// look at its store for a second.
const SECOND_LOOKS: usize = 2;
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(1100);

impl Volume {
    /// Has every host prove its table and every shard that it should hold. Returns how many each got wrong.
    pub async fn scrub(&self, progress: &Progress) -> BTreeMap<PublicKey, Result<usize, Error>> {
        let replicas = self.replicas();
        let _keeper = match self.shared.know_all_on_hosts().await {
            Ok(keeper) => keeper,
            Err(error) => {
                let failed = |replica: &Arc<Replica>| (replica.client.key(), Err(error.clone()));
                return replicas.iter().map(failed).collect();
            }
        };
        let slabs = self.slabs_at_rest().await;
        progress.start(
            "proving sectors",
            replicas
                .iter()
                .flat_map(|replica| self.kept_by(replica, &slabs))
                .map(|slab| slab.len as u64)
                .sum(),
        );
        let scrub_one = async |replica: &Arc<Replica>| {
            (
                replica.client.key(),
                self.scrub_host(replica, &slabs, progress).await,
            )
        };
        join_all(replicas.iter().map(scrub_one))
            .await
            .into_iter()
            .collect()
    }

    /// Restores full redundancy as far as the hosts that answer allow: rewrites each damaged shard from
    /// the others, and fills spares in place of hosts that were removed. Returns the slabs that are
    /// beyond that, because too few hosts have them intact.
    pub async fn repair(&self, progress: &Progress) -> Result<BTreeSet<SlabId>, Error> {
        let _alone = self.changing.lock().await;
        self.check_settled()?;
        let _keeper = self.shared.know_all_on_hosts().await?;
        self.reconsider_damage();
        // Recruits are proved too. One that was a member before comes with its old shards, which may have rotted.
        self.recruit(None, progress).await?;
        self.scrub(progress).await;
        let mut replicas = self.replicas();
        replicas.retain(|replica| !replica.facts().is_down());
        self.await_level(&replicas, progress).await?;
        let mut beyond_repair = BTreeSet::new();
        for replica in replicas {
            let mut facts = replica.facts();
            facts.caught = None;
            beyond_repair.append(&mut facts.beyond_repair);
        }
        Ok(beyond_repair)
    }

    /// Fails if the host with this key holds any byte that the other hosts cannot supply. What it can mend on them, it does.
    pub(super) async fn prove_dispensable(
        &self,
        key: PublicKey,
        progress: &Progress,
    ) -> Result<(), Error> {
        let _keeper = self.shared.know_all_on_hosts().await?;
        let slabs = self.slabs_at_rest().await;
        self.reconsider_damage();
        let mut others = self.replicas();
        others.retain(|replica| replica.client.key() != key && !replica.facts().is_down());

        progress.start(
            "proving the other hosts",
            slabs.iter().map(|slab| slab.len as u64).sum(),
        );
        let prove = |slab: Slab| {
            let (shared, others, progress) =
                (self.shared.clone(), others.clone(), progress.clone());
            Task::spawn(async move {
                let is_intact = shared.has_enough_intact(&others, slab).await;
                progress.advance(slab.len as u64);
                (slab, is_intact)
            })
        };
        let mut proved: Vec<_> = stream::iter(slabs)
            .map(prove)
            .buffer_unordered(PROOFS_AT_ONCE)
            .collect()
            .await;
        proved.retain(|(_, is_intact)| !is_intact);
        if proved.is_empty() {
            return Ok(());
        }

        self.refuse_if_just_back(key).await?;
        if self.doubt().is_none() {
            self.await_level(&others, progress).await?;
        }
        let leaving = self.replicas();
        let leaving = leaving.iter().find(|replica| replica.client.key() == key);
        let unproved: Vec<Slab> = proved.into_iter().map(|(slab, _)| slab).collect();
        for slab in leaving.map_or_else(Vec::new, |replica| self.kept_by(replica, &unproved)) {
            match self.shared.has_unique_bytes(key, slab).await {
                Ok(false) | Err(Error::Reclaimed) => {}
                Ok(true) => {
                    return Err(Error::Refused(
                        "it holds data that is damaged or missing on the other hosts. Run `sectorfs repair`, and \
                         delete any file that `sectorfs check` then names"
                            .into(),
                    ));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// A host that answers again, and whose table has not been read yet, would seem to hold nothing of use.
    async fn refuse_if_just_back(&self, key: PublicKey) -> Result<(), Error> {
        let mut replicas = self.replicas();
        replicas.retain(|replica| replica.client.key() == key && replica.facts().is_down());
        let status = self.status().await;
        let answers = status
            .members()
            .any(|host| host.key == key && host.answers());
        if answers && !replicas.is_empty() {
            return Err(Error::Refused(
                "it has just come back, and may hold what is damaged on the other hosts. Run `sectorfs repair` \
                 first"
                    .into(),
            ));
        }
        Ok(())
    }

    /// What could not be mended earlier is tried again, since a host that has it may be back.
    pub(super) fn reconsider_damage(&self) {
        for replica in self.replicas() {
            replica.facts().beyond_repair.clear();
        }
    }

    /// The durable slabs, after closing the open one, whose root would move with each commit.
    async fn slabs_at_rest(&self) -> Vec<Slab> {
        let boundary = self.close_slab();
        let is_claimed = self.shared.state.lock().claimed;
        if is_claimed {
            // Without a quorum, there is still what is durable to prove.
            let _ = self.flush().await;
        }
        let state = self.shared.state.lock();
        state
            .slabs
            .range(..boundary)
            .map(|(_, slab)| *slab)
            .collect()
    }

    /// Those of `slabs` that a host should have a shard of.
    fn kept_by(&self, replica: &Replica, slabs: &[Slab]) -> Vec<Slab> {
        let codings = self.shared.state.lock().durable.codings;
        let is_kept = |slab: &&Slab| codings.keeps(replica.shard, slab.id);
        slabs.iter().filter(is_kept).copied().collect()
    }

    /// How many of its tables and shards one host fails to prove.
    async fn scrub_host(
        &self,
        replica: &Arc<Replica>,
        slabs: &[Slab],
        progress: &Progress,
    ) -> Result<usize, Error> {
        if let Some(error) = replica
            .facts()
            .error
            .clone()
            .filter(|error| !super::is_refusal(error))
        {
            return Err(error);
        }
        let mut wrong = self.wrong_shards(replica, slabs, progress).await?;
        let has_other_writers = self.access() == Access::Read && self.is_remote();
        for _ in 0..SECOND_LOOKS {
            if wrong.is_empty() || !has_other_writers {
                break;
            }
            // A slab that another process is writing to looks damaged. One that has changed or gone was such a slab.
            sleep(SECOND_LOOK_AFTER).await;
            self.refresh().await?;
            // That does not wait for a host that is slower than the others.
            let found = Found::at(&replica.client, false, None).await?;
            replica.adopt(&found, self.shared.volume);
            wrong.retain(|slab| self.shared.state.lock().slab(slab.id) == Some(Some(*slab)));
            wrong = self
                .wrong_shards(replica, &wrong, &Progress::default())
                .await?;
        }
        Ok(wrong.len() + usize::from(has_rotten_table(replica).await?))
    }

    /// The slabs whose shards a host should have, and fails to prove.
    async fn wrong_shards(
        &self,
        replica: &Arc<Replica>,
        slabs: &[Slab],
        progress: &Progress,
    ) -> Result<Vec<Slab>, Error> {
        let prove = |slab: Slab| {
            let (shared, replica, progress) =
                (self.shared.clone(), replica.clone(), progress.clone());
            Task::spawn(async move {
                let is_intact = shared.is_intact_on(&replica, slab).await?;
                progress.advance(slab.len as u64);
                let is_wanted = !shared.state.lock().is_freed(slab.id);
                Ok::<_, Error>((is_wanted && !is_intact).then_some(slab))
            })
        };
        stream::iter(self.kept_by(replica, slabs))
            .map(prove)
            .buffer_unordered(PROOFS_AT_ONCE)
            .try_filter_map(|wrong| std::future::ready(Ok(wrong)))
            .try_collect()
            .await
    }
}

async fn has_rotten_table(replica: &Replica) -> Result<bool, Error> {
    let Some(known) = replica.client.renter.ledger.latest(replica.contract) else {
        return Ok(false);
    };
    match Layout::load(&replica.client, known.revision.clone(), None).await {
        Ok(layout) => {
            let is_rotten =
                layout.has_rotten_table() || layout.is_index_damaged(&replica.client).await?;
            replica.facts().has_rotten_table = is_rotten;
            Ok(is_rotten)
        }
        // A writer kept changing it, or the host is behind, which its missing shards show.
        Err(Error::Host(fault))
            if matches!(fault.cause, Cause::Busy | Cause::Revision | Cause::NotFound) =>
        {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

impl Shared {
    async fn is_intact_on(&self, replica: &Arc<Replica>, slab: Slab) -> Result<bool, Error> {
        self.look_up_on(replica, &[slab.id]).await?;
        let Some(placed) = replica.facts().shard_of(&slab) else {
            return Ok(false);
        };
        let is_intact = self.prove_shard(&(replica.clone(), placed)).await?;
        if is_intact {
            replica.facts().damaged.remove(&slab.id);
        }
        Ok(is_intact)
    }

    /// Whether K of these hosts prove their whole shard of `slab`.
    async fn has_enough_intact(&self, replicas: &[Arc<Replica>], slab: Slab) -> bool {
        let needed = self.needed_for(slab.id);
        let mut shards = BTreeSet::new();
        for replica in replicas {
            if self.is_intact_on(replica, slab).await == Ok(true) {
                shards.insert(replica.shard);
            }
            if shards.len() == needed {
                return true;
            }
        }
        false
    }

    /// Whether the slab would read any differently without this host.
    async fn has_unique_bytes(&self, host: PublicKey, slab: Slab) -> Result<bool, Error> {
        let needed = self.needed_for(slab.id);
        let mut salvage = self.salvage(slab.id, needed, 0..slab.len).await?;
        let with_it = salvage.rows_favouring(host);
        salvage.forget(host);
        if !salvage.is_answered() {
            return Err(Error::Unavailable(format!(
                "the other hosts do not all answer for slab {}",
                slab.id.0
            )));
        }
        if salvage.is_proved() {
            return Ok(false);
        }
        // Its part may be what makes the slab whole again, together with that of a host which is silent now.
        if let Some(silent) = self.silent_host_beside(host) {
            return Err(Error::Refused(format!(
                "some data is damaged, and may need both this host and {silent} to be mended. Bring that one \
                 back and run `sectorfs repair`, or remove it first"
            )));
        }
        Ok(salvage.best_rows() != with_it)
    }

    /// The name of a member that does not answer, if `host` itself does.
    fn silent_host_beside(&self, host: PublicKey) -> Option<String> {
        let state = self.state.lock();
        let silent: Vec<_> = state
            .replicas()
            .filter(|replica| replica.facts().is_down())
            .collect();
        let answers = silent.iter().all(|replica| replica.client.key() != host);
        Some(silent.first().filter(|_| answers)?.client.name().into())
    }
}
