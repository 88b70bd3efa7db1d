//! The task that keeps one host in step with the writer. After any failure it starts over from what
//! the host really holds, so a lost reply, a restart and a long absence are all the same case.
//!
//! It claims the host (`claim`), levels it with the quorum (`level`), then sends it each commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::stream::{FuturesOrdered, StreamExt};
use sectorfs_disk::blocking;
use sectorfs_mdm::{Cause, Fault, MAX_EDITED_SECTORS, PAGE_SIZE, PriceTable};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::commit::Commit;
use super::failures::{is_contention, is_refusal, is_storage_failure};
use super::layout::{self, Layout, Obstacle, Placed, Plan, Summary};
use super::replica::{Facts, Found, Replica};
use super::state::State;
use super::superblock::{Slab, SlabId, Superblock, Version};
use super::{Paging, Shared, headway};
use crate::{Error, Task};

/// The pause after a failure doubles from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// A program takes commits until it has this many bytes of data, or this many instructions.
const PROGRAM_BYTES: u64 = 8 << 20;
pub(super) const PROGRAM_INSTRUCTIONS: usize = 1024;
/// Nor may its commits write to more sectors than this. One commit never does.
const PROGRAM_SECTORS: usize = MAX_EDITED_SECTORS - 8;
/// Programs in flight to a far host, where they hide the round trip.
const FAR_DEPTH: usize = 8;
/// A near host gains only from hashing one program while it writes another.
const NEAR_DEPTH: usize = 2;
/// No further program is sent while those in flight have this much data.
const BYTES_IN_FLIGHT: u64 = 40 << 20;
/// Planning more than this is worth handing the runtime's other tasks to another thread.
const HEAVY: usize = 256 << 10;
/// On a host that commits in place, a program with no more data than this is not worth a task of its own.
const QUICK: u64 = 128 << 10;
/// On a slow line a program takes fewer commits, so that a failure wastes less. It takes at least this much.
const LEAST_PROGRAM_BYTES: u64 = 64 << 10;
/// The least time after which a host ends a program for being slow.
const HOSTS_PATIENCE: Duration = Duration::from_secs(10);

/// What holds once a program has committed.
struct Done {
    placements: BTreeMap<SlabId, Option<Placed>>,
    renewed: Vec<SlabId>,
    moves_sectors: bool,
    summary: Summary,
    /// The generation that the host holds after it.
    holds: Option<u64>,
    bytes: u64,
}

impl Done {
    /// Whether the host took a commit or a shard. One that is failing may still accept a fence or a free.
    fn shows_recovery(&self) -> bool {
        self.holds.is_some() || self.placements.values().any(Option::is_some)
    }

    fn note_in(self, facts: &mut Facts) {
        if self.moves_sectors {
            facts.moving -= 1;
        }
        for (id, placed) in self.placements {
            facts.slabs.set(id, placed);
        }
        facts.summary = self.summary;
        facts.damaged.retain(|id| !self.renewed.contains(id));
        if let Some(holds) = self.holds {
            facts.holds = Some(holds);
            facts.wants = Some(holds + 1);
        }
        facts.bytes_written += self.bytes;
        if let Some((free, _)) = &mut facts.free {
            *free = free.saturating_sub(self.bytes);
        }
    }
}

pub(super) struct Worker {
    pub(super) shared: Arc<Shared>,
    pub(super) replica: Arc<Replica>,
    pub(super) layout: Layout,
    /// What the layout took when it was loaded in part, or 0.
    pub(super) weight_at_start: usize,
    /// The host's storage refused the last try. A damaged page in the open slab would refuse every append.
    storage_refused: bool,
    prices: PriceTable,
    in_flight: FuturesOrdered<Task<Result<Done, Fault>>>,
    bytes_in_flight: u64,
    /// Closes once the last program has been handed to the host.
    last_handed_over: Option<oneshot::Receiver<()>>,
}

/// Serves one host until a later writer has claimed it. `found` spares the first look at the host.
pub(super) async fn run(shared: Arc<Shared>, replica: Arc<Replica>, mut found: Option<Found>) {
    let mut pause = FIRST_RETRY;
    let mut storage_refused = false;
    loop {
        let served = tokio::select! {
            biased;
            served = serve(&shared, &replica, found.take(), storage_refused) => served,
            never = headway::watch(&shared, &replica) => match never {},
        };
        replica.facts().gauge.give_up_programs();
        replica.facts().is_level = false;
        storage_refused = served.as_ref().is_err_and(is_storage_failure);
        let Err(error) = served else { continue };

        let was_healthy = replica.facts().error.is_none();
        if was_healthy {
            pause = FIRST_RETRY;
        }
        let longest = longest_pause(&shared, &error);
        let is_fenced = error == Error::Superseded;
        note_failure(&shared, &replica, error);
        if is_fenced {
            return;
        }
        let _ = tokio::time::timeout(pause, replica.poke.notified()).await;
        pause = longest.min(pause * 2);
    }
}

