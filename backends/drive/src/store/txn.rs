//! A transaction: reads that never wait, and writes that take effect together or not at all.

use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;

use super::head::Counters;
use super::scan::Scan;
use super::state::State;
use crate::chunk::Chunk;
use crate::inode::Inode;
use crate::key::{Field, Key};
use crate::log::{Log, Pointer};
use crate::tree::{Lookup, Miss, Missed};
use crate::{Error, Ino, Timestamp};

/// Why a transaction stopped. Except after a failure, it is run again once the obstacle is gone.
pub(crate) enum Stop {
    Failed(Error),
    /// This node has to be loaded.
    Load(Missed),
    /// A merge is replacing the tree.
    Paused,
    /// This file still has chunks past its end.
    Trim(Ino),
    /// This chunk of this file has too many pieces.
    Rewrite(Ino, u64),
}

pub(crate) type Step<T> = Result<T, Stop>;

impl Stop {
    pub(crate) fn into_error(self) -> Error {
        match self {
            Self::Failed(error) => error,
            _ => Error::Inconsistent("a lookup tried to change a file"),
        }
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Miss> for Stop {
    fn from(miss: Miss) -> Self {
        match miss {
            Miss::Node(missed) => Self::Load(missed),
            Miss::Failed(error) => Self::Failed(error),
        }
    }
}

pub(crate) struct Txn<'a> {
    pub(crate) state: &'a mut State,
    pub(crate) counters: Counters,
    pub(crate) now: Timestamp,
    lookup: Lookup<'a>,
    writes: SmallVec<[(Key, Option<Bytes>); 6]>,
    /// Stored bytes that the writes make dead.
    garbage: u64,
}

impl<'a> Txn<'a> {
    pub(super) fn new(state: &'a mut State, lookup: Lookup<'a>, now: Timestamp) -> Self {
        Self {
            counters: state.head.counters,
            state,
            now,
            lookup,
            writes: SmallVec::new(),
            garbage: 0,
        }
    }

    /// Every transaction that changes anything starts with this.
    pub(crate) fn check_not_paused(&self) -> Step<()> {
        if self.state.is_paused {
            Err(Stop::Paused)
        } else {
            Ok(())
        }
    }

    /// Makes the writes visible, and says whether there were any.
    pub(super) fn finish(self) -> bool {
        // Storing a gather counts its garbage directly, so that figure is not the transaction's to set.
        let counters = &mut self.state.head.counters;
        *counters = Counters {
            garbage: counters.garbage.saturating_add(self.garbage),
            ..self.counters
        };
        let has_written = !self.writes.is_empty();
        for (key, value) in self.writes {
            self.state.active.set(key, value);
        }
        has_written
    }

    pub(crate) fn log(&self) -> &'a Log {
        &self.lookup.forest.log
    }

    /// A value in the tree that `ino` belongs to, with this transaction's writes.
    pub(crate) fn get(&self, ino: Ino, key: &[u8]) -> Step<Option<Bytes>> {
        if ino.in_snapshot() {
            return Ok(self.lookup.get(self.snapshot_root(ino)?, key)?);
        }
        match self.latest_change(key) {
            Some(value) => Ok(value),
            None => Ok(self.lookup.get(self.state.head.root, key)?),
        }
    }

    /// The latest change to a key that the tree does not have yet. `Some(None)` is a deletion.
    fn latest_change(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let own = self.writes.iter().rfind(|(written, _)| **written == *key);
        if let Some((_, value)) = own {
            return Some(value.clone());
        }
        if let Some(value) = self.state.active.get(key) {
            return Some(value);
        }
        self.state.frozen.as_ref()?.memtable.get(key)
    }

    /// The first `limit` entries among `keys`, without this transaction's writes.
    pub(crate) fn scan(&self, ino: Ino, keys: Range<Key>, limit: usize) -> Step<Vec<(Key, Bytes)>> {
        let (root, memtables) = if ino.in_snapshot() {
            (self.snapshot_root(ino)?, [None, None])
        } else {
            let frozen = self.state.frozen.as_ref().map(|frozen| &*frozen.memtable);
            (self.state.head.root, [Some(&self.state.active), frozen])
        };
        let changes = memtables.map(|memtable| {
            let memtable = memtable.into_iter();
            memtable.flat_map(|memtable| memtable.range(keys.clone()))
        });
        let mut scan = Scan::new(changes, limit);
        if let Some(root) = root {
            let mut visit = |key: &[u8], value| scan.add_from_tree(key, value);
            let _ = self
                .lookup
                .scan(&root, (&keys.start, &keys.end), &mut visit)?;
        }
        Ok(scan.finish())
    }

    /// Sets or deletes a key that this transaction has read.
    pub(crate) fn set(&mut self, key: Key, value: Option<Bytes>) {
        self.writes.push((key, value));
    }

    /// Sets a key that it has not read. The leaf is loaded all the same: a change under a damaged leaf
    /// must fail now, or no checkpoint could ever merge it.
    pub(crate) fn insert(&mut self, key: Key, value: Option<Bytes>) -> Step<()> {
        self.get(Ino::LISTS, &key)?;
        self.set(key, value);
        Ok(())
    }

    pub(crate) fn add_garbage(&mut self, bytes: u64) {
        self.garbage += bytes;
    }

    pub(crate) fn inode(&self, ino: Ino) -> Step<Inode> {
        let record = self.get(ino, &Field::Inode.key(ino))?;
        let record = record.ok_or(Error::Stale)?;
        Ok(Inode::decode(ino, &record)?)
    }

    /// An inode that is about to be changed.
    pub(crate) fn inode_mut(&self, ino: Ino) -> Step<Inode> {
        if ino.in_snapshot() {
            Err(Error::ReadOnly.into())
        } else {
            self.inode(ino)
        }
    }

    pub(crate) fn set_inode(&mut self, inode: &Inode) {
        self.set(Field::Inode.key(inode.ino()), Some(inode.encode()));
    }

    /// Makes a file's chunks current, by storing any writes that are being gathered.
    pub(crate) fn store_gather(&mut self, ino: Ino) {
        self.state.store_gather(&self.lookup.forest.log, ino);
    }

    /// The file must have no gather: see [`Self::store_gather`].
    pub(crate) fn chunk(&self, ino: Ino, index: u64) -> Step<Chunk> {
        let record = self.get(ino, &Field::Chunk.numbered(ino, index))?;
        Ok(Chunk::decode(&record.unwrap_or_default())?)
    }

    pub(crate) fn set_chunk(&mut self, ino: Ino, index: u64, chunk: &Chunk) {
        self.set(Field::Chunk.numbered(ino, index), chunk.encode());
    }

    fn snapshot_root(&self, ino: Ino) -> Step<Option<Pointer>> {
        let key = Field::Snapshot.numbered(Ino::LISTS, ino.snapshot());
        let record = self.get(Ino::LISTS, &key)?.ok_or(Error::Stale)?;
        let root = Pointer::decode(&mut &record[..])?;
        Ok(Some(root))
    }
}
