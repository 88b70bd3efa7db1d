//! Making and opening files.

use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdata::{Action, EntryAction, MutableData, ObjectId};

use super::EntryFiles;
use super::error::{EntryFileError, Result, absent_as_missing};
use super::table::{EntryWriter, OpenFile, Stage};

impl EntryFiles {
    /// Makes an empty file, which the next open of the key takes up. No host hears of it yet.
    pub async fn create(&self, id: ObjectId, key: Bytes) -> Result<Arc<MutableData>> {
        let object = self.objects.latest(id).await?;
        let user = self.objects.key();
        if is_temporary_name(&key) && !object.shell().allows(user, Action::Delete) {
            return Err(EntryFileError::Undeletable(
                String::from_utf8_lossy(&key).into_owned(),
            ));
        }
        let insert = EntryAction::insert(object.entry_state(&key), Bytes::new());
        object.check(user, &[(key.clone(), insert)].into())?;
        self.table.add(OpenFile::new(&object, key, Stage::Created));
        Ok(object)
    }

    /// Returns a handle on the value as it is now, with what this process has written and not yet sent.
    pub async fn open_to_read(&self, id: ObjectId, key: Bytes) -> Result<u64> {
        if let Some(handle) = self.table.open_created(id, &key, None) {
            return Ok(handle);
        }
        let unsent = self.table.unsent(id, &key);
        let object = self.objects.read(id, self.max_age).await?;
        let content = match unsent {
            Some(content) => content,
            None => object
                .value(&key)
                .map_err(absent_as_missing)?
                .content
                .clone(),
        };
        let mut file = OpenFile::new(&object, key, Stage::Clean);
        file.content = content;
        Ok(self.table.add(file))
    }

    /// Returns a handle on the latest version. It fails already if this key may not store its successor.
    pub async fn open_to_write(
        &self,
        id: ObjectId,
        key: Bytes,
        writer: EntryWriter,
    ) -> Result<u64> {
        if let Some(handle) = self.table.open_created(id, &key, Some(writer)) {
            return Ok(handle);
        }
        let was_emptied = self.take_over_emptying(id, &key).await;
        let object = self.objects.latest(id).await?;
        let is_absent = object.value(&key).is_err();
        let stage = if was_emptied || is_absent {
            Stage::Emptied
        } else {
            Stage::Clean
        };
        let mut file = OpenFile::new(&object, key, stage);
        file.writer = Some(writer);
        object.check(self.objects.key(), &file.batch())?;
        Ok(self.table.add(file))
    }

    /// Empties the file that `thread` has just opened to write, as `O_TRUNC` does. Returns whether there is one.
    pub async fn empty_opened(&self, id: ObjectId, key: &[u8], thread: u32) -> bool {
        let is_just_opened = |file: &OpenFile| {
            let is_callers = file.writer.is_some_and(|writer| writer.thread == thread);
            is_callers && !file.has_written && matches!(file.stage, Stage::Clean | Stage::Emptied)
        };
        let Some(handle) = self.table.handles(id, key, is_just_opened).pop() else {
            return false;
        };
        self.take_over_emptying(id, key).await;
        self.table.update(handle, |file| {
            file.content = Bytes::new();
            file.stage = Stage::Emptied;
        });
        true
    }

    /// A last close is reported late, so an emptied file may not have been sent yet, and would race with the
    /// next writer. This says whether there is one, and leaves the sending to that writer.
    async fn take_over_emptying(&self, id: ObjectId, key: &[u8]) -> bool {
        let mut was_emptied = false;
        for handle in self.table.writers(id, key) {
            let Some((_guard, file)) = self.table.lock(handle).await else {
                continue;
            };
            if file.stage == Stage::Emptied {
                self.table.update(handle, |file| file.stage = Stage::Clean);
                was_emptied = true;
            }
        }
        was_emptied
    }
}

/// Whether editors and `rsync` give this name to files that they mean to remove. Vim probes a folder with `4913`.
fn is_temporary_name(key: &[u8]) -> bool {
    key.starts_with(b".") || key.ends_with(b"~") || key == b"4913"
}
