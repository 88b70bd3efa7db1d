//! The slots that this host's commits and checkpoints have named, now or earlier.
//!
//! This is the evidence for deleting a file that a start finds unused. If its slot is here, a durable commit
//! dropped it. If not, it may belong to commits that this index never saw.

use std::collections::BTreeMap;
use std::ops::Range;

use super::slot::Slot;

/// Most ranges in an index. A run of the host takes about one. Forgetting a range deletes nothing.
const MAX_RANGES: usize = 1024;

/// Ranges of slots: the first of each, and the one after its last.
#[derive(Clone, Default)]
pub(super) struct History(BTreeMap<u64, u64>);

impl History {
    pub(super) fn from_ranges(ranges: &[(u64, u64)]) -> Self {
        Self(ranges.iter().copied().collect())
    }

    /// The latest ranges, for the index.
    pub(super) fn ranges(&self) -> Vec<(u64, u64)> {
        let forgotten = self.0.len().saturating_sub(MAX_RANGES);
        self.0
            .iter()
            .skip(forgotten)
            .map(|(&start, &end)| (start, end))
            .collect()
    }

    pub(super) fn contains(&self, slot: Slot) -> bool {
        self.0
            .range(..=slot.number())
            .next_back()
            .is_some_and(|(_, &end)| slot.number() < end)
    }

    /// The stretches of numbers from `first` on that are not here.
    pub(super) fn gaps_from(&self, first: u64) -> Vec<Range<u64>> {
        let (mut gaps, mut next) = (Vec::new(), first);
        for (&start, &end) in &self.0 {
            gaps.extend((next < start).then_some(next..start));
            next = next.max(end);
        }
        gaps.push(next..u64::MAX);
        gaps
    }

    pub(super) fn insert(&mut self, slot: Slot) {
        if slot.is_sealed() || self.contains(slot) {
            return;
        }
        let number = slot.number();
        let start = match self.0.range(..number).next_back() {
            Some((&start, &end)) if end == number => start,
            _ => number,
        };
        let end = self.0.remove(&(number + 1)).unwrap_or(number + 1);
        self.0.insert(start, end);
    }

    pub(super) fn highest(&self) -> Option<Slot> {
        self.0
            .last_key_value()
            .map(|(_, &end)| Slot::from_number(end.saturating_sub(1)))
    }
}
