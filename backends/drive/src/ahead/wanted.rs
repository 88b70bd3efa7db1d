//! The blocks that a stream will want, and how they are joined into ranges of the log.

use std::collections::{BTreeMap, VecDeque};

use sectorfs_renter::Address;

use super::Position;
use crate::log::{MAX_GAP, Pointer};

/// A block, and the last byte of the piece that it is wanted for.
#[derive(Clone, Copy)]
pub(super) struct Use {
    pub(super) block: Pointer,
    pub(super) position: Position,
}

#[derive(Default)]
pub(super) struct Wanted {
    /// In the order in which they will be read. Some may have been taken with an earlier one.
    order: VecDeque<Address>,
    by_address: BTreeMap<Address, Use>,
}

impl Wanted {
    pub(super) fn add(&mut self, wanted: Use) {
        let at = wanted.block.at;
        self.by_address.entry(at).or_insert(wanted);
        self.order.push_back(at);
    }

    /// The block that will be read first, with its neighbours in the log whenever those are wanted, up to
    /// `most` bytes. They are in the order of the log. Blocks that `is_needless` rejects are dropped.
    pub(super) fn take_run(
        &mut self,
        most: usize,
        is_needless: impl Fn(&Use) -> bool,
    ) -> Option<Vec<Use>> {
        let first = loop {
            let at = self.order.pop_front()?;
            if let Some(first) = self.by_address.remove(&at).filter(|it| !is_needless(it)) {
                break first;
            }
        };
        let mut run = VecDeque::from([first]);
        let (mut start, mut end) = (first.block.at, first.block.end());
        let fits = |start: Address, end: Address| (end.offset - start.offset) as usize <= most;
        while let Some((_, &next)) = self.by_address.range(end..).next()
            && are_neighbours(end, next.block.at)
            && fits(start, next.block.end())
            && !is_needless(&next)
        {
            self.by_address.remove(&next.block.at);
            run.push_back(next);
            end = next.block.end();
        }
        while let Some((_, &previous)) = self.by_address.range(..start).next_back()
            && are_neighbours(previous.block.end(), start)
            && fits(previous.block.at, end)
            && !is_needless(&previous)
        {
            self.by_address.remove(&previous.block.at);
            run.push_front(previous);
            start = previous.block.at;
        }
        Some(run.into())
    }
}

/// Whether what starts at `start` lies shortly after what ends at `end`.
fn are_neighbours(end: Address, start: Address) -> bool {
    let gap = start.offset.checked_sub(end.offset);
    end.slab == start.slab && gap.is_some_and(|gap| gap <= MAX_GAP)
}
