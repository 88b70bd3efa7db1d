//! Entries of shared objects, used as files. An open file holds a whole value, and sends it as the
//! successor of the version that it opened. So of two writers that race, one is refused.
//!
//! A shell ignores errors at `close`, so refusals come as early as they can:
//!
//! - Every open and every write is checked against the ordering host's state.
//! - A small first write is sent at once, and undone if a later write is refused.
//! - All else is sent when the writer finishes or syncs. A new key is reserved until then.

mod error;
mod names;
mod open;
mod send;
mod table;
mod write;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdata::{MutableData, ObjectId};

pub use self::error::EntryFileError;
use self::error::Result;
pub use self::table::EntryWriter;
use self::table::Table;
use super::Objects;

/// The entries that one process has open as files. Clones share them.
#[derive(Clone)]
pub struct EntryFiles {
    objects: Objects,
    max_age: Duration,
    table: Arc<Table>,
}

impl EntryFiles {
    /// Readers may be shown a state that is up to `max_age` old. Writers always ask the ordering host.
    pub fn new(objects: Objects, max_age: Duration) -> Self {
        Self {
            objects,
            max_age,
            table: Arc::default(),
        }
    }

    /// Returns the object, if the key is in it or in a file that is still to be sent.
    pub async fn find(&self, id: ObjectId, key: &[u8]) -> Result<Arc<MutableData>> {
        // This comes before the read, because a file stops being unsent only once the object has it.
        let is_unsent = self.table.unsent(id, key).is_some();
        let object = self.objects.read(id, self.max_age).await?;
        if !is_unsent && object.value(key).is_err() {
            return Err(EntryFileError::Missing);
        }
        Ok(object)
    }

    /// Returns the object, and the keys of its files that are still to be sent. Every file is in at least one.
    pub async fn list(&self, id: ObjectId) -> Result<(Arc<MutableData>, Vec<Bytes>)> {
        // In this order for the same reason as in `find`.
        let unsent = self.table.unsent_keys(id);
        let object = self.objects.read(id, self.max_age).await?;
        Ok((object, unsent))
    }

    /// The length of the key's value, if that is still to be sent.
    pub fn unsent_len(&self, id: ObjectId, key: &[u8]) -> Option<usize> {
        self.table.unsent(id, key).map(|content| content.len())
    }

    /// The whole value of an open file: what it opened, with its own writes.
    pub fn content(&self, handle: u64) -> Result<Bytes> {
        self.table
            .inspect(handle, |file| file.content.clone())
            .ok_or(EntryFileError::Closed)
    }
}
