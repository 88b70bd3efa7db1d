//! The small ranges of objects that were last written or fetched. They spare an `fsync` any read, and a start
//! most of its own.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::names::ObjectName;
use super::sector::Place;

/// Most bytes in one range, and in all of them.
pub(super) const MAX_RANGE: usize = 256 << 10;
const MAX_TOTAL: usize = 4 << 20;
/// What a range is charged beyond its bytes.
const OVERHEAD: usize = 128;
/// How long fetched bytes stand for what the store has.
const FRESH_FOR: Duration = Duration::from_secs(2);
/// How many ranges of one object are tried for a hit.
const MAX_TRIED: usize = 8;

/// Which bytes will do for a read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// Any that are right.
    Memory,
    /// Only what the store has just shown, because the read is to prove that it still has them.
    Store,
}

#[derive(Default)]
pub(super) struct Recent {
    ranges: BTreeMap<(ObjectName, u64), Range>,
    /// The oldest first.
    order: VecDeque<(ObjectName, u64)>,
    total: usize,
}

struct Range {
    bytes: Bytes,
    /// `None` for bytes that this process wrote.
    fetched_at: Option<Instant>,
}

impl Recent {
    pub(super) fn get(&self, place: Place, source: Source) -> Option<Bytes> {
        let candidates = self
            .ranges
            .range((place.object, 0)..=(place.object, place.offset));
        candidates
            .rev()
            .take(MAX_TRIED)
            .find_map(|((_, offset), range)| {
                let start = (place.offset - offset) as usize;
                let end = start + place.len as usize;
                let is_fresh = range.fetched_at.is_some_and(|at| at.elapsed() < FRESH_FOR);
                let will_do = end <= range.bytes.len() && (is_fresh || source == Source::Memory);
                will_do.then(|| range.bytes.slice(start..end))
            })
    }

    pub(super) fn note_written(&mut self, object: ObjectName, offset: u64, bytes: &[u8]) {
        self.insert((object, offset), bytes, None);
    }

    pub(super) fn note_fetched(&mut self, object: ObjectName, offset: u64, bytes: &[u8]) {
        self.insert((object, offset), bytes, Some(Instant::now()));
    }

    fn insert(&mut self, key: (ObjectName, u64), bytes: &[u8], fetched_at: Option<Instant>) {
        if bytes.len() > MAX_RANGE {
            return;
        }
        // Copied, or it would keep the whole buffer that it came in alive.
        let bytes = Bytes::copy_from_slice(bytes);
        self.total += bytes.len() + OVERHEAD;
        match self.ranges.insert(key, Range { bytes, fetched_at }) {
            Some(old) => self.total -= old.bytes.len() + OVERHEAD,
            None => self.order.push_back(key),
        }
        while self.total > MAX_TOTAL
            && let Some(oldest) = self.order.pop_front()
            && let Some(old) = self.ranges.remove(&oldest)
        {
            self.total -= old.bytes.len() + OVERHEAD;
        }
    }
}
