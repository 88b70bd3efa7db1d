//! Decides which FUSE thread listens for the next request.
//!
//! A small request takes far less time to answer than a sleeping thread takes to wake. So one thread
//! serves a run of them, and watches for a moment after each before it sleeps. The others stand aside,
//! where the kernel does not wake them, until there is long work to do beside it.

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};

/// How long the listener watches for a next request. A program's next call comes well within it.
const WATCH: Duration = Duration::from_micros(100);
/// A watcher that has yielded is not woken by a request, so on a busy machine it can miss a whole time
/// slice. One that comes back this late to a request stops watching, for [`BACK_OFF`] times as long.
const LATE: Duration = Duration::from_micros(500);
const BACK_OFF: u32 = 50;
const MAX_BACK_OFF: Duration = Duration::from_secs(1);
/// After this many requests in a row that were already waiting, another thread joins in.
const BACKLOG: u32 = 8;
/// A second listener would cost a lone program that syncs often a wake-up for each request. So a thread that
/// stands aside is the lookout instead, and checks this often whether a sync is keeping a request waiting.
const LOOK: Duration = Duration::from_millis(2);
/// How long the lookout stays after a sync, and a second listener after the lookout has had to step in.
const LINGER: Duration = Duration::from_millis(100);

/// How long a request may keep its thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weight {
    /// Microseconds.
    Light,
    /// It moves many bytes.
    Heavy,
    /// It waits for a disk, and the caller is likely to go on with small requests.
    Sync,
}

pub(crate) struct Turns {
    /// The session's FUSE device.
    pub(crate) device: OnceLock<OwnedFd>,
    crew: Mutex<Crew>,
    called: Condvar,
    waiting_in_a_row: AtomicU32,
    /// Watching pays only if the caller can run meanwhile.
    has_other_core: bool,
}

struct Crew {
    /// Threads that are waiting for a request, or on their way to. One counts only after its first
    /// request, since before that it has no [`Farewell`].
    listening: usize,
    watch_until: Instant,
    no_watch_before: Instant,
    /// Threads that have been called to listen, and have yet to wake.
    calls: usize,
    /// Syncs that are keeping a thread.
    syncs: usize,
    has_lookout: bool,
    /// The lookout has seen a request wait since the last one was read.
    was_kept_waiting: bool,
    look_until: Instant,
    company_until: Instant,
    ended: bool,
}

/// A request that is being served. Dropping it is the thread's wait for its next turn.
pub(crate) struct Turn<'a>(&'a Turns, Weight);

/// A thread leaves fuser's loop only when the session ends, and then those that stand aside must too.
struct Farewell(Arc<Turns>);

thread_local! {
    static FAREWELL: RefCell<Option<Farewell>> = const { RefCell::new(None) };
}

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.crew.lock().ended = true;
        self.0.called.notify_all();
    }
}

impl Turns {
    pub(crate) fn new() -> Self {
        let now = Instant::now();
        Self {
            device: OnceLock::new(),
            crew: Mutex::new(Crew {
                listening: 0,
                watch_until: now,
                no_watch_before: now,
                calls: 0,
                syncs: 0,
                has_lookout: false,
                was_kept_waiting: false,
                look_until: now,
                company_until: now,
                ended: false,
            }),
            called: Condvar::new(),
            waiting_in_a_row: AtomicU32::new(0),
            has_other_core: std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1),
        }
    }

    /// Called by the thread that has just read a request.
    pub(crate) fn begin(self: &Arc<Self>, weight: Weight) -> Turn<'_> {
        let is_first = FAREWELL.with_borrow_mut(|farewell| {
            farewell.is_none() && farewell.replace(Farewell(self.clone())).is_none()
        });
        let mut crew = self.crew.lock();
        crew.listening -= usize::from(!is_first);
        crew.was_kept_waiting = false;
        crew.syncs += usize::from(weight == Weight::Sync);
        let needs_listener = match weight {
            Weight::Light => self.waiting_in_a_row.load(Relaxed) >= BACKLOG,
            Weight::Heavy => true,
            Weight::Sync => Instant::now() < crew.company_until,
        };
        if crew.listening == 0 && needs_listener {
            crew.calls += usize::from(self.called.notify_one());
        } else if crew.listening == 0 && crew.syncs > 0 && !crew.has_lookout {
            self.called.notify_one();
        }
        Turn(self, weight)
    }

    /// Returns when this thread is to listen again.
    fn stand_aside(&self, crew: &mut MutexGuard<'_, Crew>) {
        loop {
            if !crew.has_lookout && (crew.syncs > 0 || Instant::now() < crew.look_until) {
                crew.has_lookout = true;
                self.called.wait_for(crew, LOOK);
                crew.has_lookout = false;
            } else {
                self.called.wait(crew);
            }
            if crew.calls > 0 || crew.ended {
                crew.calls = crew.calls.saturating_sub(1);
                return;
            }
            // One look is not enough: a sync's own caller may be back before its thread is.
            let is_kept_waiting = crew.syncs > 0 && crew.listening == 0 && self.has_request();
            if is_kept_waiting && std::mem::replace(&mut crew.was_kept_waiting, true) {
                crew.company_until = Instant::now() + LINGER;
                return;
            }
        }
    }

    fn has_request(&self) -> bool {
        let Some(device) = self.device.get() else { return true };
        poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }

    fn watch(&self) {
        if self.has_request() {
            self.waiting_in_a_row.fetch_add(1, Relaxed);
            return;
        }
        self.waiting_in_a_row.store(0, Relaxed);
        let (mut crew, now) = (self.crew.lock(), Instant::now());
        if self.has_other_core && now >= crew.no_watch_before {
            crew.watch_until = now + WATCH;
            drop(crew);
            self.keep_watching();
        }
    }

    /// Called when a request has become a task. No next one comes before that is done, and it needs the core.
    pub(crate) fn skip_watch(&self) {
        let mut crew = self.crew.lock();
        crew.no_watch_before = crew.no_watch_before.max(Instant::now() + WATCH);
    }

    /// Goes on with the last watch, after a request that took no turn.
    pub(crate) fn keep_watching(&self) {
        let until = self.crew.lock().watch_until;
        let mut now = Instant::now();
        while now < until && !self.has_request() {
            std::thread::yield_now();
            let away = now.elapsed();
            now += away;
            if away > LATE && self.has_request() {
                self.crew.lock().no_watch_before = now + MAX_BACK_OFF.min(away * BACK_OFF);
            }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let Self(turns, weight) = *self;
        let mut crew = turns.crew.lock();
        let now = Instant::now();
        if weight == Weight::Sync {
            (crew.syncs, crew.look_until) = (crew.syncs - 1, now + LINGER);
        }
        // Heavy requests come in streams, so a second listener is kept for the next.
        let company = if weight == Weight::Heavy || now < crew.company_until { 2 } else { 1 };
        if crew.listening >= company && !crew.ended {
            turns.stand_aside(&mut crew);
            crew.listening += 1;
            return;
        }
        crew.listening += 1;
        drop(crew);
        if weight != Weight::Heavy {
            turns.watch();
        }
    }
}
