//! Waiting for a quorum: whether a change may be made, when it counts, and the end of a writer.

use tokio::time::{Instant, timeout, timeout_at};

use super::helped::Helper;
use super::state::{LAG_ALLOWANCE, State};
use super::{Access, Volume};
use crate::Error;

impl Volume {
    /// Fails if a change made now could not be expected to be stored. Full hosts are left to the
    /// caller to weigh, since deleting must go on.
    pub fn writable(&self) -> Result<(), Error> {
        self.check_writable(&self.shared.state.lock())
    }

    fn check_writable(&self, state: &State) -> Result<(), Error> {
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

    /// Whether a commit has waited for longer than the writer's patience, with none getting through.
    fn is_overdue(&self, state: &State) -> bool {
        state
            .waiting_since
            .is_some_and(|since| since.elapsed() >= self.shared.options.patience)
    }

    /// Whether the hosts are refusing commits for lack of room.
    pub fn is_full(&self) -> bool {
        let state = self.shared.state.lock();
        state.waiting_since.is_some() && state.is_refused_as_full()
    }

    /// Waits until the volume is writable and has room in its backlog.
    pub async fn admit(&self) -> Result<(), Error> {
        let at_once = self.admission(&mut self.shared.state.lock());
        if let Some(verdict) = at_once {
            return verdict;
        }
        // Time alone can end the wait, when a lagging host's allowance or the writer's patience runs out.
        loop {
            let verdict = self.shared.until(|state| self.admission(state));
            if let Ok(verdict) = timeout(LAG_ALLOWANCE / 4, verdict).await {
                return verdict;
            }
        }
    }

    /// Whether a writer may go on, or `None` if it must wait. It does not wait for hosts that are full.
    fn admission(&self, state: &mut State) -> Option<Result<(), Error>> {
        let limit = self.shared.options.backlog;
        if state.is_backlog_full(limit) {
            state.trim(limit);
        }
        if let Err(error) = self.check_writable(state) {
            Some(Err(error))
        } else if !state.is_backlog_full(limit) {
            Some(Ok(()))
        } else if state.is_refused_as_full() {
            Some(Err(Error::Full))
        } else {
            None
        }
    }

    /// Waits until a quorum holds `generation`. After an error the commit stays queued, and is sent
    /// when the hosts can take it.
    pub async fn wait(&self, generation: u64) -> Result<(), Error> {
        let start = Instant::now();
        self.retry_hosts_if_needed();
        loop {
            let deadline = self.deadline(start);
            let outcome = self.shared.until(|state| outcome(state, generation, start));
            if let Ok(outcome) = timeout_at(deadline, outcome).await {
                return outcome;
            }
            // If any commit got through meanwhile, the hosts are only slow, and the deadline moves on.
            let state = self.shared.state.lock();
            if self.is_overdue(&state) {
                let refusal = state.refusal(None);
                return Err(refusal.unwrap_or_else(|| Error::NoQuorum(state.troubles())));
            }
        }
    }

    /// When a wait that began at `start` gives up. Hosts that were given up on long ago still get a moment,
    /// in case they are back.
    fn deadline(&self, start: Instant) -> Instant {
        let waiting_since = self.shared.state.lock().waiting_since.unwrap_or(start);
        let out_of_patience = waiting_since + self.shared.options.patience;
        out_of_patience.max(start + 2 * LAG_ALLOWANCE)
    }

    /// Calls `commit`, and waits for the generation that it queues. If the only host commits in place and
    /// is idle, a small commit is made on the caller's thread.
    pub async fn sync(&self, commit: impl FnOnce() -> u64) -> Result<(), Error> {
        // This comes first, so that queueing the commit does not wake the worker's task.
        let helper = self.helper();
        let generation = commit();
        if let Some(helper) = helper {
            helper.run_work();
        }
        self.wait(generation).await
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
            let is_sent = timeout(5 * LAG_ALLOWANCE, sent).await.is_ok();
            if is_sent || self.bytes_written() == written_before {
                return Ok(());
            }
        }
    }

    fn bytes_written(&self) -> u64 {
        let state = self.shared.state.lock();
        state
            .replicas()
            .map(|replica| replica.facts().bytes_written)
            .sum()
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
/// A host that a recoding is still filling is not waited for, since that may take hours and nothing depends on it.
fn is_sent_to_all(state: &State, generation: u64) -> bool {
    if !state.claimed {
        return true;
    }
    let codings = state.latest.codings;
    let mut counted = state
        .replicas()
        .filter(|replica| codings.counts(replica.shard));
    counted.all(|replica| {
        let facts = replica.facts();
        facts.holds >= Some(generation) || facts.error.is_some()
    })
}
