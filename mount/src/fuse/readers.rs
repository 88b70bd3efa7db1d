//! Decides which of fuser's reader threads waits for the next request.
//!
//! A small request takes far less time to answer than a sleeping thread takes to wake. So one thread serves a
//! run of them, and spins for a moment after each before it sleeps. A thread is always one of these:
//!
//! - *listening*: it is reading the FUSE device, or on its way to.
//! - *serving* a request.
//! - *parked*, where the kernel does not wake it, until there is long work to do beside the listener.
//!
//! While syncs hold a thread, one parked thread is the *watchdog*: it wakes now and then to see whether a
//! request is being kept waiting.

use std::cell::OnceCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};

/// How long the listener spins for a next request. A program's next call comes well within it.
const SPIN: Duration = Duration::from_micros(100);
/// A spinning thread that has yielded is not woken by a request, so on a busy machine it can miss a whole time
/// slice. One that comes back this late to a request stops spinning, for [`BACK_OFF`] times as long.
const LATE: Duration = Duration::from_micros(500);
const BACK_OFF: u32 = 50;
const MAX_BACK_OFF: Duration = Duration::from_secs(1);
/// After this many requests in a row that were already waiting, another thread joins in.
const BACKLOG: u32 = 8;
/// How often the watchdog looks. A second listener in its place would cost a lone program that syncs often a
/// wake-up for each request.
const WATCHDOG_PERIOD: Duration = Duration::from_millis(2);
/// How long the watchdog stays after a sync, and a second listener after the watchdog has had to step in.
const LINGER: Duration = Duration::from_millis(100);

/// How long a request may keep its thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Weight {
    /// Microseconds.
    Light,
    /// It moves many bytes.
    Heavy,
    /// It waits for a disk, and the caller is likely to go on with small requests.
    Sync,
}

impl Weight {
    /// That of a read or a write of `len` bytes.
    pub(super) fn of_transfer(len: usize) -> Self {
        if len >= 64 << 10 {
            Self::Heavy
        } else {
            Self::Light
        }
    }
}

pub(crate) struct Readers {
    device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    unpark: Condvar,
    waiting_in_a_row: AtomicU32,
    /// Spinning pays only if the caller can run meanwhile.
    has_other_core: bool,
}

struct State {
    /// A thread is counted only after its first request, since before that it has no [`ExitGuard`].
    listening: usize,
    spin_until: Instant,
    no_spin_before: Instant,
    /// Parked threads that have been told to listen, and have yet to wake.
    pending_wakeups: usize,
    /// Syncs that are keeping a thread.
    syncs: usize,
    has_watchdog: bool,
    /// The watchdog has seen a request wait since the last one was read.
    was_kept_waiting: bool,
    watchdog_until: Instant,
    second_listener_until: Instant,
    has_ended: bool,
}

impl State {
    fn needs_watchdog(&self) -> bool {
        !self.has_watchdog && (self.syncs > 0 || Instant::now() < self.watchdog_until)
    }

    /// How many threads should listen after a request. Heavy ones come in streams, so a second is kept for the next.
    fn listeners_wanted(&self, served: Weight, now: Instant) -> usize {
        if served == Weight::Heavy || now < self.second_listener_until {
            2
        } else {
            1
        }
    }
}

/// Releases the parked threads when a thread leaves fuser's loop, which it does only as the session ends.
struct ExitGuard(Arc<Readers>);

thread_local! {
    static EXIT_GUARD: OnceCell<ExitGuard> = const { OnceCell::new() };
}

impl Drop for ExitGuard {
    fn drop(&mut self) {
        self.0.state.lock().has_ended = true;
        self.0.unpark.notify_all();
    }
}

