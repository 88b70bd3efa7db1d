//! Read-ahead for far hosts. It follows the log rather than a file, so a tree of small
//! files that is read in the order of its writing gains as much as one large file.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::Shared as SharedFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Shared;
use super::superblock::SlabId;
use crate::Task;

const WINDOW: usize = 1 << 20;
const MAX_STREAMS: usize = 8;
/// How far from the last read the next may start and still be sequential.
const SLACK: usize = 256 << 10;
/// A stream that is not read for this long gives its memory back.
const IDLE: Duration = Duration::from_secs(5);

/// A slab and the number of a window in it.
type Place = (SlabId, usize);
type Window = SharedFuture<Task<Option<Bytes>>>;

struct Stream {
    /// Who read from it last.
    reader: u64,
    last: (SlabId, Range<usize>),
    used: Instant,
    /// Reads and bytes that have come in sequence.
    reads: usize,
    bytes: usize,
    /// Dropping a window interrupts its programs.
    windows: VecDeque<(Place, Window)>,
}

#[derive(Default)]
pub(super) struct ReadAhead {
    streams: Arc<Mutex<Vec<Stream>>>,
    sweeper: Mutex<Option<Task<()>>>,
}

impl ReadAhead {
    /// The bytes of `range`, unchecked, if they have been read ahead or are on their way.
    pub(super) async fn read(
        &self,
        shared: &Arc<Shared>,
        reader: u64,
        id: SlabId,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let mut parts = Vec::new();
        for (number, window) in self.advance(shared, reader, id, &range)? {
            let (window, start) = (window.await?, number * WINDOW);
            let part = range.start.max(start) - start..range.end.min(start + WINDOW) - start;
            parts.push((part.end <= window.len()).then(|| window.slice(part))?);
        }
        Some(if parts.len() == 1 {
            parts.swap_remove(0)
        } else {
            parts.concat().into()
        })
    }

    /// Moves a stream on to `range`, and returns the windows that hold it.
    fn advance(
        &self,
        shared: &Arc<Shared>,
        reader: u64,
        id: SlabId,
        range: &Range<usize>,
    ) -> Option<Vec<(usize, Window)>> {
        let mut streams = self.streams.lock();
        if streams.is_empty() {
            *self.sweeper.lock() = Some(Task::spawn(sweep(self.streams.clone())));
        }
        let first: Place = (id, range.start / WINDOW);
        let Some(index) = streams
            .iter()
            .position(|stream| stream.continues_at(first, range))
        else {
            // The same reader somewhere else has made a seek.
            streams.retain(|stream| stream.reader != reader);
            if streams.len() == MAX_STREAMS {
                streams.sort_by_key(|stream| {
                    std::cmp::Reverse((!stream.windows.is_empty(), stream.used))
                });
                streams.pop();
            }
            let (last, windows) = ((id, range.clone()), VecDeque::new());
            streams.push(Stream {
                reader,
                last,
                used: Instant::now(),
                reads: 1,
                bytes: 0,
                windows,
            });
            return None;
        };
        let stream = &mut streams[index];
        if stream.last != (id, range.clone()) {
            (stream.reads, stream.bytes) = (stream.reads + 1, stream.bytes + range.len());
        }
        (stream.reader, stream.last, stream.used) = (reader, (id, range.clone()), Instant::now());
        if stream.reads < 3 {
            return None;
        }
        // One window is kept behind, since the kernel's reads arrive a little out of order.
        while stream
            .windows
            .get(1)
            .is_some_and(|(place, _)| *place < first)
        {
            stream.windows.pop_front();
        }
        let wanted = 2 + 8 * stream.bytes / WINDOW;
        let depth = make_room(
            &mut streams,
            index,
            wanted,
            shared.options.read_ahead / WINDOW,
        );
        let stream = &mut streams[index];
        stream.windows.truncate(depth + 1);
        stream.fill(shared, first, depth);
        let find = |number| {
            Some((
                number,
                stream
                    .windows
                    .iter()
                    .find(|(place, _)| *place == (id, number))?
                    .1
                    .clone(),
            ))
        };
        (first.1..range.end.div_ceil(WINDOW)).map(find).collect()
    }
}

impl Stream {
    fn continues_at(&self, first: Place, range: &Range<usize>) -> bool {
        let near = self.last.0 == first.0 && self.last.1.end.abs_diff(range.start) <= SLACK;
        near || self.windows.iter().any(|(place, _)| *place == first)
    }

    fn fill(&mut self, shared: &Arc<Shared>, first: Place, depth: usize) {
        while self.windows.len() <= depth {
            let from = self
                .windows
                .back()
                .map_or(first, |((id, number), _)| first.max((*id, number + 1)));
            let Some((place, range)) = window_from(shared, from) else {
                return;
            };
            let shared = shared.clone();
            let read = Task::spawn(async move { shared.read_unproved(place.0, range).await.ok() });
            self.windows.push_back((place, read.shared()));
        }
    }
}

/// How many of `total` windows one stream gets. It may have all that the others leave, and cuts them down
/// to an even share only if it needs that for its own: what is cut has to be fetched again.
fn make_room(streams: &mut [Stream], index: usize, wanted: usize, total: usize) -> usize {
    let mut others: Vec<_> = (0..)
        .zip(streams)
        .filter(|(at, other)| *at != index && !other.windows.is_empty())
        .map(|(_, other)| &mut other.windows)
        .collect();
    let even = total / (others.len() + 1);
    let mut taken: usize = others.iter().map(|windows| windows.len()).sum();
    for windows in &mut others {
        let lacking = (taken + wanted.min(even)).saturating_sub(total);
        let cut = lacking.min(windows.len().saturating_sub(even));
        windows.truncate(windows.len() - cut);
        taken -= cut;
    }
    wanted.min(total.saturating_sub(taken)).max(2)
}

/// The first window at or after `from` that holds anything.
fn window_from(shared: &Shared, from: Place) -> Option<(Place, Range<usize>)> {
    shared
        .state
        .lock()
        .slabs
        .range(from.0..)
        .find_map(|(&id, slab)| {
            let (number, len) = (
                if id == from.0 { from.1 } else { 0 },
                slab.len * shared.redundancy.needed(),
            );
            (number * WINDOW < len).then(|| {
                (
                    (id, number),
                    number * WINDOW..len.min((number + 1) * WINDOW),
                )
            })
        })
}

async fn sweep(streams: Arc<Mutex<Vec<Stream>>>) {
    loop {
        tokio::time::sleep(IDLE).await;
        let mut streams = streams.lock();
        streams.retain(|stream| stream.used.elapsed() < IDLE);
        if streams.is_empty() {
            return;
        }
    }
}
