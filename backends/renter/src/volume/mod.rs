//! A volume: an append-only log of slabs and one small head, spread K-of-N over one contract a host.
//!
//! Commits are atomic and ordered, and count once a quorum holds them. Whatever happens to the hosts,
//! a volume opens at some commit, and never at one older than the last that counted while a quorum
//! answers. It is written from an older one only on a person's word. One host is the case 1-of-1. `docs/formats.md` has the protocol.

mod ahead;
mod claim;
mod evidence;
mod helped;
mod hosts;
mod housekeeping;
mod layout;
mod level;
mod open;
mod ownership;
mod quorum;
mod read;
mod rebuild;
mod relabel;
mod replica;
mod salvage;
mod scrub;
mod spool;
mod state;
mod status;
mod superblock;
mod survey;
mod table;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use parking_lot::Mutex;
use sectorfs_mdm::{Cause, SECTOR_SIZE};
pub use status::{Condition, HostStatus, Status};
pub use superblock::SlabId;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use self::ahead::ReadAhead;
pub(crate) use self::evidence::LastCommit;
use self::spool::Spooled;
use self::state::State;
use crate::{Coder, Error, Redundancy, Renter, Task};

/// Writers wait while this many commits are queued, however small.
const MAX_QUEUED_COMMITS: usize = 4096;
/// Slabs that one commit frees, which keeps its program within the MDM's limits.
const FREES_PER_COMMIT: usize = 128;
/// How old a host's word on its free space may be.
const SPACE_TTL: Duration = Duration::from_millis(250);

/// Where bytes lie in a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The slab.
    pub slab: SlabId,
    /// The offset in it, before coding.
    pub offset: u32,
}

/// What a volume is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Any number of readers may run beside the writer.
    Read,
    /// Takes over from any earlier writer.
    Write,
}

/// How a volume is run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Writers wait while this many bytes are held for the hosts.
    pub backlog: usize,
    /// The most that is read ahead from far hosts, in bytes.
    pub read_ahead: usize,
    /// How long a writer waits for a quorum that makes no headway.
    pub patience: Duration,
    /// A person has said that a writer may go on from whatever the hosts that answer hold, even if later
    /// commits are lost by that. See [`Volume::accept_older_state`].
    pub accept_older_state: bool,
    now_millis: u64,
    entropy: u64,
}

impl Options {
    /// The defaults, with the time since 1970 and a random number that is new each time.
    pub fn new(now: Duration, entropy: u64) -> Self {
        let now_millis = now.as_millis() as u64 & (u64::MAX >> 17);
        Self {
            backlog: 64 << 20,
            read_ahead: 64 << 20,
            patience: Duration::from_secs(30),
            accept_older_state: false,
            now_millis,
            entropy,
        }
    }
}

/// An open volume. Dropping it is like a crash; [`Volume::close`] is the orderly way.
pub struct Volume {
    shared: Arc<Shared>,
    ahead: ReadAhead,
    _housekeeper: Task<()>,
    /// Held while the set of hosts changes.
    changing: tokio::sync::Mutex<()>,
}

/// What the volume shares with its tasks.
struct Shared {
    renter: Arc<Renter>,
    volume: u64,
    epoch: u64,
    access: Access,
    redundancy: Redundancy,
    coder: Coder,
    options: Options,
    state: Mutex<State>,
    /// Rung when hosts make headway or fail.
    changed: Notify,
    /// Rung when workers have something to send.
    queued: Notify,
    usual_read: Mutex<Duration>,
    spooled: Mutex<Spooled>,
}

/// The host is there, and said no.
fn is_refusal(error: &Error) -> bool {
    !matches!(error, Error::Host(fault) if matches!(fault.cause, Cause::Unreachable | Cause::Busy))
        && !matches!(error, Error::Unavailable(_))
}

fn is_contention(error: &Error) -> bool {
    matches!(error, Error::Host(fault) if fault.cause == Cause::Busy)
}

fn is_full(error: &Error) -> bool {
    matches!(error, Error::Host(fault) if fault.cause == Cause::Full)
}

