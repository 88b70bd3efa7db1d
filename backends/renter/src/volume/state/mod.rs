//! The writer's state: its hosts, and the queue of commits that they are sent.
//!
//! `rows` fills the open slab and cuts it into commits. `counting` decides when those count. `pace` keeps
//! the queue short on a slow line. `slabs` says which slabs the volume has.

mod counting;
mod pace;
mod rows;
mod slabs;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use sectorfs_mdm::SECTOR_SIZE;
use tokio::time::Instant;

use self::pace::SmallWrites;
use self::slabs::Recall;
use super::base::Base;
use super::commit::Commit;
use super::evidence::{Doubt, Evidence};
use super::helped::Helped;
use super::known::{Known, Totals};
use super::options::Paging;
use super::replica::Replica;
use super::superblock::{Slab, SlabId, Version};
use crate::Client;
use crate::commit_id::{CommitId, LastCommit};

/// How long a full queue is kept for a host that the quorum has left behind. After that the host
/// catches up from the others, and no longer slows the writer.
pub(super) const LAG_ALLOWANCE: Duration = Duration::from_secs(1);
/// Writers wait while this many commits are queued, however small.
const MAX_QUEUED_COMMITS: usize = 4096;

pub(super) struct Member {
    pub(super) replica: Arc<Replica>,
    pub(super) worker: Option<Helped>,
}

pub(super) struct State {
    epoch: u64,
    /// The slab being filled, with the length that has been cut into commits.
    open: Slab,
    /// Its bytes after that.
    gathered: BytesMut,
    /// Cut rows by their offset, for each slab that is open or not yet wholly durable.
    recent: BTreeMap<SlabId, Vec<(usize, Bytes)>>,
    /// Consecutive commits up to `latest`: those that are not durable, after some that a host still wants.
    pub(super) queue: VecDeque<Arc<Commit>>,
    pub(super) queued_bytes: usize,
    small_writes: SmallWrites,
    /// The version of the last commit that was queued.
    pub(super) latest: Version,
    /// The latest version that a quorum holds, or the one that the volume was opened at.
    pub(super) durable: Version,
    /// Its slabs, less those that have been freed since.
    pub(super) slabs: Known<Slab>,
    pub(super) totals: Totals,
    pub(super) recall: Recall,
    /// Their bytes, before coding.
    pub(super) durable_bytes: u64,
    /// When the oldest commit that is not durable began to wait, or the one before it got through.
    pub(super) waiting_since: Option<Instant>,
    pub(super) members: Vec<Member>,
    pub(super) spares: Vec<Client>,
    /// What the hosts held when this writer's fence went up there, or when a reader looked.
    pub(super) evidence: Evidence,
    /// A quorum has held the opening version under this writer's fence, so commits may be sent.
    pub(super) claimed: bool,
    /// So many hosts have a later writer's fence that this one can have no quorum.
    pub(super) superseded: bool,
}

impl State {
    pub(super) fn new(
        base: Base,
        epoch: u64,
        highest_slab: SlabId,
        remembered: Option<LastCommit>,
        paging: Option<Paging>,
    ) -> Self {
        let remembered = remembered.filter(|last| last.volume == base.volume);
        let mut state = Self {
            evidence: Evidence::new(base.version.clone(), remembered),
            epoch,
            open: Slab {
                id: SlabId(highest_slab.0 + 1),
                epoch,
                len: 0,
            },
            gathered: BytesMut::new(),
            recent: BTreeMap::new(),
            queue: VecDeque::new(),
            queued_bytes: 0,
            small_writes: SmallWrites::default(),
            latest: base.version.clone(),
            durable: base.version,
            durable_bytes: 0,
            slabs: base.slabs,
            totals: base.totals,
            recall: Recall::new(paging, base.recent),
            waiting_since: None,
            members: Vec::new(),
            spares: Vec::new(),
            claimed: false,
            superseded: false,
        };
        state.count_durable_bytes();
        state.enter_newest_coding();
        state
    }

    /// The K of a slab. The durable version knows it, since a coding counts before any slab has it.
    pub(super) fn needed_for(&self, slab: SlabId) -> usize {
        self.durable.codings.of(slab).needed
    }

    /// A slab's length before coding.
    pub(super) fn len_of(&self, slab: &Slab) -> usize {
        slab.len * self.needed_for(slab.id)
    }

    /// The member that the latest version names for `shard`.
    pub(super) fn host_of(&self, shard: usize) -> Option<&Arc<Replica>> {
        self.replicas().find(|replica| {
            replica.shard == shard && self.latest.names(shard, replica.client.key())
        })
    }

