//! Checkpoints: moving what the journal holds into sector files and a new index.

use std::io;

use sectorfs_mdm::{Fault, Hash, SectorRoot};

use super::catalog::Catalog;
use super::frame::Salt;
use super::index::Index;
use super::journal::{self, Journal};
use super::recover::Recovery;
use super::slot::{self, Slot};
use super::stage::InPlace;
use super::{Store, copies, fault};
use crate::disk::is_full;

/// Bounds the patches that a read has to look through.
const RECORDS_PER_CHECKPOINT: usize = 2048;
/// Bounds the memory that a paged catalog holds, and the pages that one checkpoint writes.
const POSITIONS_PER_CHECKPOINT: usize = 1024;
/// The end of the journal, kept for commits that drop sectors when a full disk allows no checkpoint.
const KEPT_FOR_SHRINKING: u64 = 512 << 10;

/// What whoever commits or checkpoints has to itself.
pub(super) struct Writer {
    pub(super) journal: Journal,
    index_len: u64,
    entropy: [u8; 32],
    /// The highest generation that any file may have.
    pub(super) last_generation: u64,
    /// The index or the journal is damaged, or a write to one failed, so what a restart would find is not
    /// known. No commit is made until a checkpoint has settled that.
    pub(super) in_doubt: bool,
    /// The index is sound but lacks something. Unlike doubt, that does not keep a full disk from being emptied.
    pub(super) wants_checkpoint: bool,
    /// Files that a failed write may name. They go after the next checkpoint.
    pub(super) doubtful: Vec<Slot>,
    pub(super) doubtful_packs: Vec<u64>,
    /// Files and drafts that the next checkpoint sets aside before it replaces anything.
    unexplained: Vec<String>,
    pub(super) unexplained_drafts: Vec<Slot>,
    /// Files in `copies/` that go after the next checkpoint.
    old_copies: Vec<String>,
    pub(super) marked_bucket: Option<String>,
}

impl Writer {
    pub(super) fn new(journal: Journal, recovery: &Recovery, entropy: [u8; 32]) -> Self {
        let is_version_1 = recovery.index.is_version_1();
        let lacks_an_index = !recovery.has_both_indexes && !is_version_1;
        Self {
            index_len: recovery.index_len,
            entropy,
            last_generation: recovery.last_generation,
            in_doubt: !journal.has_file() || lacks_an_index || !recovery.unexplained.is_empty(),
            // The journal's copy is made anew at each start, and has only the frames from then on.
            wants_checkpoint: is_version_1
                || journal.records() > 0
                || recovery.old_copies.len() > 1,
            doubtful: Vec::new(),
            doubtful_packs: Vec::new(),
            unexplained: recovery.unexplained.clone(),
            unexplained_drafts: Vec::new(),
            old_copies: recovery.old_copies.clone(),
            marked_bucket: recovery.index.marked_bucket.clone(),
            journal,
        }
    }

    /// The journal may grow with the index, so that rewriting that stays a constant share of the work.
    pub(super) fn needs_checkpoint(&self, record_len: usize, catalog: &Catalog) -> bool {
        let room = (journal::SIZE - KEPT_FOR_SHRINKING).max(2 * self.index_len);
        let is_full = self.journal.len() + record_len as u64 > room;
        self.in_doubt
            || self.wants_checkpoint
            || is_full
            || self.journal.records() >= RECORDS_PER_CHECKPOINT
            || catalog.changed_positions() >= POSITIONS_PER_CHECKPOINT
    }
}

pub(super) fn salt(entropy: &[u8; 32], previous: Salt, generation: u64) -> Salt {
    let digest = Hash::of(&[b"salt", entropy, &previous, &generation.to_le_bytes()]).0;
    std::array::from_fn(|i| digest[i])
}

impl Store {
    /// Moves what the journal holds into sector files.
    pub(crate) fn flush(&self) -> Result<(), Fault> {
        self.flush_journal().map_err(|error| fault(&error))
    }

    pub(super) fn flush_journal(&self) -> io::Result<()> {
        let mut writer = self.writer.lock();
        if writer.in_doubt || writer.wants_checkpoint || writer.journal.records() > 0 {
            self.checkpoint(&mut writer)?;
        }
        writer.journal.drop_retired_copy();
        writer.journal.renew().map(drop)
    }

