//! What each host's contract says about the volume: the superblock, and the table of slabs.

use bytes::{Buf, Bytes};
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{PublicKey, encode_struct};

use super::codings::Codings;
use crate::Error;
use crate::commit_id::CommitId;

const MAGIC: [u8; 16] = *b"sectorfs volume\0";
const VERSION: u64 = 1;
/// The version of a contract while any of its shards is marked as holding guesses. A release that does not
/// know the mark must not take them for the truth.
const VERSION_WITH_GUESSES: u64 = 2;
/// The version from the start of the first recoding on. The codings follow the fields of version 1, and any
/// shard may be marked as holding guesses.
const VERSION_WITH_CODINGS: u64 = 3;
/// The versions of a contract that has sectors set aside for an index, in place of 1 or 2, and of 3.
const VERSION_WITH_INDEX: u64 = 4;
const VERSION_WITH_CODINGS_AND_INDEX: u64 = 5;
/// Bytes set aside for the superblock, at the start of the contract.
pub(super) const SIZE: usize = 2048;
/// Most bytes in a head.
pub(super) const MAX_HEAD: usize = 768;

/// Names a slab. Ids rise in the order of writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlabId(pub u64);

impl SlabId {
    /// Ids from here on label sectors that a lost table left unaccounted for, until they are freed.
    pub(super) const FIRST_UNKNOWN: Self = Self(1 << 62);
    /// Labels the sectors of the index.
    pub(super) const INDEX: Self = Self(u64::MAX);
}

impl Encoding for SlabId {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.get().map(Self)
    }
}

/// Where bytes lie in a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The slab.
    pub slab: SlabId,
    /// The offset in it, before coding.
    pub offset: u32,
}

/// How much of which slab. One writer fills a slab, by appending only, so this fixes its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Slab {
    pub(super) id: SlabId,
    /// Its writer's. An id can recur only after the commits that used it were discarded.
    pub(super) epoch: u64,
    /// Bytes in each shard.
    pub(super) len: usize,
}

impl Slab {
    /// Bytes of a table entry.
    pub(super) const ENCODED: usize = 24;

    /// Reads a table's entry.
    pub(super) fn from_entry(mut entry: &[u8]) -> Self {
        Self {
            id: SlabId(entry.get_u64_le()),
            epoch: entry.get_u64_le(),
            len: entry.get_u64_le() as usize,
        }
    }

    pub(super) fn covers(&self, wanted: &Self) -> bool {
        self.epoch == wanted.epoch && self.len >= wanted.len
    }
}

/// The volume as of one commit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Version {
    pub(super) id: CommitId,
    /// The commit that this one's epoch started from.
    pub(super) origin: CommitId,
    /// The host of each shard. A shard that no coding has, has a key of zeros.
    pub(super) roster: Vec<PublicKey>,
    /// The user's own record, which the volume does not read.
    pub(super) head: Bytes,
    /// They are not part of its encoding: each format that holds a version adds them at its end.
    pub(super) codings: Codings,
}

impl Version {
    pub(super) fn names(&self, shard: usize, host: PublicKey) -> bool {
        self.roster.get(shard) == Some(&host)
    }

    /// Takes these codings, and forgets the hosts of the shards that they lack.
    pub(super) fn set_codings(&mut self, codings: Codings) {
        self.codings = Codings {
            is_recoded: true,
            ..codings
        };
        let count = codings.shards().last().map_or(0, |last| last + 1);
        self.roster.resize(count, PublicKey::default());
        for shard in (0..count).filter(|&shard| !codings.has(shard)) {
            self.roster[shard] = PublicKey::default();
        }
    }

    /// Whether a host at this version has the slabs of `other`, apart from those since reclaimed.
    pub(super) fn includes(&self, other: CommitId) -> bool {
        [self.id, self.origin]
            .iter()
            .any(|id| id.epoch == other.epoch && id.generation >= other.generation)
    }

    /// False if this version is sure to lack the commit `other`. A version knows only its own epoch and
    /// the one before, so it cannot tell more.
    pub(super) fn may_descend_from(&self, other: CommitId) -> bool {
        let last_shared = if self.id.epoch == other.epoch {
            self.id
        } else {
            self.origin
        };
        last_shared.epoch >= other.epoch && last_shared.generation >= other.generation
    }
}

