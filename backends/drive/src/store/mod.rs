//! Transactions and their way to the hosts.
//!
//! A transaction runs under one lock and changes only a memtable. A commit appends the memtable's new
//! changes as an intent record. A checkpoint later merges the memtable into the tree, beside new
//! transactions, after which those records are dead.

mod batches;
mod head;
mod intents;
mod memtable;
mod open_files;
mod scan;
mod shared;
mod state;
mod txn;
pub(crate) mod unseen;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use sectorfs_renter::{Access, Condition, Error as VolumeError, Volume};
use tokio::sync::{Mutex as AsyncMutex, MutexGuard as AsyncGuard, Notify, RwLock, watch};

pub(crate) use self::head::Head;
pub(crate) use self::intents::read_intent;
pub(crate) use self::memtable::Memtable;
pub(crate) use self::state::{Gather, State};
pub(crate) use self::txn::{Step, Stop, Txn};
use crate::gc::Collecting;
use crate::log::Log;
use crate::machines::{self, Machine};
use crate::tree::{self, Forest, Lookup, OnVisit};
use crate::{Error, Options};
pub(crate) use batches::move_past_batch;

/// A checkpoint starts after this many intent records, which bounds the replay at the next open.
const INTENTS_PER_CHECKPOINT: u64 = 1024;
/// How often a read is tried again because what it pointed to had been moved.
const MOVE_RETRIES: usize = 8;

pub(crate) struct Store {
    pub(crate) forest: Forest,
    pub(crate) state: Mutex<State>,
    pub(crate) options: Options,
    /// The commits since the last checkpoint cannot be read, so nothing may be built on it.
    crippled: AtomicBool,
    /// Inodes below this were made before the drive was opened.
    first_new_inode: AtomicU64,
    /// Held by whoever replaces the tree's root or changes the list of snapshots.
    pub(crate) rooting: AsyncMutex<()>,
    /// Held by whoever frees space, or needs none to be freed.
    pub(crate) collecting: Collecting,
    /// Shared by those who are removing the contents of deleted files.
    pub(crate) reaping: RwLock<()>,
    /// These three wake the background tasks.
    pub(crate) reaping_due: Notify,
    pub(crate) dirtied: Notify,
    pub(crate) checkpoint_due: Notify,
    /// Is sent to within a second or so after the head has changed.
    pub(crate) head_moved: watch::Sender<()>,
    /// Wakes the changes that waited for a merge.
    pub(crate) resumed: Notify,
    pub(crate) machine: Option<Machine>,
    /// The serial of the head that it was opened at.
    opened_at: AtomicU64,
}

/// What a transaction adds to the queue for the hosts. Small ones do not wait for bulk.
#[derive(Clone, Copy)]
pub(crate) enum Load {
    /// With this many bytes of data.
    Small(usize),
    Bulk,
}

/// Shows that [`Store::rooting`] is held.
pub(crate) type Rooting<'a> = AsyncGuard<'a, ()>;

impl Store {
    pub(crate) async fn open(log: Log, options: Options) -> Result<Self, Error> {
        let machine = options.machine.clone().map(Machine::new);
        let own_head = machine
            .as_ref()
            .map(|machine| machines::load(&log, machine));
        let (state, crippled) = match own_head.transpose()?.flatten() {
            Some((head, inodes_end)) => {
                let mut state = State::new(head, intents::replay(&log, &head).await?);
                state.inodes_end = inodes_end;
                (state, false)
            }
            None => load_state(&log).await?,
        };
        Ok(Self {
            machine,
            resumed: Notify::new(),
            opened_at: Head::serial_of(&log.volume.head()).into(),
            forest: Forest::new(log, options.cache),
            first_new_inode: state.head.counters.next_inode.into(),
            state: Mutex::new(state),
            options,
            crippled: crippled.into(),
            rooting: AsyncMutex::new(()),
            collecting: Collecting::default(),
            reaping: RwLock::new(()),
            reaping_due: Notify::new(),
            dirtied: Notify::new(),
            checkpoint_due: Notify::new(),
            head_moved: watch::Sender::default(),
        })
    }

    /// Goes on in `online`, in place of a volume that was opened offline.
    pub(crate) async fn go_online(&self, online: Volume) -> Result<(), Error> {
        let log = Log::new(online, self.log().cipher.clone());
        let (new, crippled) = load_state(&log).await?;
        // No change can be admitted before the volume is replaced, so that comes last.
        let mut state = self.state.lock();
        if state.closed {
            return Ok(());
        }
        state.head = new.head;
        state.committed = new.committed;
        state.active = new.active;
        self.crippled.store(crippled, Relaxed);
        let next_inode = new.head.counters.next_inode;
        self.first_new_inode.store(next_inode, Relaxed);
        self.opened_at
            .store(Head::serial_of(&log.volume.head()), Relaxed);
        self.log().volume.replace(log.volume.into_first());
        Ok(())
    }

