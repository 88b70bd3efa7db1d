//! The writer's log: the bytes being gathered, the queue of commits, and how far a quorum has come.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use sectorfs_mdm::SECTOR_SIZE;
use tokio::time::Instant;

use super::Address;
use super::evidence::{Doubt, Evidence, LastCommit};
use super::helped::Helped;
use super::replica::Replica;
use super::superblock::{CommitId, Slab, SlabId, Version};
use super::survey::Base;
use crate::{Client, Coder, Error, Redundancy};

/// How long a full queue is kept for a host that the quorum has left behind. After that the host
/// catches up from the others, and no longer slows the writer.
pub(super) const LAG_ALLOWANCE: Duration = Duration::from_secs(1);

/// What each host is sent, in order.
pub(super) struct Commit {
    pub(super) version: Version,
    /// A slab as it is after this commit, and the rows that end it.
    pub(super) append: Option<(Slab, Bytes)>,
    pub(super) frees: Vec<SlabId>,
    shards: OnceLock<Vec<Bytes>>,
    durable_at: OnceLock<Instant>,
}

impl Commit {
    pub(super) fn len(&self) -> usize {
        self.append.as_ref().map_or(0, |(_, rows)| rows.len())
    }

    /// Coded by the first worker that asks.
    pub(super) fn shard(&self, coder: &Coder, shard: usize) -> Option<(Slab, &Bytes)> {
        let (slab, rows) = self.append.as_ref()?;
        Some((
            *slab,
            &self.shards.get_or_init(|| coder.encode(rows))[shard],
        ))
    }
}

pub(super) struct Member {
    pub(super) replica: Arc<Replica>,
    pub(super) worker: Option<Helped>,
}

pub(super) struct State {
    redundancy: Redundancy,
    epoch: u64,
    /// The slab being filled, with the length that has been cut into commits.
    open: Slab,
    /// Its bytes after that.
    gathered: BytesMut,
    /// Cut rows by their offset, for each slab that is open or not yet wholly durable.
    recent: BTreeMap<SlabId, Vec<(usize, Bytes)>>,
    pub(super) queue: VecDeque<Arc<Commit>>,
    pub(super) queued_bytes: usize,
    pub(super) latest: Version,
    /// The latest version that a quorum holds, or the one that the volume was opened at.
    pub(super) durable: Version,
    /// Its slabs, less those that have been freed since.
    pub(super) slabs: BTreeMap<SlabId, Slab>,
    /// Their bytes in each shard.
    pub(super) shard_bytes: u64,
    /// When the oldest commit that is not durable began to wait, or the one before it got through.
    pub(super) waiting_since: Option<Instant>,
    pub(super) members: Vec<Member>,
    pub(super) spares: Vec<Client>,
    /// What the hosts held when this writer's fence went up there, or when a reader looked.
    pub(super) evidence: Evidence,
    /// A quorum has held the opening version under this writer's fence, so commits may be sent.
    pub(super) claimed: bool,
    pub(super) superseded: bool,
}

