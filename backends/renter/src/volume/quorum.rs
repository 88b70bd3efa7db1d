//! Waiting for a quorum: whether a change may be made, when it counts, and the end of a writer.

use std::sync::Arc;

use tokio::time::{Instant, timeout, timeout_at};

use super::helped::Helper;
use super::replica::Replica;
use super::state::{LAG_ALLOWANCE, State};
use super::{Access, MAX_QUEUED_COMMITS, Volume};
use crate::Error;

impl Volume {
    /// Fails if a change made now could not be expected to be stored. Full hosts are left to the
    /// caller to weigh, since deleting must go on.
    pub fn writable(&self) -> Result<(), Error> {
        self.check_writable(&self.shared.state.lock())
    }

    fn check_writable(&self, state: &State) -> Result<(), Error> {
        if self.shared.access == Access::Read {
            Err(Error::ReadOnly)
        } else if state.superseded {
            Err(Error::Superseded)
        } else if !state.claimed {
            Err(Error::Unclaimed(state.troubles()))
        } else if self.is_overdue(state) && state.refusal(None) != Some(Error::Full) {
            Err(Error::NoQuorum(state.troubles()))
        } else {
            Ok(())
        }
    }

    fn is_overdue(&self, state: &State) -> bool {
        state
            .waiting_since
            .is_some_and(|since| since.elapsed() >= self.shared.options.patience)
    }

    /// Whether the hosts are refusing commits for lack of room.
    pub fn is_full(&self) -> bool {
        let state = self.shared.state.lock();
        state.waiting_since.is_some() && state.refusal(None) == Some(Error::Full)
    }

    /// Waits until the volume is writable and has room in its backlog.
    pub async fn admit(&self) -> Result<(), Error> {
        let limit = self.shared.backlog_limit();
        let verdict = |state: &mut State| {
            let has_room =
                |state: &State| state.backlog() < limit && state.queue.len() < MAX_QUEUED_COMMITS;
            if !has_room(state) {
                state.trim(limit);
            }
            match self.check_writable(state) {
                Ok(()) if !has_room(state) => state
                    .refusal(None)
                    .filter(|error| *error == Error::Full)
                    .map(Err),
                verdict => Some(verdict),
            }
        };
        let at_once = verdict(&mut self.shared.state.lock());
        if let Some(verdict) = at_once {
            return verdict;
        }
        loop {
            if let Ok(verdict) = timeout(LAG_ALLOWANCE / 4, self.shared.until(verdict)).await {
                return verdict;
            }
        }
    }

    /// Waits until a quorum holds `generation`. After an error the commit stays queued, and is sent
    /// when the hosts can take it.
    pub async fn wait(&self, generation: u64) -> Result<(), Error> {
        let start = Instant::now();
        let verdict = |state: &mut State| match () {
            () if state.durable.id.generation >= generation => Some(Ok(())),
            () if state.superseded => Some(Err(Error::Superseded)),
            () => state.refusal(Some(start)).map(Err),
        };
        self.wake_failed();
        loop {
            // Hosts that were given up on long ago still get a moment, in case they are back.
            let deadline = |since: Instant| {
                (since + self.shared.options.patience).max(start + 2 * LAG_ALLOWANCE)
            };
            let waiting_since = self.shared.state.lock().waiting_since.unwrap_or(start);
            if let Ok(verdict) =
                timeout_at(deadline(waiting_since), self.shared.until(verdict)).await
            {
                return verdict;
            }
            let state = self.shared.state.lock();
            if self.is_overdue(&state) {
                return Err(state
                    .refusal(None)
                    .unwrap_or_else(|| Error::NoQuorum(state.troubles())));
            }
        }
    }

    /// Calls `commit`, and waits for the generation that it queues. If the only host commits in place and
    /// is idle, a small commit is made on the caller's thread.
    pub async fn sync(&self, commit: impl FnOnce() -> u64) -> Result<(), Error> {
        let helper = self.helper();
        let generation = commit();
        drop(helper);
        self.wait(generation).await
    }

    fn helper(&self) -> Option<Helper> {
        let state = self.shared.state.lock();
        state.in_place_member()?.worker.as_ref()?.helper()
    }

    fn wake_failed(&self) {
        let state = self.shared.state.lock();
        if state
            .at_quorum(|replica| replica.facts().error.is_none().then_some(0))
            .is_none()
        {
            state
                .replicas()
                .filter(|replica| replica.facts().error.is_some())
                .for_each(|replica| replica.poke.notify_one());
        }
    }

    /// Waits for a quorum, and then for every other host for as long as it answers and makes headway.
    pub async fn flush(&self) -> Result<(), Error> {
        let generation = self.generation();
        self.wait(generation).await?;
        let written = || {
            self.replicas()
                .iter()
                .map(|replica| replica.facts().bytes_written)
                .sum::<u64>()
        };
        let is_done = |replica: &Arc<Replica>| {
            let facts = replica.facts();
            facts.holds >= Some(generation) || facts.error.is_some()
        };
        loop {
            let before = written();
            let done = self
                .shared
                .until(|state| (!state.claimed || state.replicas().all(is_done)).then_some(()));
            if timeout(5 * LAG_ALLOWANCE, done).await.is_ok() || written() == before {
                return Ok(());
            }
        }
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
