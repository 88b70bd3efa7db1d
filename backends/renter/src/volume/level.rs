//! A worker's second step: bringing a host level with the latest durable commit.
//!
//! The host is given that commit only once it has every slab of it, and frees its other slabs only after that.

use std::collections::{BTreeMap, BTreeSet};

use futures::stream::{self, StreamExt};
use sectorfs_disk::blocking;
use sectorfs_mdm::{Cause, Fault};

use super::known::Totals;
use super::layout::Plan;
use super::rebuild::Rebuilt;
use super::state::State;
use super::superblock::{Slab, SlabId, Version};
use super::worker::{PROGRAM_INSTRUCTIONS, Worker};
use crate::{Error, Task};

/// Slabs that are being read at once to rebuild a host.
const REBUILDS: usize = 3;

/// The commit that a host is being brought to.
pub(super) struct Goal {
    pub(super) version: Version,
    /// The slabs in which the host may differ from it. `None` is all.
    compared: Option<BTreeSet<SlabId>>,
    /// Those of them that the commit has, and that this host keeps a part of.
    pub(super) slabs: BTreeMap<SlabId, Slab>,
    /// Of all its slabs.
    pub(super) totals: Totals,
}

impl Worker {
    /// Brings the host to a generation from which the queue can take over, and returns that.
    pub(super) async fn level(&mut self) -> Result<u64, Error> {
        if let Some(holds) = self.rejoin_queue() {
            return Ok(holds);
        }
        self.replica.facts().needs_levelling = true;
        let shared = self.shared.clone();
        let (goal, _keeper) = loop {
            let (goal, keeper) = self.compare(&shared).await?;
            if self.fill(&goal).await? {
                break (goal, keeper);
            }
        };
        let holds = goal.version.id.generation;
        if self.version() == Some(&goal.version) {
            self.replica.facts().holds = Some(holds);
            self.shared.update(|_| {});
        } else {
            self.send_version(Some(goal.version.clone()), Some(holds))
                .await?;
        }
        // A slab that only commits in the queue have written is not in the goal, and is sent again.
        self.free(self.unwanted(&goal)).await?;
        self.shorten_shards(&goal).await?;
        self.replica.facts().needs_levelling = false;
        Ok(holds)
    }

    /// The generation that the host holds, if it is undamaged and the queue has every commit after that.
    fn rejoin_queue(&self) -> Option<u64> {
        let held = self.version()?.id;
        self.shared.update(|state| {
            let mut facts = self.replica.facts();
            let is_whole = facts.damaged.is_empty() && !facts.needs_levelling;
            let is_in_queue =
                held.epoch == self.shared.epoch && state.since(held.generation + 1).is_some();
            if !(is_whole && is_in_queue) {
                return None;
            }
            facts.holds = Some(held.generation);
            facts.wants = Some(held.generation + 1);
            facts.holds
        })
    }

    /// From now on the host counts for no later commit than the goal, since it may be taken back to that.
    /// A host that a recoding brings in waits here until a commit with its shard has counted.
    pub(super) async fn aim_at_durable(&self, mut compared: Option<BTreeSet<SlabId>>) -> Goal {
        let shard = self.replica.shard;
        let aim = |state: &mut State| {
            if !state.durable.codings.has(shard) {
                return None;
            }
            let mut facts = self.replica.facts();
            facts.holds = facts.holds.min(Some(state.durable.id.generation));
            facts.wants = Some(state.durable.id.generation + 1);
            let compared = compared.take();
            let is_compared = |id| compared.as_ref().is_none_or(|ids| ids.contains(&id));
            let slabs = state
                .slabs_kept_by(shard)
                .filter(|slab| is_compared(slab.id));
            Some(Goal {
                version: state.durable.clone(),
                slabs: slabs.map(|slab| (slab.id, *slab)).collect(),
                compared,
                totals: state.totals,
            })
        };
        self.shared.until(aim).await
    }

    /// Gives the host every slab of the goal. Returns false if one was freed meanwhile, which puts the goal
    /// out of reach.
    async fn fill(&mut self, goal: &Goal) -> Result<bool, Error> {
        let missing: Vec<Slab> = {
            let facts = self.replica.facts();
            goal.slabs
                .values()
                .filter(|slab| !facts.has(slab))
                .copied()
                .collect()
        };
        // A shard is rewritten at the goal's length, which may be too short for a later commit.
        let is_ahead = self
            .version()
            .is_some_and(|held| held.id != goal.version.id && held.includes(goal.version.id));
        let has_every_slab = missing
            .iter()
            .all(|slab| self.replica.facts().shard_of(slab).is_some());
        if is_ahead && has_every_slab && !missing.is_empty() {
            self.send_version(Some(goal.version.clone()), None).await?;
        }
        self.make_room(&missing, goal).await?;

        let (shared, shard) = (self.shared.clone(), self.replica.shard);
        let rebuild = |slab: Slab| {
            let shared = shared.clone();
            Task::spawn(async move { (slab, shared.rebuild_shard(slab, shard).await) })
        };
        let mut shards = stream::iter(missing).map(rebuild).buffered(REBUILDS);
        let mut is_complete = true;
        while let Some((slab, rebuilt)) = shards.next().await {
            let is_freed = shared.state.lock().is_freed(slab.id);
            match is_freed {
                true => is_complete = false,
                false => self.store_shard(slab, rebuilt).await?,
            }
        }
        self.drain().await?;
        Ok(is_complete)
    }

