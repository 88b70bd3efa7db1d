//! Changing a file's content. Each change is checked at once, and then either sent or held back.

use bytes::Bytes;
use sectorfs_mdata::{Action, EntryAction, MAX_SIZE, MutableData, ObjectId};

use super::EntryFiles;
use super::error::{EntryFileError, Result, absent_as_conflict, absent_as_missing};
use super::table::{OpenFile, Stage};

/// A first write that is shorter than this is likely to be the only one.
const SMALL_WRITE: usize = 4096;

#[derive(Clone, Copy)]
enum Edit<'a> {
    Write { offset: u64, data: &'a [u8] },
    Resize(u64),
}

impl Edit<'_> {
    fn apply(self, file: &OpenFile) -> Bytes {
        match self {
            Self::Resize(size) => resized(&file.content, size),
            Self::Write { offset, data } => {
                let mut content = file.content.to_vec();
                // The caller's idea of the end may be of another version.
                let appends = file.writer.is_some_and(|writer| writer.appends);
                let start = if appends {
                    content.len()
                } else {
                    bounded(offset)
                };
                let end = start + data.len();
                content.resize(content.len().max(end), 0);
                content[start..end].copy_from_slice(data);
                content.into()
            }
        }
    }
}

impl EntryFiles {
    /// Writes to an open file. Once a write has failed, the handle takes no more and stores nothing.
    pub async fn write(&self, handle: u64, offset: u64, data: &[u8]) -> Result<()> {
        let mut is_first = false;
        self.table.update(handle, |file| {
            is_first = !file.has_written;
            file.has_written = true;
        });
        let looks_last = is_first && data.len() < SMALL_WRITE;
        self.change(handle, Edit::Write { offset, data }, looks_last)
            .await
    }

    /// Sets the length in the key's latest writer. If it has none, the new value is stored at once.
    pub async fn resize(&self, id: ObjectId, key: Bytes, size: u64) -> Result<()> {
        if let Some(handle) = self.table.writers(id, &key).pop() {
            return self.change(handle, Edit::Resize(size), false).await;
        }
        let plan = |object: &MutableData| {
            let content = resized(&object.value(&key)?.content, size);
            let update = EntryAction::update(object.entry_state(&key), content);
            Ok([(key.clone(), update)].into())
        };
        self.objects
            .edit(id, plan)
            .await
            .map_err(absent_as_missing)?;
        Ok(())
    }

    async fn change(&self, handle: u64, edit: Edit<'_>, looks_last: bool) -> Result<()> {
        let outcome = self.try_change(handle, edit, looks_last).await;
        if !matches!(outcome, Err(EntryFileError::RefusedEarlier(_))) {
            self.table
                .update(handle, |file| file.refusal = outcome.clone().err());
        }
        self.undo_if_refused(handle).await;
        outcome
    }

    async fn try_change(&self, handle: u64, edit: Edit<'_>, looks_last: bool) -> Result<()> {
        let Some((_guard, mut file)) = self.table.lock(handle).await else {
            return Ok(());
        };
        if matches!(file.stage, Stage::Refused | Stage::Detached) {
            return Err(match file.refusal {
                Some(refusal) => EntryFileError::RefusedEarlier(Box::new(refusal)),
                None => EntryFileError::Conflict,
            });
        }
        file.content = edit.apply(&file);

        let attempt = self.table.attempt(handle);
        let object = self.objects.latest(file.id).await?;
        object
            .check(self.objects.key(), &file.batch())
            .map_err(absent_as_conflict)?;
        let undo = undo_of(&file, &object);
        if looks_last && self.may_send_early(&object, &undo) {
            self.send(handle, file).await?;
            self.table.update(handle, |file| file.undo = Some(undo));
        } else {
            if object.value(&file.key).is_err() {
                self.objects.reserve(file.id, file.key.clone()).await?;
            }
            self.table.hold_back(handle, file)?;
        }
        attempt.succeed();
        Ok(())
    }

    /// More writes may follow, so the key must be able both to go on and to go back.
    fn may_send_early(&self, object: &MutableData, undo: &EntryAction) -> bool {
        let may = |action| object.shell().allows(self.objects.key(), action);
        may(Action::Update) && may(undo.needs())
    }
}

/// What would bring back the value in `object` after `file` has been sent. It names its version, so it never
/// replaces what another writer has stored since.
fn undo_of(file: &OpenFile, object: &MutableData) -> EntryAction {
    let sent = Some(file.action().entry_state());
    match object.value(&file.key) {
        Ok(old) => EntryAction::update(sent, old.content.clone()),
        Err(_) => EntryAction::delete(sent),
    }
}

fn resized(content: &[u8], size: u64) -> Bytes {
    let mut content = content.to_vec();
    content.resize(bounded(size), 0);
    content.into()
}

/// Anything from the limit on is refused, so no more need be allocated.
fn bounded(offset: u64) -> usize {
    offset.min(MAX_SIZE as u64) as usize
}
