//! The task that keeps one host in step with the writer. After any failure it starts over from what
//! the host really holds, so a lost reply, a restart and a long absence are all the same case.
//!
//! It claims the host (`claim`), levels it with the quorum (`level`), then sends it each commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{FuturesOrdered, StreamExt};
use sectorfs_disk::blocking;
use sectorfs_mdm::{Cause, Fault, PriceTable};

use super::Shared;
use super::layout::{self, Gap, Layout, Placed, Plan};
use super::replica::{Found, Replica};
use super::state::Commit;
use super::superblock::{Slab, SlabId, Superblock, Version};
use crate::{Error, Task};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// A program takes commits until it has this many bytes of data, or this many instructions.
const PROGRAM_BYTES: u64 = 8 << 20;
pub(super) const PROGRAM_INSTRUCTIONS: usize = 1024;
const BYTES_IN_FLIGHT: u64 = 40 << 20;
/// Planning more than this is worth handing the runtime's other tasks to another thread.
const HEAVY: usize = 256 << 10;
/// On a host that commits in place, a program with no more data than this is not worth a task of its own.
const QUICK: u64 = 128 << 10;

/// A program that has committed.
struct Done {
    placements: BTreeMap<SlabId, Option<Placed>>,
    renewed: Vec<SlabId>,
    /// The generation that the host holds after it.
    holds: Option<u64>,
    bytes: u64,
}

pub(super) struct Worker {
    pub(super) shared: Arc<Shared>,
    pub(super) replica: Arc<Replica>,
    pub(super) layout: Layout,
    /// The host's storage refused the last try. A damaged page in the open slab would refuse every append.
    storage_refused: bool,
    prices: PriceTable,
    in_flight: FuturesOrdered<Task<Result<Done, Fault>>>,
    bytes_in_flight: u64,
}

