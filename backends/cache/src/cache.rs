//! The cache as its users see it: finding entries, adding them, and its figures.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_disk::blocking;
use tokio::sync::Notify;

use crate::folder::{Folder, Shelf};
use crate::group::{self, Group, MAX_ENTRY};
use crate::key::{Class, GroupId, Key, by_group};
use crate::queue::{Entry, Queue};
use crate::writer::Files;

/// A pass over a file keeps this share of the cache for its start. The rest of it is [`Class::Passing`].
const SHARE_OF_ONE_PASS: u64 = 16;

/// A cache in a folder that this process alone uses. Clones are the same cache.
#[derive(Clone)]
pub struct DiskCache(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) folder: Folder,
    pub(crate) limit: u64,
    /// The limit, or less if the disk was short of space at the last write.
    pub(crate) usable: AtomicU64,
    /// What [`DiskCache::reserve`] has added to the limit.
    pub(crate) reserved: AtomicU64,
    pub(crate) queue: Mutex<Queue>,
    /// Tells the writer that the queue is worth writing now.
    pub(crate) queued: Notify,
    /// Tells those who wait for room in the queue that some has been written.
    pub(crate) written: Notify,
    /// Held by whoever adds or removes files. Readers need no lock.
    pub(crate) files: Mutex<Files>,
    hit_bytes: AtomicU64,
    missed_bytes: AtomicU64,
}

/// What a cache holds, and what good it has done since it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Bytes on the disk, apart from those that are pinned.
    pub cached: u64,
    /// The most that those may be.
    pub limit: u64,
    /// Bytes on the disk that are pinned.
    pub pinned: u64,
    /// Bytes that were read from it.
    pub hit_bytes: u64,
    /// Bytes that had to be fetched.
    pub missed_bytes: u64,
}

impl std::fmt::Debug for DiskCache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the cache in {}", self.0.folder.path().display())
    }
}

impl DiskCache {
    /// A cache of at most `limit` bytes. The folder is made when there is first something to put in it.
    pub fn new(folder: &Path, limit: u64) -> Self {
        Self(Arc::new(Shared {
            folder: Folder(folder.into()),
            limit,
            usable: limit.into(),
            reserved: AtomicU64::default(),
            queue: Mutex::default(),
            queued: Notify::new(),
            written: Notify::new(),
            files: Mutex::default(),
            hit_bytes: AtomicU64::default(),
            missed_bytes: AtomicU64::default(),
        }))
    }

    /// Offers `accept` each entry that is here, with its position in `keys`, and returns which it accepted.
    /// It must check the bytes. An entry that it refuses is dropped, and another copy is offered if there is one.
    pub fn get(&self, keys: &[Key], mut accept: impl FnMut(usize, &[u8]) -> bool) -> Vec<bool> {
        self.find(keys, |position, bytes| {
            let is_accepted = accept(position, bytes);
            if is_accepted {
                self.0.hit_bytes.fetch_add(bytes.len() as u64, Relaxed);
            }
            is_accepted
        })
    }

    /// Like [`Self::get`], for upkeep, which the hit rate leaves out.
    pub fn find(&self, keys: &[Key], mut accept: impl FnMut(usize, &[u8]) -> bool) -> Vec<bool> {
        let mut found = vec![false; keys.len()];
        for (position, &key) in keys.iter().enumerate() {
            let Some(bytes) = self.0.queue.lock().get(key) else {
                continue;
            };
            found[position] = accept(position, &bytes);
            if !found[position] {
                self.0.queue.lock().remove(key);
            }
        }
        for (id, mut positions) in by_group(keys) {
            for shelf in Shelf::ALL {
                positions.retain(|&position| !found[position]);
                if positions.is_empty() {
                    break;
                }
                let slots = positions.iter().map(|&at| (at, keys[at].slot()));
                for position in self.0.offer(shelf, id, slots, &mut accept) {
                    found[position] = true;
                }
            }
        }
        found
    }

