//! Everything that a transaction sees: the tree, the memtables over it, and writes being gathered.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use super::head::Head;
use super::intents;
use super::memtable::Memtable;
use super::open_files::OpenFile;
use super::unseen::Unseen;
use crate::Ino;
use crate::chunk::Chunk;
use crate::key::{Field, Key};
use crate::log::{Log, Packed};

/// Files that can have writes being gathered at once, each up to 64 KiB.
const MAX_GATHERS: usize = 128;

/// Adjacent small writes to one chunk, which are stored together. The inode already counts them.
pub(crate) struct Gather {
    pub(crate) index: u64,
    pub(crate) start: usize,
    pub(crate) data: Vec<u8>,
    /// The chunk beneath them. It is kept here so that storing them never has to wait for a node.
    pub(crate) chunk: Chunk,
}

/// What a checkpoint is merging into the tree. It lies under the active memtable, and over the tree.
#[derive(Clone)]
pub(crate) struct Frozen {
    pub(super) memtable: Arc<Memtable>,
    /// How many intent records it stands for.
    pub(super) intents: u64,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) head: Head,
    /// The head of the last commit.
    pub(crate) committed: Head,
    pub(crate) active: Memtable,
    pub(crate) frozen: Option<Frozen>,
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
    /// A merge is replacing the tree, and changes wait for it.
    pub(crate) is_paused: bool,
    /// Where this machine's inode numbers end, or 0 if it has the drive to itself.
    pub(crate) inodes_end: u64,
    pub(crate) open_files: HashMap<Ino, OpenFile>,
    pub(crate) unseen: Unseen,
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
        self.store_all_gathers(log);
        Self {
            frozen: self.frozen.clone(),
            ..Self::new(self.head, self.active.clone())
        }
    }

    /// Goes on from another tree, with `active` over it. What is held and open stays so.
    pub(crate) fn start_over(&mut self, head: Head, active: Memtable, inodes_end: u64) {
        self.head = head;
        self.committed = Head::default();
        self.active = active;
        self.frozen = None;
        self.inodes_end = inodes_end;
    }

    /// The keys that have changed since the tree was written.
    pub(crate) fn changed_keys(&self) -> impl Iterator<Item = Key> {
        let frozen = self.frozen.iter().flat_map(|frozen| frozen.memtable.iter());
        self.active.iter().chain(frozen).map(|(key, _)| key.into())
    }

    /// Has an inode that is listed as an orphan reaped, once nothing holds it.
    pub(crate) fn note_orphan(&mut self, ino: Ino) {
        if self.held.contains_key(&ino) {
            self.orphaned.insert(ino);
        } else {
            self.released.push_back(ino);
        }
    }

    /// Whether a commit would store anything.
    pub(crate) fn is_dirty(&self) -> bool {
        self.active.has_unlogged() || !self.gathers.is_empty() || self.head != self.committed
    }

    /// Whether the tree lacks anything.
    pub(crate) fn needs_checkpoint(&self) -> bool {
        !self.active.is_empty() || self.frozen.is_some() || !self.gathers.is_empty()
    }

    /// Starts gathering a file's writes. If too many files have gathers, those are stored first.
    pub(crate) fn gather(&mut self, log: &Log, ino: Ino, gather: Gather) {
        if self.gathers.len() >= MAX_GATHERS {
            self.store_all_gathers(log);
        }
        self.gathers.insert(ino, gather);
    }

    /// Turns a file's gathered writes into blocks.
    pub(crate) fn store_gather(&mut self, log: &Log, ino: Ino) {
        let Some(mut gather) = self.gathers.remove(&ino) else {
            return;
        };
        let range = gather.start..gather.start + gather.data.len();
        let written = log.write_data(gather.index, gather.start, &Packed::new(&gather.data));
        self.head.counters.garbage += gather.chunk.replace(range, written.0);
        let key = Field::Chunk.numbered(ino, gather.index);
        self.active.set(key, gather.chunk.encode());
    }

    pub(crate) fn store_all_gathers(&mut self, log: &Log) {
        while let Some(&ino) = self.gathers.keys().next() {
            self.store_gather(log, ino);
        }
    }

    /// Queues a commit of every transaction so far, and returns the generation to wait for.
    pub(crate) fn commit(&mut self, log: &Log) -> u64 {
        self.log_intents(log);
        if self.head == self.committed {
            return log.volume.generation();
        }
        self.committed = self.head;
        if log.local.get().is_some() {
            // The machine's record takes the head from here when it is saved.
            return 0;
        }
        log.volume.commit(self.head.encrypt(&log.cipher))
    }

    /// Sets the active memtable aside for a checkpoint. Its changes are logged first, since commits go on
    /// during the merge and must include them.
    pub(super) fn freeze(&mut self, log: &Log) {
        self.log_intents(log);
        if !self.active.is_empty() {
            self.frozen = Some(Frozen {
                memtable: Arc::new(std::mem::take(&mut self.active)),
                intents: self.head.intents,
            });
        }
    }

    pub(crate) fn log_intents(&mut self, log: &Log) {
        self.store_all_gathers(log);
        intents::append(log, &mut self.head, &mut self.active);
    }
}