    /// How many more hosts that pass `test` there are than reading takes, in the coding that has the fewest.
    pub(super) fn margin(&self, test: impl Fn(&Replica) -> bool) -> isize {
        let passes = |shard: usize| {
            self.replicas()
                .any(|replica| replica.shard == shard && test(replica))
        };
        let codings = self.durable.codings.in_use();
        let margins = codings.map(|coding| coding.count(passes) as isize - coding.needed as isize);
        margins.min().unwrap_or(0)
    }

    pub(super) fn replicas(&self) -> impl Iterator<Item = &Arc<Replica>> {
        self.members.iter().map(|member| &member.replica)
    }

    /// The member whose commits can be made on the thread that waits for them. It must be the only one,
    /// since others would stand idle meanwhile.
    pub(super) fn in_place_member(&self) -> Option<&Member> {
        match &self.members[..] {
            [only] if only.replica.client.profile().commits_in_place => Some(only),
            _ => None,
        }
    }

    /// Why a commit after the opening version may have counted. While there is a reason, nothing is changed.
    pub(super) fn doubt(&self) -> Option<Doubt> {
        if self.claimed {
            None
        } else {
            self.evidence.doubt()
        }
    }

    pub(super) fn open_slab(&self) -> SlabId {
        self.open.id
    }

    /// Bytes that are held in memory for the hosts.
    pub(super) fn backlog(&self) -> usize {
        self.queued_bytes + self.gathered.len()
    }

    /// Bytes that are in no commit yet.
    pub(super) fn gathered_len(&self) -> usize {
        self.gathered.len()
    }

    /// Whether a writer that may go `headroom` past the limit must wait. There is always room for two slabs, so
    /// that one can fill while another is sent.
    pub(super) fn is_backlog_full(&self, backlog_limit: usize, headroom: usize) -> bool {
        let two_slabs = 2 * self.needed_for(self.open.id) * SECTOR_SIZE;
        self.backlog() >= backlog_limit.max(two_slabs) + headroom
            || self.queue.len() >= MAX_QUEUED_COMMITS
    }

    /// Commits that no quorum holds yet.
    pub(super) fn pending(&self) -> impl Iterator<Item = &Arc<Commit>> {
        let count = self.latest.id.generation - self.durable.id.generation;
        self.queue.range(self.queue.len() - count as usize..)
    }

    pub(super) fn uncommitted_bytes(&self) -> usize {
        let pending: usize = self.pending().map(|commit| commit.len()).sum();
        pending + self.gathered.len()
    }

    /// The queued commits from `generation` on, or `None` if that one has left the queue.
    pub(super) fn since(&self, generation: u64) -> Option<impl Iterator<Item = &Arc<Commit>>> {
        let count = (self.latest.id.generation + 1).checked_sub(generation)?;
        let first = self.queue.len().checked_sub(count as usize)?;
        Some(self.queue.range(first..))
    }

    /// Queues a commit under this writer's next generation, and returns that.
    pub(super) fn push(
        &mut self,
        mut version: Version,
        append: Option<(Slab, Bytes)>,
        frees: Vec<SlabId>,
    ) -> u64 {
        let previous = &self.latest;
        version.origin = if previous.id.epoch == self.epoch {
            previous.origin
        } else {
            previous.id
        };
        version.id = CommitId {
            epoch: self.epoch,
            generation: previous.id.generation + 1,
        };
        if let Some((slab, rows)) = &append {
            // An earlier writer's slab was looked up at the opening, so one that is not known is new.
            self.slabs.learn(slab.id, None);
            self.keep_rows(slab, rows);
            self.queued_bytes += rows.len();
        }
        for &id in &frees {
            self.set_slab(id, None);
        }
        self.latest = version.clone();
        self.enter_newest_coding();
        self.waiting_since.get_or_insert_with(Instant::now);
        self.queue
            .push_back(Arc::new(Commit::new(version, append, frees)));
        self.latest.id.generation
    }

    /// Drops the commits at the front of the queue that are no longer needed.
    pub(super) fn trim(&mut self, backlog_limit: usize) {
        let wanted = self.replicas().filter_map(|replica| replica.facts().wants);
        let oldest_wanted = wanted.min().unwrap_or(u64::MAX);
        while self.can_drop_oldest(oldest_wanted, backlog_limit)
            && let Some(oldest) = self.queue.pop_front()
        {
            self.queued_bytes -= oldest.len();
        }
    }

    /// A durable commit stays while a host still wants it, unless the queue is full and that host has had
    /// its allowance.
    fn can_drop_oldest(&self, oldest_wanted: u64, backlog_limit: usize) -> bool {
        let Some(oldest) = self.queue.front() else {
            return false;
        };
        let Some(durable_at) = oldest.durable_at.get() else {
            return false;
        };
        if oldest.generation() < oldest_wanted {
            return true;
        }
        self.is_backlog_full(backlog_limit, 0) && durable_at.elapsed() >= LAG_ALLOWANCE
    }
}