/// A host that says no is likely to go on saying it, and each try sends it data. A writer that wants a turn has to
/// hit a short gap between another's commits.
fn longest_pause(shared: &Shared, error: &Error) -> Duration {
    let wants_turn = shared.options.takes_turns && !shared.state.lock().claimed;
    if wants_turn && is_contention(error) {
        FIRST_RETRY
    } else if is_refusal(error) {
        5 * LAST_RETRY
    } else {
        LAST_RETRY
    }
}

/// The queue is no longer kept for a host that has failed. The writer is superseded once a later one has
/// claimed so many hosts that the rest are no quorum.
fn note_failure(shared: &Shared, replica: &Replica, error: Error) {
    let is_fenced = error == Error::Superseded;
    replica.facts().wants = None;
    replica.facts().gauge.note_failure();
    if is_fenced && !shared.options.takes_turns {
        let host = replica.client.name();
        tracing::warn!("host {host}: another mount or machine has begun to write to the drive");
    }
    replica.failed(error);
    shared.update(|state| {
        let is_ours = |replica: &Replica| replica.facts().error != Some(Error::Superseded);
        if is_fenced && !state.has_quorum(is_ours) {
            state.superseded = true;
        }
    });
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
            let (is_settled, paging) = {
                let state = shared.state.lock();
                (state.doubt().is_none(), state.paging())
            };
            look_again(replica, is_settled, paging).await?
        }
    };
    // With its table lost, what this writer remembers of the host is all that there is to go by.
    let has_lost_table = found.layout.as_ref().is_some_and(Layout::has_lost_table);
    if !has_lost_table {
        let totals_before = replica.facts().summary.totals;
        replica.adopt(&found, shared.volume);
        // Until this writer's fence is up, an earlier one can change the host.
        let mut facts = replica.facts();
        facts.agrees &= facts.is_heard || facts.summary.totals == totals_before;
    }
    let layout = match found.layout {
        Some(layout) => layout,
        None => {
            let formed = replica.client.form(layout::label()).await?;
            Layout::load(&replica.client, formed.revision.clone(), None).await?
        }
    };
    let mut worker = Worker::new(shared, replica, layout, found.prices);
    worker.storage_refused = storage_refused;
    if has_lost_table {
        return worker.relabel().await;
    }
    worker.claim().await?;
    let holds = worker.level().await?;
    shared.renter.ledger.end_refill(replica.contract);
    worker.index_if_due().await?;
    shared.update(|_| replica.facts().is_level = true);
    worker.follow(holds + 1).await
}

/// Damage that is in no table is in the index.
async fn look_again(
    replica: &Replica,
    forgive: bool,
    paging: Option<Paging>,
) -> Result<Found, Error> {
    let is_suspect = replica.facts().has_rotten_table;
    let paging = paging.filter(|_| !is_suspect);
    let mut found = Found::at(&replica.client, forgive, paging).await?;
    if let Some(layout) = &mut found.layout
        && is_suspect
        && !layout.has_rotten_table()
    {
        layout.distrust_index();
    }
    Ok(found)
}

impl Worker {
    pub(super) fn new(
        shared: &Arc<Shared>,
        replica: &Arc<Replica>,
        layout: Layout,
        prices: PriceTable,
    ) -> Self {
        Self {
            shared: shared.clone(),
            replica: replica.clone(),
            weight_at_start: if layout.slabs.is_complete() {
                0
            } else {
                layout.weight()
            },
            layout,
            storage_refused: false,
            prices,
            in_flight: FuturesOrdered::new(),
            bytes_in_flight: 0,
            last_handed_over: None,
        }
    }

    /// The commit that the host holds.
    pub(super) fn version(&self) -> Option<&Version> {
        self.layout.superblock.as_ref()?.version.as_ref()
    }

    /// The host's superblock when it holds `version` under this writer's fence.
    pub(super) fn superblock(&self, version: Option<Version>) -> Superblock {
        let codings = match &version {
            Some(version) => version.codings,
            None => self.shared.state.lock().durable.codings,
        };
        Superblock {
            volume: self.shared.volume,
            fence: self.shared.epoch,
            needed: codings.current.needed,
            shard: self.replica.shard,
            version,
            is_recoded: codings.is_recoded,
        }
    }

