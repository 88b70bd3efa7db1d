//! The sector files. Each slot is one sparse file with the sector's image, so a page of zeros takes no disk.
//!
//! A new file is a *draft*, `SLOT.new`, until the commit or the checkpoint that names it is durable.

use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use lru::LruCache;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use sectorfs_mdm::machine::Patch;
use sectorfs_mdm::{Hash, PAGE_SIZE};

use super::OpenError;
use super::found;
use super::image::{IMAGE_SIZE, Image};
use super::ledger::Ledger;
use super::sealed::Shelf;
use super::slot::{FOLDER, Slot};
use crate::disk::{Disk, File};

/// A file on its way back from the bucket.
const INCOMING: &str = "sectors/incoming";
/// Most sectors' files that are kept open.
const OPEN_FILES: u64 = 256;

/// No host counts this far, so a file with such a name is a stray one that new slots need not stay above.
const OUT_OF_REACH: u64 = 1 << 62;

pub(super) struct Slots {
    disk: Arc<dyn Disk>,
    first_of_run: u64,
    next: AtomicU64,
    open: Mutex<LruCache<Slot, Arc<dyn File>>>,
    /// Whether a start does not list the folder, and so has to be told where this run's slots are.
    is_unlisted: AtomicBool,
    is_run_recorded: AtomicBool,
    /// Whether a file could not be removed.
    has_leftovers: AtomicBool,
    /// Kept only beside a bucket.
    pub(super) ledger: Option<Ledger>,
    pub(super) shelf: Shelf,
}

/// A quarter of what the process may have open, so that the rest of it has enough.
fn files_to_keep_open() -> NonZeroUsize {
    let allowed = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
    NonZeroUsize::new(OPEN_FILES.min(allowed / 4) as usize).unwrap_or(NonZeroUsize::MIN)
}

impl Slots {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Result<Self, OpenError> {
        Ok(Self {
            first_of_run: 0,
            next: AtomicU64::new(0),
            open: Mutex::new(LruCache::new(files_to_keep_open())),
            is_unlisted: AtomicBool::new(false),
            is_run_recorded: AtomicBool::new(false),
            has_leftovers: AtomicBool::new(false),
            ledger: None,
            shelf: Shelf::open(disk.clone())?,
            disk,
        })
    }

    /// Says that the index is paged. Beside a bucket there are few files, and a start lists them all the same.
    pub(super) fn stop_listing(&self) {
        self.is_unlisted
            .store(self.ledger.is_none(), Ordering::Relaxed);
    }

    pub(super) fn has_leftovers(&self) -> bool {
        self.has_leftovers.load(Ordering::Relaxed)
    }

    /// Starts this run's slots a random way above those `known`. That keeps them away from the slots of runs
    /// that the index does not know, whose objects may be in the bucket or whose files may be copied back.
    pub(super) fn start_above(&mut self, known: impl Iterator<Item = Slot>, entropy: &[u8; 32]) {
        let highest = known
            .map(Slot::number)
            .filter(|&number| number < OUT_OF_REACH)
            .max();
        let digest = Hash::of(&[b"slots", entropy]).0;
        let gap = u64::from_le_bytes(std::array::from_fn(|i| digest[i])) >> 24;
        self.first_of_run = highest.map_or(0, |number| number + 1) + gap;
        self.next = AtomicU64::new(self.first_of_run);
    }

    /// Keeps new slots above `slot`.
    pub(super) fn skip_past(&self, slot: Slot) {
        if slot.number() < OUT_OF_REACH {
            self.next.fetch_max(slot.number() + 1, Ordering::Relaxed);
        }
    }