    pub(crate) fn is_crippled(&self) -> bool {
        self.crippled.load(Relaxed)
    }

    pub(crate) fn first_new_inode(&self) -> u64 {
        self.first_new_inode.load(Relaxed)
    }

    pub(crate) fn log(&self) -> &Log {
        &self.forest.log
    }

    pub(crate) fn is_writer(&self) -> bool {
        let log = self.log();
        log.local.get().is_some() || (log.volume.access() == Access::Write && !self.is_crippled())
    }

    /// Runs a transaction on `state`, loading the nodes that it turns out to need.
    pub(crate) async fn attempt<T>(
        &self,
        state: &Mutex<State>,
        body: &mut impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Step<T> {
        self.attempt_observed(state, None, body).await
    }

    /// Like [`Self::attempt`], telling `on_visit` of each node that the transaction uses.
    pub(crate) async fn attempt_observed<T>(
        &self,
        state: &Mutex<State>,
        on_visit: Option<&OnVisit<'_>>,
        body: &mut impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Step<T> {
        let (mut loaded, mut retries) = (Vec::new(), 0);
        loop {
            // The nodes loaded so far are kept here, so it ends however small the cache is.
            let lookup = Lookup {
                forest: &self.forest,
                loaded: &loaded,
                on_visit,
            };
            let missed = match self.try_once(state, lookup, body) {
                Err(Stop::Load(missed)) => missed,
                Err(Stop::Paused) => {
                    Box::pin(self.until_resumed()).await;
                    continue;
                }
                done => return done,
            };
            match self.forest.load(&missed).await {
                Ok(node) => loaded.push((missed.pointer, node)),
                Err(error) => self.retry_after(error, &mut retries).await?,
            }
        }
    }

    fn try_once<T>(
        &self,
        state: &Mutex<State>,
        lookup: Lookup<'_>,
        body: &mut impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Step<T> {
        let mut state = state.lock();
        let mut txn = Txn::new(&mut state, lookup, (self.options.clock)());
        let result = body(&mut txn)?;
        let has_written = txn.finish();
        if has_written {
            state.changes += 1;
            self.dirtied.notify_one();
            self.checkpoint_if_due(&state);
        }
        Ok(result)
    }

    /// Runs a transaction that needs nothing but nodes.
    pub(crate) fn run<T>(
        &self,
        body: impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> impl Future<Output = Result<T, Error>> {
        self.collecting.note_use();
        self.run_as_upkeep(body)
    }

    /// The same for work that a collection need not give way to.
    pub(crate) async fn run_as_upkeep<T>(
        &self,
        mut body: impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Result<T, Error> {
        self.attempt(&self.state, &mut body)
            .await
            .map_err(Stop::into_error)
    }

    /// Returns `Ok` if a read that failed with `error` is worth another try, from a fresh lookup.
    pub(crate) async fn retry_after(&self, error: Error, retries: &mut usize) -> Result<(), Error> {
        *retries += 1;
        if *retries > MOVE_RETRIES || !error.is_damage() {
            return Err(error);
        }
        let may_have_moved = match self.log().volume.access() {
            // A machine's blocks move when they land, and when a merge brings a collection's work.
            _ if self.log().local.get().is_some() => *retries <= 2,
            // The writer knows which slabs it has freed.
            Access::Write => error == Error::Volume(VolumeError::Reclaimed),
            // A reader has to look. The writer may have moved the block, and the hosts are not to blame for
            // that. Even under the same head its sector may have moved, so there is always one more try.
            Access::Read => self.follow().await? || *retries == 1,
        };
        if may_have_moved { Ok(()) } else { Err(error) }
    }

    /// Moves a reader on to the writer's latest commit, and says whether that was a change.
    pub(crate) async fn follow(&self) -> Result<bool, Error> {
        let _rooting = self.rooting.lock().await;
        let log = self.log();
        log.volume.refresh().await?;
        let head = Head::on_hosts(log)?;
        if self.state.lock().head == head {
            return Ok(false);
        }
        let active = intents::replay(log, &head).await?;
        let mut state = self.state.lock();
        state.head = head;
        state.committed = head;
        state.active = active;
        self.head_moved.send_replace(());
        Ok(true)
    }

    /// Queues a commit, and returns the generation to wait for.
    pub(crate) fn commit(&self) -> u64 {
        let mut state = self.state.lock();
        let generation = state.commit(self.log());
        self.checkpoint_if_due(&state);
        generation
    }

    /// Returns once every transaction so far is stored.
    pub(crate) async fn sync(&self) -> Result<(), Error> {
        match self.active_machine() {
            Some(machine) => Box::pin(machine.sync(self)).await,
            None => self.sync_with_hosts().await,
        }
    }

    /// For a drive that writes to its volume: returns once every transaction so far is on a quorum of hosts.
    pub(crate) async fn sync_with_hosts(&self) -> Result<(), Error> {
        if self.is_writer() {
            Ok(self.log().volume.sync(|| self.commit()).await?)
        } else {
            Ok(())
        }
    }

    fn checkpoint_if_due(&self, state: &State) {
        if state.frozen.is_none() && self.is_checkpoint_due(state) {
            self.checkpoint_due.notify_one();
        }
    }

    pub(crate) fn is_checkpoint_due(&self, state: &State) -> bool {
        state.active.bytes() >= self.options.memtable
            || state.head.intents >= INTENTS_PER_CHECKPOINT
    }

    /// Waits until the volume and the memtable have room for a transaction that stores no data to speak of.
    pub(crate) async fn admit(&self) -> Result<(), Error> {
        self.admit_with(Load::Small(0)).await
    }

    /// The same for any transaction.
    pub(crate) async fn admit_with(&self, load: Load) -> Result<(), Error> {
        if self.is_crippled() {
            return Err(Error::ReadOnly);
        }
        if self.is_memtable_full() {
            let rooting = self.rooting.lock().await;
            // Whoever held that may have made room.
            if self.is_memtable_full() {
                Box::pin(self.checkpoint(&rooting)).await?;
            }
        }
        if let Some(machine) = self.active_machine() {
            return Box::pin(machine.admit(self, load)).await;
        }
        let volume = &self.log().volume;
        match load {
            Load::Small(bytes) => Ok(volume.admit_small(bytes).await?),
            Load::Bulk => Ok(volume.admit().await?),
        }
    }

    /// Writers may run ahead of a checkpoint until the memtable has three times the size that starts one.
    fn is_memtable_full(&self) -> bool {
        self.state.lock().active.bytes() >= 3 * self.options.memtable
    }

    /// Merges every transaction so far into the tree. It can be dropped at any await: the next call
    /// takes up what it froze.
    pub(crate) async fn checkpoint(&self, rooting: &Rooting<'_>) -> Result<(), Error> {
        self.checkpoint_counting(rooting).await.map(drop)
    }

    /// The same, and returns how many inodes the tree then has.
    pub(crate) async fn checkpoint_counting(&self, _: &Rooting<'_>) -> Result<u64, Error> {
        self.merge_frozen().await?;
        let inodes = {
            let mut state = self.state.lock();
            state.freeze(self.log());
            state.head.counters.inodes
        };
        self.merge_frozen().await.map(|()| inodes)
    }

    /// Merges the frozen memtable, if there is one. The tree then stands for its intent records.
    async fn merge_frozen(&self) -> Result<(), Error> {
        let (old_root, frozen) = {
            let state = self.state.lock();
            (state.head.root, state.frozen.clone())
        };
        let Some(frozen) = frozen else {
            return Ok(());
        };
        let changes: Vec<_> = frozen.memtable.iter().collect();
        let (root, replaced) = tree::merge(&self.forest, old_root, &changes).await?;

        let mut state = self.state.lock();
        state.frozen = None;
        state.head.root = root;
        state.head.intents -= frozen.intents;
        state.head.counters.garbage += replaced;
        self.dirtied.notify_one();
        Ok(())
    }
}

/// The state of the latest commit. If its intent records are damaged, it is that of the last checkpoint
/// instead, and the store is crippled.
async fn load_state(log: &Log) -> Result<(State, bool), Error> {
    let mut attempts = 0;
    loop {
        let encrypted = log.volume.head();
        let head = if encrypted.is_empty() {
            Head::default()
        } else {
            Head::decrypt(&log.cipher, &encrypted)?
        };
        let damage = match intents::replay(log, &head).await {
            Ok(memtable) => return Ok((State::new(head, memtable), false)),
            Err(error) if error.is_damage() => error,
            Err(error) => return Err(error),
        };
        // Records that a writer has just reclaimed look damaged too.
        attempts += 1;
        if attempts < MOVE_RETRIES && log.volume.refresh().await?.is_some() {
            continue;
        }
        refuse_while_a_host_is_silent(log, &damage).await?;
        tracing::error!(
            "the latest commits cannot be read ({damage}); the drive is read-only and shows an earlier state"
        );
        let checkpoint = Head { intents: 0, ..head };
        return Ok((State::new(checkpoint, Memtable::default()), true));
    }
}

/// A silent host may have the intact copy of a damaged commit. A writer that went on without it would show an
/// earlier state even after that host had returned.
async fn refuse_while_a_host_is_silent(log: &Log, damage: &Error) -> Result<(), Error> {
    if log.volume.access() == Access::Read {
        return Ok(());
    }
    let status = log.volume.status().await;
    let mut members = status.members();
    let Some(silent) = members.find(|host| host.condition == Condition::Unreachable) else {
        return Ok(());
    };
    Err(Error::Volume(VolumeError::Unavailable(format!(
        "the latest commits cannot be read without {} ({damage}); bring it back, or mount with --read-only \
         to see an earlier state",
        silent.name
    ))))
}