impl Shared {
    fn backlog_limit(&self) -> usize {
        self.options
            .backlog
            .max(2 * self.redundancy.needed() * SECTOR_SIZE)
    }

    /// Changes the state, takes in what the hosts hold, and wakes whoever waits on that.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let (result, was_claimed) = (change(&mut state), state.claimed);
        state.advance(self.backlog_limit());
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

    /// Whether [`Self::sync`] may make the commit on its caller's thread, and so keep that thread for a disk's sync.
    pub fn commits_in_place(&self) -> bool {
        self.shared.state.lock().in_place_member().is_some()
    }

    /// K-of-N.
    pub fn redundancy(&self) -> Redundancy {
        self.shared.redundancy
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
    pub fn free_slabs(&self, slabs: &[SlabId]) -> u64 {
        self.shared.queue(|state| {
            for some in slabs.chunks(FREES_PER_COMMIT) {
                state.cut(|_| {}, some.to_vec());
            }
            state.latest.id.generation
        })
    }

    /// The generation of the latest commit, durable or not.
    pub fn generation(&self) -> u64 {
        self.shared.state.lock().latest.id.generation
    }

    /// The durable slabs with their lengths.
    pub fn slabs(&self) -> BTreeMap<SlabId, u64> {
        let state = self.shared.state.lock();
        state
            .slabs
            .values()
            .map(|slab| (slab.id, (slab.len * self.shared.redundancy.needed()) as u64))
            .collect()
    }

    /// Bytes in the log, live and dead, before coding.
    pub fn stored(&self) -> u64 {
        let state = self.shared.state.lock();
        state.shard_bytes * self.shared.redundancy.needed() as u64
            + state.uncommitted_bytes() as u64
    }

    /// Bytes that would still fit on a quorum of hosts.
    pub fn free(&self) -> u64 {
        for replica in self.replicas() {
            let mut facts = replica.facts();
            let Some((_, measured)) = facts
                .free
                .as_mut()
                .filter(|(_, at)| at.elapsed() > SPACE_TTL)
            else {
                continue;
            };
            *measured = Instant::now();
            drop(facts);
            match replica.client.profile().is_near {
                true => drop(replica.measure().now_or_never()),
                false => drop(tokio::spawn(async move { replica.measure().await })),
            }
        }
        let state = self.shared.state.lock();
        let each = state
            .at_quorum(|replica| replica.facts().free.map(|(free, _)| free))
            .unwrap_or(0);
        each.saturating_mul(self.shared.redundancy.needed() as u64)
            .saturating_sub(state.backlog() as u64)
    }

    /// [`Self::free`], asking the hosts first.
    pub async fn measure_free(&self) -> u64 {
        let replicas = self.replicas();
        let asked = replicas
            .iter()
            .filter(|replica| replica.facts().error.as_ref().is_none_or(is_refusal));
        let _ = timeout(
            Duration::from_secs(2),
            futures::future::join_all(asked.map(|replica| replica.measure())),
        )
        .await;
        self.free()
    }

    /// Reads `len` bytes and returns what `check` makes of them. If it rejects them, they are read
    /// again with proofs. `reader` tells sequential readers apart, for read-ahead.
    pub async fn read<T>(
        &self,
        at: Address,
        len: usize,
        reader: Option<u64>,
        check: impl Fn(&Bytes) -> Option<T>,
    ) -> Result<T, Error> {
        let range = at.offset as usize..at.offset as usize + len;
        let mut quick = self.shared.state.lock().recent(at.slab, range.clone());
        if let Some(reader) = reader
            .filter(|_| quick.is_none() && self.shared.options.read_ahead > 0 && self.is_remote())
        {
            quick = self
                .ahead
                .read(&self.shared, reader, at.slab, range.clone())
                .await;
        }
        match quick.and_then(|bytes| check(&bytes)) {
            Some(checked) => Ok(checked),
            None => self.shared.read(at.slab, range, check).await,
        }
    }
}

impl Drop for Volume {
    /// The workers hold the state that holds them.
    fn drop(&mut self) {
        let members = std::mem::take(&mut self.shared.state.lock().members);
        drop(members);
    }
}
