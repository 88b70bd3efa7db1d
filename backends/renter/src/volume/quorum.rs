//! Waiting for a quorum: whether a change may be made, when it counts, and the end of a writer.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_disk::blocking;
use tokio::time::{Instant, timeout, timeout_at};

use super::failures::is_unreachable;
use super::helped::Helper;
use super::replica::Replica;
use super::state::{LAG_ALLOWANCE, State};
use super::{Access, Volume};
use crate::Error;

/// How long a flush waits for a host that the quorum does not need, and that makes no headway.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);
/// How long a writer that takes turns goes on trying hosts that cannot be reached.
const TURNS_PATIENCE: Duration = Duration::from_secs(2);

impl Volume {
    /// Fails if a change made now could not be expected to be stored. Full hosts are left to the
    /// caller to weigh, since deleting must go on.
    pub fn writable(&self) -> Result<(), Error> {
        self.check_writable(&self.shared.state.lock())
    }

    pub(super) fn check_writable(&self, state: &State) -> Result<(), Error> {
        let offline = self.shared.offline.as_ref();
        if offline.is_some_and(|offline| offline.wanted == Access::Write) {
            Err(Error::Unclaimed(self.shared.offline_reason(state)))
        } else if self.shared.access == Access::Read {
            Err(Error::ReadOnly)
        } else if state.superseded {
            Err(Error::Superseded)
        } else if !state.claimed {
            Err(Error::Unclaimed(state.troubles()))
        } else if self.is_overdue(state) && !state.is_refused_as_full() {
            Err(Error::NoQuorum(state.troubles()))
        } else {
            Ok(())
        }
    }

    /// Whether a commit has waited for longer than the writer's patience, with none getting through, and no headway.
    fn is_overdue(&self, state: &State) -> bool {
        let patience = self.shared.options.patience;
        let has_waited = |since: Instant| since.elapsed() >= patience;
        state.waiting_since.is_some_and(has_waited) && !state.has_headway_within(patience)
    }

    /// Whether the hosts are refusing commits for lack of room.
    pub fn is_full(&self) -> bool {
        let state = self.shared.state.lock();
        state.waiting_since.is_some() && state.is_refused_as_full()
    }

    /// Waits until a quorum holds `generation`. After an error the commit stays queued, and is sent
    /// when the hosts can take it.
    pub async fn wait(&self, generation: u64) -> Result<(), Error> {
        let start = Instant::now();
        self.retry_hosts_if_needed();
        loop {
            let deadline = self.deadline(start);
            let outcome = self.shared.until(|state| {
                outcome(state, generation, start).or_else(|| self.end_of_turn(state, start))
            });
            if let Ok(outcome) = timeout_at(deadline, outcome).await {
                return outcome;
            }
            // If there has been any headway meanwhile, the hosts are only slow, and the deadline moves on.
            let state = self.shared.state.lock();
            if self.is_overdue(&state) {
                let refusal = state.refusal(None);
                return Err(refusal.unwrap_or_else(|| Error::NoQuorum(state.troubles())));
            }
        }
    }

    /// A writer that takes turns loses nothing by giving up. So it does once the hosts that a quorum needs have
    /// been out of reach for a few tries.
    fn end_of_turn(&self, state: &State, start: Instant) -> Option<Result<(), Error>> {
        let may_answer = |replica: &Replica| {
            let facts = replica.facts();
            let has_failed_again = facts.failed_at >= Some(start + TURNS_PATIENCE);
            !(has_failed_again && facts.error.as_ref().is_some_and(is_unreachable))
        };
        let is_over = self.shared.options.takes_turns && !state.has_quorum(may_answer);
        is_over.then(|| Err(Error::NoQuorum(state.troubles())))
    }

    /// When a wait that began at `start` next thinks of giving up. Hosts that were given up on long ago still get a moment,
    /// in case they are back.
    fn deadline(&self, start: Instant) -> Instant {
        let waiting_since = self.shared.state.lock().waiting_since.unwrap_or(start);
        let out_of_patience = waiting_since + self.shared.options.patience;
        let soonest = Instant::now() + LAG_ALLOWANCE / 4;
        out_of_patience.max(start + 2 * LAG_ALLOWANCE).max(soonest)
    }

    /// Calls `commit`, and waits for the generation that it queues. If the only host commits in place and
    /// is idle, a small commit is made on the caller's thread.
    pub async fn sync(&self, commit: impl FnOnce() -> u64) -> Result<(), Error> {
        // This comes first, so that queueing the commit does not wake the worker's task.
        let helper = self.helper();
        let generation = commit().max(self.outrank_unseen_commits());
        if let Some(helper) = helper {
            helper.run_work();
        }
        self.wait(generation).await
    }

