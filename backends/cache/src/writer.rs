//! Moves the queue to the disk, within the limit. A task does that, and ends when the queue is empty.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use sectorfs_disk::blocking;
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::cache::Shared;
use crate::folder::{BLOCK, Folder, Shelf};
use crate::group::{Group, TABLE_LEN};
use crate::key::{Class, GroupId};
use crate::queue::{Entry, Queue};
use crate::room::{Allowance, Room};

/// How long a few entries wait for more.
const GATHER: Duration = Duration::from_millis(200);
/// The cache leaves one part in this many of its disk free.
const FREE_SHARE: u64 = 10;
/// Metadata is evicted last while it takes no more than one part in this many.
const METADATA_SHARE: u64 = 4;
/// How long the sizes are reported without listing the folder, which a person may have emptied.
const TRUST_SIZES_FOR: Duration = Duration::from_secs(60);
/// Groups of metadata that are remembered as not synced. Older ones have been written back by the kernel.
const MAX_UNSYNCED: usize = 4096;

/// What is known of the cache's files.
#[derive(Default)]
pub(crate) struct Files {
    /// These two are `None` until they are needed.
    pub(crate) room: Option<Room>,
    pub(crate) pinned_bytes: Option<u64>,
    sizes_checked: Option<Instant>,
    pub(crate) unsynced_metadata: BTreeSet<GroupId>,
    /// The last write failed, and that has been logged.
    is_failing: bool,
}

impl Files {
    fn room(&mut self, folder: &Folder) -> &mut Room {
        self.room.get_or_insert_with(|| Room::measure(folder))
    }

    /// Makes the folder if it is missing. What was known of it then no longer holds.
    pub(crate) fn prepare(&mut self, folder: &Folder) -> io::Result<()> {
        if folder.make()? {
            self.forget_sizes();
        }
        Ok(())
    }

    pub(crate) fn forget_sizes(&mut self) {
        self.room = None;
        self.pinned_bytes = None;
    }

    /// The bytes that are cached, and those that are pinned.
    pub(crate) fn sizes(&mut self, folder: &Folder) -> (u64, u64) {
        let is_fresh = |checked: Instant| checked.elapsed() < TRUST_SIZES_FOR;
        if !self.sizes_checked.is_some_and(is_fresh) || !folder.path().is_dir() {
            self.forget_sizes();
            self.sizes_checked = Some(Instant::now());
        }
        let measure = || folder.list(Shelf::Pinned).map(|group| group.bytes).sum();
        let pinned = *self.pinned_bytes.get_or_insert_with(measure);
        (self.room(folder).bytes(), pinned)
    }
}

impl Shared {
    /// Sees to it that the queue is written soon. With no runtime, that is left to the next flush.
    pub(crate) fn start_writer(self: &Arc<Self>, queue: &mut Queue) {
        if queue.is_worth_writing() {
            self.queued.notify_one();
        }
        if !queue.has_writer
            && let Ok(runtime) = Handle::try_current()
        {
            queue.has_writer = true;
            runtime.spawn(self.clone().keep_writing());
        }
    }

    async fn keep_writing(self: Arc<Self>) {
        loop {
            let _ = timeout(GATHER, self.queued.notified()).await;
            blocking(|| self.write_queue(&mut self.files.lock()));
            let mut queue = self.queue.lock();
            if queue.is_empty() {
                queue.has_writer = false;
                return;
            }
        }
    }

    /// Entries that cannot be written are dropped. A failure is logged once.
    pub(crate) fn write_queue(&self, files: &mut Files) {
        let entries = self.queue.lock().entries();
        let outcome = self.write_entries(files, &entries);
        let mut queue = self.queue.lock();
        for entry in &entries {
            queue.remove(entry.key);
        }
        drop(queue);
        self.written.notify_waiters();

        if let Err(error) = &outcome
            && !files.is_failing
        {
            tracing::warn!(
                "cannot write to the cache in {}, so more has to be fetched again: {error}",
                self.folder.path().display()
            );
        }
        if !entries.is_empty() {
            files.is_failing = outcome.is_err();
        }
    }

    fn write_entries(&self, files: &mut Files, entries: &[Entry]) -> io::Result<()> {
        if !entries.is_empty() {
            files.prepare(&self.folder)?;
        }
        let room = files.room(&self.folder);
        let allowance = self.allowance(room.bytes());
        room.trim(&self.folder, allowance);

        // Metadata is given room first.
        let mut sorted: Vec<&Entry> = entries.iter().collect();
        sorted.sort_by_key(|entry| (std::cmp::Reverse(entry.class), entry.key));
        let mut outcome = Ok(());
        for some in sorted.chunk_by(|a, b| (a.class, a.key.group()) == (b.class, b.key.group())) {
            outcome = outcome.and(self.write_group(files, allowance, some));
        }
        outcome
    }

    /// Adds entries of one class and group, if they can be given room.
    fn write_group(
        &self,
        files: &mut Files,
        allowance: Allowance,
        entries: &[&Entry],
    ) -> io::Result<()> {
        let class = entries[0].class;
        let id = entries[0].key.group();
        let shelf = Shelf::Cached(class);
        let len: u64 = entries.iter().map(|entry| entry.bytes.len() as u64).sum();
        let most_growth = (TABLE_LEN + len).next_multiple_of(BLOCK);
        let room = files.room(&self.folder);
        if !room.make_room(&self.folder, allowance, class, most_growth) {
            return Ok(());
        }

        let size = || self.folder.look_at(shelf, id).map_or(0, |file| file.bytes);
        room.subtract(class, size());
        let written = Group::open_to_add(&self.folder.group(shelf, id)).and_then(|mut group| {
            group.append(entries.iter().map(|it| (it.key.slot(), &it.bytes[..])))?;
            group.write_table()
        });
        room.add(class, size());

        if class == Class::Metadata {
            if files.unsynced_metadata.len() == MAX_UNSYNCED {
                files.unsynced_metadata.pop_first();
            }
            files.unsynced_metadata.insert(id);
        }
        written
    }

    /// How much may be held, by the limit and by what the disk has free. `held` is on the disk already.
    fn allowance(&self, held: u64) -> Allowance {
        let fits = match self.folder.space() {
            Some(space) => (held + space.free).saturating_sub(space.total / FREE_SHARE),
            None => u64::MAX,
        };
        let usable = self.limit.min(fits);
        self.usable.store(usable, Relaxed);
        let reserved = self.reserved_now();
        Allowance {
            total: usable + reserved,
            metadata: usable / METADATA_SHARE + reserved,
        }
    }
}
