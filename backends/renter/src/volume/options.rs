//! What a volume is opened for, and how it is run.

use std::time::Duration;

use sectorfs_cache::DiskCache;

/// What a volume is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Any number of readers may run beside the writer.
    Read,
    /// Takes over from any earlier writer.
    Write,
}

/// How a large contract is indexed, and loaded in parts. Only tests have a reason to change the defaults.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Paging {
    /// A contract is large from this many sectors on. It is at least 2.
    pub from_sectors: u64,
    /// The size of a new index. It is at most 96.
    pub index_sectors: u64,
    /// How many neighbouring sectors are looked at together. It is a power of two, and at most 4,096.
    pub batch: u64,
    /// About how many slabs are kept in memory for each host.
    pub most_slabs: usize,
}

impl Default for Paging {
    fn default() -> Self {
        Self {
            from_sectors: 4096,
            index_sectors: 96,
            batch: 128,
            most_slabs: 1 << 16,
        }
    }
}

/// How a volume is run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Writers wait while this many bytes are held for the hosts.
    pub backlog: usize,
    /// The most that is read ahead from far hosts, in bytes.
    pub read_ahead: usize,
    /// How long a writer waits for a quorum that neither commits nor takes any data.
    pub patience: Duration,
    /// A person has said that a writer may go on from whatever the hosts that answer hold, even if later
    /// commits are lost by that. See [`Volume::accept_older_state`].
    pub accept_older_state: bool,
    /// Where its user keeps copies of what far hosts hold, and where the last head is kept.
    pub disk_cache: Option<DiskCache>,
    /// With too few hosts in reach, it opens at that head. See [`Volume::is_offline`].
    pub may_open_offline: bool,
    /// Large contracts get an index, and are loaded in parts. Without this, every table is loaded whole.
    pub paging: Option<Paging>,
    /// Its user takes turns with other writers, and keeps its own changes until they count. So no unsent commits
    /// are kept in the renter's folder, and meeting another writer is nothing to warn of.
    pub(super) takes_turns: bool,
    /// It opens only if the highest fence is from an earlier attempt with this entropy.
    pub(super) follows_own_fence: bool,
    /// It makes up the top 48 bits of an epoch, so it is cut to 47.
    pub(super) now_millis: u64,
    pub(super) entropy: u64,
}

impl Options {
    /// The defaults, with the time since 1970 and a random number that is new each time.
    pub fn new(now: Duration, entropy: u64) -> Self {
        Self {
            backlog: 64 << 20,
            read_ahead: 64 << 20,
            patience: Duration::from_secs(30),
            accept_older_state: false,
            disk_cache: None,
            may_open_offline: false,
            paging: None,
            takes_turns: false,
            follows_own_fence: false,
            now_millis: millis_of(now),
            entropy,
        }
    }

    /// The same options, for opening again later.
    pub(super) fn at_time(&self, now: Duration) -> Self {
        Self {
            now_millis: self.now_millis.max(millis_of(now)),
            ..self.clone()
        }
    }
}

fn millis_of(time: Duration) -> u64 {
    time.as_millis() as u64 & (u64::MAX >> 17)
}
