//! Reads of one open body. They share fetches that are under way, and a sequential run is read ahead.
//! Dropping the reader stops its fetches.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::Shared;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::fetch::Body;
use crate::cache::Extent;
use crate::error::Miss;
use crate::{Id, Verified};

/// Most bytes that one fetch asks for.
const WINDOW: u64 = 2 << 20;
/// How far out of order the kernel's reads may come and still count as sequential.
const SLACK: u64 = 2 << 20;
/// No read-ahead starts while this many fetches are under way.
const MAX_FLIGHTS: usize = 16;

type Landing = Shared<oneshot::Receiver<Result<Vec<Extent>, Miss>>>;

struct Flight {
    range: Range<u64>,
    landing: Landing,
    task: AbortHandle,
}

#[derive(Default)]
struct State {
    flights: Vec<Flight>,
    /// Where the current run of reads has got to, and how many bytes it has read.
    run_end: u64,
    run_size: u64,
    /// Where its read-ahead has got to.
    ahead: u64,
}

pub(crate) struct Reader {
    body: Arc<Body>,
    state: Arc<Mutex<State>>,
}

impl Reader {
    pub(super) fn new(body: Body) -> Reader {
        Reader {
            body: Arc::new(body),
            state: Arc::default(),
        }
    }

    pub(crate) fn id(&self) -> Id {
        self.body.key.id
    }

    pub(crate) fn size(&self) -> u64 {
        self.body.key.size
    }

    pub(crate) fn verified(&self) -> Verified {
        self.body.verified()
    }

    /// All of `range`, which is not empty and lies within the body.
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Bytes, Miss> {
        let (mut joined, mut position) = (Vec::new(), range.start);
        while position < range.end {
            let extent = self.extent(position..range.end).await?;
            let end = extent.end().min(range.end);
            let piece = extent
                .bytes
                .slice((position - extent.start) as usize..(end - extent.start) as usize);
            if (position..end) == range {
                self.read_ahead(&range);
                return Ok(piece);
            }
            joined.reserve_exact((range.end - position) as usize);
            joined.extend_from_slice(&piece);
            position = end;
        }
        self.read_ahead(&range);
        Ok(joined.into())
    }

    /// An extent that holds the first byte of `range`.
    async fn extent(&self, range: Range<u64>) -> Result<Extent, Miss> {
        let position = range.start;
        loop {
            let (landing, own) = {
                let mut state = self.state.lock();
                if let Some(extent) = self.body.cached(position) {
                    return Ok(extent);
                }
                match state
                    .flights
                    .iter()
                    .find(|flight| flight.range.contains(&position))
                {
                    Some(flight) => (flight.landing.clone(), false),
                    None => (
                        self.launch(
                            &mut state,
                            position..range.end.min(position.saturating_add(WINDOW)),
                        ),
                        true,
                    ),
                }
            };
            let extents = match landing
                .await
                .unwrap_or_else(|_| Err(Miss::Trouble("the fetch was stopped".to_owned())))
            {
                // Another read's fetch may have failed on bytes that this read does not need.
                Err(Miss::Corrupt(_)) if !own => continue,
                landed => landed?,
            };
            if let Some(extent) = extents.into_iter().find(|extent| extent.holds(position)) {
                return Ok(extent);
            }
        }
    }

    /// Keeps up to twice the run's size on its way, so a lone small read fetches nothing more.
    fn read_ahead(&self, read: &Range<u64>) {
        let mut state = self.state.lock();
        if read.start.abs_diff(state.run_end) > SLACK {
            (state.run_end, state.run_size, state.ahead) = (0, 0, 0);
        }
        let distance = state
            .run_size
            .saturating_mul(2)
            .min(self.body.remote.read_ahead);
        state.run_size += read.end - read.start;
        state.run_end = state.run_end.max(read.end);
        state.ahead = state.ahead.max(self.body.widen(read).end);

        let (window, limit) = (
            (distance / 4).clamp(1, WINDOW),
            state.run_end.saturating_add(distance),
        );
        while state.ahead < self.size() && state.flights.len() < MAX_FLIGHTS {
            let next = state.ahead
                ..self
                    .body
                    .widen(&(state.ahead..state.ahead.saturating_add(window)))
                    .end;
            if next.end > limit {
                break;
            }
            state.ahead = next.end;
            let coming = state
                .flights
                .iter()
                .any(|flight| flight.range.contains(&next.start));
            if !coming
                && self
                    .body
                    .cached(next.start)
                    .is_none_or(|extent| extent.end() < next.end)
            {
                drop(self.launch(&mut state, next));
            }
        }
    }

    fn launch(&self, state: &mut State, range: Range<u64>) -> Landing {
        let (sender, receiver) = oneshot::channel();
        let (body, shared, expected) = (
            self.body.clone(),
            self.state.clone(),
            self.body.widen(&range),
        );
        let task = tokio::spawn(async move {
            let result = body.fetch(range).await;
            shared
                .lock()
                .flights
                .retain(|flight| flight.task.id() != tokio::task::id());
            let _ = sender.send(result);
        });
        let landing = receiver.shared();
        state.flights.push(Flight {
            range: expected,
            landing: landing.clone(),
            task: task.abort_handle(),
        });
        landing
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.state
            .lock()
            .flights
            .drain(..)
            .for_each(|flight| flight.task.abort());
    }
}