/// It needs no MAC: it is read with a proof against a revision that the renter signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Superblock {
    /// Tells apart volumes that were made under one key.
    pub(super) volume: u64,
    /// The epoch of the last writer to claim this host. Writers of earlier epochs must stop.
    pub(super) fence: u64,
    pub(super) needed: usize,
    /// Which shard of every slab this contract holds.
    pub(super) shard: usize,
    /// `None` while the host is first being filled.
    pub(super) version: Option<Version>,
    /// The volume has been recoded. A host with no commit says so too, which keeps release 0.1.0 from using it.
    pub(super) is_recoded: bool,
}

/// What else a contract has that its superblock's version must show.
#[derive(Clone, Copy, Default)]
pub(super) struct Marks {
    pub(super) has_guesses: bool,
    pub(super) has_index: bool,
}

encode_struct!(Slab { id, epoch, len });

impl Encoding for Version {
    fn encode(&self, out: &mut Vec<u8>) {
        self.id.encode(out);
        self.origin.encode(out);
        self.roster.encode(out);
        self.head.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        Ok(Self {
            id: reader.get()?,
            origin: reader.get()?,
            roster: reader.get()?,
            head: reader.get()?,
            codings: Codings::default(),
        })
    }
}

/// How many of these bytes a superblock takes up. All of them, if they are not one.
pub(super) fn stored_len(bytes: &[u8]) -> usize {
    match Superblock::parse(Bytes::copy_from_slice(bytes)) {
        Ok(superblock) => superblock.encode(Marks::default()).len(),
        Err(_) => bytes.len(),
    }
}

impl Superblock {
    pub(super) fn stored(&self, marks: Marks) -> Bytes {
        let bytes = self.encode(marks);
        assert!(
            bytes.len() <= SIZE,
            "the limits on roster and head keep a superblock within its space"
        );
        bytes.into()
    }

    pub(super) fn encode(&self, marks: Marks) -> Vec<u8> {
        let format = match (self.is_recoded, marks.has_index, marks.has_guesses) {
            (true, true, _) => VERSION_WITH_CODINGS_AND_INDEX,
            (true, false, _) => VERSION_WITH_CODINGS,
            (false, true, _) => VERSION_WITH_INDEX,
            (false, false, true) => VERSION_WITH_GUESSES,
            (false, false, false) => VERSION,
        };
        let mut out = (MAGIC, format).to_bytes();
        (self.volume, self.fence).encode(&mut out);
        (self.needed, self.shard).encode(&mut out);
        self.version.encode(&mut out);
        if self.is_recoded
            && let Some(version) = &self.version
        {
            version.codings.encode(&mut out);
        }
        out
    }

    pub(super) fn parse(bytes: Bytes) -> Result<Self, Error> {
        let damaged = |_| Error::Damaged("the contract does not start with a superblock".into());
        let mut reader = Reader::new(bytes);
        let is_recoded = match reader.get().map_err(damaged)? {
            (MAGIC, VERSION | VERSION_WITH_GUESSES | VERSION_WITH_INDEX) => false,
            (MAGIC, VERSION_WITH_CODINGS | VERSION_WITH_CODINGS_AND_INDEX) => true,
            (MAGIC, version) => return Err(Error::Version("the drive's superblock", version)),
            _ => return Err(damaged(DecodeError(""))),
        };
        Self::decode(&mut reader, is_recoded).map_err(damaged)
    }

    fn decode(reader: &mut Reader, is_recoded: bool) -> Result<Self, DecodeError> {
        let (volume, fence) = reader.get()?;
        let (needed, shard) = reader.get()?;
        let mut version: Option<Version> = reader.get()?;
        if let Some(version) = &mut version {
            let hosts = version.roster.len();
            let codings = match is_recoded {
                true => Some(reader.get()?),
                false => Codings::original(needed, hosts),
            };
            version.codings = codings
                .filter(|codings| codings.shards().all(|shard| shard < hosts))
                .ok_or(DecodeError("the codings do not fit the roster"))?;
        }
        Ok(Self {
            volume,
            fence,
            needed,
            shard,
            version,
            is_recoded,
        })
    }

    /// Whether it holds a commit. A volume whose making was cut short has none.
    pub(super) fn is_used(&self) -> bool {
        self.version
            .as_ref()
            .is_some_and(|version| version.id.generation > 0)
    }
}
