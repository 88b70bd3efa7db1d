//! Keeps the renter's folder current while a volume is open.

use std::sync::Arc;
use std::time::Duration;

use super::Shared;
use super::state::State;
use crate::Error;
use crate::commit_id::LastCommit;

/// How long commits wait for a quorum before they are written down, and how often the ledger is.
const PERIOD: Duration = Duration::from_secs(2);

/// It sleeps while nothing is committed.
pub(super) async fn keep_house(shared: Arc<Shared>) {
    let progress_of = |state: &State| Some((state.claimed, state.durable.id, state.latest.id));
    let mut seen = None;
    loop {
        if shared.spooled.lock().is_given_up {
            return;
        }
        let has_file = shared.spooled.lock().has_file;
        let has_work = |state: &mut State| {
            let has_news = seen != progress_of(state);
            (has_file || has_news || state.waiting_since.is_some()).then_some(())
        };
        shared.until(has_work).await;
        tokio::time::sleep(PERIOD).await;

        let is_held_up = {
            let state = shared.state.lock();
            seen = progress_of(&state);
            state
                .waiting_since
                .is_some_and(|since| since.elapsed() >= PERIOD)
        };
        if (has_file || is_held_up)
            && let Err(error) = shared.write_spool()
        {
            tracing::debug!("{error}");
        }
        if let Err(error) = shared.save_ledger() {
            tracing::debug!("{error}");
        }
    }
}

impl Shared {
    /// Writes down the hosts' revisions, and this writer's latest commit that has counted.
    pub(super) fn save_ledger(&self) -> Result<(), Error> {
        let id = self.state.lock().durable.id;
        // The opening commit is no such commit: it may never have reached a quorum.
        if id.epoch == self.epoch && id.generation > 0 {
            self.renter.ledger.note_commit(LastCommit {
                volume: self.volume,
                id,
                is_accepted: false,
            });
        }
        self.renter.save()
    }
}
