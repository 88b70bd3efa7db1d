//! How much may be queued for far hosts. Commits are stored in order, so an `fsync` waits for all that was written
//! before it. Writers are therefore let in only while the queue is worth a few seconds of the line.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::State;
use crate::volume::replica::Replica;

/// How long the line may need for what is queued.
const QUEUE_TIME: Duration = Duration::from_secs(3);
/// What may be queued before the line has been measured. A fast one carries that in a round trip or two.
const FIRST_LIMIT: usize = 1 << 20;
const LEAST_LIMIT: usize = 192 << 10;
/// No smaller commit is cut to keep the line busy.
const LEAST_CUT: usize = 128 << 10;
/// With no quorum, a commit is cut at this many bytes a host. The line may be thin when it returns, and a host of the
/// first release gives a program ten minutes, however much of it has arrived.
const CUT_IN_AN_OUTAGE: usize = 1 << 20;
/// After this long with nothing measured, the line may be a slower one.
const STALE_AFTER: Duration = Duration::from_secs(5);
/// A small write stops counting after this long, so that an old, long queue does not hold up the next one.
const SMALL_WRITES_COUNT_FOR: Duration = Duration::from_secs(15);

/// The recent small writes that no quorum holds yet. They have a limit of their own, so that a bulk writer does
/// not hold them up.
#[derive(Default)]
pub(super) struct SmallWrites {
    batches: VecDeque<Batch>,
    total: usize,
}

/// The small writes that were let in while `generation` was the next.
struct Batch {
    generation: u64,
    since: Instant,
    bytes: usize,
}

impl SmallWrites {
    fn forget(&mut self, is_past: impl Fn(&Batch) -> bool) {
        while let Some(batch) = self.batches.pop_front_if(|batch| is_past(batch)) {
            self.total -= batch.bytes;
        }
    }
}

impl State {
    /// Whether a bulk writer must wait for the line.
    pub(in crate::volume) fn is_line_full(&self) -> bool {
        self.backlog() >= LEAST_LIMIT
            && self
                .line_limit()
                .is_some_and(|limit| self.uncommitted_bytes() >= limit)
    }

    /// Whether a small write must wait for it, as when a tree of small files is being copied.
    pub(in crate::volume) fn is_line_full_of_small_writes(&mut self) -> bool {
        if self.small_writes.total < LEAST_LIMIT {
            return false;
        }
        let Some(limit) = self.line_limit() else {
            return false;
        };
        let is_old = |batch: &Batch| batch.since.elapsed() >= SMALL_WRITES_COUNT_FOR;
        self.small_writes.forget(is_old);
        self.small_writes.total >= limit && self.uncommitted_bytes() >= limit
    }

    pub(in crate::volume) fn note_small_write(&mut self, bytes: usize) {
        let generation = self.latest.id.generation + 1;
        let small = &mut self.small_writes;
        small.total += bytes;
        match small.batches.back_mut() {
            Some(batch) if batch.generation == generation => batch.bytes += bytes,
            _ => small.batches.push_back(Batch {
                generation,
                since: Instant::now(),
                bytes,
            }),
        }
    }

    pub(super) fn forget_durable_small_writes(&mut self) {
        let durable = self.durable.id.generation;
        self.small_writes
            .forget(|batch| batch.generation <= durable);
    }

    /// Queues what has been gathered, if that is a good part of the limit. On a slow line a slab takes too long
    /// to fill, and the line would stand idle while writers wait for it. Returns whether it did.
    pub(in crate::volume) fn cut_for_line(&mut self) -> bool {
        let gathered = self.gathered.len();
        let is_due = gathered >= LEAST_CUT && self.cut_size().is_some_and(|size| gathered >= size);
        if is_due {
            self.cut(|_| {}, Vec::new());
        }
        is_due
    }

    fn cut_size(&self) -> Option<usize> {
        let size = self.line_limit()? / 3;
        if self.has_quorum(|replica| !replica.facts().is_down()) {
            return Some(size);
        }
        Some(size.min(CUT_IN_AN_OUTAGE * self.needed_for(self.open.id)))
    }

    /// The bytes of log that a quorum takes in a few seconds. `None` if only the backlog limits writers.
    fn line_limit(&self) -> Option<usize> {
        if self.replicas().all(|replica| !replica.is_paced()) {
            return None;
        }
        let needed = self.needed_for(self.open.id) as u64;
        let of_those_here = self.at_quorum(|replica| {
            let is_here = !replica.facts().is_down();
            is_here.then(|| replica.queue_limit(needed))
        });
        // With no quorum there is nothing to measure. Writes are accepted as far as the line last allowed.
        let of_all = || {
            self.at_quorum(|replica| {
                let measured = replica.measured_queue();
                Some(measured.map_or(u64::MAX, |(bytes, _)| bytes.saturating_mul(needed)))
            })
        };
        let limit = of_those_here.or_else(of_all)?;
        usize::try_from(limit)
            .ok()
            .map(|limit| limit.max(LEAST_LIMIT))
    }
}

impl Replica {
    /// Whether the line to it can be measured before a commit is through.
    fn is_paced(&self) -> bool {
        !self.client.profile().is_near && self.client.contact.shows_progress()
    }

    /// The bytes of log that may be queued for this host, which gets one in `needed` of them.
    pub(in crate::volume) fn queue_limit(&self, needed: u64) -> u64 {
        if !self.is_paced() {
            return u64::MAX;
        }
        match self.measured_queue() {
            Some((bytes, true)) => bytes.saturating_mul(needed),
            Some((bytes, false)) => bytes.saturating_mul(needed).min(FIRST_LIMIT as u64),
            None => FIRST_LIMIT as u64,
        }
    }

    /// The bytes that it takes in a few seconds, and whether that figure is fresh. A host that is slow to commit
    /// gets more, or the line would stand idle meanwhile.
    fn measured_queue(&self) -> Option<(u64, bool)> {
        let gauge = &self.facts().gauge;
        let rate = gauge.rate().filter(|_| self.is_paced())?;
        let waiting = 2 * gauge.lag();
        let bytes = rate.bytes_a_second * (QUEUE_TIME + waiting).as_secs_f64();
        let is_fresh = rate.measured_at.elapsed() < STALE_AFTER + waiting;
        Some((bytes as u64, is_fresh))
    }
}
