//! The sector files. Each slot is one sparse file: the sector's page hashes, then its bytes. A page of
//! zeros has zeros for a hash, so neither takes any disk.
//!
//! A new file is a *draft*, `SLOT.new`, until the commit or the checkpoint that names it is durable.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use lru::LruCache;
use parking_lot::Mutex;
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::machine::Patch;
use sectorfs_mdm::merkle::{SectorTree, zero_sector};
use sectorfs_mdm::{Hash, PAGE_SIZE, SECTOR_SIZE};

use super::OpenError;
use super::catalog::Image;
use super::ledger::Ledger;
use super::sealed::Shelf;
use crate::disk::{Disk, File};

pub(super) const FOLDER: &str = "sectors";
/// A file on its way back from the bucket.
const INCOMING: &str = "sectors/incoming";
/// Where the sector's bytes start in an image.
pub(crate) const DATA_START: usize = SectorTree::PAGES * 32;
pub(crate) const IMAGE_SIZE: usize = DATA_START + SECTOR_SIZE;
/// Well under the usual limit of 1,024 open files.
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// Marks the slots that are in a replica.
const SEALED: u64 = 1 << 63;
/// No host counts this far, so a file with such a name is a stray one that new slots need not stay above.
const OUT_OF_REACH: u64 = 1 << 62;
const DRAFT: &str = ".new";

/// Names a sector file, or a piece of a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Slot(u64);

impl Slot {
    pub(super) fn in_replica(number: u64, piece: usize) -> Self {
        Self(SEALED | number << 2 | piece as u64)
    }

    pub(super) fn from_number(number: u64) -> Self {
        Self(number)
    }

    pub(super) fn number(self) -> u64 {
        self.0
    }

    pub(super) fn is_sealed(self) -> bool {
        self.0 & SEALED != 0
    }

    /// The name of its file, and of its object in a bucket.
    pub(super) fn label(self) -> String {
        format!("{:016x}", self.0)
    }

    pub(super) fn from_label(label: &str) -> Option<Self> {
        u64::from_str_radix(label, 16)
            .ok()
            .map(Self)
            .filter(|slot| slot.label() == label && !slot.is_sealed())
    }

    pub(super) fn name(self) -> String {
        format!("{FOLDER}/{}", self.label())
    }

    pub(super) fn draft_name(self) -> String {
        self.name() + DRAFT
    }
}

impl Encoding for Slot {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.get().map(Self)
    }
}

/// The slots that a start finds on the disk.
pub(super) struct Found {
    pub(super) files: BTreeSet<Slot>,
    pub(super) drafts: BTreeSet<Slot>,
}

impl Found {
    pub(super) fn all(&self) -> impl Iterator<Item = Slot> {
        self.files.union(&self.drafts).copied()
    }
}

pub(super) struct Slots {
    disk: Arc<dyn Disk>,
    first_of_run: u64,
    next: AtomicU64,
    open: Mutex<LruCache<Slot, Arc<dyn File>>>,
    /// Kept only beside a bucket.
    pub(super) ledger: Option<Ledger>,
    pub(super) shelf: Shelf,
}

impl Slots {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Result<(Self, Found), OpenError> {
        let names = disk.list(FOLDER)?;
        let found = Found {
            files: names
                .iter()
                .filter_map(|name| Slot::from_label(name))
                .collect(),
            drafts: names
                .iter()
                .filter_map(|name| Slot::from_label(name.strip_suffix(DRAFT)?))
                .collect(),
        };
        let (open, shelf) = (
            Mutex::new(LruCache::new(OPEN_FILES)),
            Shelf::open(disk.clone())?,
        );
        Ok((
            Self {
                disk,
                first_of_run: 0,
                next: AtomicU64::new(0),
                open,
                ledger: None,
                shelf,
            },
            found,
        ))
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
        if slot.0 < OUT_OF_REACH {
            self.next.fetch_max(slot.0 + 1, Ordering::Relaxed);
        }
    }

    /// A slot that has never been used.
    pub(super) fn take_number(&self) -> Slot {
        Slot(self.next.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn is_of_this_run(&self, slot: Slot) -> bool {
        slot.0 >= self.first_of_run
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
            Some(slot) if slot.is_sealed() => self.shelf.read(
                (slot.0 & !SEALED) >> 2,
                (slot.0 & 3) as usize,
                range.clone(),
            )?,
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
        let slot = self.take_number();
        made.push(slot);
        self.ledger.iter().for_each(|ledger| ledger.created(slot));
        let file = self.disk.create(&slot.draft_name())?;
        patches
            .iter()
            .try_for_each(|patch| write_sparse(&*file, patch.offset, &patch.data))?;
        Ok((slot, file))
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

/// The tree over the hashes at the start of an image.
pub(super) fn tree_of_hashes(stored: &[u8]) -> SectorTree {
    let mut pages = [zero_sector().page(0); SectorTree::PAGES];
    for (page, stored) in pages.iter_mut().zip(stored.as_chunks().0) {
        if *stored != [0; 32] {
            *page = Hash(*stored);
        }
    }
    SectorTree::from_pages(&pages)
}

pub(super) fn tree_of_bytes(sector: &[u8]) -> SectorTree {
    let mut tree = zero_sector().clone();
    tree.write(0, sector, None, |_| &[]);
    tree
}

/// Turns writes to a sector into writes to its image: the bytes, and the hashes of the pages they touch.
pub(super) fn image_patches(patches: &[Patch], tree: &SectorTree) -> Vec<Patch> {
    let stored = |page| {
        if tree.page(page) == zero_sector().page(page) {
            [0; 32]
        } else {
            tree.page(page).0
        }
    };
    let both = |patch: &Patch| {
        let pages = patch.offset / PAGE_SIZE..patch.end().div_ceil(PAGE_SIZE);
        let hashes = Patch {
            offset: pages.start * 32,
            data: pages.flat_map(stored).collect(),
        };
        [
            hashes,
            Patch {
                offset: DATA_START + patch.offset,
                data: patch.data.clone(),
            },
        ]
    };
    patches
        .iter()
        .filter(|patch| !patch.data.is_empty())
        .flat_map(both)
        .collect()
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
