//! The changes since the tree was last written, in memory and in order.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::key::Key;

/// Memory that an entry takes beyond its key and value.
const OVERHEAD: usize = 112;

/// The latest change to a key.
#[derive(Clone)]
struct Latest {
    /// `None` deletes the key.
    value: Option<Bytes>,
    /// It is in `unlogged`.
    is_unlogged: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Memtable {
    changes: BTreeMap<Key, Latest>,
    /// Keys that have changed since the last intent record.
    unlogged: Vec<Key>,
    bytes: usize,
}

impl Memtable {
    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// About how much memory it takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// `Some(None)` if the key has been deleted.
    pub(crate) fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.changes.get(key).map(|change| change.value.clone())
    }

    pub(crate) fn range(&self, keys: Range<Key>) -> impl Iterator<Item = (&[u8], Option<&Bytes>)> {
        self.changes
            .range(keys)
            .map(|(key, change)| (&key[..], change.value.as_ref()))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&Bytes>)> {
        self.changes
            .iter()
            .map(|(key, change)| (&key[..], change.value.as_ref()))
    }

    pub(crate) fn set(&mut self, key: Key, value: Option<Bytes>) {
        let len = |value: &Option<Bytes>| value.as_ref().map_or(0, Bytes::len);
        let change = self.changes.entry(key.clone()).or_insert_with(|| {
            self.bytes += OVERHEAD + key.len();
            Latest {
                value: None,
                is_unlogged: false,
            }
        });
        self.bytes = self.bytes + len(&value) - len(&change.value);
        change.value = value;
        if !change.is_unlogged {
            change.is_unlogged = true;
            self.unlogged.push(key);
        }
    }

    /// Adds a change from an intent record, unless a later record has had its say.
    pub(crate) fn replay(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.changes.entry(key.into()).or_insert_with(|| {
            self.bytes += OVERHEAD + key.len() + value.map_or(0, <[u8]>::len);
            Latest {
                value: value.map(Bytes::copy_from_slice),
                is_unlogged: false,
            }
        });
    }

    pub(crate) fn has_unlogged(&self) -> bool {
        !self.unlogged.is_empty()
    }

    /// Hands over each change since the last call.
    pub(crate) fn take_unlogged(&mut self, mut log: impl FnMut(&[u8], Option<&Bytes>)) {
        for key in std::mem::take(&mut self.unlogged) {
            if let Some(change) = self.changes.get_mut(&key) {
                change.is_unlogged = false;
                log(&key, change.value.as_ref());
            }
        }
    }
}