impl State {
    pub(super) fn new(
        base: Base,
        epoch: u64,
        highest_slab: SlabId,
        remembered: Option<LastCommit>,
    ) -> Self {
        let remembered = remembered.filter(|last| last.volume == base.volume);
        Self {
            evidence: Evidence::new(base.version.clone(), base.redundancy, remembered),
            redundancy: base.redundancy,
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
            latest: base.version.clone(),
            durable: base.version,
            shard_bytes: base.slabs.values().map(|slab| slab.len as u64).sum(),
            slabs: base.slabs,
            waiting_since: None,
            members: Vec::new(),
            spares: Vec::new(),
            claimed: false,
            superseded: false,
        }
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

    /// Commits that no quorum holds yet.
    pub(super) fn pending(&self) -> impl Iterator<Item = &Arc<Commit>> {
        self.queue.range(
            self.queue.len() - (self.latest.id.generation - self.durable.id.generation) as usize..,
        )
    }

    pub(super) fn uncommitted_bytes(&self) -> usize {
        self.pending().map(|commit| commit.len()).sum::<usize>() + self.gathered.len()
    }

    /// Also says whether a full slab was queued to make room.
    pub(super) fn append(&mut self, len: usize, fill: impl FnOnce(&mut [u8])) -> (Address, bool) {
        let capacity = self.redundancy.needed() * SECTOR_SIZE;
        let full = self.end() + len > capacity;
        if full {
            self.close_slab();
        }
        let (offset, start) = (self.end(), self.gathered.len());
        if self.gathered.capacity() == 0 {
            self.gathered = BytesMut::with_capacity(capacity - offset);
        }
        self.gathered.resize(start + len, 0);
        fill(&mut self.gathered[start..]);
        (
            Address {
                slab: self.open.id,
                offset: offset as u32,
            },
            full,
        )
    }

    fn end(&self) -> usize {
        self.open.len * self.redundancy.needed() + self.gathered.len()
    }

    /// Queues what has been gathered, and starts a new slab unless the open one is empty.
    pub(super) fn close_slab(&mut self) {
        if !self.gathered.is_empty() {
            self.cut(|_| {}, Vec::new());
        }
        if self.open.len > 0 {
            self.open = Slab {
                id: SlabId(self.open.id.0 + 1),
                epoch: self.epoch,
                len: 0,
            };
            self.gathered = BytesMut::new();
            self.forget_durable_rows();
        }
    }

    /// Queues a commit of what has been gathered, padded to a whole row so that no parity is rewritten.
    pub(super) fn cut(&mut self, change: impl FnOnce(&mut Version), frees: Vec<SlabId>) -> u64 {
        self.gathered.resize(
            self.gathered.len().next_multiple_of(self.redundancy.row()),
            0,
        );
        let rows = self.gathered.split().freeze();
        self.open.len += rows.len() / self.redundancy.needed();
        let mut version = self.latest.clone();
        change(&mut version);
        self.push(
            version,
            (!rows.is_empty()).then_some((self.open, rows)),
            frees,
        )
    }

    /// Queues a commit under this writer's next generation.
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
            let offset = slab.len * self.redundancy.needed() - rows.len();
            self.recent
                .entry(slab.id)
                .or_default()
                .push((offset, rows.clone()));
            self.queued_bytes += rows.len();
            if slab.epoch != self.epoch {
                self.open.id = self.open.id.max(SlabId(slab.id.0 + 1));
            }
        }
        frees.iter().for_each(|id| self.set_slab(*id, None));
        self.latest = version.clone();
        self.waiting_since.get_or_insert_with(Instant::now);
        self.queue.push_back(Arc::new(Commit {
            version,
            append,
            frees,
            shards: OnceLock::new(),
            durable_at: OnceLock::new(),
        }));
        self.latest.id.generation
    }

    pub(super) fn set_slab(&mut self, id: SlabId, slab: Option<Slab>) {
        let old = match slab {
            Some(slab) => self.slabs.insert(id, slab),
            None => self.slabs.remove(&id),
        };
        self.shard_bytes = self.shard_bytes + slab.map_or(0, |slab| slab.len as u64)
            - old.map_or(0, |old| old.len as u64);
    }

    /// The queued commits from `generation` on, or `None` if that one has left the queue.
    pub(super) fn since(&self, generation: u64) -> Option<impl Iterator<Item = &Arc<Commit>>> {
        let count = (self.latest.id.generation + 1).checked_sub(generation)?;
        Some(
            self.queue
                .range(self.queue.len().checked_sub(count as usize)?..),
        )
    }

    /// The highest value that a quorum of distinct shards reaches.
    pub(super) fn at_quorum(&self, value: impl Fn(&Replica) -> Option<u64>) -> Option<u64> {
        let mut by_shard = vec![None; self.redundancy.total()];
        self.replicas().for_each(|replica| {
            by_shard[replica.shard] = by_shard[replica.shard].max(value(replica))
        });
        by_shard.sort_unstable();
        by_shard[self.redundancy.total() - self.redundancy.quorum()]
    }

    /// Takes in what the replicas now hold.
    pub(super) fn advance(&mut self, backlog_limit: usize) {
        self.claimed |= self.at_quorum(|replica| replica.facts().holds).is_some();
        let counted = self.newly_counted();
        for commit in &counted {
            commit.durable_at.get_or_init(Instant::now);
            if let Some((slab, _)) = &commit.append {
                self.set_slab(slab.id, Some(*slab));
            }
        }
        if let Some(last) = counted.last() {
            self.durable = last.version.clone();
            self.waiting_since = (self.durable.id != self.latest.id).then(Instant::now);
            self.forget_durable_rows();
        }
        self.trim(backlog_limit);
    }

    /// The pending commits that count now. A commit counts once a quorum of the hosts that it names holds
    /// it, since the next open looks at no others. Every commit before it counts with it.
    fn newly_counted(&self) -> Vec<Arc<Commit>> {
        let under_old_roster = self.held_by_quorum_of(&self.durable);
        let under_new_roster = self.held_by_quorum_of(&self.latest);
        let counts = |commit: &Arc<Commit>| {
            let generation = Some(commit.version.id.generation);
            let roster = &commit.version.roster;
            (*roster == self.latest.roster && generation <= under_new_roster)
                || (*roster == self.durable.roster && generation <= under_old_roster)
        };
        let furthest = under_old_roster.max(under_new_roster);
        let within_reach = self
            .pending()
            .take_while(|commit| Some(commit.version.id.generation) <= furthest);
        let mut commits: Vec<_> = within_reach.cloned().collect();
        let counted = commits.iter().rposition(counts).map_or(0, |last| last + 1);
        commits.truncate(counted);
        commits
    }

    /// The latest generation that a quorum of the hosts which `version` names holds.
    fn held_by_quorum_of(&self, version: &Version) -> Option<u64> {
        self.at_quorum(
            |replica| match version.names(replica.shard, replica.client.key()) {
                true => replica.facts().holds,
                false => None,
            },
        )
    }

    /// Drops the commits at the front of the queue that are no longer needed.
    pub(super) fn trim(&mut self, backlog_limit: usize) {
        let wanted = self
            .replicas()
            .filter_map(|replica| replica.facts().wants)
            .min()
            .unwrap_or(u64::MAX);
        while self.can_drop_oldest(wanted, backlog_limit) {
            self.queued_bytes -= self.queue.pop_front().map_or(0, |commit| commit.len());
        }
    }

    /// A durable commit stays while a host still wants it, unless the queue is full and that host has had
    /// its allowance.
    fn can_drop_oldest(&self, wanted: u64, backlog_limit: usize) -> bool {
        let Some(oldest) = self.queue.front() else {
            return false;
        };
        let Some(durable_at) = oldest.durable_at.get() else {
            return false;
        };
        let is_full =
            self.backlog() >= backlog_limit || self.queue.len() >= super::MAX_QUEUED_COMMITS;
        oldest.version.id.generation < wanted || (is_full && durable_at.elapsed() >= LAG_ALLOWANCE)
    }

    fn forget_durable_rows(&mut self) {
        let needed: BTreeSet<SlabId> = self
            .pending()
            .filter_map(|commit| Some(commit.append.as_ref()?.0.id))
            .collect();
        self.recent
            .retain(|id, _| *id == self.open.id || needed.contains(id));
    }

    /// Where the part of a slab that is in memory starts. It is past 0 only in a slab that an earlier
    /// writer left partly unsent.
    pub(super) fn recent_start(&self, id: SlabId) -> Option<usize> {
        Some(self.recent.get(&id)?.first()?.0)
    }

    /// A range of a slab, if it is in memory.
    pub(super) fn recent(&self, id: SlabId, range: Range<usize>) -> Option<Bytes> {
        let cut = self.recent.get(&id).map_or(&[][..], Vec::as_slice);
        let cut = &cut[cut.partition_point(|(offset, rows)| offset + rows.len() <= range.start)..];
        if let Some((offset, rows)) = cut
            .first()
            .filter(|(at, rows)| *at <= range.start && range.end <= at + rows.len())
        {
            return Some(rows.slice(range.start - offset..range.end - offset));
        }
        let gathered =
            (id == self.open.id).then(|| (self.end() - self.gathered.len(), &self.gathered[..]));
        let mut data = Vec::new();
        for (offset, rows) in cut
            .iter()
            .map(|(offset, rows)| (*offset, &rows[..]))
            .chain(gathered)
        {
            let part = rows.get((range.start + data.len()).checked_sub(offset)?..)?;
            data.extend_from_slice(&part[..part.len().min(range.len() - data.len())]);
            if data.len() == range.len() {
                return Some(data.into());
            }
        }
        None
    }

    /// Each failing host with its reason.
    pub(super) fn troubles(&self) -> String {
        let failing = |replica: &Arc<Replica>| {
            Some(format!(
                "{}: {}",
                replica.client.name(),
                replica.facts().error.as_ref()?
            ))
        };
        let need = format!(
            "it takes {} of {} hosts",
            self.redundancy.quorum(),
            self.redundancy.total()
        );
        let mut troubles = vec![need];
        troubles.extend(self.replicas().filter_map(failing));
        troubles.extend(self.doubt().map(|doubt| doubt.to_string()));
        troubles.join("; ")
    }

    /// Why commits cannot get through, if hosts that a quorum needs have refused one since `since`.
    pub(super) fn refusal(&self, since: Option<Instant>) -> Option<Error> {
        let refused = |replica: &Replica| {
            let facts = replica.facts();
            facts
                .error
                .clone()
                .filter(|error| facts.failed_at >= since && super::is_refusal(error))
        };
        if self
            .at_quorum(|replica| refused(replica).is_none().then_some(0))
            .is_some()
        {
            return None;
        }
        let errors: Vec<Error> = self
            .replicas()
            .filter_map(|replica| refused(replica))
            .collect();
        match errors.iter().any(super::is_full) {
            true => Some(Error::Full),
            false => (!errors.is_empty()).then(|| Error::NoQuorum(self.troubles())),
        }
    }
}
