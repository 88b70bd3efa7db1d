//! The task that runs ahead of one stream: how far ahead it plans, and how much it has in flight.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use futures::future::{BoxFuture, OptionFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use sectorfs_cache::Class;
use sectorfs_renter::Task;
use tokio::time::sleep;

use super::Position;
use super::plan::{Plan, Reach, plan};
use super::stream::{Fetch, IDLE, Stream, Streams};
use super::wanted::{Use, Wanted};
use crate::log::{MAX_BLOCK, Pointer, runs};
use crate::store::Store;
use crate::{Error, Ino};

/// A stream plans this far ahead from the start, and [`GROWTH`] bytes further for each that has been read.
const FIRST_DEPTH: usize = 256 << 10;
const GROWTH: usize = 8;
/// It never plans for more than this many of the line's windows, which is about three seconds.
const MAX_WINDOWS: usize = 8;
/// The most bytes in one fetch. The reader can use none of them before all have come.
const MAX_FETCH: usize = 1 << 20;
const MAX_IN_FLIGHT: usize = 64;
/// The most bytes that are kept behind the reader of one file.
const MAX_BEHIND: usize = 2 << 20;
/// A stream that spans files looks at most twice this many inodes ahead.
const FILES_AHEAD: u64 = 2048;

struct Fetcher {
    store: Arc<Store>,
    wanted: Wanted,
    /// The weights of what has been planned, and not yet passed by the reader.
    weights: VecDeque<(Position, usize)>,
    planned_ahead: usize,
    /// The file's pieces lie all over the log. Only a long plan then finds neighbours among them.
    is_scattered: bool,
    /// Each gives its length when it ends.
    in_flight: FuturesUnordered<BoxFuture<'static, usize>>,
    bytes_in_flight: usize,
}

/// Runs until the stream falls idle or the tree cannot be read, and then ends the stream.
pub(super) async fn run(store: Arc<Store>, streams: Arc<Mutex<Streams>>, id: u64) {
    let mut fetcher = Fetcher {
        store,
        wanted: Wanted::default(),
        weights: VecDeque::new(),
        planned_ahead: 0,
        is_scattered: false,
        in_flight: FuturesUnordered::new(),
        bytes_in_flight: 0,
    };
    fetcher.serve(&streams, id).await;
    streams.lock().end(id);
}

impl Fetcher {
    async fn serve(&mut self, streams: &Mutex<Streams>, id: u64) -> Option<()> {
        let moved = streams.lock().get(id)?.moved.clone();
        let mut planning: Option<BoxFuture<'static, Result<Plan, Error>>> = None;
        loop {
            let depth = self.step(&mut streams.lock(), id)?;
            if planning.is_none()
                && let Some((range, room, reach)) = self.next_plan(streams.lock().get(id)?, depth)
            {
                let store = self.store.clone();
                planning = Some(async move { plan(&store, range, room, reach).await }.boxed());
            }
            let is_idle = planning.is_none() && self.in_flight.is_empty();
            tokio::select! {
                biased;
                Some(plan) = OptionFuture::from(planning.as_mut()) => {
                    planning = None;
                    let plan = plan.ok()?;
                    streams.lock().get(id)?.planned_to = plan.end;
                    self.adopt(plan);
                }
                Some(len) = self.in_flight.next() => self.bytes_in_flight -= len,
                () = moved.notified() => {}
                () = sleep(IDLE), if is_idle => return None,
            }
        }
    }