impl Readers {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            device: OnceLock::new(),
            state: Mutex::new(State {
                listening: 0,
                spin_until: now,
                no_spin_before: now,
                pending_wakeups: 0,
                syncs: 0,
                has_watchdog: false,
                was_kept_waiting: false,
                watchdog_until: now,
                second_listener_until: now,
                has_ended: false,
            }),
            unpark: Condvar::new(),
            waiting_in_a_row: AtomicU32::new(0),
            has_other_core: std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1),
        }
    }

    /// Gives it the session's FUSE device, which exists only once the tree is mounted.
    pub(crate) fn set_device(&self, device: OwnedFd) {
        self.device.get_or_init(|| device);
    }

    /// Called by the thread that has just read a request. If nobody is left listening, it may wake another.
    pub(super) fn begin_request(self: &Arc<Self>, weight: Weight) {
        let was_counted = self.register_thread();
        let mut state = self.state.lock();
        if was_counted {
            state.listening -= 1;
        }
        if weight == Weight::Sync {
            state.syncs += 1;
        }
        state.was_kept_waiting = false;
        if state.listening > 0 {
            return;
        }
        if self.needs_listener_beside(weight, &state) {
            if self.unpark.notify_one() {
                state.pending_wakeups += 1;
            }
        } else if state.syncs > 0 && !state.has_watchdog {
            // With no wake-up pending, the thread stays parked, and becomes the watchdog.
            self.unpark.notify_one();
        }
    }

    /// Called after the request, with no lock held. It returns when this thread is to read the next one: after
    /// a short spin, or if enough others listen, after it has been parked for any length of time.
    pub(super) fn wait_for_next_request(&self, served: Weight) {
        let mut state = self.state.lock();
        let now = Instant::now();
        if served == Weight::Sync {
            state.syncs -= 1;
            state.watchdog_until = now + LINGER;
        }
        if state.listening >= state.listeners_wanted(served, now) && !state.has_ended {
            self.park(&mut state);
            state.listening += 1;
            return;
        }
        state.listening += 1;
        drop(state);
        if served != Weight::Heavy {
            self.start_spin();
        }
    }

    /// Gives this thread its [`ExitGuard`], and returns whether it had one already.
    fn register_thread(self: &Arc<Self>) -> bool {
        EXIT_GUARD.with(|guard| {
            let was_registered = guard.get().is_some();
            guard.get_or_init(|| ExitGuard(self.clone()));
            was_registered
        })
    }

    /// Whether another thread should listen while a request of this weight is served.
    fn needs_listener_beside(&self, weight: Weight, state: &State) -> bool {
        match weight {
            Weight::Light => self.waiting_in_a_row.load(Relaxed) >= BACKLOG,
            Weight::Heavy => true,
            Weight::Sync => Instant::now() < state.second_listener_until,
        }
    }

    /// Returns when this thread is to listen again.
    fn park(&self, state: &mut MutexGuard<'_, State>) {
        loop {
            if state.needs_watchdog() {
                state.has_watchdog = true;
                self.unpark.wait_for(state, WATCHDOG_PERIOD);
                state.has_watchdog = false;
            } else {
                self.unpark.wait(state);
            }
            if state.pending_wakeups > 0 || state.has_ended {
                state.pending_wakeups = state.pending_wakeups.saturating_sub(1);
                return;
            }
            if !self.is_sync_blocking_a_request(state) {
                continue;
            }
            // One look is not enough: a sync's own caller may be back before its thread is.
            if state.was_kept_waiting {
                state.second_listener_until = Instant::now() + LINGER;
                return;
            }
            state.was_kept_waiting = true;
        }
    }

    fn is_sync_blocking_a_request(&self, state: &State) -> bool {
        state.syncs > 0 && state.listening == 0 && self.has_request()
    }

    fn has_request(&self) -> bool {
        let Some(device) = self.device.get() else {
            return true;
        };
        let mut readable = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
        poll(&mut readable, PollTimeout::ZERO) != Ok(0)
    }

    fn start_spin(&self) {
        if self.has_request() {
            self.waiting_in_a_row.fetch_add(1, Relaxed);
            return;
        }
        self.waiting_in_a_row.store(0, Relaxed);
        let mut state = self.state.lock();
        let now = Instant::now();
        if self.has_other_core && now >= state.no_spin_before {
            state.spin_until = now + SPIN;
            drop(state);
            self.continue_spin();
        }
    }

    /// Called when a request has become a task. No next one comes before that is done, and it needs the core.
    pub(super) fn skip_spin(&self) {
        let mut state = self.state.lock();
        state.no_spin_before = state.no_spin_before.max(Instant::now() + SPIN);
    }

    /// Spins until a request comes, or until the spin that was started last is over.
    pub(super) fn continue_spin(&self) {
        let until = self.state.lock().spin_until;
        let mut now = Instant::now();
        while now < until && !self.has_request() {
            std::thread::yield_now();
            let away = now.elapsed();
            now += away;
            if away > LATE && self.has_request() {
                let back_off = MAX_BACK_OFF.min(away * BACK_OFF);
                self.state.lock().no_spin_before = now + back_off;
            }
        }
    }
}
