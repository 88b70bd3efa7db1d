//! An open file, and the read-ahead for it. Nothing is fetched ahead until reads have followed one another
//! for a while, and a seek drops what was, which interrupts its programs on the hosts.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use sectorfs_renter::Task;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::linkfile::joined;
use crate::{Entry, Error, Linkfile};

/// Bytes read in order before read-ahead starts.
const PATIENCE: u64 = 128 << 10;
const MAX_BLOCK: u64 = 1 << 20;
const MAX_AHEAD: u64 = 32 << 20;
/// How far out of order the kernel's reads of one stream may arrive.
const SLACK: Range<u64> = 16 << 10..2 << 20;

type Fetch = Shared<BoxFuture<'static, Result<Bytes, Error>>>;

/// Reads one entry of a link.
pub struct Cursor {
    file: Arc<Linkfile>,
    content: Range<u64>,
    stream: Mutex<Stream>,
    /// Only a cursor that reads in order has one. The others share the process's.
    budget: Option<Budget>,
}

/// Memory for read-ahead, of which each cursor that has it may use an equal part.
#[derive(Clone)]
pub struct Budget {
    room: Arc<Semaphore>,
    bytes: u64,
    /// Counts the clones.
    users: Arc<()>,
}

impl Budget {
    /// One of `bytes` in all.
    pub fn new(bytes: usize) -> Self {
        Self {
            room: Arc::new(Semaphore::new(bytes)),
            bytes: bytes as u64,
            users: Arc::default(),
        }
    }

    fn part(&self) -> u64 {
        // Whoever made the budget keeps it too, and reads nothing.
        let cursors = (Arc::strong_count(&self.users) - 1).max(1);
        (self.bytes / cursors as u64).max(PATIENCE)
    }
}

#[derive(Default)]
struct Stream {
    /// Where the furthest read ended.
    position: u64,
    /// Bytes read since the last seek.
    run: u64,
    /// Adjacent ranges.
    ahead: VecDeque<(Range<u64>, Fetch, OwnedSemaphorePermit)>,
}

impl Cursor {
    /// For an entry of `file`. A folder reads as its raw bytes.
    pub fn new(file: Arc<Linkfile>, entry: &Entry) -> Self {
        Self {
            file,
            content: entry.content.clone(),
            stream: Mutex::default(),
            budget: None,
        }
    }

    /// For one of many readers, which goes through `range` of the link's content from start to end. It keeps
    /// nothing that it has passed.
    pub fn in_order(file: Arc<Linkfile>, range: Range<u64>, budget: &Budget) -> Self {
        let size = file.top().size();
        Self {
            file,
            content: range.start.min(size)..range.end.min(size),
            stream: Mutex::default(),
            budget: Some(budget.clone()),
        }
    }

    /// Up to `len` bytes from `offset`; fewer only at the end.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Bytes, Error> {
        let start = self
            .content
            .start
            .saturating_add(offset)
            .min(self.content.end);
        let range = start..start.saturating_add(len as u64).min(self.content.end);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let (mut parts, mut at) = (Vec::new(), range.start);
        for (block, fetch) in self.advance(&range) {
            let Some(data) = fetch.await.ok().filter(|_| block.start <= at) else {
                break;
            };
            let end = range.end.min(block.end);
            parts.push(data.slice((at - block.start) as usize..(end - block.start) as usize));
            at = end;
        }
        // Also when a block failed: what it failed on may lie outside this read.
        if at < range.end {
            parts.push(self.file.read(at..range.end).await?);
        }
        Ok(joined(parts))
    }

    /// How many bytes from `offset` on are being fetched ahead as one block. To read just those takes no copy.
    pub fn block_left_at(&self, offset: u64) -> Option<u64> {
        let at = self.content.start.saturating_add(offset);
        let stream = self.stream.lock();
        let (block, ..) = stream.ahead.iter().find(|it| it.0.contains(&at))?;
        Some(block.end - at)
    }

    /// Notes a read, moves the read-ahead on, and returns the blocks that overlap it.
    fn advance(&self, read: &Range<u64>) -> Vec<(Range<u64>, Fetch)> {
        let stream = &mut *self.stream.lock();
        let slack = stream.run.clamp(SLACK.start, SLACK.end);
        if read.start.abs_diff(stream.position) > slack {
            *stream = Stream::default();
        }
        let kept_behind = if self.budget.is_some() { 0 } else { slack };
        while stream
            .ahead
            .pop_front_if(|(block, ..)| block.end + kept_behind <= read.start)
            .is_some()
        {}
        if stream.run >= PATIENCE {
            self.extend(stream, read);
        }
        (stream.position, stream.run) = (
            stream.position.max(read.end),
            stream.run + (read.end - read.start),
        );
        let overlapping = stream
            .ahead
            .iter()
            .filter(|(block, ..)| block.start < read.end && read.start < block.end);
        overlapping
            .map(|(block, fetch, _)| (block.clone(), fetch.clone()))
            .collect()
    }

    fn extend(&self, stream: &mut Stream, read: &Range<u64>) {
        let (room, most) = match &self.budget {
            Some(budget) => (&budget.room, budget.part().min(MAX_AHEAD)),
            None => (&self.file.common.ahead, MAX_AHEAD),
        };
        let goal = self.content.end.min(read.end + (2 * stream.run).min(most));
        let block_size = stream.run.min(MAX_BLOCK).min(most / PATIENCE * PATIENCE);
        if stream
            .ahead
            .back()
            .is_some_and(|(block, ..)| block.end < read.start)
        {
            stream.ahead.clear();
        }
        let mut start = stream
            .ahead
            .back()
            .map_or(read.start, |(block, ..)| block.end);
        while start < goal {
            let block = start..self.content.end.min(start + block_size);
            let len = (block.end - block.start) as u32;
            let Ok(room) = room.clone().try_acquire_many_owned(len) else {
                return;
            };
            let (file, range) = (self.file.clone(), block.clone());
            start = block.end;
            stream.ahead.push_back((
                block,
                Task::spawn(async move { file.read(range).await })
                    .boxed()
                    .shared(),
                room,
            ));
        }
    }
}
