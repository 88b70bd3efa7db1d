//! The collections that a machine starts by itself.
//!
//! A collection holds the turn, so nothing lands or is pulled while it runs. It therefore starts only when no machine
//! has committed for a while, and stops as soon as anything else needs the turn.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sectorfs_renter::Progress;
use tokio::time::{Instant, sleep};

use super::Machine;
use super::turn::is_contention;
use crate::store::{Head, Store};
use crate::{Drive, Error};

/// How long the drive must have been quiet. That doubles with each collection that gives way, up to the second.
const LEAST_QUIET: Duration = Duration::from_secs(10);
const MOST_QUIET: Duration = Duration::from_secs(600);
/// A machine that has said that it is at work may be collecting. After this long without a commit, it has died.
const ABANDONED: Duration = Duration::from_secs(3600);
/// The least time between two collections.
const PAUSE: Duration = Duration::from_secs(30);
/// How often a collection looks whether this machine needs the turn, and whether another has taken it.
const LOOK_HERE_EVERY: Duration = Duration::from_millis(20);
const LOOK_AT_HOSTS_EVERY: Duration = Duration::from_secs(1);

/// When a machine may next collect.
pub(super) struct Upkeep {
    not_before: Instant,
    /// How long the drive must have been quiet.
    quiet: Duration,
    /// The count of the table's commits, and since when it has been that.
    commits: u64,
    unchanged_since: Instant,
}

impl Upkeep {
    pub(super) fn new() -> Self {
        Self {
            not_before: Instant::now(),
            quiet: LEAST_QUIET,
            commits: 0,
            unchanged_since: Instant::now(),
        }
    }

    /// For a machine that has nothing to land or to pull.
    pub(super) async fn collect_if_due(&mut self, machine: &Machine, store: &Arc<Store>) {
        if Instant::now() < self.not_before {
            return;
        }
        let Some(garbage) = garbage_on_hosts(store) else {
            return;
        };
        if !store.is_worth_collecting(garbage, true) {
            return;
        }
        // With this much dead, or the hosts nearly full, the space matters more than the wait.
        let is_overdue = store.is_worth_collecting(garbage, false);
        if !self.is_left_alone(machine, store, is_overdue).await {
            return;
        }
        let collected = machine.in_turn(store, |drive| {
            Box::pin(machine.collect_until_wanted(store, drive, is_overdue))
        });
        match collected.await {
            Ok(true) => self.quiet = LEAST_QUIET,
            Ok(false) => self.quiet = MOST_QUIET.min(self.quiet * 2),
            Err(error) => tracing::debug!("cannot give dead space back now: {error}"),
        }
        self.not_before = Instant::now() + PAUSE;
    }

    /// Whether no machine is likely to want the hosts.
    async fn is_left_alone(&mut self, machine: &Machine, store: &Store, is_overdue: bool) -> bool {
        let Some(activity) = machine.look_at_activity(store).await else {
            return false;
        };
        if activity.commits != self.commits {
            self.commits = activity.commits;
            self.unchanged_since = Instant::now();
        }
        let quiet_for = self.unchanged_since.elapsed();
        if activity.is_busy {
            return quiet_for >= ABANDONED;
        }
        // The machines have all been waiting since the same commit. Chance keeps them from starting together.
        let is_chosen = store.log().cipher.random().is_multiple_of(4);
        is_overdue || (quiet_for >= self.quiet && is_chosen)
    }
}

impl Machine {
    /// Collects on `hosts`, the drive of a turn. Returns false if it gave way.
    async fn collect_until_wanted(
        &self,
        store: &Store,
        hosts: Arc<Drive>,
        is_overdue: bool,
    ) -> Result<bool, Error> {
        let progress = Progress::default();
        tokio::select! {
            biased;
            () = self.until_turn_is_wanted(store), if !is_overdue => Ok(false),
            () = until_turn_is_lost(&hosts) => Ok(false),
            collected = hosts.collect_on_hosts(&progress) => match collected {
                Err(error) if is_contention(&error) => Ok(false),
                collected => collected.map(|_| true),
            },
        }
    }

    async fn until_turn_is_wanted(&self, store: &Store) {
        while self.waiting_for_turn.load(Relaxed) == 0 && !self.has_unlanded(store) {
            sleep(LOOK_HERE_EVERY).await;
        }
    }
}

/// Marking commits nothing, so it would not notice by itself.
async fn until_turn_is_lost(hosts: &Drive) {
    while hosts.volume().writable().is_ok() {
        sleep(LOOK_AT_HOSTS_EVERY).await;
        hosts.volume().look_for_rival().await;
    }
}

fn garbage_on_hosts(store: &Store) -> Option<u64> {
    let log = store.log();
    if log.volume.is_offline() {
        return None;
    }
    let head = Head::on_hosts(log).ok()?;
    Some(head.counters.garbage)
}
