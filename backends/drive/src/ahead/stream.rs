//! Streams: which reads belong together, and the fetches that are held for each.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::Shared;
use sectorfs_renter::Task;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::plan::Reach;
use super::{FileRead, Position};
use crate::Ino;
use crate::log::{Mac, Pointer};

const MAX_STREAMS: usize = 8;
/// How far from the last read the next may start and still follow it. The kernel's reads come a little out of order.
const SLACK: u64 = 256 << 10;
/// How far apart the numbers of two files may be for one to follow the other.
const NEAR_FILES: u64 = 64;
/// Reads are sequential once this many have followed one another, or two that have this many bytes.
const READS_TO_START: usize = 3;
const BYTES_TO_START: usize = 256 << 10;
/// A read counts as at least this many bytes, since a small one costs a round trip too.
const LEAST_READ: usize = 32 << 10;
/// Most blocks that are remembered as fetched.
const MAX_REMEMBERED: usize = 1 << 16;
/// A stream ends when it is not read for this long.
pub(super) const IDLE: Duration = Duration::from_secs(5);

/// One range of the log, which has arrived or is on its way. Dropping the last reference interrupts it.
pub(super) struct Fetch {
    /// In the order of the log.
    pub(super) blocks: Vec<Pointer>,
    pub(super) len: usize,
    /// Where the last of them to be wanted is wanted.
    pub(super) last_use: Position,
    /// `None` if it failed.
    pub(super) range: Shared<Task<Option<Bytes>>>,
}

pub(super) struct Stream {
    id: u64,
    /// Where the latest read ended.
    pub(super) reached: Position,
    /// That was the end of its file.
    has_finished_file: bool,
    /// The lowest of the files that it has read.
    first_file: Ino,
    /// It has gone from one file on to another.
    pub(super) spans_files: bool,
    /// It has also gone back to an earlier file, as a reader does that sorts a folder's names.
    has_gone_back: bool,
    /// Where its fetcher should plan from again, since the reader has come to files that were left out.
    pub(super) replan_from: Option<Position>,
    /// The furthest that it has read into any file.
    furthest: u64,
    reads: usize,
    pub(super) bytes: usize,
    pub(super) used: Instant,
    /// How far its fetcher has looked.
    pub(super) planned_to: Position,
    pub(super) fetcher: Option<Task<()>>,
    /// Tells the fetcher of each read.
    pub(super) moved: Arc<Notify>,
    /// In the order in which they were started.
    fetches: VecDeque<Arc<Fetch>>,
    by_block: HashMap<Mac, Arc<Fetch>>,
}

#[derive(Default)]
pub(super) struct Streams {
    all: Vec<Stream>,
    next_id: u64,
    /// Blocks that have been fetched lately. A reader that goes back and forth among files would otherwise have
    /// them fetched ahead again and again, if the disk cache does not keep them.
    fetched: HashSet<Mac>,
}

impl Streams {
    /// Returns the stream that a read belongs to, which may be a new one, and whether its reads are sequential.
    pub(super) fn note_read(&mut self, read: &FileRead) -> (u64, bool) {
        // One without a fetcher has nobody else to end it.
        self.all
            .retain(|stream| stream.fetcher.is_some() || stream.used.elapsed() < IDLE);
        if self.all.is_empty() {
            self.fetched = HashSet::new();
        }
        let in_same_file = self.all.iter().position(|it| it.goes_on_in_file(read));
        let continued = in_same_file.or_else(|| self.that_goes_on_to(read.ino));
        let stream = match continued {
            Some(index) => &mut self.all[index],
            None => self.begin(read),
        };
        stream.advance(read);
        (stream.id, stream.is_sequential())
    }

    /// Of several streams that a file could be the next of, it is the one that has come furthest.
    fn that_goes_on_to(&self, file: Ino) -> Option<usize> {
        let indexes = (0..self.all.len()).filter(|&index| self.all[index].goes_on_to(file));
        indexes.max_by_key(|&index| self.all[index].reads)
    }

    /// A file has one stream, so a seek ends the old one. If there are too many, the one that goes is the oldest
    /// of those with no fetcher, or else the oldest of all.
    fn begin(&mut self, read: &FileRead) -> &mut Stream {
        self.all.retain(|stream| stream.reached.ino != read.ino);
        if self.all.len() == MAX_STREAMS {
            self.all
                .sort_by_key(|stream| (stream.fetcher.is_some(), stream.used));
            self.all.remove(0);
        }
        self.next_id += 1;
        self.all.push_mut(Stream::new(self.next_id, read))
    }

    pub(super) fn get(&mut self, id: u64) -> Option<&mut Stream> {
        self.all.iter_mut().find(|stream| stream.id == id)
    }

    pub(super) fn end(&mut self, id: u64) {
        self.all.retain(|stream| stream.id != id);
        if self.all.is_empty() {
            self.fetched = HashSet::new();
        }
    }

