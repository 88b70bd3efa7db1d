//! The table of a drive's machines. It is one block, which the head on the hosts points to.

use std::collections::BTreeSet;

use sectorfs_mdm::encode_struct;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_renter::SlabId;

use super::fairness::Activity;
use crate::log::{Log, Pointer};
use crate::{Error, Timestamp};

pub(super) const MAX_MACHINES: usize = 32;
/// Most bytes in a machine's name.
pub const MAX_MACHINE_NAME: usize = 40;
/// A machine's slabs are kept as at most this many ranges, which may then take in others.
const MAX_RANGES: usize = 48;
/// A machine is given inode numbers in ranges of this size.
pub(super) const INODE_RANGE: u64 = 1 << 28;
/// The id of the machine that had the drive to itself, until it finds that it has company.
pub(super) const FIRST_MACHINE: u64 = 0;

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Table {
    pub(crate) machines: Vec<Member>,
    /// The first inode number that no machine has been given.
    pub(super) free_inodes: u64,
    /// The machine whose changes landed last.
    pub(super) last_lander: String,
    /// The addresses of the hosts that machines have added, for the others to follow.
    pub(super) added_hosts: Vec<String>,
    pub(super) activity: Activity,
}

/// What the hosts know of one machine.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Member {
    pub(super) id: u64,
    pub(super) name: String,
    /// Tells its home from a copy of it.
    pub(super) identity: u64,
    /// By its own clock. It is only shown.
    pub(super) seen: Timestamp,
    /// It is new at each landing, so the machine can tell whether a landing of unknown outcome has counted.
    pub(super) token: u64,
    /// The trees that its changes may be based on. A collection keeps them where they are.
    pub(crate) bases: Vec<Pointer>,
    /// Further slabs that its changes point into.
    pub(crate) slabs: SlabSet,
    /// The bytes that only it kept, at the last collection.
    pub(crate) held_bytes: u64,
}

/// Slabs, as ranges of ids with their ends.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct SlabSet {
    ranges: Vec<(u64, u64)>,
}

encode_struct!(Table {
    machines,
    free_inodes,
    last_lander,
    added_hosts,
    activity
});
encode_struct!(Member {
    id,
    name,
    identity,
    seen,
    token,
    bases,
    slabs,
    held_bytes
});
encode_struct!(SlabSet { ranges });

impl Table {
    pub(crate) async fn read(log: &Log, pointer: &Pointer) -> Result<Self, Error> {
        let decoded = Self::from_bytes(log.read_metadata(pointer).await?);
        decoded.map_err(|_| Error::Inconsistent("the table of machines makes no sense"))
    }

    pub(crate) fn write(&self, log: &Log) -> Pointer {
        log.write_metadata(&self.to_bytes())
    }

    pub(super) fn member(&self, id: u64) -> Option<&Member> {
        self.machines.iter().find(|member| member.id == id)
    }

    /// `wanted`, or that with a number if another machine has it.
    pub(super) fn free_name(&self, wanted: &str) -> String {
        let is_free = |name: &String| self.machines.iter().all(|member| member.name != *name);
        let numbered = (2..).map(|number| format!("{wanted}-{number}"));
        let mut names = std::iter::once(wanted.to_owned()).chain(numbered);
        names.find(is_free).unwrap_or_default()
    }
}

impl SlabSet {
    pub(crate) fn contains(&self, slab: SlabId) -> bool {
        self.ranges
            .iter()
            .any(|&(start, end)| (start..end).contains(&slab.0))
    }

    pub(super) fn includes(&self, other: &Self) -> bool {
        let covers = |&(start, end): &(u64, u64)| {
            self.ranges.iter().any(|own| own.0 <= start && end <= own.1)
        };
        other.ranges.iter().all(covers)
    }

    /// These slabs and `more`. If that takes too many ranges, the narrowest gaps are filled.
    pub(super) fn with(&self, more: &BTreeSet<SlabId>) -> Self {
        let mut all = self.ranges.clone();
        all.extend(more.iter().map(|slab| (slab.0, slab.0 + 1)));
        all.sort_unstable();
        let mut ranges = joined(all, 0);
        if ranges.len() > MAX_RANGES {
            let mut gaps: Vec<u64> = ranges
                .windows(2)
                .map(|pair| pair[1].0 - pair[0].1)
                .collect();
            gaps.sort_unstable();
            let widest_to_fill = gaps[ranges.len() - MAX_RANGES - 1];
            ranges = joined(ranges, widest_to_fill);
        }
        Self { ranges }
    }
}

/// Joins the sorted ranges that are no more than `gap` apart.
fn joined(sorted: Vec<(u64, u64)>, gap: u64) -> Vec<(u64, u64)> {
    let mut ranges: Vec<(u64, u64)> = Vec::new();
    for (start, end) in sorted {
        match ranges.last_mut() {
            Some(last) if start <= last.1 + gap => last.1 = last.1.max(end),
            _ => ranges.push((start, end)),
        }
    }
    ranges
}
