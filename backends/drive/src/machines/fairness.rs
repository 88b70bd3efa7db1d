//! How machines that all want to write share the hosts.
//!
//! A machine that has the turn says in each commit whether it is about to make another. Every few seconds it says that it
//! is not, and leaves a gap, since nobody can take a turn between commits that follow without a break. A machine that has
//! lost its turn waits for that, or until the other falls silent. Nothing here matters for safety.

use std::time::Duration;

use sectorfs_mdm::encode_struct;
use tokio::time::{Instant, sleep, timeout};

use super::turn::{Then, is_contention};
use super::{Machine, Table};
use crate::Error;
use crate::store::{Head, Store};

/// A machine that commits nothing for this long, beyond the time that changing turns takes, may have died.
const SILENCE: Duration = Duration::from_secs(2);
/// One that goes on committing, as in a collection, is left this many times as long.
const LONGEST_SLICE: u32 = 2;
/// Those times have a random part, which doubles with each turn that gets nowhere, up to this many times.
const MAX_DOUBLINGS: u32 = 4;
/// How often a waiting machine looks whether the other has finished.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How long a machine writes before it leaves a gap, if it has lost a turn within [`RIVALRY`], and if it has not.
const GAP_EVERY: Duration = Duration::from_millis(2500);
const GAP_EVERY_ALONE: Duration = Duration::from_secs(4);
const RIVALRY: Duration = Duration::from_secs(60);
/// The bounds of what taking a turn is reckoned to take.
const LEAST_TAKING_TIME: Duration = Duration::from_millis(30);
const MOST_TAKING_TIME: Duration = Duration::from_secs(3);
/// How soon hosts that have failed are tried again.
pub(super) const RETRY: Duration = Duration::from_secs(2);

/// What the table tells the others of the machine that has the turn.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Activity {
    /// How often a turn has committed the table, and how many of those were landings.
    pub(super) commits: u64,
    pub(super) landings: u64,
    /// The machine that made the last commit expected to make more.
    pub(super) is_busy: bool,
}

encode_struct!(Activity {
    commits,
    landings,
    is_busy
});

/// What this machine has found out about taking turns.
#[derive(Clone, Copy)]
pub(super) struct Fairness {
    /// The latest that it has seen.
    seen: Activity,
    /// How long it last took to get a turn that nobody disputed. It takes the others about as long.
    taking_time: Duration,
    last_lost: Option<Instant>,
    /// Since when it has left no gap, and when it last committed.
    busy_since: Instant,
    last_commit: Instant,
    /// Its last commit has told the others that a gap follows.
    owes_gap: bool,
}

impl Default for Fairness {
    fn default() -> Self {
        Self {
            seen: Activity::default(),
            taking_time: LEAST_TAKING_TIME,
            last_lost: None,
            busy_since: Instant::now(),
            last_commit: Instant::now(),
            owes_gap: false,
        }
    }
}

impl Fairness {
    pub(super) fn note_taken(&mut self, taking_time: Duration, activity: Activity) {
        self.taking_time = taking_time.clamp(LEAST_TAKING_TIME, MOST_TAKING_TIME);
        self.busy_since = Instant::now();
        self.owes_gap = false;
        self.note_commit(activity);
    }

    pub(super) fn note_commit(&mut self, activity: Activity) {
        self.seen = activity;
        self.last_commit = Instant::now();
    }

    fn has_rival(&self) -> bool {
        self.last_lost.is_some_and(|at| at.elapsed() < RIVALRY)
    }

    /// Long enough for a machine that tries without a break to look at the hosts and raise its fence. One that has
    /// lost its turn first has to see that the gap has begun.
    fn gap(&self) -> Duration {
        let looks = if self.has_rival() { 4 } else { 1 };
        self.taking_time * 3 / 2 + looks * LOOK_EVERY
    }

    fn is_gap_due(&self) -> bool {
        let every = if self.has_rival() {
            GAP_EVERY
        } else {
            GAP_EVERY_ALONE
        };
        self.busy_since.elapsed() >= every + self.gap()
    }
}

impl Machine {
    /// What the commit that ends a piece of work should say, if the machine itself would go on with `then`.
    pub(super) fn or_gap(&self, then: Then) -> Then {
        let mut fairness = self.fairness.lock();
        fairness.owes_gap |= fairness.is_gap_due();
        if fairness.owes_gap { Then::Rest } else { then }
    }

    /// Called before the next piece of work. Returns whether there has been a gap, which idle time counts as.
    pub(super) async fn leave_gap_if_owed(&self) -> bool {
        let fairness = *self.fairness.lock();
        let rest = fairness
            .gap()
            .saturating_sub(fairness.last_commit.elapsed());
        if !fairness.owes_gap && !rest.is_zero() {
            return false;
        }
        sleep(rest).await;
        let mut fairness = self.fairness.lock();
        (fairness.busy_since, fairness.owes_gap) = (Instant::now(), false);
        true
    }

    /// Notes a turn that began at `start` and failed, and waits until another is worth trying.
    pub(super) async fn pause_after(
        &self,
        store: &Store,
        error: &Error,
        start: Instant,
        lost_turns: u32,
    ) {
        let is_new = self.note_trouble(error, start);
        if !is_contention(error) {
            if is_new {
                tracing::warn!("changes stay on this machine for now: {error}");
            }
            return sleep(RETRY).await;
        }
        if lost_turns > 1 {
            self.shrink_batch();
        }
        let fairness = {
            let mut fairness = self.fairness.lock();
            fairness.last_lost = Some(Instant::now());
            *fairness
        };
        // Machines that have collided wait for different times.
        let chance = (store.log().cipher.random() % 1000) as f64 / 1000.0;
        let spread = chance * f64::from(1 << lost_turns.min(MAX_DOUBLINGS)) / 4.0;
        let silence = (SILENCE + 2 * fairness.taking_time).mul_f64(1.0 + spread);
        let until_finished = async {
            let mut commits = fairness.seen.commits;
            while let Ok(activity) = timeout(silence, self.next_commit(store, commits)).await {
                if !activity.is_busy {
                    return;
                }
                commits = activity.commits;
                sleep(LOOK_EVERY).await;
            }
        };
        let _ = timeout(LONGEST_SLICE * silence, until_finished).await;
    }

    /// Waits until the hosts show more than this many commits of the table.
    async fn next_commit(&self, store: &Store, commits: u64) -> Activity {
        loop {
            match self.look_at_activity(store).await {
                Some(activity) if activity.commits > commits => return activity,
                _ => sleep(LOOK_EVERY).await,
            }
        }
    }

    /// Asks the hosts. `None` if they do not say.
    pub(super) async fn look_at_activity(&self, store: &Store) -> Option<Activity> {
        let log = store.log();
        log.volume.refresh().await.ok()?;
        let head = Head::on_hosts(log).ok()?;
        let activity = Table::read(log, &head.machines?).await.ok()?.activity;
        self.fairness.lock().seen = activity;
        Some(activity)
    }
}
