//! What a machine keeps of itself in the renter's folder: the head of its own tree, and how that is tied to the hosts'.

use bytes::Bytes;
use sectorfs_mdm::encode_struct;
use sectorfs_mdm::encoding::Encoding;

use super::table::SlabSet;
use crate::Error;
use crate::log::{Log, Pointer};

/// The file in the renter's folder that makes a home one of a drive's machines.
pub const FILE: &str = "machine";

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Tie {
    pub(super) id: u64,
    pub(super) name: String,
    /// That of the home that wrote it.
    pub(super) identity: u64,
    /// That of its last landing that is known to have counted.
    pub(super) token: u64,
    /// The tree on the hosts that its changes are based on.
    pub(super) base: Option<Pointer>,
    /// The tree that its changes are counted from. Just after a landing that is the local tree which landed as
    /// `base`, and otherwise `base` itself.
    pub(super) our_base: Option<Pointer>,
    /// The slabs on the hosts that its changes point into, and that `base` may not hold.
    pub(super) slabs: SlabSet,
    /// A landing whose outcome is not known.
    pub(super) pending: Option<Landing>,
    /// Where its range of inode numbers ends.
    pub(super) inodes_end: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Landing {
    pub(super) token: u64,
    /// The local tree, and the same tree on the hosts.
    pub(super) ours: Option<Pointer>,
    pub(super) landed: Option<Pointer>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Record {
    /// As it would be stored on the hosts.
    pub(super) head: Bytes,
    pub(super) tie: Tie,
    /// The lowest number that no local slab has had.
    pub(super) unused_slab: u64,
}

encode_struct!(Tie {
    id,
    name,
    identity,
    token,
    base,
    our_base,
    slabs,
    pending,
    inodes_end
});
encode_struct!(Landing {
    token,
    ours,
    landed
});
encode_struct!(Record {
    head,
    tie,
    unused_slab
});

impl Record {
    pub(super) fn load(log: &Log) -> Result<Option<Self>, Error> {
        let Some(plain) = log.note(FILE)? else {
            return Ok(None);
        };
        let record = Self::from_bytes(plain).map(Some);
        record.map_err(|_| Error::Inconsistent("state/machine makes no sense"))
    }

    pub(super) fn save(&self, log: &Log) -> Result<(), Error> {
        log.set_note(FILE, &self.to_bytes())
    }
}
