//! Entries on their way to the disk. They can be read from here until they have arrived.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::key::{Class, Key};

/// The writer starts at once when this much is queued.
const WORTH_WRITING: usize = 1 << 20;
/// Those who can wait do so while this much is queued.
const CROWDED: usize = 4 << 20;
/// Beyond this, new entries are not kept.
const FULL: usize = 16 << 20;
/// What an entry is charged for its bookkeeping.
const OVERHEAD: usize = 128;

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) class: Class,
    pub(crate) bytes: Bytes,
}

#[derive(Default)]
pub(crate) struct Queue {
    entries: BTreeMap<Key, Entry>,
    bytes: usize,
    /// A task has been started that will write the entries.
    pub(crate) has_writer: bool,
}

impl Queue {
    pub(crate) fn push(&mut self, entry: Entry) {
        if self.bytes < FULL && !self.entries.contains_key(&entry.key) {
            self.bytes += entry.bytes.len() + OVERHEAD;
            self.entries.insert(entry.key, entry);
        }
    }

    pub(crate) fn get(&self, key: Key) -> Option<Bytes> {
        self.entries.get(&key).map(|entry| entry.bytes.clone())
    }

    /// Every entry, in the order of the keys.
    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.entries.values().cloned().collect()
    }

    pub(crate) fn remove(&mut self, key: Key) {
        if let Some(entry) = self.entries.remove(&key) {
            self.bytes -= entry.bytes.len() + OVERHEAD;
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn is_worth_writing(&self) -> bool {
        self.bytes >= WORTH_WRITING
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.bytes >= CROWDED
    }
}
