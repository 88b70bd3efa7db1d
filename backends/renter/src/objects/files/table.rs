//! The state of each open file. Nothing here talks to a host.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_mdata::{Batch, EntryAction, EntryState, MutableData, ObjectId};
use tokio::sync::OwnedMutexGuard;

use super::error::{EntryFileError, Result};

/// Who opened a file to write, and how. The numbers are the caller's own, and are only compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EntryWriter {
    /// The thread that opened it.
    pub thread: u32,
    /// That thread's process, if it is known.
    pub process: Option<u32>,
    /// Each write goes to the end of the value, whatever its offset.
    pub appends: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// It holds nothing that is still to be sent.
    Clean,
    /// It has been made, and is about to be opened.
    Created,
    /// It was made or truncated when it was opened. A shell closes a duplicate of the descriptor before it
    /// writes, so only the last close sends this.
    Emptied,
    /// It holds writes that are still to be sent.
    Written,
    /// A change was refused, so the rest must not be sent as if it were whole.
    Refused,
    /// Its entry was removed or replaced. It never leaves this stage.
    Detached,
}

#[derive(Clone)]
pub(super) struct OpenFile {
    pub(super) id: ObjectId,
    pub(super) key: Bytes,
    /// The state of the key that `content` is to follow.
    pub(super) base: Option<EntryState>,
    pub(super) content: Bytes,
    pub(super) stage: Stage,
    /// `None` for a reader.
    pub(super) writer: Option<EntryWriter>,
    pub(super) has_written: bool,
    /// What takes back a first write that was sent early.
    pub(super) undo: Option<EntryAction>,
    /// Why a change was refused. The kernel hides that behind a short count if it had split the write, so
    /// the next write tells it again.
    pub(super) refusal: Option<EntryFileError>,
    /// Held across each change.
    changing: Arc<tokio::sync::Mutex<()>>,
}

impl OpenFile {
    /// A clean file starts with the stored value, and any other starts empty.
    pub(super) fn new(object: &MutableData, key: Bytes, stage: Stage) -> Self {
        let content = match object.value(&key) {
            Ok(value) if stage == Stage::Clean => value.content.clone(),
            _ => Bytes::new(),
        };
        Self {
            id: object.shell().id(),
            base: object.entry_state(&key),
            key,
            content,
            stage,
            writer: None,
            has_written: false,
            undo: None,
            refusal: None,
            changing: Arc::default(),
        }
    }

    pub(super) fn is_unsent(&self) -> bool {
        matches!(self.stage, Stage::Created | Stage::Emptied | Stage::Written)
    }

    pub(super) fn is_written(&self) -> bool {
        self.stage == Stage::Written
    }

    /// Whether the key had no value when the file was opened.
    pub(super) fn is_new(&self) -> bool {
        self.base.is_none_or(|base| base.len.is_none())
    }

    fn is_of(&self, id: ObjectId, key: &[u8]) -> bool {
        self.id == id && self.key == key && self.stage != Stage::Detached
    }

    /// What stores the content as the successor of the version that was opened.
    pub(super) fn action(&self) -> EntryAction {
        EntryAction::put(self.base, self.content.clone())
    }

    pub(super) fn batch(&self) -> Batch {
        [(self.key.clone(), self.action())].into()
    }
}

/// The open files by handle. A later handle is a higher one.
#[derive(Default)]
pub(super) struct Table {
    open: Mutex<BTreeMap<u64, OpenFile>>,
    handles_given: AtomicU64,
}

impl Table {
    pub(super) fn add(&self, file: OpenFile) -> u64 {
        let handle = self.handles_given.fetch_add(1, Ordering::Relaxed) + 1;
        self.open.lock().insert(handle, file);
        handle
    }

    pub(super) fn remove(&self, handle: u64) {
        self.open.lock().remove(&handle);
    }

    /// Removes a file that has nothing to send and nothing to undo. Returns whether it is gone.
    pub(super) fn remove_if_settled(&self, handle: u64) -> bool {
        let mut open = self.open.lock();
        let has_work = open
            .get(&handle)
            .is_some_and(|file| file.is_unsent() || file.stage == Stage::Refused);
        if !has_work {
            open.remove(&handle);
        }
        !has_work
    }