pub(super) async fn run(shared: Arc<Shared>, replica: Arc<Replica>, mut found: Option<Found>) {
    let mut pause = FIRST_RETRY;
    let mut storage_refused = false;
    loop {
        let served = serve(&shared, &replica, found.take(), storage_refused).await;
        storage_refused =
            matches!(&served, Err(Error::Host(fault)) if fault.cause == Cause::Storage);
        let Err(error) = served else { continue };
        if replica.facts().error.is_none() {
            pause = FIRST_RETRY;
        }
        let fenced = error == Error::Superseded;
        // A host that says no is likely to go on saying it, and each try sends it data.
        let longest = if super::is_refusal(&error) {
            5 * LAST_RETRY
        } else {
            LAST_RETRY
        };
        replica.facts().wants = None;
        replica.failed(error);
        shared.update(|state| {
            let ours =
                |replica: &Replica| (replica.facts().error != Some(Error::Superseded)).then_some(0);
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
async fn serve(
    shared: &Arc<Shared>,
    replica: &Arc<Replica>,
    found: Option<Found>,
    storage_refused: bool,
) -> Result<(), Error> {
    let found = match found {
        Some(found) => found,
        // Once the others have settled the past, a host that rolled back can simply be refilled.
        None => {
            let is_settled = shared.state.lock().doubt().is_none();
            Found::at(&replica.client, is_settled).await?
        }
    };
    // With its table lost, what this writer remembers of the host is all that there is to go by.
    let has_lost_table = found
        .layout
        .as_ref()
        .is_some_and(|layout| layout.has_lost_table);
    if !has_lost_table {
        replica.adopt(&found, shared.volume);
    }
    let layout = match found.layout {
        Some(layout) => layout,
        None => {
            let formed = replica.client.form(layout::label()).await?;
            Layout::load(&replica.client, formed.revision.clone()).await?
        }
    };
    let mut worker = Worker {
        shared: shared.clone(),
        replica: replica.clone(),
        layout,
        storage_refused,
        prices: found.prices,
        in_flight: FuturesOrdered::new(),
        bytes_in_flight: 0,
    };
    if has_lost_table {
        return worker.relabel().await;
    }
    worker.claim().await?;
    let holds = worker.level().await?;
    shared.renter.ledger.end_refill(replica.contract);
    worker.follow(holds + 1).await
}

impl Worker {
    /// The commit that the host holds.
    pub(super) fn version(&self) -> Option<&Version> {
        self.layout.superblock.as_ref()?.version.as_ref()
    }

    /// The host's superblock when it holds `version` under this writer's fence.
    pub(super) fn superblock(&self, version: Option<Version>) -> Superblock {
        Superblock {
            volume: self.shared.volume,
            fence: self.shared.epoch,
            needed: self.shared.redundancy.needed(),
            shard: self.replica.shard,
            version,
        }
    }

    /// Sends commits as they are queued, from generation `next` on.
    async fn follow(&mut self, mut next: u64) -> Result<(), Error> {
        let (shared, replica) = (self.shared.clone(), self.replica.clone());
        loop {
            let queued = shared.queued.notified();
            tokio::pin!(queued);
            queued.as_mut().enable();
            let Some(commits) = self.take_commits(next) else {
                return self.drain().await;
            };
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
        // A near host gains only from hashing one program while it writes another.
        let depth = if self.replica.client.profile().is_near {
            2
        } else {
            8
        };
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
        let shared = self.shared.clone();
        let mut plan = Plan::default();
        for commit in commits {
            if let Some((slab, _)) = &commit.append
                && let Some(held) = self.layout.needs_resuming(slab)
            {
                self.resume(&mut plan, held).await?;
            }
            let mut plan_commit = || {
                if let Some((slab, data)) = commit.shard(&shared.coder, self.replica.shard) {
                    self.layout.append(&mut plan, slab, data)?;
                }
                commit
                    .frees
                    .iter()
                    .for_each(|id| self.layout.free(&mut plan, *id));
                Ok(())
            };
            let planned = if commit.len() > HEAVY {
                blocking(plan_commit)
            } else {
                plan_commit()
            };
            if let Err(Gap) = planned {
                self.replica.facts().needs_levelling = true;
                return Err(Error::Unavailable(
                    "it lacks the start of a slab, and is caught up again".into(),
                ));
            }
        }
        let version = commits.last().map(|commit| commit.version.clone());
        let holds = version.as_ref().map(|version| version.id.generation);
        self.layout
            .set_superblock(&mut plan, self.superblock(version));
        self.send(plan, holds).await
    }

    /// Gets ready to append to a slab of which the host has the part `held`. If the host's bytes cannot be
    /// built on, they are written again first.
    async fn resume(&mut self, plan: &mut Plan, held: Slab) -> Result<(), Error> {
        let rebuilt = self.shared.rebuild_shard(held, self.replica.shard).await?;
        let is_suspect = std::mem::take(&mut self.storage_refused);
        if !is_suspect && self.layout.resume(held.id, &rebuilt.shard) {
            return Ok(());
        }
        rebuilt.check_may_replace(held)?;
        self.layout
            .put(plan, held, &rebuilt.shard, rebuilt.has_guesses);
        self.layout.resume(held.id, &rebuilt.shard);
        Ok(())
    }

    /// Gives the host a version, and waits for that. `holds` is the generation that it then counts for.
    pub(super) async fn send_version(
        &mut self,
        version: Option<Version>,
        holds: Option<u64>,
    ) -> Result<(), Error> {
        let mut plan = Plan::default();
        self.layout
            .set_superblock(&mut plan, self.superblock(version));
        self.send(plan, holds).await?;
        self.drain().await
    }

    pub(super) async fn send(&mut self, plan: Plan, holds: Option<u64>) -> Result<(), Error> {
        while !self.has_room() {
            self.finish_one().await?;
        }
        let replica = self.replica.clone();
        let revision = self
            .layout
            .seal(&plan, &self.prices, &replica.client.renter.terms)?;
        let Plan {
            program,
            placements,
            renewed,
        } = plan;
        replica.facts().moving += usize::from(placements.values().any(Option::is_none));
        self.bytes_in_flight += program.data_len();
        let is_quick = replica.client.profile().commits_in_place
            && self.in_flight.is_empty()
            && program.data_len() <= QUICK;
        let commit = async move {
            replica
                .client
                .commit(&program, revision)
                .await
                .map_err(|fault| match fault.cause {
                    // Most likely another writer has been there. The next look at the host will tell.
                    Cause::Revision => Fault::new(Cause::Busy, fault.detail),
                    _ => fault,
                })?;
            Ok(Done {
                placements,
                renewed,
                holds,
                bytes: program.data_len(),
            })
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

    /// Waits for every program in flight.
    pub(super) async fn drain(&mut self) -> Result<(), Error> {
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
        facts.free = facts
            .free
            .map(|(free, at)| (free.saturating_sub(done.bytes), at));
        drop(facts);
        self.shared.update(|_| {});
    }
}
