//! The task that keeps one host in step with the writer. After any failure it starts over from what
//! the host really holds, so a lost reply, a restart and a long absence are all the same case.
//!
//! It claims the host by raising its fence, levels it with the quorum, then sends it each commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, FuturesOrdered, StreamExt};
use sectorfs_host::blocking;
use sectorfs_mdm::{Cause, Fault, PriceTable};

use super::Shared;
use super::layout::{self, Layout, Placed, Plan};
use super::replica::{Found, Replica};
use super::state::Commit;
use super::superblock::{Slab, SlabId, Superblock, Version};
use super::survey::{is_used, support_for_newer};
use crate::{Error, Task};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// A program takes commits until it has this many bytes of data, or this many instructions.
const PROGRAM_BYTES: u64 = 8 << 20;
const PROGRAM_INSTRUCTIONS: usize = 1024;
const BYTES_IN_FLIGHT: u64 = 40 << 20;
/// Planning more than this is worth handing the runtime's other tasks to another thread.
const HEAVY: usize = 256 << 10;
/// On the embedded host, a program with no more data than this is not worth a task of its own.
const QUICK: u64 = 128 << 10;
/// Slabs that are being read at once to rebuild a host.
const REBUILDS: usize = 3;

/// A program that has committed.
struct Done {
    placements: BTreeMap<SlabId, Option<Placed>>,
    renewed: Vec<SlabId>,
    /// The generation that the host holds after it.
    holds: Option<u64>,
    bytes: u64,
}

struct Worker {
    shared: Arc<Shared>,
    replica: Arc<Replica>,
    layout: Layout,
    prices: PriceTable,
    in_flight: FuturesOrdered<Task<Result<Done, Fault>>>,
    bytes_in_flight: u64,
}

pub(super) async fn run(shared: Arc<Shared>, replica: Arc<Replica>, mut found: Option<Found>) {
    let mut pause = FIRST_RETRY;
    loop {
        let Err(error) = serve(&shared, &replica, found.take()).await else { continue };
        if replica.facts().error.is_none() {
            pause = FIRST_RETRY;
        }
        let fenced = error == Error::Superseded;
        // A host that says no is likely to go on saying it, and each try sends it data.
        let longest = if super::is_refusal(&error) { 5 * LAST_RETRY } else { LAST_RETRY };
        replica.facts().wants = None;
        replica.failed(error);
        shared.update(|state| {
            let ours = |replica: &Replica| (replica.facts().error != Some(Error::Superseded)).then_some(0);
            state.superseded |= fenced && state.at_quorum(ours).is_none();
        });
        if fenced {
            return;
        }
        let _ = tokio::time::timeout(pause, replica.poke.notified()).await;
        pause = longest.min(pause * 2);
    }
}

/// Returns `Ok` when the host should be looked at afresh.
async fn serve(shared: &Arc<Shared>, replica: &Arc<Replica>, found: Option<Found>) -> Result<(), Error> {
    let found = match found {
        Some(found) => found,
        // Once the others have settled the past, a host that rolled back can simply be refilled.
        None => {
            let settled = shared.state.lock().is_settled();
            Found::at(&replica.client, settled).await?
        }
    };
    replica.adopt(&found, shared.volume);
    let layout = match found.layout {
        Some(layout) => layout,
        None => {
            Layout::load(&replica.client, replica.client.form(layout::label()).await?.revision.clone())
                .await?
        }
    };
    let (shared, replica, in_flight) = (shared.clone(), replica.clone(), FuturesOrdered::new());
    let mut worker = Worker { shared, replica, layout, prices: found.prices, in_flight, bytes_in_flight: 0 };
    worker.claim().await?;
    let holds = worker.level().await?;
    worker.follow(holds + 1).await
}

impl Worker {
    fn version(&self) -> Option<&Version> {
        self.layout.superblock.as_ref()?.version.as_ref()
    }

