//! One direction of a line, whose bandwidth its transfers share evenly.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Clones are the same link, so several stores can share one. The default has no limit.
#[derive(Clone, Debug, Default)]
pub struct Link(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    rate: Option<u64>,
    buffer: usize,
    busy_until: Option<Instant>,
    carried: u64,
}

impl Link {
    /// A link of `rate` bytes a second. A sender can hand it `buffer` bytes of a request before any has gone.
    pub fn new(rate: u64, buffer: usize) -> Self {
        Self(Arc::new(Mutex::new(State {
            rate: Some(rate),
            buffer,
            ..State::default()
        })))
    }

    /// The bytes that have crossed it.
    pub fn carried(&self) -> u64 {
        self.0.lock().carried
    }

    /// Returns once all of `body` has crossed.
    pub(super) async fn send(&self, body: impl Stream<Item = Result<Bytes, Infallible>>) {
        let buffer = self.0.lock().buffer;
        let mut body = pin!(body);
        let mut held = std::collections::VecDeque::new();
        while let Some(Ok(piece)) = body.next().await {
            held.push_back(piece.len());
            while held.iter().sum::<usize>() > buffer
                && let Some(len) = held.pop_front()
            {
                self.carry(len).await;
            }
        }
        for len in held {
            self.carry(len).await;
        }
    }

    /// Returns once `len` bytes have crossed, behind those that came before.
    pub(super) async fn carry(&self, len: usize) {
        let done = {
            let mut state = self.0.lock();
            state.carried += len as u64;
            let Some(rate) = state.rate else { return };
            let now = Instant::now();
            // Timers count whole milliseconds, which must not leave a fast link idle between two pieces.
            let is_busy = |until: &Instant| *until + Duration::from_millis(1) >= now;
            let start = state.busy_until.filter(is_busy).unwrap_or(now);
            let time = Duration::from_secs_f64(len as f64 / rate as f64);
            *state.busy_until.insert(start + time)
        };
        sleep_until(done).await;
    }
}
