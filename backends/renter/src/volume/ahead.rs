//! Read-ahead along the log, for far hosts. It suits a reader of everything, such as a check. A drive's
//! files have a read-ahead of their own, which follows their pieces.

use std::cmp::Reverse;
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

/// The bytes of a slab that are fetched as one.
const WINDOW: usize = 1 << 20;
const MAX_STREAMS: usize = 8;
/// How far from the last read the next may start and still be sequential.
const SLACK: usize = 256 << 10;
/// Nothing is read ahead before this many reads have come in sequence.
const READS_TO_START: usize = 3;
/// The fewest windows that a stream fetches ahead.
const MIN_DEPTH: usize = 2;
/// A stream asks for this many bytes ahead for each that has been read from it.
const GROWTH: usize = 8;
/// A stream that is not read for this long gives its memory back.
const IDLE: Duration = Duration::from_secs(5);

/// Where a window is. Places are in the order of the log.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    slab: SlabId,
    number: usize,
}

impl Place {
    /// The window that holds the byte at `offset`.
    fn of(slab: SlabId, offset: usize) -> Self {
        let number = offset / WINDOW;
        Self { slab, number }
    }

    fn start(self) -> usize {
        self.number * WINDOW
    }

    fn next(self) -> Self {
        Self::of(self.slab, self.start() + WINDOW)
    }
}

/// Bytes that have come or are on their way. Dropping the last clone interrupts its programs.
#[derive(Clone)]
struct Window {
    place: Place,
    bytes: SharedFuture<Task<Option<Bytes>>>,
}

/// Reads that follow one another in the log, and the windows ahead of them.
struct Stream {
    /// Who read from it last, and what.
    reader: u64,
    last_slab: SlabId,
    last_range: Range<usize>,
    used: Instant,
    /// Reads and bytes that have come in sequence.
    reads: usize,
    bytes: usize,
    windows: VecDeque<Window>,
}

#[derive(Default)]
pub(super) struct ReadAhead {
    streams: Arc<Mutex<Vec<Stream>>>,
    /// Runs while there are streams.
    sweeper: Mutex<Option<Task<()>>>,
}

impl ReadAhead {
    /// The bytes of `range`, unchecked, if they have been read ahead or are on their way.
    pub(super) async fn read(
        &self,
        shared: &Arc<Shared>,
        reader: u64,
        slab: SlabId,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let mut parts = Vec::new();
        for window in self.advance(shared, reader, slab, &range)? {
            let start = window.place.start();
            let bytes = window.bytes.await?;
            let from = range.start.saturating_sub(start);
            let to = WINDOW.min(range.end - start);
            if to > bytes.len() {
                // The slab has grown since the window was fetched.
                return None;
            }
            parts.push(bytes.slice(from..to));
        }
        if parts.len() == 1 {
            parts.pop()
        } else {
            Some(parts.concat().into())
        }
    }

    /// Moves a stream on to `range`, and returns the windows that hold it.
    fn advance(
        &self,
        shared: &Arc<Shared>,
        reader: u64,
        slab: SlabId,
        range: &Range<usize>,
    ) -> Option<Vec<Window>> {
        let mut streams = self.streams.lock();
        if streams.is_empty() {
            *self.sweeper.lock() = Some(Task::spawn(sweep(self.streams.clone())));
        }
        let continued = streams
            .iter()
            .position(|stream| stream.continues_at(slab, range.start));
        let Some(index) = continued else {
            add_stream(&mut streams, Stream::new(reader, slab, range));
            return None;
        };
        let stream = &mut streams[index];
        stream.note_read(reader, slab, range);
        if stream.reads < READS_TO_START {
            return None;
        }
        let first = Place::of(slab, range.start);
        stream.drop_windows_before(first);

        let wanted = MIN_DEPTH + GROWTH * stream.bytes / WINDOW;
        let total = shared.options.read_ahead / WINDOW;
        let depth = make_room(&mut streams, index, wanted, total);
        let stream = &mut streams[index];
        stream.fill(shared, first, depth);

        let numbers = first.number..range.end.div_ceil(WINDOW);
        numbers
            .map(|number| stream.window(Place { slab, number }).cloned())
            .collect()
    }
}

impl Stream {
    fn new(reader: u64, slab: SlabId, range: &Range<usize>) -> Self {
        Self {
            reader,
            last_slab: slab,
            last_range: range.clone(),
            used: Instant::now(),
            reads: 1,
            bytes: 0,
            windows: VecDeque::new(),
        }
    }