    /// `None` if the file has been closed.
    pub(super) fn inspect<T>(&self, handle: u64, look: impl FnOnce(&OpenFile) -> T) -> Option<T> {
        self.open.lock().get(&handle).map(look)
    }

    /// Changes a file, unless it has been closed or detached.
    pub(super) fn update(&self, handle: u64, change: impl FnOnce(&mut OpenFile)) {
        if let Some(file) = self.open.lock().get_mut(&handle)
            && file.stage != Stage::Detached
        {
            change(file);
        }
    }

    /// Changes every open file of a key.
    pub(super) fn update_all(&self, id: ObjectId, key: &[u8], change: impl Fn(&mut OpenFile)) {
        for file in self.open.lock().values_mut() {
            if file.is_of(id, key) {
                change(file);
            }
        }
    }

    /// Waits until no change of the file is under way, and returns a copy of it. `None` if it has been closed.
    pub(super) async fn lock(&self, handle: u64) -> Option<(OwnedMutexGuard<()>, OpenFile)> {
        let changing = self.inspect(handle, |file| file.changing.clone())?;
        let guard = changing.lock_owned().await;
        let file = self.inspect(handle, OpenFile::clone)?;
        Some((guard, file))
    }

    /// The handles of the key's files that are `wanted`, the oldest first.
    pub(super) fn handles(
        &self,
        id: ObjectId,
        key: &[u8],
        wanted: impl Fn(&OpenFile) -> bool,
    ) -> Vec<u64> {
        let open = self.open.lock();
        let found = open
            .iter()
            .filter(|(_, file)| file.is_of(id, key) && wanted(file));
        found.map(|(handle, _)| *handle).collect()
    }

    pub(super) fn writers(&self, id: ObjectId, key: &[u8]) -> Vec<u64> {
        self.handles(id, key, |file| file.writer.is_some())
    }

    /// What the latest file of the key holds that no host has yet.
    pub(super) fn unsent(&self, id: ObjectId, key: &[u8]) -> Option<Bytes> {
        let open = self.open.lock();
        let latest = open
            .values()
            .rfind(|file| file.is_of(id, key) && file.is_unsent())?;
        Some(latest.content.clone())
    }

    pub(super) fn unsent_keys(&self, id: ObjectId) -> Vec<Bytes> {
        let open = self.open.lock();
        let unsent = open
            .values()
            .filter(|file| file.id == id && file.is_unsent());
        unsent.map(|file| file.key.clone()).collect()
    }

    /// Opens the file that has just been made for the key, if there is one.
    pub(super) fn open_created(
        &self,
        id: ObjectId,
        key: &[u8],
        writer: Option<EntryWriter>,
    ) -> Option<u64> {
        let mut open = self.open.lock();
        let (handle, file) = open
            .iter_mut()
            .find(|(_, file)| file.is_of(id, key) && file.stage == Stage::Created)?;
        file.stage = Stage::Emptied;
        file.writer = writer;
        Some(*handle)
    }

    /// Keeps a change for later, unless another open file here is about to take the same version.
    pub(super) fn hold_back(&self, handle: u64, changed: OpenFile) -> Result<()> {
        let mut open = self.open.lock();
        let is_rival =
            |other: &OpenFile| other.is_of(changed.id, &changed.key) && other.is_written();
        if open
            .iter()
            .any(|(&other, file)| other != handle && is_rival(file))
        {
            return Err(EntryFileError::Conflict);
        }
        match open.get_mut(&handle) {
            Some(file) if file.stage != Stage::Detached => {
                file.content = changed.content;
                file.stage = Stage::Written;
                Ok(())
            }
            _ => Err(EntryFileError::Conflict),
        }
    }

    /// Starts a step that leaves the file refused, unless it is seen to succeed.
    pub(super) fn attempt(&self, handle: u64) -> Attempt<'_> {
        Attempt {
            table: self,
            handle,
            has_succeeded: false,
        }
    }
}

/// Poisons a file, as a panic does a mutex. It has to be a guard: the future of a caller that is killed
/// is dropped, and runs no further line.
pub(super) struct Attempt<'a> {
    table: &'a Table,
    handle: u64,
    has_succeeded: bool,
}

impl Attempt<'_> {
    pub(super) fn succeed(mut self) {
        self.has_succeeded = true;
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if !self.has_succeeded {
            self.table
                .update(self.handle, |file| file.stage = Stage::Refused);
        }
    }
}
