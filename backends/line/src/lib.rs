//! The network line that all of a process's connections share: the limit on their uploads together, and
//! whether the line is crowded.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// How much unused time a sender may make up for. It covers timers that fire late.
const BURST: Duration = Duration::from_millis(100);
/// Under a limit, each turn at sending is this part of a second's bytes.
const TURNS_A_SECOND: u64 = 50;
const SMALLEST_PIECE: u64 = 1 << 10;
const LARGEST_PIECE: u64 = 256 << 10;

/// One line. Clones are the same line, and the default has no limit.
///
/// A sender cuts its data into pieces of at most [`Line::piece_size`], and calls [`Line::pace`] for each.
/// Senders then take turns, so none is silent for long, and no deadline mistakes the limit for a dead host.
#[derive(Clone, Debug, Default)]
pub struct Line(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    /// In bytes a second.
    upload_limit: Option<NonZeroU64>,
    /// When the bytes that have been charged so far are paid for.
    paid_at: Mutex<Option<Instant>>,
    crowded_at: Mutex<Option<Instant>>,
}

impl Line {
    /// A line on which all uploads together take at most `upload_limit` bytes a second.
    pub fn new(upload_limit: Option<NonZeroU64>) -> Self {
        Self(Arc::new(Shared {
            upload_limit,
            ..Shared::default()
        }))
    }

    /// The limit, in bytes a second.
    pub fn upload_limit(&self) -> Option<NonZeroU64> {
        self.0.upload_limit
    }

    /// The most bytes to send in one turn.
    pub fn piece_size(&self) -> usize {
        let limit = self.upload_limit().map_or(u64::MAX, NonZeroU64::get);
        (limit / TURNS_A_SECOND).clamp(SMALLEST_PIECE, LARGEST_PIECE) as usize
    }

    /// Waits until `bytes` more may be sent. With no limit it returns at once.
    pub async fn pace(&self, bytes: usize) {
        if let Some(paid_at) = self.charge(bytes) {
            sleep_until(paid_at).await;
        }
    }

    /// Like [`Self::pace`], for a sender that has other work meanwhile. Returns the end of its wait, if it has one.
    pub fn charge(&self, bytes: usize) -> Option<Instant> {
        let limit = self.upload_limit()?;
        let cost = Duration::from_secs_f64(bytes as f64 / limit.get() as f64);
        let now = Instant::now();
        let earliest = now.checked_sub(BURST).unwrap_or(now);

        let mut paid_at = self.0.paid_at.lock();
        let end = paid_at.map_or(earliest, |paid_at| paid_at.max(earliest)) + cost;
        *paid_at = Some(end);
        (end > now).then_some(end)
    }

    /// Notes that bytes are getting through, but only after a long wait in some queue.
    pub fn note_crowding(&self) {
        *self.0.crowded_at.lock() = Some(Instant::now());
    }

    /// Whether any connection has noted crowding within `period`. The silence of another may then be the line's fault.
    pub fn was_crowded_within(&self, period: Duration) -> bool {
        let crowded_at = *self.0.crowded_at.lock();
        crowded_at.is_some_and(|at| at.elapsed() < period)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn send(line: &Line, bytes: usize) -> Duration {
        let start = Instant::now();
        for _ in 0..bytes / line.piece_size() {
            line.pace(line.piece_size()).await;
        }
        start.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn senders_share_the_limit_evenly_and_idle_time_is_not_saved_up() {
        let line = Line::new(NonZeroU64::new(100_000));
        send(&line, 10_000).await;
        tokio::time::sleep(Duration::from_secs(60)).await;
        let (short, long) = tokio::join!(send(&line, 100_000), send(&line, 900_000));
        assert!((1.7..2.1).contains(&short.as_secs_f64()), "{short:?}");
        assert!((9.8..10.1).contains(&long.as_secs_f64()), "{long:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn with_no_limit_nothing_waits() {
        assert_eq!(send(&Line::default(), 1 << 30).await, Duration::ZERO);
    }
}