    /// Sends commits as they are queued, from generation `next` on.
    async fn follow(&mut self, mut next: u64) -> Result<(), Error> {
        let shared = self.shared.clone();
        let replica = self.replica.clone();
        let mut has_sent = false;
        loop {
            let queued = shared.queued.notified();
            tokio::pin!(queued);
            // A commit that is queued from here on is not missed.
            queued.as_mut().enable();
            if has_sent && self.has_outgrown_layout() {
                return self.drain().await;
            }
            let Some(mut commits) = self.take_commits(next) else {
                return self.drain().await;
            };
            let has_shard = |commit: &Arc<Commit>| commit.version.codings.has(replica.shard);
            if commits.first().is_some_and(|first| !has_shard(first)) {
                return self.stand_down(next).await;
            }
            commits.truncate(commits.iter().take_while(|c| has_shard(c)).count());
            if let Some(last) = commits.last() {
                next = last.generation() + 1;
                self.send_commits(&commits).await?;
                has_sent = true;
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

    /// A host is never given a commit that lacks its shard, such as `generation`. It keeps the commit before,
    /// which may be needed for as long as that one has not counted.
    async fn stand_down(&mut self, generation: u64) -> Result<(), Error> {
        self.drain().await?;
        self.replica.facts().needs_levelling = true;
        let has_counted = |state: &mut State| state.durable.id.generation >= generation;
        self.shared
            .until(|state| has_counted(state).then_some(()))
            .await;
        Ok(())
    }

    /// Whether another program may be sent before one of those in flight has finished.
    fn has_room(&self) -> bool {
        let is_near = self.replica.client.profile().is_near;
        let depth = if is_near { NEAR_DEPTH } else { FAR_DEPTH };
        self.in_flight.len() < depth && self.bytes_in_flight < BYTES_IN_FLIGHT
    }

    /// The commits for the next program, which may be none. `None` if the queue has moved on without this host.
    fn take_commits(&self, next: u64) -> Option<Vec<Arc<Commit>>> {
        let state = self.shared.state.lock();
        let queued = state.since(next)?;
        let mut taken = Vec::new();
        if !state.claimed || !self.has_room() {
            return Some(taken);
        }
        let (mut bytes, mut instructions, mut sectors) = (0, 0, 0);
        let most_bytes =
            (self.replica.queue_limit(1) / 3).clamp(LEAST_PROGRAM_BYTES, PROGRAM_BYTES);
        for commit in queued {
            sectors += most_edited_sectors(commit, taken.last());
            let is_too_wide = sectors > PROGRAM_SECTORS && !taken.is_empty();
            if bytes >= most_bytes || instructions >= PROGRAM_INSTRUCTIONS || is_too_wide {
                break;
            }
            bytes += commit.shard_len().next_multiple_of(PAGE_SIZE) as u64;
            instructions += most_instructions(commit);
            taken.push(commit.clone());
        }
        Some(taken)
    }

    /// Sends one program, which takes the host to the last of `commits`.
    async fn send_commits(&mut self, commits: &[Arc<Commit>]) -> Result<(), Error> {
        let mut plan = Plan::default();
        for commit in commits {
            let slab = commit
                .slab()
                .filter(|_| commit.appends_to(self.replica.shard));
            self.prepare(slab.map(|slab| slab.id), &commit.frees)
                .await?;
            if let Some(slab) = slab
                && let Some(held) = self.layout.needs_resuming(&slab)
            {
                self.resume(&mut plan, held).await?;
            }
            let planned = if commit.len() > HEAVY {
                blocking(|| self.plan_commit(&mut plan, commit))
            } else {
                self.plan_commit(&mut plan, commit)
            };
            self.replica.facts().needs_levelling |= planned == Err(Obstacle::Gap);
            self.note_if_rotten(planned.map_err(Error::from))?;
        }
        let version = commits.last().map(|commit| commit.version.clone());
        let holds = commits.last().map(|commit| commit.generation());
        self.layout
            .set_superblock(&mut plan, self.superblock(version))?;
        self.send(plan, holds).await
    }

    /// Adds this host's shard of a commit to `plan`, and the slabs that it frees.
    fn plan_commit(&mut self, plan: &mut Plan, commit: &Commit) -> Result<(), Obstacle> {
        if let Some((slab, data)) = commit.shard(&self.shared.coders, self.replica.shard) {
            self.layout.append(plan, slab, data)?;
        }
        for &id in &commit.frees {
            self.layout.free(plan, id)?;
        }
        Ok(())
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
            .put(plan, held, &rebuilt.shard, rebuilt.has_guesses)?;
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
            .set_superblock(&mut plan, self.superblock(version))?;
        self.send(plan, holds).await?;
        self.drain().await
    }

    /// Starts the program of `plan`, once there is room for it. `holds` is the generation that the host then has.
    pub(super) async fn send(&mut self, mut plan: Plan, holds: Option<u64>) -> Result<(), Error> {
        while !self.has_room() {
            self.finish_one().await?;
        }
        let replica = self.replica.clone();
        let terms = &replica.client.renter.terms;
        let revision = self.layout.next_revision(&mut plan, &self.prices, terms)?;
        replica.facts().revision = Some(revision.number);
        let program = plan.program;
        let done = Done {
            placements: plan.placements,
            renewed: plan.renewed,
            moves_sectors: plan.moves_sectors,
            summary: self.layout.summary,
            holds,
            bytes: program.data_len(),
        };
        if done.moves_sectors {
            replica.facts().moving += 1;
        }
        self.bytes_in_flight += done.bytes;
        let is_near = replica.client.profile().is_near;
        if !is_near {
            let sent = replica.client.contact.moved().sent;
            replica.facts().gauge.start(done.bytes, sent);
        }

        let runs_in_place = self.runs_in_place(done.bytes);
        let commit = async move {
            let start = Instant::now();
            match replica.client.commit(&program, revision).await {
                Ok(()) => Ok(done),
                Err(fault) => Err(passing_as_busy(fault, start.elapsed())),
            }
        };
        if runs_in_place {
            self.finish(commit.await?);
        } else if is_near {
            self.in_flight.push_back(Task::spawn(commit));
        } else {
            self.spawn_in_turn(commit);
        }
        Ok(())
    }

    /// Tasks start in any order. A program that went out ahead of the one before it would wait at the host for
    /// that one's data, and on a slow line for longer than the host allows.
    fn spawn_in_turn(
        &mut self,
        commit: impl Future<Output = Result<Done, Fault>> + Send + 'static,
    ) {
        let (handed_over, next_turn) = oneshot::channel();
        let turn = self.last_handed_over.replace(next_turn);
        self.in_flight.push_back(Task::spawn(async move {
            if let Some(turn) = turn {
                let _ = turn.await;
            }
            let mut commit = std::pin::pin!(commit);
            let at_once = commit.as_mut().now_or_never();
            drop(handed_over);
            match at_once {
                Some(outcome) => outcome,
                None => commit.await,
            }
        }));
    }

    /// Whether a program with this much data runs without a task of its own. None may be in flight before it.
    fn runs_in_place(&self, bytes: u64) -> bool {
        let profile = self.replica.client.profile();
        profile.commits_in_place && self.in_flight.is_empty() && bytes <= QUICK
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

    /// Notes what a program has done, which may make commits count.
    fn finish(&mut self, done: Done) {
        self.bytes_in_flight -= done.bytes;
        let client = &self.replica.client;
        if !client.profile().is_near {
            let sent = client.contact.moved().sent;
            self.replica.facts().gauge.finish(sent);
        }
        if done.shows_recovery() {
            self.replica.facts().gauge.note_success();
            self.replica.recovered();
        }
        done.note_in(&mut self.replica.facts());
        self.shared.update(|_| {});
    }
}

/// An append takes up to six instructions as a rule, and each free up to eight.
fn most_instructions(commit: &Commit) -> usize {
    6 + 8 * commit.frees.len()
}

/// A new slab writes to its sector and to the index, and a free to a table and to the index.
fn most_edited_sectors(commit: &Commit, before: Option<&Arc<Commit>>) -> usize {
    let id = |commit: &Commit| commit.slab().map(|slab| slab.id);
    let is_new = id(commit).is_some() && id(commit) != before.and_then(|before| id(before));
    2 * usize::from(is_new) + 3 * commit.frees.len()
}

/// Some refusals say nothing of the next try. A host at another revision has most likely been used by another
/// writer, and the next look at it will tell. A limit that a program met only after `took` is one on its time.
fn passing_as_busy(fault: Fault, took: Duration) -> Fault {
    match fault.cause {
        Cause::Limit if took >= HOSTS_PATIENCE => Fault::new(Cause::Busy, fault.detail),
        Cause::Revision => Fault::new(Cause::Busy, fault.detail),
        _ => fault,
    }
}
