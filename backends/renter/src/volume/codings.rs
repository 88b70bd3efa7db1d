//! How a commit's slabs are coded: one K-of-N, or two while the volume is being recoded.
//!
//! A host keeps its shard's number through any change, and shard i of a slab depends only on K and i. So a
//! coding is a K and a set of those numbers. `recode` moves a volume through the stages that are defined here.

use sectorfs_mdm::encode_struct;
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};

use super::superblock::SlabId;
use crate::Redundancy;

/// K, and which shards are kept. There are always at least K of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Coding {
    pub(super) needed: usize,
    /// Bit i is set if shard i is kept.
    shards: u64,
}

/// How far a recoding has come. Each stage is entered only once the one before it has counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// The next coding's hosts are sent every commit, and nothing depends on them.
    Filling,
    /// A commit counts only if a quorum of the next coding holds it too.
    Counting,
    /// New slabs have the next coding, so reading takes K hosts of each. This is left out if K stays the same.
    Moving,
}

/// The coding that a volume is being changed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Next {
    pub(super) coding: Coding,
    /// Slabs from this id on have the next coding. None is written before [`Stage::Moving`].
    pub(super) first_slab: SlabId,
    pub(super) stage: Stage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Codings {
    pub(super) current: Coding,
    pub(super) next: Option<Next>,
    /// A recoding has been begun at some time. Until then the stored formats leave all of this out.
    pub(super) is_recoded: bool,
}

impl Coding {
    /// `None` unless that makes a valid K-of-N.
    pub(super) fn new(needed: usize, shards: impl IntoIterator<Item = usize>) -> Option<Self> {
        let mut bits = 0u64;
        for shard in shards {
            if shard >= Redundancy::MAX_TOTAL {
                return None;
            }
            bits |= 1 << shard;
        }
        Redundancy::new(needed, bits.count_ones() as usize).ok()?;
        Some(Self {
            needed,
            shards: bits,
        })
    }

    pub(super) fn has(self, shard: usize) -> bool {
        shard < Redundancy::MAX_TOTAL && self.shards >> shard & 1 == 1
    }

    pub(super) fn shards(self) -> impl Iterator<Item = usize> {
        (0..Redundancy::MAX_TOTAL).filter(move |&shard| self.has(shard))
    }

    pub(super) fn redundancy(self) -> Redundancy {
        let total = self.shards.count_ones() as usize;
        Redundancy::new(self.needed, total).expect("a coding is checked when it is made")
    }

    pub(super) fn quorum(self) -> usize {
        self.redundancy().quorum()
    }

    /// How many of its shards pass `test`.
    pub(super) fn count(self, test: impl Fn(usize) -> bool) -> usize {
        self.shards().filter(|&shard| test(shard)).count()
    }
}

impl Codings {
    /// Those of a volume that has never been recoded. `None` unless that is a valid K-of-N.
    pub(super) fn original(needed: usize, total: usize) -> Option<Self> {
        Some(Self {
            current: Coding::new(needed, 0..total)?,
            next: None,
            is_recoded: false,
        })
    }

    /// The codings of which a commit needs a quorum each.
    pub(super) fn counted(&self) -> impl Iterator<Item = Coding> + use<> {
        let next = self.next.filter(|next| next.stage != Stage::Filling);
        std::iter::once(self.current).chain(next.map(|next| next.coding))
    }

    /// Whether the host of `shard` can be part of a quorum.
    pub(super) fn counts(&self, shard: usize) -> bool {
        self.counted().any(|coding| coding.has(shard))
    }

    /// The codings that slabs have, of which reading takes K hosts each.
    pub(super) fn in_use(&self) -> impl Iterator<Item = Coding> + use<> {
        std::iter::once(self.current).chain(self.moving().map(|next| next.coding))
    }

    /// The next coding, once slabs are written in it.
    pub(super) fn moving(&self) -> Option<Next> {
        self.next.filter(|next| next.stage == Stage::Moving)
    }

    /// The coding of the slabs that are written now.
    pub(super) fn newest_in_use(&self) -> Coding {
        self.moving().map_or(self.current, |next| next.coding)
    }

    pub(super) fn of(&self, slab: SlabId) -> Coding {
        match self.next {
            Some(next) if slab >= next.first_slab => next.coding,
            _ => self.current,
        }
    }

    /// Ids from here on are not this commit's. A host may have such slabs from a later one.
    pub(super) fn end_of_slabs(&self) -> SlabId {
        match self.next {
            Some(next) if next.stage != Stage::Moving => next.first_slab,
            _ => SlabId::FIRST_UNKNOWN,
        }
    }

    /// Whether either coding has this shard.
    pub(super) fn has(&self, shard: usize) -> bool {
        self.current.has(shard) || self.next.is_some_and(|next| next.coding.has(shard))
    }

    pub(super) fn shards(self) -> impl Iterator<Item = usize> {
        (0..Redundancy::MAX_TOTAL).filter(move |&shard| self.has(shard))
    }

    /// Whether the host of `shard` keeps a part of `slab`. If K stays the same no slab moves, so the next
    /// coding's hosts keep a part of every one.
    pub(super) fn keeps(&self, shard: usize, slab: SlabId) -> bool {
        let coding = self.of(slab);
        let inherits = |next: Next| next.coding.needed == coding.needed && next.coding.has(shard);
        coding.has(shard) || self.next.is_some_and(inherits)
    }

    /// What the formats store.
    pub(super) fn stored(self) -> Option<Self> {
        self.is_recoded.then_some(self)
    }
}

impl Encoding for Coding {
    fn encode(&self, out: &mut Vec<u8>) {
        (self.needed, self.shards).encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let (needed, bits): (usize, u64) = reader.get()?;
        let shards = (0..u64::BITS as usize).filter(|shard| bits >> shard & 1 == 1);
        Self::new(needed, shards).ok_or(DecodeError("a coding is no K-of-N"))
    }
}

impl Encoding for Stage {
    fn encode(&self, out: &mut Vec<u8>) {
        (*self as u64).encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        match reader.get::<u64>()? {
            0 => Ok(Self::Filling),
            1 => Ok(Self::Counting),
            2 => Ok(Self::Moving),
            _ => Err(DecodeError("a recoding has an unknown stage")),
        }
    }
}

encode_struct!(Next {
    coding,
    first_slab,
    stage
});

impl Encoding for Codings {
    fn encode(&self, out: &mut Vec<u8>) {
        (self.current, self.next).encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let (current, next) = reader.get()?;
        Ok(Self {
            current,
            next,
            is_recoded: true,
        })
    }
}
