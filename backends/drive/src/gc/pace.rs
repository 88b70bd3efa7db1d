//! How a collection gives way to the user.
//!
//! While the drive is in use, a collection works for a twentieth of the time and rests for the remainder. Once half of
//! the drive is dead, it takes the same share of the time as the dead bytes have of the drive. That keeps up with a
//! writer that never stops.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use crate::store::Store;

/// How long a collection works before it asks whether to rest.
const SLICE: Duration = Duration::from_millis(5);
const LONGEST_REST: Duration = Duration::from_secs(10);
/// How often a resting collection looks whether it may go on.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// The drive counts as in use for this long after an operation.
const IN_USE_FOR: Duration = Duration::from_millis(500);

/// Why a collection runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// It started by itself.
    Routine,
    /// A person asked for it, so it takes at least half of the time.
    Asked,
    /// Other work cannot go on without it, so it never rests.
    Blocking,
}

impl Urgency {
    fn least_share(self) -> f64 {
        match self {
            Self::Routine => 0.05,
            Self::Asked => 0.5,
            Self::Blocking => 1.0,
        }
    }
}

/// The lock of whoever frees space or needs none to be freed, and what tells its holder how to pace itself.
#[derive(Default)]
pub(crate) struct Collecting {
    lock: Mutex<()>,
    waiting: AtomicUsize,
    /// A user's operation has run since a collection last looked.
    was_used: AtomicBool,
}

/// Counts a waiter for as long as it waits, even if it is cancelled.
struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Collecting {
    /// A collection that is running stops resting while anyone waits here.
    pub(crate) async fn lock(&self) -> MutexGuard<'_, ()> {
        self.waiting.fetch_add(1, Relaxed);
        let _waiter = Waiter(&self.waiting);
        self.lock.lock().await
    }

    /// For a job that is in no hurry.
    pub(crate) async fn lock_patiently(&self) -> MutexGuard<'_, ()> {
        self.lock.lock().await
    }

    pub(crate) fn note_use(&self) {
        self.was_used.store(true, Relaxed);
    }
}

pub(super) struct Pace<'a> {
    store: &'a Store,
    urgency: Urgency,
    working_since: Instant,
    last_use: Option<Instant>,
}

impl<'a> Pace<'a> {
    pub(super) fn new(store: &'a Store, urgency: Urgency) -> Self {
        store.collecting.was_used.store(false, Relaxed);
        Self {
            store,
            urgency,
            working_since: Instant::now(),
            last_use: None,
        }
    }

    /// Rests if that is due. The caller must not hold [`Store::rooting`], which writers may need.
    pub(super) async fn give_way(&mut self) {
        let worked = self.working_since.elapsed();
        if worked < SLICE {
            return;
        }
        tokio::task::yield_now().await;
        let resting_since = Instant::now();
        while self.is_in_use() {
            let share = self.share();
            let due = worked.mul_f64((1.0 - share) / share).min(LONGEST_REST);
            let left = due.saturating_sub(resting_since.elapsed());
            if left.is_zero() {
                break;
            }
            sleep(left.min(LOOK_EVERY)).await;
        }
        self.working_since = Instant::now();
    }

    fn is_in_use(&mut self) -> bool {
        if self.store.collecting.was_used.swap(false, Relaxed) {
            self.last_use = Some(Instant::now());
        }
        self.last_use.is_some_and(|at| at.elapsed() < IN_USE_FOR)
    }

    /// The part of the time that the collection may take.
    fn share(&self) -> f64 {
        let store = self.store;
        let garbage = store.state.lock().head.counters.garbage;
        let is_awaited = store.collecting.waiting.load(Relaxed) > 0;
        if is_awaited || store.is_short_of_room(garbage) {
            return 1.0;
        }
        let least = self.urgency.least_share();
        if !store.is_worth_collecting(garbage, false) {
            return least;
        }
        let dead = garbage as f64 / store.log().volume.stored().max(1) as f64;
        dead.clamp(least, 1.0)
    }
}
