//! What one attempt at a request has moved. The backends report it, and the deadlines count from it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, stream};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::reach::Signs;

/// A body is handed on in pieces of this size, so that a thin line shows progress often.
const PIECE: usize = 16 << 10;
/// Buffers on this machine take a piece at once. One that waited this long has waited for the other side.
const BACK_PRESSURE: Duration = Duration::from_millis(250);

tokio::task_local! {
    /// `object_store` has no way to pass a value from each of its calls to the HTTP client under it.
    static CURRENT: Meter;
}

/// Clones are the same meter.
#[derive(Clone)]
pub(crate) struct Meter {
    signs: Arc<Signs>,
    reading: Arc<Mutex<Reading>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) began: Instant,
    /// When a byte last came or went.
    pub(crate) moved: Instant,
    /// Bytes that may still be on their way where no meter sees them: in the kernel, a proxy, rclone or a disk.
    pub(crate) unseen: u64,
    /// Bytes that have been handed on, and do not count as sent yet.
    uncounted: u64,
}

impl Meter {
    pub(crate) fn new(signs: Arc<Signs>) -> Self {
        let now = Instant::now();
        let reading = Reading {
            began: now,
            moved: now,
            unseen: 0,
            uncounted: 0,
        };
        Self {
            signs,
            reading: Arc::new(Mutex::new(reading)),
        }
    }

    /// The meter of the attempt that the caller is part of.
    pub(crate) fn current() -> Self {
        let current = CURRENT.try_with(Self::clone);
        current.unwrap_or_else(|_| Self::new(Arc::default()))
    }

    /// Runs `attempt`, in which this is the current meter.
    pub(crate) fn measure<F: Future>(
        &self,
        attempt: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), attempt)
    }

    pub(crate) fn reading(&self) -> Reading {
        *self.reading.lock()
    }

    pub(crate) fn signs(&self) -> &Signs {
        &self.signs
    }

    /// Part of an answer has come, with `len` bytes of data. So whatever was sent has arrived.
    pub(crate) fn note_answer(&self, len: usize) {
        let mut reading = self.reading.lock();
        (reading.moved, reading.unseen) = (Instant::now(), 0);
        self.signs.received.fetch_add(len as u64, Relaxed);
        self.signs.note_life();
    }

    /// Counts `len` more of the bytes that were handed on as sent, or as many as are left.
    pub(crate) fn count_as_sent(&self, len: u64) {
        let mut reading = self.reading.lock();
        let len = len.min(reading.uncounted);
        reading.uncounted -= len;
        self.signs.sent.fetch_add(len, Relaxed);
    }

    /// `len` bytes have been left to something that does not tell how it is getting on with them.
    pub(crate) fn note_unseen(&self, len: u64) {
        let mut reading = self.reading.lock();
        reading.moved = Instant::now();
        reading.unseen += len;
        reading.uncounted += len;
    }

    /// The parts as a request's body, which notes each piece that is taken from it.
    pub(crate) fn body(
        &self,
        parts: Vec<Bytes>,
    ) -> impl Stream<Item = Result<Bytes, Infallible>> + Send + use<> {
        let body = Body {
            meter: self.clone(),
            parts: parts.into_iter().filter(|part| !part.is_empty()).collect(),
            last_taken: None,
            are_buffers_full: false,
        };
        stream::unfold(body, |mut body| async {
            let piece = body.next_piece().await?;
            Some((Ok(piece), body))
        })
    }
}

struct Body {
    meter: Meter,
    parts: VecDeque<Bytes>,
    last_taken: Option<Instant>,
    /// From then on, a piece is taken only when as much has left them.
    are_buffers_full: bool,
}

impl Body {
    async fn next_piece(&mut self) -> Option<Bytes> {
        let signs = &self.meter.signs;
        if self
            .last_taken
            .is_some_and(|at| at.elapsed() >= BACK_PRESSURE)
        {
            self.are_buffers_full = true;
            signs.note_life();
        }
        let part = self.parts.front_mut()?;
        let piece = part.split_to(part.len().min(PIECE).min(signs.line.piece_size()));
        if part.is_empty() {
            self.parts.pop_front();
        }
        signs.line.pace(piece.len()).await;

        let len = piece.len() as u64;
        self.meter.note_unseen(len);
        // A limit keeps the buffers from filling, and then each piece leaves at once.
        if self.are_buffers_full || signs.line.upload_limit().is_some() {
            self.meter.count_as_sent(len);
        }
        self.last_taken = Some(Instant::now());
        Some(piece)
    }
}
