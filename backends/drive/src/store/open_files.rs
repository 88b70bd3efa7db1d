//! The files that are open, which a merge must not pull away from under their programs.

use std::collections::BTreeMap;

use super::State;
use crate::machines::Outdated;
use crate::{Drive, Ino};

#[derive(Default)]
pub(crate) struct OpenFile {
    handles: u64,
    writers: u64,
    /// Its content has been changed since it last had no writer.
    has_been_written: bool,
    /// Another machine has changed it meanwhile, and this machine's version is in this inode. Until the last writer
    /// closes the file, it stands for that one. So no file gets the writes of two machines.
    copy: Option<Ino>,
}

impl State {
    /// The inode that has the content which this machine's programs know `ino` to have.
    pub(crate) fn content_of(&self, ino: Ino) -> Ino {
        self.open_files
            .get(&ino)
            .and_then(|file| file.copy)
            .unwrap_or(ino)
    }

    /// Like [`Self::content_of`], for a change.
    pub(crate) fn content_to_change(&mut self, ino: Ino) -> Ino {
        if let Some(file) = self.open_files.get_mut(&ino) {
            file.has_been_written = file.writers > 0;
        }
        self.content_of(ino)
    }

    /// The files that must outlast another machine's delete, and whether each is being written.
    pub(crate) fn files_in_use(&self) -> BTreeMap<Ino, bool> {
        let mut files: BTreeMap<Ino, bool> =
            self.orphaned.iter().map(|&ino| (ino, false)).collect();
        for (&ino, file) in self.open_files.iter().filter(|(ino, _)| !ino.in_snapshot()) {
            *files.entry(file.copy.unwrap_or(ino)).or_default() |= file.has_been_written;
        }
        files
    }

    /// Takes in that a merge has moved this machine's version of `ino` to `copy`.
    pub(crate) fn divert(&mut self, ino: Ino, copy: Ino) {
        for (&opened, file) in &mut self.open_files {
            if file.has_been_written && file.copy.unwrap_or(opened) == ino {
                file.copy = Some(copy);
                *self.held.entry(copy).or_default() += 1;
            }
        }
    }
}

impl Drive {
    /// Says that a program has opened a file. That matters only if the drive comes to have several machines.
    pub fn note_open(&self, ino: Ino, for_writing: bool) {
        let mut state = self.store.state.lock();
        state.unseen.note_seen(ino);
        let file = state.open_files.entry(ino).or_default();
        file.handles += 1;
        file.writers += u64::from(for_writing);
    }

    /// The reverse of [`Self::note_open`].
    pub fn note_close(&self, ino: Ino, for_writing: bool) {
        let mut state = self.store.state.lock();
        let Some(file) = state.open_files.get_mut(&ino) else {
            return;
        };
        file.handles -= 1;
        file.writers = file.writers.saturating_sub(for_writing.into());
        let mut copy = None;
        if file.writers == 0 {
            file.has_been_written = false;
            copy = file.copy.take();
        }
        if file.handles == 0 {
            state.open_files.remove(&ino);
        }
        drop(state);
        if let (Some(copy), Some(machine)) = (copy, &self.store.machine) {
            self.release(copy, 1);
            machine
                .news
                .add(vec![Outdated::Content(ino), Outdated::Content(copy)]);
        }
    }
}