    async fn store_shard(
        &mut self,
        slab: Slab,
        rebuilt: Result<Rebuilt, Error>,
    ) -> Result<(), Error> {
        let held = self
            .layout
            .slabs
            .get(&slab.id)
            .map(|held| held.slab)
            .filter(|held| held.epoch == slab.epoch);
        let is_proved = rebuilt.as_ref().is_ok_and(|rebuilt| !rebuilt.has_guesses);
        if !is_proved && held.is_some_and(|held| held.covers(&slab)) {
            // A guess is no better than what the host has. It keeps that, and still takes new commits.
            let mut facts = self.replica.facts();
            facts.damaged.remove(&slab.id);
            facts.beyond_repair.insert(slab.id);
            return Ok(());
        }
        let rebuilt = rebuilt?;
        if let Some(held) = held {
            rebuilt.check_may_replace(held)?;
        }
        if rebuilt.has_guesses {
            tracing::warn!(
                "part of slab {} is damaged on every host that answers, so {} gets the best bytes that there \
                 are; `sectorfs check` names any file that this costs",
                slab.id.0,
                self.replica.client.name()
            );
            self.replica.facts().beyond_repair.insert(slab.id);
        }
        self.prepare(Some(slab.id), &[]).await?;
        let mut plan = Plan::default();
        blocking(|| {
            self.layout
                .put(&mut plan, slab, &rebuilt.shard, rebuilt.has_guesses)
        })?;
        self.send(plan, None).await
    }

    fn unwanted(&self, goal: &Goal) -> Vec<SlabId> {
        let is_compared = |id: &SlabId| goal.compared.as_ref().is_none_or(|ids| ids.contains(id));
        let held = self.layout.slabs.keys().copied().filter(is_compared);
        held.filter(|id| !goal.slabs.contains_key(id)).collect()
    }

    /// A host may have rows of an earlier writer that never counted. Its totals would differ from the others' for good.
    async fn shorten_shards(&mut self, goal: &Goal) -> Result<(), Error> {
        let will_be_indexed = |paging| self.layout.needs_index(paging);
        let has_index = self.layout.summary.index_sectors > 0;
        if !has_index && !self.shared.options.paging.is_some_and(will_be_indexed) {
            return Ok(());
        }
        let is_longer = |slab: &&Slab| {
            let held = self.layout.slabs.get(&slab.id);
            slab.epoch != self.shared.epoch && held.is_some_and(|held| held.slab.len > slab.len)
        };
        let slabs: Vec<Slab> = goal.slabs.values().filter(is_longer).copied().collect();
        for slab in slabs {
            let mut plan = Plan::default();
            self.layout.shorten(&mut plan, slab)?;
            self.send(plan, None).await?;
        }
        self.drain().await
    }

    /// Fails before anything is fetched if the missing slabs cannot fit. To make them fit, the host gives
    /// up the old commit that it holds and the slabs that only that needs, but only while other hosts
    /// hold the goal.
    async fn make_room(&mut self, missing: &[Slab], goal: &Goal) -> Result<(), Error> {
        let new = missing
            .iter()
            .filter(|slab| !self.layout.slabs.contains_key(&slab.id));
        let needed: u64 = new.map(|slab| slab.len as u64).sum();
        let unwanted = self.unwanted(goal);
        if !self.has_space_for(needed) && !unwanted.is_empty() && self.others_hold(goal) {
            self.replica.facts().holds = None;
            self.send_version(None, None).await?;
            self.free(unwanted).await?;
            self.replica.measure().await?;
        }
        if self.has_space_for(needed) {
            return Ok(());
        }
        let detail = format!(
            "it has no room for the {} MiB that it lacks",
            needed.div_ceil(1 << 20)
        );
        Err(Fault::new(Cause::Full, detail).into())
    }

    fn has_space_for(&self, bytes: u64) -> bool {
        self.replica
            .facts()
            .free
            .is_none_or(|(free, _)| free >= bytes)
    }

    /// Whether the goal has counted, and K other hosts that answer hold it.
    fn others_hold(&self, goal: &Goal) -> bool {
        let state = self.shared.state.lock();
        let margin = state.margin(|replica| {
            let facts = replica.facts();
            let is_other = replica.client.key() != self.replica.client.key();
            is_other && !facts.is_down() && facts.holds >= Some(goal.version.id.generation)
        });
        state.claimed && margin >= 0
    }

    pub(super) async fn free(&mut self, ids: Vec<SlabId>) -> Result<(), Error> {
        for ids in ids.chunks(PROGRAM_INSTRUCTIONS / 8) {
            self.prepare(None, ids).await?;
            let mut plan = Plan::default();
            for id in ids {
                self.layout.free(&mut plan, *id)?;
            }
            self.send(plan, None).await?;
        }
        self.drain().await
    }
}