    pub(super) fn note_fetched<'a>(&mut self, blocks: impl Iterator<Item = &'a Pointer>) {
        if self.fetched.len() >= MAX_REMEMBERED {
            self.fetched.clear();
        }
        self.fetched.extend(blocks.map(|block| block.mac));
    }

    pub(super) fn was_fetched(&self, block: &Pointer) -> bool {
        self.fetched.contains(&block.mac)
    }

    /// How many have a fetcher.
    pub(super) fn fetching(&self) -> usize {
        let with_fetcher = self.all.iter().filter(|stream| stream.fetcher.is_some());
        with_fetcher.count()
    }

    /// The bytes of all fetches.
    pub(super) fn held(&self) -> usize {
        let fetches = self.all.iter().flat_map(|stream| &stream.fetches);
        fetches.map(|fetch| fetch.len).sum()
    }

    pub(super) fn fetch_of(&self, block: &Pointer) -> Option<Arc<Fetch>> {
        let mut tables = self.all.iter().map(|stream| &stream.by_block);
        tables.find_map(|table| table.get(&block.mac)).cloned()
    }
}

impl Stream {
    fn new(id: u64, read: &FileRead) -> Self {
        let start = Position {
            ino: read.ino,
            offset: read.range.start,
        };
        Self {
            id,
            reached: start,
            has_finished_file: false,
            first_file: read.ino,
            spans_files: false,
            has_gone_back: false,
            replan_from: None,
            furthest: 0,
            reads: 0,
            bytes: 0,
            used: Instant::now(),
            planned_to: start,
            fetcher: None,
            moved: Arc::default(),
            fetches: VecDeque::new(),
            by_block: HashMap::new(),
        }
    }

    /// Whether a read starts about where the last one ended, or in what has been planned for after it.
    fn goes_on_in_file(&self, read: &FileRead) -> bool {
        let start = Position {
            ino: read.ino,
            offset: read.range.start,
        };
        let follows = self.reached.offset.abs_diff(start.offset) <= SLACK;
        let is_planned = (self.reached..self.planned_to).contains(&start);
        self.reached.ino == read.ino && (follows || is_planned)
    }

    /// A reader that leaves files unfinished, as one that looks for their types does, gains nothing from the next.
    fn goes_on_to(&self, file: Ino) -> bool {
        let lowest = self.first_file.0.saturating_sub(NEAR_FILES);
        let highest = self.reached.ino.max(self.planned_to.ino).0 + NEAR_FILES;
        let is_near = (lowest..=highest).contains(&file.0);
        self.has_finished_file && file != self.reached.ino && is_near
    }

    fn advance(&mut self, read: &FileRead) {
        let end = Position {
            ino: read.ino,
            offset: read.range.end,
        };
        let is_next_file = read.ino != self.reached.ino;
        self.has_gone_back |= read.ino < self.reached.ino;
        // A read that came late, or that repeats the last, is no headway.
        if is_next_file || end > self.reached {
            self.reads += 1;
            self.bytes += read.len().max(LEAST_READ);
            self.reached = end;
            self.has_finished_file = read.reaches_end;
        }
        self.spans_files |= is_next_file;
        self.furthest = self.furthest.max(end.offset);
        self.first_file = self.first_file.min(read.ino);
        self.used = Instant::now();
        self.moved.notify_one();
    }

    /// A reader that goes back and forth among files will want those on both sides of the one that it has missed.
    pub(super) fn note_miss(&mut self) {
        if self.has_gone_back {
            let file = self.reached.ino;
            let earlier = file.beside(file.number().saturating_sub(NEAR_FILES));
            self.replan_from = Some(Position::start_of(earlier));
            self.moved.notify_one();
        }
    }

    /// A reader of small files may well stop at a large one. So a later file is fetched only about as far as
    /// those that have been read are long.
    pub(super) fn reach(&self) -> Reach {
        Reach {
            file: self.reached.ino,
            into_later_files: SLACK.max(2 * self.furthest),
        }
    }

    fn is_sequential(&self) -> bool {
        self.reads >= READS_TO_START || (self.reads >= 2 && self.bytes >= BYTES_TO_START)
    }

    pub(super) fn hold(&mut self, fetch: Arc<Fetch>) {
        for block in &fetch.blocks {
            self.by_block.insert(block.mac, fetch.clone());
        }
        self.fetches.push_back(fetch);
    }

    /// Drops the fetches that the reader has passed, but for the latest `kept` bytes of them.
    pub(super) fn drop_passed(&mut self, kept: usize) {
        let reached = self.reached;
        let is_passed = |fetch: &Fetch| fetch.last_use < reached;
        let passed = self.fetches.iter().filter(|fetch| is_passed(fetch));
        let mut passed_bytes: usize = passed.map(|fetch| fetch.len).sum();
        self.fetches.retain(|fetch| {
            // The latest always stays, since the read that passed it may not have found it yet.
            if !is_passed(fetch) || passed_bytes - fetch.len < kept {
                return true;
            }
            passed_bytes -= fetch.len;
            for block in &fetch.blocks {
                self.by_block.remove(&block.mac);
            }
            false
        });
    }
}
