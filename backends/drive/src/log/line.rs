//! How much the line from the hosts carries, measured from the reads themselves.
//!
//! The *window* is what it delivers in about a third of a second and two round trips. Having that much in
//! flight keeps a fast line full, and on a thin one leaves no more than a short wait for any other read.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const FIRST_WINDOW: usize = 256 << 10;
const MIN_WINDOW: usize = 64 << 10;
const MAX_WINDOW: usize = 32 << 20;
/// The time that the window stands for, beyond the round trips.
const QUEUE_TIME: Duration = Duration::from_millis(300);
/// No round trip is taken to be longer.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(1);
/// One read makes the window no larger than this many times what arrived while it lasted.
const MAX_GROWTH: f64 = 16.0;
/// A read that is quicker than this was answered from memory.
const INSTANT: Duration = Duration::from_micros(100);
/// After this long without a read the machine may be on another line.
const FORGET_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Line(Mutex<Estimate>);

struct Estimate {
    window: usize,
    /// The time of the quickest read.
    round_trip: Duration,
    /// Bytes of all reads so far.
    delivered: u64,
    last_read: Instant,
}

impl Default for Estimate {
    fn default() -> Self {
        Self {
            window: FIRST_WINDOW,
            round_trip: MAX_ROUND_TRIP,
            delivered: 0,
            last_read: Instant::now(),
        }
    }
}

/// The start of a read.
pub(super) struct Timing {
    at: Instant,
    delivered: u64,
}

impl Line {
    /// The bytes to have in flight.
    pub(crate) fn window(&self) -> usize {
        let mut estimate = self.0.lock();
        if estimate.last_read.elapsed() > FORGET_AFTER {
            estimate.window = estimate.window.min(FIRST_WINDOW);
            estimate.round_trip = MAX_ROUND_TRIP;
        }
        estimate.window
    }

    pub(super) fn start(&self) -> Timing {
        Timing {
            at: Instant::now(),
            delivered: self.0.lock().delivered,
        }
    }

    /// Takes in a read of `len` bytes. All that arrived meanwhile counts, since reads share the line.
    pub(super) fn finish(&self, start: Timing, len: usize) {
        let took = start.at.elapsed();
        if took < INSTANT {
            return;
        }
        let mut estimate = self.0.lock();
        estimate.last_read = start.at + took;
        estimate.delivered += len as u64;
        estimate.round_trip = estimate.round_trip.min(took);

        let goal = QUEUE_TIME + 2 * estimate.round_trip.min(took / 2);
        let arrived = (estimate.delivered - start.delivered) as f64;
        let shown = (arrived * goal.div_duration_f64(took).min(MAX_GROWTH)) as usize;
        // A read that was on time does not show that the line could carry no more.
        let least = if took > 2 * goal {
            estimate.window / 2
        } else {
            estimate.window
        };
        estimate.window = shown.max(least).clamp(MIN_WINDOW, MAX_WINDOW);
    }
}