    fn set_version(&mut self, plan: &mut Plan, version: Option<Version>) {
        let Shared { volume, epoch: fence, redundancy, .. } = *self.shared;
        let superblock =
            Superblock { volume, fence, needed: redundancy.needed(), shard: self.replica.shard, version };
        self.layout.set_superblock(plan, superblock);
    }

    /// Raises the fence, then waits until it is certain that no commit that counted will be undone.
    async fn claim(&mut self) -> Result<(), Error> {
        let (shared, shard) = (self.shared.clone(), self.replica.shard);
        match self.layout.superblock.clone() {
            Some(block) if block.volume != shared.volume && is_used(&block) => {
                return Err(Error::Refused("it holds another drive of this key".into()));
            }
            Some(block) if block.volume == shared.volume && block.fence > shared.epoch => {
                return Err(Error::Superseded);
            }
            Some(block) if (block.volume, block.shard) == (shared.volume, shard) => {
                if block.fence < shared.epoch {
                    self.send_version(block.version, None).await?;
                }
            }
            old => {
                // Its slabs are another shard's. They must all be gone before it says that it holds this one.
                if let Some(old) = old {
                    let mut plan = Plan::default();
                    self.layout.set_superblock(&mut plan, Superblock { version: None, ..old });
                    self.send(plan, None).await?;
                    self.free(self.layout.slabs.keys().copied().collect()).await?;
                }
                self.send_version(None, None).await?;
            }
        }
        shared.update(|state| {
            // What a replacement took before any commit named it never counted.
            let key = self.replica.client.key();
            let held =
                self.version().filter(|held| held.names(shard, key) || state.durable.names(shard, key));
            state.claims.entry(key).or_insert((shard, held.cloned()));
        });
        let settled = shared.until(|state| {
            if state.is_settled() {
                return Some(Ok(()));
            }
            let heard: Vec<_> = state.claims.values().cloned().collect();
            state.superseded |= support_for_newer(state.durable.id, &heard) >= shared.redundancy.needed();
            state.superseded.then_some(Err(Error::Superseded))
        });
        settled.await
    }

    /// Brings the host to a generation from which the queue can take over, and returns that.
    async fn level(&mut self) -> Result<u64, Error> {
        let (version, slabs) = {
            let (state, mut facts) = (self.shared.state.lock(), self.replica.facts());
            let id = self.version().map(|version| version.id).filter(|id| id.epoch == self.shared.epoch);
            let holds = id.map(|id| id.generation).filter(|&holds| state.since(holds + 1).is_some());
            if let Some(holds) = holds.filter(|_| facts.damaged.is_empty()) {
                (facts.holds, facts.wants) = (Some(holds), Some(holds + 1));
                drop((facts, state));
                self.shared.update(|_| {});
                return Ok(holds);
            }
            facts.holds = facts.holds.min(Some(state.durable.id.generation));
            facts.wants = Some(state.durable.id.generation + 1);
            (state.durable.clone(), state.slabs.clone())
        };
        let missing: Vec<Slab> =
            slabs.values().filter(|slab| !self.replica.facts().has(slab)).copied().collect();
        self.make_room(&missing, &slabs).await?;
        self.rebuild(missing).await?;
        let holds = version.id.generation;
        if self.version() == Some(&version) {
            self.drain().await?;
            self.replica.facts().holds = Some(holds);
            self.shared.update(|_| {});
        } else {
            self.send_version(Some(version), Some(holds)).await?;
        }
        // A slab that commits in the queue are still to extend is not in `slabs` yet, and is sent again.
        self.free(self.unwanted(&slabs)).await?;
        Ok(holds)
    }

    fn unwanted(&self, wanted: &BTreeMap<SlabId, Slab>) -> Vec<SlabId> {
        self.layout.slabs.keys().filter(|id| !wanted.contains_key(id)).copied().collect()
    }