    /// Moves the pages of frail packs to new ones, for as long as that makes them fewer.
    pub(super) fn mend_packs(&self) -> io::Result<()> {
        let count_frail = || {
            let catalog = self.catalog.read();
            catalog
                .tree()
                .map_or(0, |tree| catalog.packs.count_frail(tree))
        };
        let mut before = usize::MAX;
        while (1..before).contains(&count_frail()) {
            before = count_frail();
            self.checkpoint(&mut self.writer.lock())?;
        }
        Ok(())
    }

    /// Points the sectors that are still held at new slots, which are durable, and frees their old ones.
    pub(super) fn relocate(&self, wanted: Vec<(SectorRoot, Slot)>) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let mut moves = Vec::new();
        for (root, slot) in wanted {
            moves.extend(self.has_sector(root)?.then_some((root, slot)));
        }
        if moves
            .iter()
            .any(|(root, _)| self.catalog.read().patched.contains(root))
        {
            self.checkpoint(&mut writer)?;
        }
        self.checkpoint_with(&mut writer, &moves)
    }

    pub(super) fn checkpoint(&self, writer: &mut Writer) -> io::Result<()> {
        self.checkpoint_with(writer, &[])
    }

    /// `moves` gives new slots to sectors that have no patches.
    fn checkpoint_with(&self, writer: &mut Writer, moves: &[(SectorRoot, Slot)]) -> io::Result<()> {
        self.set_unexplained_aside(writer)?;
        writer.last_generation += 1;
        let generation = writer.last_generation;
        let salt = salt(&writer.entropy, writer.journal.salt(), generation);
        let in_place = if self.slots.ledger.is_some() {
            InPlace::NoFiles
        } else {
            InPlace::FilesOfThisRun
        };
        let staged = match self.stage(writer, salt, moves, in_place) {
            // A change in place is safe only while the journal holds it too.
            Err(error) if is_full(&error) && writer.journal.has_file() => {
                self.stage(writer, salt, moves, InPlace::AllFiles)?
            }
            staged => staged?,
        };

        let copy = copies::index_name(generation);
        if let Err(error) = Index::publish(&*self.disk, generation) {
            writer.in_doubt = true;
            writer.doubtful.extend(staged.made.sectors);
            writer.doubtful_packs.extend(staged.made.packs);
            writer.old_copies.extend([format!("{copy}.new"), copy]);
            return Err(error);
        }
        (writer.in_doubt, writer.wants_checkpoint) = (false, false);
        writer.index_len = staged.index_len;
        writer.journal.restart(salt, generation);
        self.slots.confirm(staged.made.sectors);
        if staged.tree.is_some() {
            self.slots.stop_listing();
        }

        let mut catalog = self.catalog.write();
        let mut freed = catalog.apply(staged.edit);
        let old_packs = catalog.tree().into_iter().flat_map(|tree| tree.packs());
        let mut dropped_packs: Vec<u64> = old_packs.map(|(number, _)| number).collect();
        dropped_packs.retain(|&number| {
            !staged
                .tree
                .as_ref()
                .is_some_and(|tree| tree.has_pack(number))
        });
        catalog.history = staged.history;
        catalog.rebase(staged.tree);
        let packs = catalog.packs.clone();
        drop(catalog);

        staged
            .made
            .packs
            .into_iter()
            .for_each(|number| packs.confirm(number));
        freed.append(&mut writer.doubtful);
        self.slots.remove(freed);
        dropped_packs.append(&mut writer.doubtful_packs);
        dropped_packs
            .into_iter()
            .for_each(|number| packs.remove(number));
        for old in writer.old_copies.drain(..).filter(|old| *old != copy) {
            let _ = self.disk.remove(&old);
        }
        writer.old_copies.push(copy);
        Ok(())
    }

    /// After the checkpoint nothing would show that these may hold lost commits.
    fn set_unexplained_aside(&self, writer: &mut Writer) -> io::Result<()> {
        while let Some(name) = writer.unexplained.last() {
            self.aside.keep_copy_of(name)?;
            writer.unexplained.pop();
        }
        for slot in &writer.unexplained_drafts {
            match self.disk.rename(&slot.draft_name(), &slot.name()) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.aside.note_file(&slot.name())?,
            }
        }
        if !writer.unexplained_drafts.is_empty() {
            self.disk.sync_folder(slot::FOLDER)?;
            writer.unexplained_drafts.clear();
        }
        Ok(())
    }
}