    /// Which of `keys` seem to be here. Their bytes are not read.
    pub fn has(&self, keys: &[Key]) -> Vec<bool> {
        let queue = self.0.queue.lock();
        let queued: Vec<bool> = keys.iter().map(|&key| queue.get(key).is_some()).collect();
        drop(queue);
        let stored = self.0.has_on(&Shelf::ALL, keys);
        let either = queued.iter().zip(stored);
        either.map(|(&queued, stored)| queued || stored).collect()
    }

    /// Adds an entry, in the background. It never waits: those who add much first pass [`Self::admit`].
    pub fn put(&self, key: Key, class: Class, bytes: Bytes) {
        let has_no_room = self.0.limit == 0 && self.0.reserved.load(Relaxed) == 0;
        if has_no_room || bytes.is_empty() || bytes.len() > MAX_ENTRY {
            return;
        }
        let mut queue = self.0.queue.lock();
        queue.push(Entry { key, class, bytes });
        self.0.start_writer(&mut queue);
    }

    /// Like [`Self::put`], for an entry that had to be fetched.
    pub fn put_missed(&self, key: Key, class: Class, bytes: Bytes) {
        self.0.missed_bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.put(key, class, bytes);
    }

    /// Waits while much is still to be written to the disk.
    pub async fn admit(&self) {
        loop {
            let written = self.0.written.notified();
            if !self.0.queue.lock().is_crowded() {
                return;
            }
            written.await;
        }
    }

    /// The class of what lies at `offset` in a file that is being read or written from end to end.
    pub fn class_in_pass(&self, offset: u64) -> Class {
        if offset < self.0.usable.load(Relaxed) / SHARE_OF_ONE_PASS {
            Class::Data
        } else {
            Class::Passing
        }
    }

    /// Writes what is queued, and evicts what is over the limit.
    pub fn flush(&self) {
        blocking(|| self.0.write_queue(&mut self.0.files.lock()));
    }

    /// Writes what is queued. Unlike [`Self::flush`], it does not list the folder if there is nothing to write.
    pub fn finish(&self) {
        let is_empty = self.0.queue.lock().is_empty();
        if !is_empty {
            self.flush();
        }
    }

    /// Its figures. The first call lists the folder, as does one a minute later.
    pub fn usage(&self) -> Usage {
        let (cached, pinned) = blocking(|| self.0.files.lock().sizes(&self.0.folder));
        Usage {
            cached,
            limit: self.0.limit,
            pinned,
            hit_bytes: self.0.hit_bytes.load(Relaxed),
            missed_bytes: self.0.missed_bytes.load(Relaxed),
        }
    }
}

impl Shared {
    /// Offers entries of one group's file, each given by its position and slot. Returns the accepted positions.
    fn offer(
        &self,
        shelf: Shelf,
        id: GroupId,
        wanted: impl Iterator<Item = (usize, usize)>,
        accept: &mut impl FnMut(usize, &[u8]) -> bool,
    ) -> Vec<usize> {
        let path = self.folder.group(shelf, id);
        let Some(group) = Group::open(&path) else {
            return Vec::new();
        };
        let mut accepted = Vec::new();
        let mut buffer = Vec::new();
        for (position, slot) in wanted.filter(|&(_, slot)| group.has(slot)) {
            if group.read(slot, &mut buffer).is_ok() && accept(position, &buffer) {
                accepted.push(position);
            } else if let Err(error) = group::empty_slot(&path, slot) {
                tracing::debug!("a damaged entry stays in {}: {error}", path.display());
            }
        }
        if !accepted.is_empty() && shelf != Shelf::Pinned {
            group.renew();
        }
        accepted
    }

    /// Which of `keys` have a slot on one of `shelves`.
    pub(crate) fn has_on(&self, shelves: &[Shelf], keys: &[Key]) -> Vec<bool> {
        let mut found = vec![false; keys.len()];
        for (id, positions) in by_group(keys) {
            let paths = shelves.iter().map(|&shelf| self.folder.group(shelf, id));
            for group in paths.filter_map(|path| Group::open(&path)) {
                for &position in &positions {
                    found[position] |= group.has(keys[position].slot());
                }
            }
        }
        found
    }
}
