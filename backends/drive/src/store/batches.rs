//! Walks a range of keys a few entries at a time, so that no transaction is long.

use std::ops::Range;

use bytes::Bytes;

use super::{Step, Txn};
use crate::Ino;
use crate::key::{self, Key};

/// Entries of the tree that one transaction reads.
const BATCH: usize = 512;

impl Txn<'_> {
    /// The first few entries among `keys`.
    pub(crate) fn first_batch(&mut self, keys: &Range<Key>) -> Step<Vec<(Key, Bytes)>> {
        self.first_batch_of(Ino::ROOT, keys)
    }

    /// The same in the tree that `ino` belongs to, which may be a snapshot's.
    pub(crate) fn first_batch_of(
        &mut self,
        ino: Ino,
        keys: &Range<Key>,
    ) -> Step<Vec<(Key, Bytes)>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.scan(ino, keys.clone(), BATCH)
    }
}

/// Moves `keys` past a batch. One that is not full was the last.
pub(crate) fn move_past_batch(keys: &mut Range<Key>, batch: &[(Key, Bytes)]) {
    keys.start = match batch.last() {
        Some((last, _)) if batch.len() == BATCH => key::after(last),
        _ => keys.end.clone(),
    };
}
