//! Which parts of the log each part of the trees points into, as a collection's walks have found it.
//!
//! The first walk reads every node. Later ones look for the blocks of a few slabs, and this lets them pass over
//! most of the trees. It stays true while the drive changes: nodes never change, and a node that was written before
//! a baseline and is alive now was alive then.

use std::ops::Range;

use sectorfs_renter::SlabId;

use crate::key::Key;
use crate::tree::Place;

/// Some of the 128 zones that the log is cut into. The last zone is all that was written after the first baseline.
#[derive(Clone, Copy, Default)]
pub(super) struct Zones(u128);

const LAST_ZONE: u32 = u128::BITS - 1;

/// The nodes whose first keys lie from `start` up to the next part's.
#[derive(Default)]
struct Part {
    start: Key,
    /// Where those nodes lie, and their files' blocks.
    zones: Zones,
}

pub(super) struct Reach {
    /// Where the last zone starts.
    zoned_end: SlabId,
    /// The parts account for every live node before this slab. It is `None` until the first walk has ended.
    known_end: Option<SlabId>,
    /// The first starts with the empty key. Only the first walk adds any.
    parts: Vec<Part>,
    nodes_per_part: usize,
    /// The part that a walk is in, how many of its nodes it has seen, and the first key of the last one.
    current: usize,
    nodes_seen: usize,
    last_key: Key,
}

impl Reach {
    pub(super) fn new(nodes_per_part: usize) -> Self {
        Self {
            zoned_end: SlabId::default(),
            known_end: None,
            parts: vec![Part::default()],
            nodes_per_part,
            current: 0,
            nodes_seen: 0,
            last_key: Key::new(),
        }
    }

    pub(super) fn zones_of(&self, slabs: impl IntoIterator<Item = SlabId>) -> Zones {
        let bits = slabs.into_iter().map(|slab| 1 << self.zone_of(slab));
        Zones(bits.fold(0, |all, bit| all | bit))
    }

    pub(super) fn zones_of_range(&self, slabs: &Range<SlabId>) -> Zones {
        let last = SlabId(slabs.end.0.saturating_sub(1));
        let from_first = u128::MAX << self.zone_of(slabs.start);
        let up_to_last = u128::MAX >> (LAST_ZONE - self.zone_of(last));
        Zones(from_first & up_to_last)
    }

    /// False only if neither the node nor anything beneath it lies in `zones` or points into them.
    pub(super) fn may_reach(&self, place: &Place, zones: Zones) -> bool {
        let is_known = self
            .known_end
            .is_some_and(|end| place.pointer.at.slab < end);
        if !is_known {
            return true;
        }
        self.parts[self.part_of(&place.first)..]
            .iter()
            .take_while(|part| !place.is_before(&part.start))
            .any(|part| part.zones.0 & zones.0 != 0)
    }

    /// Starts a walk of trees that were taken after the slabs before `boundary` were closed. The walk must
    /// [`Self::enter`] each node that it does not rule out with [`Self::may_reach`].
    pub(super) fn start_walk(&mut self, boundary: SlabId) {
        if self.known_end.is_none() {
            self.zoned_end = boundary;
        }
    }

    /// Goes on to the next node. Nodes with the same first key stay in one part.
    pub(super) fn enter(&mut self, place: &Place) {
        if self.known_end.is_none() {
            if self.nodes_seen >= self.nodes_per_part && *self.last_key != *place.first {
                self.nodes_seen = 0;
                self.parts.push(Part {
                    start: Key::from_slice(&place.first),
                    zones: Zones::default(),
                });
            }
            self.nodes_seen += 1;
            self.last_key = Key::from_slice(&place.first);
        }
        self.current = self.part_of(&place.first);
        self.note(place.pointer.at.slab);
    }

    /// Notes a slab that the node which was entered last points into.
    pub(super) fn note(&mut self, slab: SlabId) {
        let zone = self.zone_of(slab);
        self.parts[self.current].zones.0 |= 1 << zone;
    }

    pub(super) fn finish_walk(&mut self, boundary: SlabId) {
        self.known_end = Some(boundary);
    }

    fn part_of(&self, key: &[u8]) -> usize {
        self.parts.partition_point(|part| *part.start <= *key) - 1
    }

    fn zone_of(&self, slab: SlabId) -> u32 {
        if slab >= self.zoned_end {
            return LAST_ZONE;
        }
        (u128::from(slab.0) * u128::from(LAST_ZONE) / u128::from(self.zoned_end.0)) as u32
    }
}
