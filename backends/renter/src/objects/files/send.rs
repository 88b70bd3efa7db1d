//! Sending what has been held back, and taking back what was sent too early.

use sectorfs_mdata::ObjectId;

use super::EntryFiles;
use super::error::{Result, absent_as_conflict};
use super::table::{EntryWriter, OpenFile, Stage};

impl EntryFiles {
    /// The file's writer, if it has writes for [`Self::finish_writing`] to send.
    pub fn unfinished_writer(&self, handle: u64) -> Option<EntryWriter> {
        self.table.inspect(
            handle,
            |file| if file.is_written() { file.writer } else { None },
        )?
    }

    /// Says that the value is whole, and sends the writes that were held back.
    pub async fn finish_writing(&self, handle: u64) -> Result<()> {
        self.settle(handle, OpenFile::is_written).await
    }

    /// Sends all that the key's open files hold.
    pub async fn sync(&self, id: ObjectId, key: &[u8]) -> Result<()> {
        for handle in self.table.handles(id, key, |_| true) {
            self.settle(handle, OpenFile::is_unsent).await?;
        }
        Ok(())
    }

    /// Gives up a handle. What it still holds is sent by a task, which can only log a failure. To be told of
    /// one, call [`Self::sync`] first.
    pub fn close(&self, handle: u64) {
        if self.table.remove_if_settled(handle) {
            return;
        }
        let files = self.clone();
        tokio::spawn(async move {
            if let Err(error) = files.settle(handle, OpenFile::is_unsent).await {
                tracing::error!("a closed file under mdata/ was not stored: {error}");
            }
            files.table.remove(handle);
        });
    }

    /// Sends the file if it is `wanted`. What it has sent is final from here on, unless it was refused.
    async fn settle(&self, handle: u64, wanted: impl Fn(&OpenFile) -> bool) -> Result<()> {
        let outcome = match self.table.lock(handle).await {
            Some((_guard, file)) if wanted(&file) => self.send(handle, file).await,
            _ => Ok(()),
        };
        self.undo_if_refused(handle).await;
        self.table.update(handle, |file| file.undo = None);
        outcome
    }

    /// Stores the content of `file`, which becomes the base of the next change. The caller holds its lock.
    pub(super) async fn send(&self, handle: u64, file: OpenFile) -> Result<()> {
        let attempt = self.table.attempt(handle);
        self.objects
            .mutate_entries(file.id, file.batch())
            .await
            .map_err(absent_as_conflict)?;
        self.table.update(handle, |open| {
            open.base = Some(file.action().entry_state());
            open.content = file.content;
            open.stage = Stage::Clean;
        });
        attempt.succeed();
        Ok(())
    }

    /// A refused file must not leave its first write behind, as if that were the whole value.
    pub(super) async fn undo_if_refused(&self, handle: u64) {
        let Some((_guard, file)) = self.table.lock(handle).await else {
            return;
        };
        let OpenFile {
            id,
            key,
            stage: Stage::Refused,
            undo: Some(undo),
            ..
        } = file
        else {
            return;
        };
        if let Err(error) = self.objects.mutate_entries(id, [(key, undo)].into()).await {
            tracing::warn!(
                "the first write of a refused file in mdata/{id} was not undone: {error}"
            );
        }
        self.table.update(handle, |file| file.undo = None);
    }
}
