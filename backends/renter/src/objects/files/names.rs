//! Removing and renaming files, and what that means for those that are open.

use bytes::Bytes;
use sectorfs_mdata::{Batch, EntryAction, MutableData, ObjectId};

use super::EntryFiles;
use super::error::{Result, absent_as_missing};
use super::table::Stage;

impl EntryFiles {
    /// Deletes an entry. Its open files can still be read, but store nothing more.
    pub async fn remove(&self, id: ObjectId, key: Bytes) -> Result<()> {
        let was_new = self.discard_new(id, &key).await;
        let plan = |object: &MutableData| {
            if was_new && object.value(&key).is_err() {
                return Ok(Batch::new());
            }
            Ok([(key.clone(), EntryAction::delete(object.entry_state(&key)))].into())
        };
        self.objects
            .edit(id, plan)
            .await
            .map_err(absent_as_missing)?;
        self.detach(id, &key);
        Ok(())
    }

    /// Moves a value to another key. It is one batch, so a save by renaming is seen whole or not at all.
    pub async fn rename(
        &self,
        id: ObjectId,
        from: &Bytes,
        to: &Bytes,
        may_replace: bool,
    ) -> Result<()> {
        self.sync(id, from).await?;
        let plan = |object: &MutableData| {
            let content = object.value(from)?.content.clone();
            let leave = EntryAction::delete(object.entry_state(from));
            let arrive = if may_replace {
                EntryAction::put(object.entry_state(to), content)
            } else {
                EntryAction::insert(object.entry_state(to), content)
            };
            Ok([(from.clone(), leave), (to.clone(), arrive)].into())
        };
        let renamed = self
            .objects
            .edit(id, plan)
            .await
            .map_err(absent_as_missing)?;
        self.detach(id, to);
        self.follow_rename(&renamed, from, to);
        Ok(())
    }

    /// Swaps the values of two keys in one batch. Open files stay with their keys.
    pub async fn exchange(&self, id: ObjectId, first: &Bytes, second: &Bytes) -> Result<()> {
        self.sync(id, first).await?;
        let plan = |object: &MutableData| {
            let to_second = EntryAction::update(
                object.entry_state(second),
                object.value(first)?.content.clone(),
            );
            let to_first = EntryAction::update(
                object.entry_state(first),
                object.value(second)?.content.clone(),
            );
            Ok([(first.clone(), to_first), (second.clone(), to_second)].into())
        };
        self.objects
            .edit(id, plan)
            .await
            .map_err(absent_as_missing)?;
        Ok(())
    }

    /// Forgets the key's files that no host has heard of, and says whether there were any.
    async fn discard_new(&self, id: ObjectId, key: &[u8]) -> bool {
        let mut found_any = false;
        for handle in self.table.handles(id, key, |_| true) {
            let Some((_guard, file)) = self.table.lock(handle).await else {
                continue;
            };
            if file.is_unsent() && file.is_new() {
                self.table
                    .update(handle, |file| file.stage = Stage::Detached);
                found_any = true;
            }
        }
        found_any
    }

    fn detach(&self, id: ObjectId, key: &[u8]) {
        self.table
            .update_all(id, key, |file| file.stage = Stage::Detached);
    }

    /// An open file follows a rename only if it holds the value that moved. Any other has lost a race.
    fn follow_rename(&self, renamed: &MutableData, from: &[u8], to: &Bytes) {
        let Ok(moved) = renamed.value(to) else { return };
        self.table.update_all(renamed.shell().id(), from, |file| {
            if file.content == moved.content {
                file.key = to.clone();
                file.base = renamed.entry_state(to);
            }
        });
    }
}