    fn window(&self, place: Place) -> Option<&Window> {
        self.windows.iter().find(|window| window.place == place)
    }

    /// A read belongs to the stream if it starts about where the last one ended, or in one of its windows.
    fn continues_at(&self, slab: SlabId, offset: usize) -> bool {
        let follows = self.last_slab == slab && self.last_range.end.abs_diff(offset) <= SLACK;
        follows || self.window(Place::of(slab, offset)).is_some()
    }

    /// Reading the same block again, as small reads do, is no headway.
    fn note_read(&mut self, reader: u64, slab: SlabId, range: &Range<usize>) {
        let is_repeat = self.last_slab == slab && self.last_range == *range;
        if !is_repeat {
            self.reads += 1;
            self.bytes += range.len();
        }
        self.reader = reader;
        self.last_slab = slab;
        self.last_range = range.clone();
        self.used = Instant::now();
    }

    /// One window is kept behind, since the kernel's reads arrive a little out of order.
    fn drop_windows_before(&mut self, first: Place) {
        while self
            .windows
            .get(1)
            .is_some_and(|second| second.place < first)
        {
            self.windows.pop_front();
        }
    }

    /// Makes it have `depth` windows and one more, unless the log ends first. None is fetched before `first`.
    fn fill(&mut self, shared: &Arc<Shared>, first: Place, depth: usize) {
        self.windows.truncate(depth + 1);
        while self.windows.len() <= depth {
            let from = match self.windows.back() {
                Some(last) => first.max(last.place.next()),
                None => first,
            };
            let Some((place, range)) = window_from(shared, from) else {
                return;
            };
            let shared = shared.clone();
            // If it fails, whoever wanted the bytes reads them itself, and gets the error.
            let read = async move { shared.read_unproved(place.slab, range).await.ok() };
            let bytes = Task::spawn(read).shared();
            self.windows.push_back(Window { place, bytes });
        }
    }
}

/// A reader has one stream, so its old one ends when it seeks. If there are too many, the one that goes is
/// the oldest of those with no windows, or else the oldest of all.
fn add_stream(streams: &mut Vec<Stream>, new: Stream) {
    streams.retain(|stream| stream.reader != new.reader);
    if streams.len() == MAX_STREAMS {
        streams.sort_by_key(|stream| Reverse((!stream.windows.is_empty(), stream.used)));
        streams.pop();
    }
    streams.push(new);
}

/// How many of `total` windows one stream gets. It may have all that the others leave, and cuts them down
/// to an even share only if it needs that for its own: what is cut has to be fetched again.
fn make_room(streams: &mut [Stream], index: usize, wanted: usize, total: usize) -> usize {
    let mut others = Vec::new();
    for (at, stream) in streams.iter_mut().enumerate() {
        if at != index && !stream.windows.is_empty() {
            others.push(&mut stream.windows);
        }
    }
    let even_share = total / (others.len() + 1);
    let entitled = wanted.min(even_share);
    let mut taken: usize = others.iter().map(|windows| windows.len()).sum();
    for windows in others {
        let lacking = (taken + entitled).saturating_sub(total);
        let surplus = windows.len().saturating_sub(even_share);
        let cut = lacking.min(surplus);
        windows.truncate(windows.len() - cut);
        taken -= cut;
    }
    let left = total.saturating_sub(taken);
    wanted.min(left).max(MIN_DEPTH)
}

/// The first window at or after `from` that holds anything, and its range in its slab.
fn window_from(shared: &Shared, from: Place) -> Option<(Place, Range<usize>)> {
    let state = shared.state.lock();
    // Where not all slabs are known, only the neighbours of one that has been read are.
    let next_two = [0, 1].map(|step| SlabId(from.slab.0 + step)).into_iter();
    let known = state.slabs.range(from.slab..).map(|(_, slab)| *slab);
    let further = known.take_while(|_| state.slabs.is_complete());
    for slab in next_two.filter_map(|id| state.slab(id)?).chain(further) {
        let place = from.max(Place::of(slab.id, 0));
        let slab_len = state.len_of(&slab);
        if place.start() < slab_len {
            let end = slab_len.min(place.start() + WINDOW);
            return Some((place, place.start()..end));
        }
    }
    None
}

/// Ends the streams that have fallen idle, until none is left.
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
