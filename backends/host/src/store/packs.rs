//! The files that hold a paged index's pages. Each pack is in two folders, under a slot's number.
//!
//! Like a sector's file, a pack is a draft until an index names it, and its name is never used again. So a backup that
//! is copied over the host's folder replaces no pack with other bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use sectorfs_mdm::Cause;

use super::fault;
use super::slot::{DRAFT, Slot};
use super::slots::Slots;
use crate::disk::{Disk, File};
use crate::paged::{self, Changes, PackSink, Page, Pages, Pointer, Tree, pages_in};

pub(super) const FOLDERS: [&str; 2] = ["pages", "page-copies"];
const PAGE_LEN: usize = 4096;
/// About 4.5 KiB each.
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// A pack's number, and which of [`FOLDERS`] this copy of it is in.
type PackCopy = (u64, usize);

pub(super) struct Packs {
    disk: Arc<dyn Disk>,
    cache: Mutex<LruCache<Pointer, Arc<Page>>>,
    open: Mutex<LruCache<PackCopy, Arc<dyn File>>>,
    /// The packs of which a copy is damaged or missing. Checkpoints move their pages to new ones.
    frail: Mutex<BTreeSet<u64>>,
}

/// The files of each pack, drafts included.
pub(super) type Listing = BTreeMap<u64, Vec<String>>;

/// Writes drafts.
struct Drafts<'a> {
    packs: &'a Packs,
    slots: &'a Slots,
    made: &'a mut Vec<u64>,
}

fn name((number, folder): PackCopy) -> String {
    format!("{}/{}", FOLDERS[folder], Slot::from_number(number).label())
}

fn copies(number: u64) -> [PackCopy; 2] {
    [(number, 0), (number, 1)]
}

/// Whether the error is about the stored bytes, and so will not pass.
pub(super) fn is_damage(error: &io::Error) -> bool {
    fault(error).cause == Cause::Storage
}

pub(super) fn list(disk: &dyn Disk) -> io::Result<Listing> {
    let mut listing = Listing::new();
    for folder in FOLDERS {
        for file in disk.list(folder)? {
            if let Some(slot) = Slot::from_label(file.strip_suffix(DRAFT).unwrap_or(&file)) {
                listing
                    .entry(slot.number())
                    .or_default()
                    .push(format!("{folder}/{file}"));
            }
        }
    }
    Ok(listing)
}

impl Packs {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Arc<Self> {
        Arc::new(Self {
            disk,
            cache: Mutex::new(LruCache::sparse(CACHED_PAGES)),
            open: Mutex::new(LruCache::new(OPEN_FILES)),
            frail: Mutex::default(),
        })
    }

    /// Notes the packs of `tree` that lack a copy. Returns false if any lacks both.
    pub(super) fn check_presence(&self, tree: &Tree, listing: &Listing) -> bool {
        for (number, _) in tree.packs() {
            let Some(files) = listing.get(&number) else {
                return false;
            };
            let has_copy_in = |folder: &&str| files.iter().any(|file| file.starts_with(*folder));
            if !FOLDERS.iter().all(has_copy_in) {
                self.note_frail(number);
            }
        }
        true
    }

    /// Notes the packs of `tree` whose copies differ. It reads all of both.
    pub(super) fn compare_copies(&self, tree: &Tree) -> io::Result<()> {
        for (number, len) in tree.packs() {
            if self.read((number, 0), 0..len)? != self.read((number, 1), 0..len)? {
                self.note_frail(number);
            }
        }
        Ok(())
    }

    /// How many packs of `tree` are known to lack a sound copy.
    pub(super) fn count_frail(&self, tree: &Tree) -> usize {
        let mut frail = self.frail.lock();
        frail.retain(|&number| tree.has_pack(number));
        frail.len()
    }

    fn note_frail(&self, number: u64) {
        if self.frail.lock().insert(number) {
            let label = Slot::from_number(number).label();
            tracing::warn!(
                "a copy of the host's `pages/{label}` is damaged or missing, and will be written again"
            );
        }
    }