    /// Fails before anything is fetched if the missing slabs cannot fit. To make them fit, the host gives
    /// up the old commit that it holds, which a quorum has superseded, and the slabs that only that needs.
    async fn make_room(&mut self, missing: &[Slab], wanted: &BTreeMap<SlabId, Slab>) -> Result<(), Error> {
        let needed: u64 = missing
            .iter()
            .filter(|slab| !self.layout.slabs.contains_key(&slab.id))
            .map(|slab| slab.len as u64)
            .sum();
        let fits = |replica: &Replica| replica.facts().free.is_none_or(|(free, _)| free >= needed);
        let (unwanted, superseded) = (self.unwanted(wanted), self.shared.state.lock().claimed);
        if !fits(&self.replica) && superseded && !unwanted.is_empty() {
            self.replica.facts().holds = None;
            self.send_version(None, None).await?;
            self.free(unwanted).await?;
            self.replica.measure().await?;
        }
        match fits(&self.replica) {
            true => Ok(()),
            false => Err(Fault::new(
                Cause::Full,
                format!("it has no room for the {} MiB that it lacks", needed.div_ceil(1 << 20)),
            )
            .into()),
        }
    }

    async fn rebuild(&mut self, missing: Vec<Slab>) -> Result<(), Error> {
        let (shared, shard) = (self.shared.clone(), self.replica.shard);
        let fetch = |slab: Slab| {
            let shared = shared.clone();
            Task::spawn(async move { (slab, shared.rebuild_shard(slab, shard).await) })
        };
        let mut shards = stream::iter(missing).map(fetch).buffered(REBUILDS);
        while let Some((slab, rebuilt)) = shards.next().await {
            let rebuilt: Bytes = match rebuilt {
                Err(_) if !shared.state.lock().slabs.contains_key(&slab.id) => continue,
                // Lost on every host. This one has what there is, so it still takes new commits.
                Err(_) if self.layout.slabs.get(&slab.id).is_some_and(|held| held.slab.covers(&slab)) => {
                    let mut facts = self.replica.facts();
                    facts.damaged.remove(&slab.id);
                    facts.beyond_repair.insert(slab.id);
                    continue;
                }
                rebuilt => rebuilt?,
            };
            let mut plan = Plan::default();
            blocking(|| self.layout.put(&mut plan, slab, &rebuilt));
            self.send(plan, None).await?;
        }
        Ok(())
    }

    async fn free(&mut self, ids: Vec<SlabId>) -> Result<(), Error> {
        for ids in ids.chunks(PROGRAM_INSTRUCTIONS / 8) {
            let mut plan = Plan::default();
            ids.iter().for_each(|id| self.layout.free(&mut plan, *id));
            self.send(plan, None).await?;
        }
        self.drain().await
    }

    /// Sends commits as they are queued, from generation `next` on.
    async fn follow(&mut self, mut next: u64) -> Result<(), Error> {
        let (shared, replica) = (self.shared.clone(), self.replica.clone());
        loop {
            let queued = shared.queued.notified();
            tokio::pin!(queued);
            queued.as_mut().enable();
            let Some(commits) = self.take_commits(next) else { return self.drain().await };
            if let Some(last) = commits.last() {
                next = last.version.id.generation + 1;
                self.send_commits(&commits).await?;
                if self.in_flight.is_empty() && shared.state.lock().latest.id.generation >= next {
                    // A thread that is helping has had its own commit, and must not be kept for the next.
                    tokio::task::yield_now().await;
                }
                continue;
            }
            if self.in_flight.is_empty() {
                replica.recovered();
            }
            tokio::select! {
                biased;
                Some(done) = self.in_flight.next() => self.finish(done?),
                () = queued => {}
                () = replica.poke.notified(), if self.in_flight.is_empty() => return Ok(()),
            }
        }
    }

    fn has_room(&self) -> bool {
        // An embedded host gains only from hashing one program while it writes another.
        let depth = if self.replica.client.remote { 8 } else { 2 };
        self.in_flight.len() < depth && self.bytes_in_flight < BYTES_IN_FLIGHT
    }

