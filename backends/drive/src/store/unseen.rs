//! Versions of files that a merge has brought, and that nothing here has opened yet.
//!
//! An editor saves by writing a new file, syncing it, and renaming it over the old one. That sync can bring another
//! machine's save of the same file. The rename would then replace a version that its user has never seen.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Step, Txn};
use crate::key::{Field, FolderEntry};
use crate::merge::{conflict_name, encode_place};
use crate::{Error, Ino, Kind, Rename};

/// A save is taken to last no longer than this.
const LONGEST_SAVE: Duration = Duration::from_secs(600);
/// Most files that are remembered.
const MAX_UNSEEN: usize = 1 << 16;
/// Most conflict copies of one name on one day.
const MAX_COPIES: u32 = 1000;

/// One merge.
pub(crate) struct Arrival {
    /// The machine that the changes came from.
    pub(crate) machine: String,
    /// The inodes that this machine had made by then.
    pub(crate) made_before: Range<u64>,
    pub(crate) at: Instant,
}

#[derive(Default)]
pub(crate) struct Unseen(HashMap<Ino, Arc<Arrival>>);

impl Unseen {
    pub(crate) fn add(&mut self, files: &[Ino], arrival: Arrival) {
        self.0.retain(|_, it| it.at.elapsed() < LONGEST_SAVE);
        if self.0.len() + files.len() > MAX_UNSEEN {
            self.0.clear();
        }
        let arrival = Arc::new(arrival);
        let files = files.iter().take(MAX_UNSEEN);
        self.0.extend(files.map(|&file| (file, arrival.clone())));
    }

    pub(super) fn note_seen(&mut self, file: Ino) {
        self.0.remove(&file);
    }
}

impl Txn<'_> {
    /// Before a rename replaces what has `name`: gives that a conflict copy's name, if it arrived while the source was
    /// being saved. Returns the file and its new name.
    pub(crate) fn keep_if_unseen(
        &mut self,
        (source_folder, source_name): (Ino, &[u8]),
        (folder, name): (Ino, &[u8]),
    ) -> Step<Option<(Ino, Vec<u8>)>> {
        if self.state.unseen.0.is_empty() {
            return Ok(None);
        }
        self.folder_mut(source_folder)?;
        self.folder_mut(folder)?;
        let source = self
            .link(source_folder, source_name)?
            .ok_or(Error::NotFound)?;
        let is_other_file = |it: &FolderEntry| it.kind == Kind::File && it.number != source.number;
        let Some(target) = self.link(folder, name)?.filter(is_other_file) else {
            return Ok(None);
        };
        let target = Ino(target.number);
        let Some(arrival) = self.state.unseen.0.get(&target).cloned() else {
            return Ok(None);
        };
        let last_changed = self.inode(Ino(source.number))?.attr.changed;
        let is_being_saved = source.kind == Kind::File
            && arrival.made_before.contains(&source.number)
            && self.now.seconds.abs_diff(last_changed.seconds) < LONGEST_SAVE.as_secs();
        if !is_being_saved || arrival.at.elapsed() >= LONGEST_SAVE {
            return Ok(None);
        }
        for attempt in 1..=MAX_COPIES {
            let copy = conflict_name(name, false, &arrival.machine, self.now, attempt);
            if self.link(folder, &copy)?.is_none() {
                self.rename((folder, name), (folder, &copy), Rename::NoReplace)?;
                let record = Field::Conflict.numbered(Ino::LISTS, target.0);
                self.insert(record, Some(encode_place(folder, &copy)))?;
                return Ok(Some((target, copy)));
            }
        }
        Err(Error::Limit("a file has at most 1,000 conflict copies of one day").into())
    }
}
