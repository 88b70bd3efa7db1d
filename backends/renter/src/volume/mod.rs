//! A volume: an append-only log of slabs and one small head, spread K-of-N over one contract a host.
//!
//! Commits are atomic and ordered, and count once a quorum holds them. Whatever happens to the hosts,
//! a volume opens at some commit, and never at one older than the last that counted while a quorum
//! answers. It is written from an older one only on a person's word. One host is the case 1-of-1.
//! `docs/formats.md` has the protocol.
//!
//! A commit is queued in `state`. Each host's `worker` plans a program for it with `layout`, and sends that.
//! Writers wait in `admission` for room, and in `quorum` for a commit to count. `headway` and `gauge` watch the line.
//! A read is served from `state`'s memory, by `ahead`, or by `read`.
//! On a large volume `locate` finds slabs through each host's `index`, and `compare` finds what a host lacks.
//! `recode` changes K and N, by commits that carry the `codings`.

mod admission;
mod ahead;
mod base;
mod claim;
mod coders;
mod codings;
mod commit;
mod compare;
mod evidence;
mod failures;
mod fetch;
#[cfg(fuzzing)]
pub mod fuzzing;
mod gauge;
mod headway;
mod hedging;
mod helped;
mod hosts;
mod housekeeping;
mod index;
mod known;
mod layout;
mod leftovers;
mod level;
mod loading;
mod locate;
mod lookup;
mod mirror;
mod notes;
mod offline;
mod open;
mod options;
mod ownership;
mod parts;
mod quorum;
mod read;
mod rebuild;
mod recode;
mod recode_plan;
mod relabel;
mod replica;
mod salvage;
mod scrub;
mod shadow;
mod space;
mod spool;
mod state;
mod status;
mod superblock;
mod survey;
mod table;
mod turns;
mod upload;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::ahead::ReadAhead;
use self::coders::Coders;
use self::failures::{is_contention, is_refusal};
use self::offline::Offline;
pub use self::options::{Access, Options, Paging};
pub use self::recode_plan::RecodingPlan;
use self::spool::Spooled;
use self::state::State;
pub use self::status::{Condition, HostStatus, Recoding, Status};
pub use self::superblock::{Address, SlabId};
pub use self::upload::Upload;
use crate::{Error, Races, Redundancy, Renter, Task};

/// Slabs that one commit frees, which keeps its program within the MDM's limits.
const FREES_PER_COMMIT: usize = 128;

/// An open volume. Dropping it is like a crash; [`Volume::close`] is the orderly way.
pub struct Volume {
    shared: Arc<Shared>,
    ahead: ReadAhead,
    _housekeeper: Task<()>,
    /// Held while the set of hosts changes.
    changing: tokio::sync::Mutex<()>,
    time_to_open: Duration,
}

/// What the volume shares with its tasks.
struct Shared {
    renter: Arc<Renter>,
    volume: u64,
    epoch: u64,
    access: Access,
    coders: Coders,
    options: Options,
    state: Mutex<State>,
    /// Notified when hosts make headway or fail.
    changed: Notify,
    /// Notified when workers have something to send.
    queued: Notify,
    /// A moving average of how long a read takes.
    usual_read: Mutex<Duration>,
    races: Races,
    turns: admission::Turns,
    spooled: Mutex<Spooled>,
    /// Set if it was opened without its hosts.
    offline: Option<Offline>,
}

impl Shared {
    /// The K of a slab, which never changes.
    fn needed_for(&self, slab: SlabId) -> usize {
        self.state.lock().needed_for(slab)
    }

    /// Changes the state, takes in what the hosts hold, and wakes whoever waits on that.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let was_claimed = state.claimed;
        state.advance(self.options.backlog);
        let newly_claimed = state.claimed && !was_claimed;
        drop(state);
        if newly_claimed {
            self.queued.notify_waiters();
        }
        self.changed.notify_waiters();
        result
    }

    /// Queues commits, and wakes the workers.
    fn queue<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.queued.notify_waiters();
        result
    }

    /// Waits until `ready` gives a result. It is asked now, and after each [`Self::update`].
    async fn until<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = ready(&mut self.state.lock()) {
                return result;
            }
            changed.await;
        }
    }
}

impl Volume {
    /// The head of the latest commit. It is empty in a new volume.
    pub fn head(&self) -> Bytes {
        self.shared.state.lock().latest.head.clone()
    }