    /// The commits for the next program. `None` if the queue has moved on without this host.
    fn take_commits(&self, next: u64) -> Option<Vec<Arc<Commit>>> {
        let state = self.shared.state.lock();
        let (mut bytes, mut instructions) = (0, 0);
        let fits = |commit: &&Arc<Commit>| {
            let fits = bytes < PROGRAM_BYTES && instructions < PROGRAM_INSTRUCTIONS;
            bytes += (commit.len() / self.shared.redundancy.needed()).next_multiple_of(4096) as u64;
            instructions += 4 + 5 * commit.frees.len();
            fits && state.claimed && self.has_room()
        };
        Some(state.since(next)?.take_while(fits).cloned().collect())
    }

    async fn send_commits(&mut self, commits: &[Arc<Commit>]) -> Result<(), Error> {
        let (shared, shard, mut plan) = (self.shared.clone(), self.replica.shard, Plan::default());
        for commit in commits {
            if let Some(held) = commit.append.as_ref().and_then(|(slab, _)| self.layout.needs_resuming(slab))
            {
                self.layout.resume(held.id, &shared.rebuild_shard(held, shard).await?);
            }
            let mut plan_commit = || {
                if let Some((slab, data)) = commit.shard(&shared.coder, shard) {
                    self.layout.append(&mut plan, slab, data);
                }
                commit.frees.iter().for_each(|id| self.layout.free(&mut plan, *id));
            };
            if commit.len() > HEAVY { blocking(plan_commit) } else { plan_commit() }
        }
        let version = commits.last().map(|commit| commit.version.clone());
        let holds = version.as_ref().map(|version| version.id.generation);
        self.set_version(&mut plan, version);
        self.send(plan, holds).await
    }

    async fn send_version(&mut self, version: Option<Version>, holds: Option<u64>) -> Result<(), Error> {
        let mut plan = Plan::default();
        self.set_version(&mut plan, version);
        self.send(plan, holds).await?;
        self.drain().await
    }

    async fn send(&mut self, plan: Plan, holds: Option<u64>) -> Result<(), Error> {
        while !self.has_room() {
            self.finish_one().await?;
        }
        let replica = self.replica.clone();
        let revision = self.layout.seal(&plan, &self.prices, &replica.client.renter.terms)?;
        let Plan { program, placements, renewed } = plan;
        replica.facts().moving += usize::from(placements.values().any(Option::is_none));
        self.bytes_in_flight += program.data_len();
        let is_quick = !replica.client.remote && self.in_flight.is_empty() && program.data_len() <= QUICK;
        let commit = async move {
            replica.client.commit(&program, revision).await.map_err(|fault| match fault.cause {
                // Most likely another writer has been there. The next look at the host will tell.
                Cause::Revision => Fault::new(Cause::Busy, fault.detail),
                _ => fault,
            })?;
            Ok(Done { placements, renewed, holds, bytes: program.data_len() })
        };
        match is_quick {
            true => self.finish(commit.await?),
            false => self.in_flight.push_back(Task::spawn(commit)),
        }
        Ok(())
    }

    async fn finish_one(&mut self) -> Result<(), Error> {
        if let Some(done) = self.in_flight.next().await {
            self.finish(done?);
        }
        Ok(())
    }

    async fn drain(&mut self) -> Result<(), Error> {
        while !self.in_flight.is_empty() {
            self.finish_one().await?;
        }
        Ok(())
    }

    fn finish(&mut self, done: Done) {
        self.bytes_in_flight -= done.bytes;
        if done.holds.is_some() || done.placements.values().any(Option::is_some) {
            self.replica.recovered();
        }
        let mut facts = self.replica.facts();
        facts.moving -= usize::from(done.placements.values().any(Option::is_none));
        for (id, placed) in done.placements {
            match placed {
                Some(placed) => facts.slabs.insert(id, placed),
                None => facts.slabs.remove(&id),
            };
        }
        facts.damaged.retain(|id| !done.renewed.contains(id));
        if let Some(holds) = done.holds {
            (facts.holds, facts.wants) = (Some(holds), Some(holds + 1));
        }
        facts.bytes_written += done.bytes;
        facts.free = facts.free.map(|(free, at)| (free.saturating_sub(done.bytes), at));
        drop(facts);
        self.shared.update(|_| {});
    }
}