    /// Frees what the reader has passed, and starts the fetches that there is room for. Returns how many
    /// bytes to plan ahead, or `None` if the stream has ended.
    fn step(&mut self, streams: &mut Streams, id: u64) -> Option<usize> {
        let log = self.store.log();
        // Memory and the line are shared evenly among the streams.
        let memory = log.volume.read_ahead();
        let sharers = streams.fetching().max(1);
        let (share, window) = (memory / sharers, log.line.window() / sharers);

        let stream = streams.get(id)?;
        let (reached, spans_files) = (stream.reached, stream.spans_files);
        // A reader that goes from file to file may come back for those that it has skipped.
        let behind = if spans_files {
            share / 2
        } else {
            MAX_BEHIND.min(share / 8)
        };
        stream.drop_passed(behind);
        while let Some((_, weight)) = self.weights.pop_front_if(|(end, _)| *end <= reached) {
            self.planned_ahead -= weight;
        }
        let depth = self.depth(stream, window).min(share - behind - share / 16);

        let longest = (window.min(share) / 4).clamp(MAX_BLOCK, MAX_FETCH);
        let mut held = streams.held();
        while self.has_room_in_flight(window) && held + longest <= memory {
            // What the reader has passed in its own file, it has fetched for itself.
            let is_needless = |it: &Use| {
                let is_passed = it.position.ino == reached.ino && it.position < reached;
                let is_repeat =
                    spans_files && it.position.ino != reached.ino && streams.was_fetched(&it.block);
                is_passed || is_repeat || streams.fetch_of(&it.block).is_some()
            };
            let Some(run) = self.wanted.take_run(longest, is_needless) else {
                break;
            };
            let fetch = self.start(&run);
            held += fetch.len;
            streams.note_fetched(fetch.blocks.iter());
            streams.get(id)?.hold(fetch);
        }
        Some(depth)
    }

    /// How many bytes to plan ahead of the reader.
    fn depth(&self, stream: &Stream, window: usize) -> usize {
        let by_line = MAX_WINDOWS * window;
        if self.is_scattered && !stream.spans_files {
            return by_line;
        }
        by_line.min(FIRST_DEPTH + GROWTH * stream.bytes)
    }

    /// The positions to plan for and the room that there is, once that is a quarter of the depth.
    fn next_plan(
        &mut self,
        stream: &mut Stream,
        depth: usize,
    ) -> Option<(Range<Position>, usize, Reach)> {
        let start = match stream.replan_from.take() {
            Some(start) => {
                self.weights.clear();
                self.planned_ahead = 0;
                self.wanted = Wanted::default();
                start
            }
            None => stream.planned_to.max(stream.reached),
        };
        let file = stream.reached.ino.0;
        let end = if stream.spans_files {
            // It moves in steps, so that each file that is read does not lead to a plan for one more.
            (file + FILES_AHEAD).next_multiple_of(FILES_AHEAD)
        } else {
            file + 1
        };
        let range = start..Position::start_of(Ino(end));
        let room = depth.saturating_sub(self.planned_ahead);
        let is_same_tree = range.end.ino.snapshot() == range.start.ino.snapshot();
        let reach = stream.reach();
        let is_open = !range.is_empty() && is_same_tree && reach.includes(start);
        (is_open && room > depth / 4).then_some((range, room, reach))
    }

    fn adopt(&mut self, plan: Plan) {
        for (end, weight) in plan.weights {
            self.planned_ahead += weight;
            self.weights.push_back((end, weight));
        }
        let blocks: Vec<Pointer> = plan.blocks.iter().map(|it| it.block).collect();
        let bytes: usize = blocks.iter().map(Pointer::stored_len).sum();
        let ranges = runs(&blocks, |block| block).count();
        self.is_scattered = ranges > 4 && bytes / ranges < MAX_BLOCK;

        let are_cached = self.store.log().are_cached(&blocks);
        for (wanted, is_cached) in plan.blocks.into_iter().zip(are_cached) {
            if !is_cached {
                self.wanted.add(wanted);
            }
        }
    }

    fn has_room_in_flight(&self, window: usize) -> bool {
        self.in_flight.len() < MAX_IN_FLIGHT && self.bytes_in_flight < window
    }

    /// Starts fetching a run, which is not empty.
    fn start(&mut self, run: &[Use]) -> Arc<Fetch> {
        let blocks: Vec<Pointer> = run.iter().map(|it| it.block).collect();
        let len = (blocks[blocks.len() - 1].end().offset - blocks[0].at.offset) as usize;
        let positions = run.iter().map(|it| it.position);
        let last_use = positions.fold(run[0].position, Position::max);
        let cache = self.store.log().volume.disk_cache();
        let class = cache.map_or(Class::Data, |cache| cache.class_in_pass(last_use.offset));

        let (store, to_fetch) = (self.store.clone(), blocks.clone());
        // If it fails, whoever wanted the bytes reads them itself, and gets the error.
        let fetch = async move { store.log().fetch_run(&to_fetch, class).await.ok() };
        let range = Task::spawn(fetch).shared();
        self.bytes_in_flight += len;
        self.in_flight.push(range.clone().map(move |_| len).boxed());
        Arc::new(Fetch {
            blocks,
            len,
            last_use,
            range,
        })
    }
}