    /// Adds to `changes` what makes a fold empty some frail and sparse packs of `tree`.
    pub(super) fn clean(&self, tree: &Tree, changes: &mut Changes) -> io::Result<()> {
        let frail = self.frail.lock().clone();
        let chosen = tree.packs_to_empty(changes.len(), PAGE_LEN, |number| frail.contains(&number));
        for (number, len) in tree.packs().filter(|(number, _)| chosen.contains(number)) {
            let (first, second) = (
                self.read((number, 0), 0..len)?,
                self.read((number, 1), 0..len)?,
            );
            let second = if second == first { Vec::new() } else { second };
            for (pointer, page) in pages_in(number, &first).chain(pages_in(number, &second)) {
                tree.touch(self, &pointer, &page, changes)?;
            }
        }
        Ok(())
    }

    /// Folds `changes` into `tree`, and makes the new packs durable as drafts. Their numbers are pushed to `made` first,
    /// so that the caller can remove them on failure.
    pub(super) fn fold(
        &self,
        tree: &Tree,
        changes: impl IntoIterator<Item = (Vec<u8>, Option<Vec<u8>>)>,
        slots: &Slots,
        made: &mut Vec<u64>,
    ) -> io::Result<Tree> {
        if tree.packs().next().is_none() {
            // Listing makes the folders, if there was no room for them at the start.
            list(&*self.disk)?;
        }
        let folded = tree.fold(
            self,
            &mut Drafts {
                packs: self,
                slots,
                made,
            },
            changes,
        )?;
        if !made.is_empty() {
            FOLDERS
                .iter()
                .try_for_each(|folder| self.disk.sync_folder(folder))?;
        }
        Ok(folded)
    }

    /// Gives drafts their lasting names. One that keeps its old name is read under that until the next start.
    pub(super) fn confirm(&self, number: u64) {
        for name in copies(number).map(name) {
            if let Err(error) = self.disk.rename(&format!("{name}{DRAFT}"), &name) {
                tracing::debug!("cannot rename {name}{DRAFT}: {error}");
            }
        }
    }

    /// A file that cannot be removed now is dealt with at the next start.
    pub(super) fn remove(&self, number: u64) {
        for copy in copies(number) {
            self.open.lock().pop(&copy);
            if self.disk.remove(&name(copy)).is_err() {
                let _ = self.disk.remove(&(name(copy) + DRAFT));
            }
        }
    }

    /// It gives nothing if the copy is lost.
    fn read(&self, copy: PackCopy, range: std::ops::Range<u64>) -> io::Result<Vec<u8>> {
        let len = (range.end - range.start) as usize;
        match self.file(copy).and_then(|file| file.read(range.start, len)) {
            Err(error) if is_damage(&error) => Ok(Vec::new()),
            read => read,
        }
    }

    fn file(&self, copy: PackCopy) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.open.lock().get(&copy) {
            return Ok(file.clone());
        }
        // The lasting name comes again, since the draft may have been renamed meanwhile.
        let open_or = |opened: io::Result<_>, name: String| match opened {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.disk.open(&name),
            opened => opened,
        };
        let file = open_or(
            open_or(self.disk.open(&name(copy)), name(copy) + DRAFT),
            name(copy),
        )?;
        self.open.lock().put(copy, file.clone());
        Ok(file)
    }
}

impl Pages for Packs {
    fn page(&self, pointer: &Pointer) -> io::Result<Arc<Page>> {
        if let Some(page) = self.cache.lock().get(pointer) {
            return Ok(page.clone());
        }
        let mut failure = paged::lost();
        for copy in copies(pointer.pack) {
            match self
                .read(copy, pointer.range())
                .map(|bytes| pointer.open(bytes))
            {
                Ok(Some(page)) => {
                    let page = Arc::new(page);
                    self.cache.lock().put(*pointer, page.clone());
                    return Ok(page);
                }
                Ok(None) => self.note_frail(pointer.pack),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl PackSink for Drafts<'_> {
    fn page_len(&self) -> usize {
        PAGE_LEN
    }

    /// A rescue counts on later packs having higher numbers.
    fn next_id(&mut self) -> u64 {
        self.slots.take_number().number()
    }

    fn store(&mut self, number: u64, bytes: Vec<u8>) -> io::Result<()> {
        self.made.push(number);
        for copy in copies(number) {
            let file = self.packs.disk.create(&(name(copy) + DRAFT))?;
            file.write(0, &bytes)?;
            file.sync()?;
        }
        Ok(())
    }
}