    /// A slot that has never been used.
    pub(super) fn take_number(&self) -> Slot {
        Slot::from_number(self.next.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn is_of_this_run(&self, slot: Slot) -> bool {
        slot.number() >= self.first_of_run
    }

    /// Whether the file may be changed in place. If so, that counts as a write to it.
    pub(super) fn may_change(&self, slot: Slot) -> bool {
        !slot.is_sealed()
            && self
                .ledger
                .as_ref()
                .is_none_or(|ledger| ledger.rewrite(slot))
    }

    /// Puts back a file that was evicted. One call at a time.
    pub(super) fn reinstate(&self, slot: Slot, bytes: &[u8]) -> io::Result<()> {
        let file = self.disk.create(INCOMING)?;
        write_sparse(&*file, 0, bytes)
            .and_then(|()| file.sync())
            .inspect_err(|_| drop(self.disk.remove(INCOMING)))?;
        self.disk.rename(INCOMING, &slot.name())?;
        self.disk.sync_folder(FOLDER)
    }

    /// A range of an image.
    pub(super) fn read(&self, image: &Image, range: Range<usize>) -> io::Result<Vec<u8>> {
        let mut data = match image.slot {
            Some(slot) if slot.is_sealed() => {
                let (number, piece) = slot.place_in_replica();
                self.shelf.read(number, piece, range.clone())?
            }
            Some(slot) if !range.is_empty() => {
                self.file(slot)?.read(range.start as u64, range.len())?
            }
            _ => Vec::new(),
        };
        data.resize(range.len(), 0);
        image
            .patches
            .iter()
            .for_each(|patch| patch.apply(range.start, &mut data));
        Ok(data)
    }

    /// An image up to its last written byte.
    pub(super) fn read_all(&self, image: &Image) -> io::Result<Patch> {
        let size = |slot: Slot| {
            if slot.is_sealed() {
                Ok(IMAGE_SIZE as u64)
            } else {
                self.file(slot)?.size()
            }
        };
        let stored = image.slot.map_or(Ok(0), size)? as usize;
        let len = image
            .patches
            .iter()
            .map(Patch::end)
            .fold(stored, usize::max)
            .min(IMAGE_SIZE);
        Ok(Patch {
            offset: 0,
            data: self.read(image, 0..len)?.into(),
        })
    }

    /// Writes a draft. The slot is pushed to `made` first, so that the caller can remove it on failure.
    pub(super) fn create(
        &self,
        patches: &[Patch],
        made: &mut Vec<Slot>,
    ) -> io::Result<(Slot, Arc<dyn File>)> {
        let slot = self.take_slot()?;
        made.push(slot);
        self.ledger.iter().for_each(|ledger| ledger.created(slot));
        let file = self.disk.create(&slot.draft_name())?;
        patches
            .iter()
            .try_for_each(|patch| write_sparse(&*file, patch.offset, &patch.data))?;
        Ok((slot, file))
    }

    /// A number for a new sector's file.
    fn take_slot(&self) -> io::Result<Slot> {
        if !self.is_unlisted.load(Ordering::Relaxed) {
            return Ok(self.take_number());
        }
        if !self.is_run_recorded.load(Ordering::Relaxed)
            && !self.is_run_recorded.swap(true, Ordering::Relaxed)
        {
            let recorded = found::record_run(&*self.disk, Slot::from_number(self.first_of_run));
            recorded.inspect_err(|_| self.is_run_recorded.store(false, Ordering::Relaxed))?;
        }
        // No listing has shown that the files of lost commits are elsewhere.
        loop {
            let slot = self.take_number();
            if !found::exists(&*self.disk, &slot.name())? {
                return Ok(slot);
            }
        }
    }

    /// Gives drafts their lasting names. One that keeps its old name is read under that until the next start.
    pub(super) fn confirm(&self, slots: impl IntoIterator<Item = Slot>) {
        for slot in slots {
            if let Err(error) = self.disk.rename(&slot.draft_name(), &slot.name()) {
                tracing::debug!("cannot rename {}: {error}", slot.draft_name());
            }
        }
    }

    /// Writes an image's patches into its own file. Readers lay the same patches on top, so they
    /// see no change.
    pub(super) fn settle(&self, slot: Slot, image: &Image) -> io::Result<Arc<dyn File>> {
        let file = self.file(slot)?;
        let mut dirty = vec![false; IMAGE_SIZE / PAGE_SIZE];
        for patch in image.patches.iter() {
            dirty[patch.offset / PAGE_SIZE..patch.end().div_ceil(PAGE_SIZE)].fill(true);
        }
        let mut start = 0;
        for run in dirty.chunk_by(|a, b| a == b) {
            let end = start + run.len() * PAGE_SIZE;
            if run[0] {
                write_sparse(&*file, start, &self.read(image, start..end)?)?;
            }
            start = end;
        }
        Ok(file)
    }

    /// Makes written files, and the names of new ones, durable.
    pub(super) fn sync(&self, files: &[Arc<dyn File>]) -> io::Result<()> {
        files.iter().try_for_each(|file| file.sync())?;
        if files.is_empty() {
            Ok(())
        } else {
            self.disk.sync_folder(FOLDER)
        }
    }

    /// Gives up slots that nothing names, here and in the bucket.
    pub(super) fn remove(&self, slots: impl IntoIterator<Item = Slot>) {
        for slot in slots.into_iter().filter(|slot| !slot.is_sealed()) {
            if self.ledger.as_ref().is_none_or(|ledger| ledger.freed(slot)) {
                self.unlink(slot);
            }
        }
    }

    /// A file that cannot be removed now is dealt with at the next start.
    pub(super) fn unlink(&self, slot: Slot) {
        self.open.lock().pop(&slot);
        if let Err(error) = under_either_name(slot, |name| self.disk.remove(name)) {
            tracing::debug!("cannot remove {}: {error}", slot.name());
            self.has_leftovers
                .fetch_or(error.kind() != io::ErrorKind::NotFound, Ordering::Relaxed);
        }
    }

    fn file(&self, slot: Slot) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.open.lock().get(&slot) {
            return Ok(file.clone());
        }
        let file = under_either_name(slot, |name| self.disk.open(name))?;
        self.open.lock().put(slot, file.clone());
        Ok(file)
    }
}

fn under_either_name<T>(slot: Slot, call: impl Fn(&str) -> io::Result<T>) -> io::Result<T> {
    match call(&slot.name()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => call(&slot.draft_name()),
        done => done,
    }
}

/// Writes `data`, leaving a hole where it fills a page with zeros.
fn write_sparse(file: &dyn File, offset: usize, data: &[u8]) -> io::Result<()> {
    let is_hole = |at: usize| {
        (offset + at).is_multiple_of(PAGE_SIZE)
            && data.get(at..at + PAGE_SIZE) == Some(&[0; PAGE_SIZE])
    };
    let mut start = 0;
    while start < data.len() {
        let hole = is_hole(start);
        let mut end = start;
        while end < data.len() && is_hole(end) == hole {
            end = data.len().min(end + PAGE_SIZE - (offset + end) % PAGE_SIZE);
        }
        match hole {
            true => file.punch((offset + start) as u64, end - start)?,
            false => file.write((offset + start) as u64, &data[start..end])?,
        }
        start = end;
    }
    Ok(())
}
