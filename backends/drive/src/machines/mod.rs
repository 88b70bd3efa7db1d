//! One drive on several machines, online or not.
//!
//! Each machine works on its own tree: a *base* that the hosts have, with its changes over it in the local log. To
//! exchange them it takes a `turn` as the volume's writer. It then `pull`s, which merges its changes into the hosts'
//! tree here, and `land`s the result there. Working offline is the same with a longer wait for the turn.
//!
//! The `table` on the hosts tells a collection what each machine needs. Its own `record` ties its tree to that. `task`
//! decides when to take turns, `fairness` how long to leave them to others, and `upkeep` when to collect. `waits` is
//! where writers and `fsync` wait, and `enrol` makes a home a machine.

mod commands;
mod enrol;
mod fairness;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod hosts;
mod land;
mod lost;
mod news;
mod pull;
mod record;
mod table;
mod task;
mod turn;
mod upkeep;
mod waits;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use sectorfs_disk::blocking;
use tokio::sync::{Notify, watch};

pub use self::commands::{MachineInfo, MachineStatus};
pub(crate) use self::enrol::{is_due as is_enrolment_due, load};
use self::fairness::Fairness;
use self::land::{FIRST_BATCH, Sent};
pub(crate) use self::news::News;
pub use self::news::Outdated;
pub use self::record::FILE as MACHINE_FILE;
use self::record::{Landing, Record, Tie};
pub use self::table::MAX_MACHINE_NAME;
use self::table::Member;
pub(crate) use self::table::Table;
pub(crate) use self::task::run;
use self::turn::Turn;
use self::waits::Standing;
use crate::Error;
use crate::log::disk_error;
use crate::store::{Head, Store};

/// Lets a drive be one of several machines that write to the same hosts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MachineOptions {
    /// What it is called if it has no name yet. It has no `/`, and at most [`MAX_MACHINE_NAME`] bytes.
    pub name: String,
    /// The same each time for one home, and another for a copy of it.
    pub identity: u64,
    /// Changes count as stored once they are on this machine's disk, and need no host in reach.
    pub local_first: bool,
    /// It joins a drive that another home may have to itself.
    pub joins: bool,
    /// It has written to the drive as its only machine, so the tree that was kept for that one can go.
    pub has_written_alone: bool,
    /// While it has the drive to itself, it asks the hosts every few seconds whether another machine has joined.
    pub watches: bool,
}

impl MachineOptions {
    /// For a home that becomes a machine only if the drive has several already.
    pub fn new(name: &str, identity: u64) -> Self {
        Self {
            name: name.into(),
            identity,
            local_first: false,
            joins: false,
            has_written_alone: false,
            watches: false,
        }
    }
}

/// A drive has this if it may be a machine. It is one once its log has a local part.
pub(crate) struct Machine {
    options: MachineOptions,
    tie: Mutex<Tie>,
    /// What the record on the disk holds. It is locked while that is written.
    saved: Mutex<Option<(Head, Tie)>>,
    sent: Mutex<Sent>,
    /// The bytes that a landing commits at a time.
    batch: AtomicU64,
    /// Held by whoever uses the turn, or is taking one.
    turn: tokio::sync::Mutex<Option<Turn>>,
    /// How many commands are waiting for that lock.
    waiting_for_turn: AtomicUsize,
    fairness: Mutex<Fairness>,
    /// The count of landings that the last pull took in.
    landings_pulled: AtomicU64,
    standing: watch::Sender<Standing>,
    /// Someone is waiting for a landing.
    urged: Notify,
    pub(crate) news: News,
}

/// Adds one to a count for as long as it lasts.
struct Counted<'a>(&'a AtomicUsize);

impl<'a> Counted<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Machine {
    pub(crate) fn new(options: MachineOptions) -> Self {
        Self {
            options,
            tie: Mutex::default(),
            saved: Mutex::default(),
            sent: Mutex::default(),
            batch: FIRST_BATCH.into(),
            turn: Default::default(),
            waiting_for_turn: AtomicUsize::default(),
            fairness: Mutex::default(),
            landings_pulled: AtomicU64::default(),
            standing: watch::Sender::default(),
            urged: Notify::new(),
            news: News::default(),
        }
    }

    /// Locks the turn for a command. A collection in the background gives way to that.
    async fn ask_for_turn(&self) -> tokio::sync::MutexGuard<'_, Option<Turn>> {
        let _waiting = Counted::new(&self.waiting_for_turn);
        self.turn.lock().await
    }

    fn tie(&self) -> Tie {
        self.tie.lock().clone()
    }

    fn change_tie(&self, change: impl FnOnce(&mut Tie)) {
        change(&mut self.tie.lock());
    }

    /// Its entry in the table, which keeps all that a record with this tie needs.
    fn member(&self, store: &Store, tie: &Tie) -> Member {
        Member {
            id: tie.id,
            name: tie.name.clone(),
            identity: tie.identity,
            seen: (store.options.clock)(),
            token: tie.token,
            bases: tie.base.into_iter().collect(),
            slabs: tie.slabs.with(&self.sent.lock().slabs()),
            held_bytes: 0,
        }
    }

    /// Takes in that a landing has counted. The tree here is moved onto it by the next pull.
    fn note_landed(&self, landing: Landing) {
        self.sent.lock().clear();
        self.change_tie(|tie| {
            tie.token = landing.token;
            tie.base = landing.landed;
            tie.our_base = landing.ours;
            tie.slabs = Default::default();
            tie.pending = None;
        });
    }

    /// Makes the last commit durable on this machine's disk.
    pub(crate) fn save(&self, store: &Store) -> Result<(), Error> {
        let log = store.log();
        let Some(local) = log.local.get() else {
            return Ok(());
        };
        blocking(|| {
            let mut saved = self.saved.lock();
            let state = store.state.lock();
            let (head, tie) = (state.committed, self.tie());
            drop(state);
            local.sync().map_err(|error| disk_error(&error))?;
            if saved
                .as_ref()
                .is_some_and(|saved| saved.0 == head && saved.1 == tie)
            {
                return Ok(());
            }
            let record = Record {
                head: head.encrypt(&log.cipher),
                tie,
                unused_slab: local.unused(),
            };
            // After a failure the file may hold either record.
            *saved = None;
            record.save(log)?;
            *saved = Some((head, record.tie));
            Ok(())
        })
    }
}
