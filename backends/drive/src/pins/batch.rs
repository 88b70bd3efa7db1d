//! Brings the blocks that a pass finds to the pinned part of the disk cache, a batch at a time.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use sectorfs_cache::{DiskCache, Key};
use sectorfs_renter::{Error as VolumeError, Progress};

use crate::Error;
use crate::log::{Log, MAX_BLOCK, Pointer, key_of, runs, stored};

/// A batch has at most this many blocks, and this many bytes.
const MAX_BLOCKS: usize = 4096;
const MAX_BYTES: usize = 16 << 20;
/// Nor does it have more than this many of the line's windows, so that little is lost if it is cut short.
const MAX_WINDOWS: usize = 8;
const MAX_FETCH: usize = 1 << 20;
const MAX_IN_FLIGHT: usize = 64;

/// How far a pass goes to get a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// It only counts what is not pinned.
    Count,
    /// It pins what the disk cache has.
    Local,
    /// It fetches the rest.
    Fetch,
    /// It also reads back what is pinned, and replaces what is damaged.
    Verify,
}

pub(super) struct Batch<'a> {
    log: &'a Log,
    cache: &'a DiskCache,
    effort: Effort,
    progress: &'a Progress,
    /// Counts the bytes that are fetched and pinned.
    arrived: &'a AtomicU64,
    blocks: Vec<Pointer>,
    bytes: usize,
    /// The stored bytes of every block so far, and of those that are not pinned.
    pub(super) total: u64,
    pub(super) missing: u64,
    /// The first reason why a block could not be pinned.
    pub(super) failure: Option<Error>,
}

impl<'a> Batch<'a> {
    pub(super) fn new(
        log: &'a Log,
        cache: &'a DiskCache,
        effort: Effort,
        progress: &'a Progress,
        arrived: &'a AtomicU64,
    ) -> Self {
        Self {
            log,
            cache,
            effort,
            progress,
            arrived,
            blocks: Vec::new(),
            bytes: 0,
            total: 0,
            missing: 0,
            failure: None,
        }
    }

    pub(super) async fn add(&mut self, block: Pointer) {
        self.blocks.push(block);
        self.bytes += block.stored_len();
        let most_bytes = MAX_BYTES.min(MAX_WINDOWS * self.log.line.window());
        if self.blocks.len() == MAX_BLOCKS || self.bytes >= most_bytes {
            self.finish().await;
        }
    }

    /// Deals with the blocks that have been added.
    pub(super) async fn finish(&mut self) {
        let mut blocks = std::mem::take(&mut self.blocks);
        let bytes = std::mem::take(&mut self.bytes) as u64;
        self.total += bytes;
        if self.effort == Effort::Verify {
            // Reading an entry drops it if it is damaged.
            self.log.cached_copies(&blocks);
        }
        let keys: Vec<Key> = blocks.iter().map(key_of).collect();
        let mut are_pinned = self.cache.has_pinned(&keys).into_iter();
        blocks.retain(|_| are_pinned.next() == Some(false));
        self.missing += bytes_of(&blocks);
        if self.effort == Effort::Count || blocks.is_empty() {
            self.progress.advance(bytes);
            return;
        }

        let (mut copies, mut absent) = (Vec::new(), Vec::new());
        for (block, copy) in blocks.iter().zip(self.log.cached_copies(&blocks)) {
            match copy {
                Some(stored) => copies.push((key_of(block), stored)),
                None => absent.push(*block),
            }
        }
        self.progress.advance(bytes - bytes_of(&absent));
        // Nothing is fetched that could not be stored.
        let mut stored = self.cache.check_room_to_pin(bytes_of(&blocks));
        if stored.is_ok() {
            let fetched = self.fetch(absent).await;
            self.arrived.fetch_add(length_of(&fetched), Relaxed);
            copies.extend(fetched);
            stored = self.cache.pin(&copies);
        }
        match stored {
            Ok(()) => self.missing -= length_of(&copies),
            Err(error) => {
                let message = format!("cannot write to {:?}: {error}", self.cache);
                self.failure = Some(VolumeError::Refused(message).into());
                self.effort = Effort::Count;
            }
        }
    }

    /// Those of `blocks` that the hosts give. Once they are out of reach, they are not asked again.
    async fn fetch(&mut self, mut blocks: Vec<Pointer>) -> Vec<(Key, Bytes)> {
        let log = self.log;
        blocks.sort_unstable_by_key(|block| block.at);
        let mut waiting: Vec<&[Pointer]> = runs(&blocks, |block| block).collect();
        waiting.reverse();
        let mut in_flight = FuturesUnordered::new();
        let mut bytes_in_flight = 0;
        let mut copies = Vec::new();
        loop {
            while self.effort != Effort::Local
                && in_flight.len() < MAX_IN_FLIGHT
                && bytes_in_flight < log.line.window() as u64
                && let Some(run) = take_fetch(&mut waiting, log.line.window())
            {
                bytes_in_flight += bytes_of(run);
                in_flight.push(async move { (run, log.read_run(run, None).await) });
            }
            let Some((run, outcome)) = in_flight.next().await else {
                return copies;
            };
            bytes_in_flight -= bytes_of(run);
            match outcome {
                Ok(range) => {
                    self.progress.advance(bytes_of(run));
                    let copy = |block| range.slice_ref(stored(&range, run[0].at, block));
                    copies.extend(run.iter().map(|block| (key_of(block), copy(block))));
                }
                Err(error) if error.is_damage() && run.len() > 1 => waiting.extend(run.chunks(1)),
                Err(error) => {
                    if !error.is_damage() {
                        self.effort = Effort::Local;
                    }
                    self.failure.get_or_insert(error);
                }
            }
        }
    }
}

/// The start of the last run, as much of it as suits one request on a line with this window.
fn take_fetch<'a>(waiting: &mut Vec<&'a [Pointer]>, window: usize) -> Option<&'a [Pointer]> {
    let run = waiting.pop()?;
    let longest = (window / 4).clamp(MAX_BLOCK, MAX_FETCH) as u32;
    let fits = |block: &&Pointer| block.end().offset - run[0].at.offset <= longest;
    let (taken, rest) = run.split_at(run.iter().take_while(fits).count());
    if !rest.is_empty() {
        waiting.push(rest);
    }
    Some(taken)
}

fn bytes_of(blocks: &[Pointer]) -> u64 {
    blocks.iter().map(|block| block.stored_len() as u64).sum()
}

fn length_of(copies: &[(Key, Bytes)]) -> u64 {
    copies.iter().map(|(_, stored)| stored.len() as u64).sum()
}
