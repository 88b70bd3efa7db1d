//! A transaction: reads that never wait, and writes that take effect together or not at all.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use smallvec::SmallVec;

use super::head::Counters;
use super::state::State;
use crate::chunk::Chunk;
use crate::inode::Inode;
use crate::key::{Field, Key};
use crate::log::{Log, Pointer};
use crate::tree::{Lookup, Miss};
use crate::{Error, Ino, Timestamp};

/// Why a transaction stopped. Except after a failure, it is run again once the obstacle is gone.
pub(crate) enum Stop {
    Failed(Error),
    /// This node has to be loaded.
    Load(Pointer),
    /// This file still has chunks past its end.
    Trim(Ino),
    /// This chunk of this file has too many pieces.
    Rewrite(Ino, u64),
}

pub(crate) type Step<T> = Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Miss> for Stop {
    fn from(miss: Miss) -> Self {
        match miss {
            Miss::Node(pointer) => Self::Load(pointer),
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

    /// Makes the writes visible, and says whether there were any.
    pub(super) fn finish(self) -> bool {
        // Sealing a gather counts its garbage directly, so that figure is not the transaction's to set.
        let garbage = self
            .state
            .head
            .counters
            .garbage
            .saturating_add(self.garbage);
        self.state.head.counters = Counters {
            garbage,
            ..self.counters
        };
        let wrote = !self.writes.is_empty();
        self.writes
            .into_iter()
            .for_each(|(key, value)| self.state.active.set(key, value));
        wrote
    }

    pub(crate) fn log(&self) -> &'a Log {
        &self.lookup.forest.log
    }

    /// A value in the tree that `ino` belongs to, with this transaction's writes.
    pub(crate) fn get(&self, ino: Ino, key: &[u8]) -> Step<Option<Bytes>> {
        if ino.in_snapshot() {
            return Ok(self.lookup.get(self.snapshot_root(ino)?, key)?);
        }
        let written = self
            .writes
            .iter()
            .rev()
            .find(|(written, _)| **written == *key)
            .map(|(_, value)| value.clone());
        let frozen = || self.state.frozen.as_ref()?.0.get(key);
        match written
            .or_else(|| self.state.active.get(key))
            .or_else(frozen)
        {
            Some(value) => Ok(value),
            None => Ok(self.lookup.get(self.state.head.root, key)?),
        }
    }

    /// The first `limit` entries among `keys`, without this transaction's writes.
    pub(crate) fn scan(&self, ino: Ino, keys: Range<Key>, limit: usize) -> Step<Vec<(Key, Bytes)>> {
        let live = !ino.in_snapshot();
        let root = if live {
            self.state.head.root
        } else {
            self.snapshot_root(ino)?
        };
        let tables = [
            Some(&self.state.active),
            self.state.frozen.as_ref().map(|(frozen, _)| &**frozen),
        ];
        let mut layers = tables.map(|table| {
            table
                .filter(|_| live)
                .into_iter()
                .flat_map(|table| table.range(keys.clone()))
                .peekable()
        });
        let mut found = Vec::new();
        // Takes the memtables' entries up to the tree's next one, and then that unless they hide it.
        let mut take = |mut from_tree: Option<(&[u8], Bytes)>| {
            while found.len() < limit {
                let next = layers
                    .iter_mut()
                    .filter_map(|layer| layer.peek().copied())
                    .min_by_key(|(key, _)| *key);
                let Some((key, value)) = next
                    .filter(|(key, _)| from_tree.as_ref().is_none_or(|(until, _)| key <= until))
                else {
                    found.extend(from_tree.map(|(key, value)| (Key::from(key), value)));
                    break;
                };
                for layer in &mut layers {
                    layer.next_if(|(other, _)| *other == key);
                }
                found.extend(value.map(|value| (Key::from(key), value.clone())));
                if from_tree.take_if(|(hidden, _)| *hidden == key).is_some() {
                    break;
                }
            }
            if found.len() < limit {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        };
        if let Some(root) = root {
            let _ = self
                .lookup
                .scan(&root, (&keys.start, &keys.end), &mut |key, value| {
                    take(Some((key, value)))
                })?;
        }
        let _ = take(None);
        Ok(found)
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
        Ok(Inode::decode(
            ino,
            &self.get(ino, &Field::Inode.key(ino))?.ok_or(Error::Stale)?,
        )?)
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

    /// Makes a file's chunks current, by sealing any writes that are being gathered.
    pub(crate) fn seal(&mut self, ino: Ino) {
        self.state.seal(&self.lookup.forest.log, ino);
    }

    /// The file must have been sealed.
    pub(crate) fn chunk(&self, ino: Ino, index: u64) -> Step<Chunk> {
        Ok(Chunk::decode(
            &self
                .get(ino, &Field::Chunk.numbered(ino, index))?
                .unwrap_or_default(),
        )?)
    }

    pub(crate) fn set_chunk(&mut self, ino: Ino, index: u64, chunk: &Chunk) {
        self.set(Field::Chunk.numbered(ino, index), chunk.encode());
    }

    fn snapshot_root(&self, ino: Ino) -> Step<Option<Pointer>> {
        let record = self.get(
            Ino::LISTS,
            &Field::Snapshot.numbered(Ino::LISTS, ino.snapshot()),
        )?;
        Ok(Some(Pointer::decode(
            &mut &record.ok_or(Error::Stale)?[..],
        )?))
    }
}