    /// An earlier writer may have left a commit that never counted on K hosts that are silent now. The next opening
    /// would take that, unless this writer has made one. Returns the generation to wait for, or 0.
    fn outrank_unseen_commits(&self) -> u64 {
        let is_needed = {
            let state = self.shared.state.lock();
            let has_committed = state.latest.id.epoch == self.shared.epoch;
            let needed = state.latest.codings.current.needed;
            !has_committed && state.claimed && state.evidence.silent_hosts().count() >= needed
        };
        match is_needed && !self.shared.options.takes_turns {
            true => self.shared.queue(|state| state.cut(|_| {}, Vec::new())),
            false => 0,
        }
    }

    fn helper(&self) -> Option<Helper> {
        let state = self.shared.state.lock();
        let member = state.in_place_member()?;
        member.worker.as_ref()?.helper()
    }

    /// If there is no quorum without the hosts that have failed, they are tried now, and not after their pause.
    fn retry_hosts_if_needed(&self) {
        let state = self.shared.state.lock();
        if state.has_quorum(|replica| replica.facts().error.is_none()) {
            return;
        }
        for replica in state.replicas() {
            if replica.facts().error.is_some() {
                replica.poke.notify_one();
            }
        }
    }

    /// Waits for a quorum, and then for every other host for as long as it answers and makes headway.
    pub async fn flush(&self) -> Result<(), Error> {
        let generation = self.generation();
        self.wait(generation).await?;
        loop {
            let written_before = self.bytes_written();
            let sent = self
                .shared
                .until(|state| is_sent_to_all(state, generation).then_some(()));
            let is_sent = timeout(FLUSH_PATIENCE, sent).await.is_ok();
            let has_headway =
                self.bytes_written() != written_before || self.is_awaited_host_moving(generation);
            if is_sent || !has_headway {
                return Ok(());
            }
        }
    }

    fn is_awaited_host_moving(&self, generation: u64) -> bool {
        let state = self.shared.state.lock();
        let mut awaited = awaited_hosts(&state, generation);
        awaited.any(|replica| replica.facts().gauge.has_headway_within(FLUSH_PATIENCE))
    }

    fn bytes_written(&self) -> u64 {
        let state = self.shared.state.lock();
        state
            .replicas()
            .map(|replica| replica.facts().bytes_written)
            .sum()
    }

    /// Keeps the commits that no quorum holds yet in the renter's folder, so that they outlast this process.
    pub fn keep_unsent(&self) -> Result<(), Error> {
        blocking(|| self.shared.write_spool())
    }

    /// Waits until every reachable host holds every commit. If no quorum does, the commits are kept in
    /// the renter's folder for the next writer, and the error says why.
    pub async fn close(&self) -> Result<(), Error> {
        if self.shared.access == Access::Read {
            // A reader has nothing to lose, and its home may be on a disk that has turned read-only.
            if let Err(error) = self.shared.save_ledger() {
                tracing::debug!("{error}");
            }
            return Ok(());
        }
        let flushed = self.flush().await;
        let kept = self.shared.write_spool();
        if let Err(error) = self.shared.save_ledger() {
            tracing::warn!("{error}");
        }
        match (flushed, kept) {
            (Ok(()), _) => Ok(()),
            (Err(Error::Superseded), Ok(())) => Err(Error::Refused(
                "another mount has taken the drive over, so the changes that this one had not committed are lost \
                 to the drive, unless that one writes nothing. The home keeps them, as `sectorfs status` shows".into(),
            )),
            (Err(error), Ok(())) => Err(Error::Unsent(Box::new(error))),
            (Err(error), Err(unkept)) => {
                Err(Error::Refused(format!("the latest changes are lost: {error}; {unkept}")))
            }
        }
    }
}

/// How a wait for `generation` ends, or `None` if it goes on. A refusal from before `start` may have passed.
fn outcome(state: &State, generation: u64, start: Instant) -> Option<Result<(), Error>> {
    if state.durable.id.generation >= generation {
        Some(Ok(()))
    } else if state.superseded {
        Some(Err(Error::Superseded))
    } else {
        state.refusal(Some(start)).map(Err)
    }
}

/// Whether each host holds `generation` or has failed. A writer that no quorum has accepted sends nothing.
fn is_sent_to_all(state: &State, generation: u64) -> bool {
    !state.claimed || awaited_hosts(state, generation).next().is_none()
}

/// A host that a recoding is still filling is not waited for, since that may take hours and nothing depends on it.
fn awaited_hosts(state: &State, generation: u64) -> impl Iterator<Item = &Arc<Replica>> {
    let codings = state.latest.codings;
    state.replicas().filter(move |replica| {
        let facts = replica.facts();
        codings.counts(replica.shard) && facts.holds < Some(generation) && facts.error.is_none()
    })
}