    /// What it was opened for.
    pub fn access(&self) -> Access {
        self.shared.access
    }

    /// Whether any of its hosts is far, so that a read may have to wait for a network.
    pub fn is_remote(&self) -> bool {
        let state = self.shared.state.lock();
        state
            .replicas()
            .any(|replica| !replica.client.profile().is_near)
    }

    /// Whether hosts on this machine's own disks are enough to read it, so that a cache would gain nothing.
    pub fn is_on_own_disks(&self) -> bool {
        let state = self.shared.state.lock();
        state.margin(|replica| replica.client.profile().is_on_own_disk) >= 0
    }

    /// The most bytes that its user may fetch ahead of their use.
    pub fn read_ahead(&self) -> usize {
        self.shared.options.read_ahead
    }

    /// Whether [`Self::sync`] may make the commit on its caller's thread, and so keep that thread for a disk's sync.
    pub fn commits_in_place(&self) -> bool {
        self.shared.state.lock().in_place_member().is_some()
    }

    /// K-of-N. During a recoding, it is that of the data which is written now.
    pub fn redundancy(&self) -> Redundancy {
        let codings = self.shared.state.lock().latest.codings;
        codings.newest_in_use().redundancy()
    }

    /// Adds `len` bytes, at most a sector's worth, which `fill` writes. They can be read at once, and
    /// are stored with the next commit. This never waits: callers first pass [`Self::admit`].
    pub fn append(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Address {
        let (address, queued) = self.shared.state.lock().append(len, fill);
        if queued {
            self.shared.queued.notify_waiters();
        }
        address
    }

    /// Queues a commit of everything appended so far under `head`, and returns its generation.
    pub fn commit(&self, head: Bytes) -> u64 {
        assert!(head.len() <= superblock::MAX_HEAD);
        self.shared
            .queue(|state| state.cut(|version| version.head = head, Vec::new()))
    }

    /// Ends the open slab. Whatever is appended from now on lies in the returned slab or later ones.
    pub fn close_slab(&self) -> SlabId {
        self.shared.queue(|state| {
            state.close_slab();
            state.open_slab()
        })
    }

    /// Gives back closed slabs that the latest durable head does not need. Returns a generation.
    ///
    /// With [`Options::paging`] it skips those that are not in memory. Use [`Self::release_slabs`] then.
    pub fn free_slabs(&self, slabs: &[SlabId]) -> u64 {
        self.shared.queue(|state| {
            for batch in slabs.chunks(FREES_PER_COMMIT) {
                let known = batch.iter().filter(|id| state.slabs.knows(**id));
                let known = known.copied().collect();
                state.cut(|_| {}, known);
            }
            state.latest.id.generation
        })
    }

    /// The generation of the latest commit, durable or not.
    pub fn generation(&self) -> u64 {
        self.shared.state.lock().latest.id.generation
    }

    /// Reads `len` bytes and returns what `check` makes of them. If it rejects them, they are read
    /// again with proofs. With a `reader`, which tells several apart, reads that follow one another
    /// in the log are fetched ahead.
    pub async fn read<T>(
        &self,
        at: Address,
        len: usize,
        reader: Option<u64>,
        check: impl Fn(&Bytes) -> Option<T>,
    ) -> Result<T, Error> {
        if self.is_offline() {
            let reason = self.shared.offline_reason(&self.shared.state.lock());
            return Err(Error::Unavailable(reason));
        }
        let range = at.offset as usize..at.offset as usize + len;
        let mut at_hand = self.shared.state.lock().recent(at.slab, range.clone());
        if at_hand.is_none()
            && let Some(reader) = reader
            && self.reads_ahead()
        {
            let ahead = self
                .ahead
                .read(&self.shared, reader, at.slab, range.clone());
            at_hand = ahead.await;
        }
        match at_hand.and_then(|bytes| check(&bytes)) {
            Some(checked) => Ok(checked),
            None => self.shared.read(at.slab, range, check).await,
        }
    }

    /// Reading ahead hides round trips, and near hosts have none.
    fn reads_ahead(&self) -> bool {
        self.shared.options.read_ahead > 0 && self.is_remote()
    }
}

impl Drop for Volume {
    /// Stops the workers. They hold the state that holds them, so they would never be dropped otherwise.
    /// That happens outside the lock, which a worker may be waiting for.
    fn drop(&mut self) {
        let members = std::mem::take(&mut self.shared.state.lock().members);
        drop(members);
    }
}
