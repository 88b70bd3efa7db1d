//! Everything that a transaction sees: the tree, the memtables over it, and writes being gathered.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use super::head::Head;
use super::memtable::Memtable;
use crate::Ino;
use crate::chunk::Chunk;
use crate::key::Field;
use crate::log::{Log, Packed};

/// Files that can have writes being gathered at once, each up to 64 KiB.
const MAX_GATHERS: usize = 128;

/// Adjacent small writes to one chunk, which are stored together. The inode already counts them.
pub(crate) struct Gather {
    pub(crate) index: u64,
    pub(crate) start: usize,
    pub(crate) data: Vec<u8>,
    /// The chunk beneath them. It is kept here so that sealing never has to wait for a node.
    pub(crate) chunk: Chunk,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) head: Head,
    /// The head of the last commit.
    pub(crate) committed: Head,
    pub(crate) active: Memtable,
    /// What a checkpoint is merging into the tree, and the intent records that it stands for.
    pub(crate) frozen: Option<(Arc<Memtable>, u64)>,
    pub(crate) gathers: BTreeMap<Ino, Gather>,
    /// References that the kernel has to inodes. One with any outlives its last name.
    pub(crate) held: HashMap<Ino, u64>,
    /// Those of them that may be listed as orphans.
    pub(crate) orphaned: HashSet<Ino>,
    /// Orphans that are no longer held. Each was held a moment ago, so they are no more than those.
    pub(crate) released: VecDeque<Ino>,
    /// Changes that users have made, for telling when the drive is idle.
    pub(crate) changes: u64,
    /// The last commit has been made, so a further change would be lost.
    pub(crate) closed: bool,
}

impl State {
    pub(crate) fn new(head: Head, active: Memtable) -> Self {
        Self {
            head,
            committed: head,
            active,
            ..Self::default()
        }
    }

    /// A copy that later transactions do not change.
    pub(crate) fn detach(&mut self, log: &Log) -> Self {
        self.seal_all(log);
        Self {
            frozen: self.frozen.clone(),
            ..Self::new(self.head, self.active.clone())
        }
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.active.has_unlogged() || !self.gathers.is_empty() || self.head != self.committed
    }

    /// Whether the tree lacks anything.
    pub(crate) fn needs_checkpoint(&self) -> bool {
        !self.active.is_empty() || self.frozen.is_some() || !self.gathers.is_empty()
    }

    pub(crate) fn gather(&mut self, log: &Log, ino: Ino, gather: Gather) {
        if self.gathers.len() >= MAX_GATHERS {
            self.seal_all(log);
        }
        self.gathers.insert(ino, gather);
    }

    /// Turns a file's gathered writes into blocks.
    pub(crate) fn seal(&mut self, log: &Log, ino: Ino) {
        if let Some(Gather {
            index,
            start,
            data,
            mut chunk,
        }) = self.gathers.remove(&ino)
        {
            let written = log.write_data(start, &Packed::new(&data));
            self.head.counters.garbage += chunk.replace(start..start + data.len(), written.0);
            self.active
                .set(Field::Chunk.numbered(ino, index), chunk.encode());
        }
    }

    pub(crate) fn seal_all(&mut self, log: &Log) {
        while let Some(&ino) = self.gathers.keys().next() {
            self.seal(log, ino);
        }
    }

    /// Queues a commit of every transaction so far, and returns the generation to wait for.
    pub(crate) fn commit(&mut self, log: &Log) -> u64 {
        self.log_intents(log);
        if self.head == self.committed {
            return log.volume.generation();
        }
        self.committed = self.head;
        log.volume.commit(self.head.seal(&log.cipher))
    }

    pub(crate) fn log_intents(&mut self, log: &Log) {
        self.seal_all(log);
        self.head.log_intents(log, &mut self.active);
    }
}
