//! Inodes: their numbers, their stored record, and what callers see of them.

use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut, Bytes};
use chrono::{DateTime, Utc};
use sectorfs_mdm::encoding::{self, DecodeError, Reader};

use crate::Error;

const NUMBER_BITS: u32 = 40;
/// Snapshots that a drive can make in its life. Their ids share an [`Ino`] with the number.
pub(crate) const MAX_SNAPSHOT_ID: u64 = (1 << 20) - 1;
pub(crate) const MAX_INODE_NUMBER: u64 = (1 << NUMBER_BITS) - 1;

const TYPE_BITS: u32 = 0o170_000;
pub(crate) const SET_UID: u32 = 0o4000;
pub(crate) const SET_GID: u32 = 0o2000;

/// An inode, in the drive or in one of its snapshots. Numbers are never reused, and fit 60 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    /// The user's top folder.
    pub const ROOT: Self = Self(2);
    /// A second top folder, for what sectorfs itself keeps in the drive.
    pub const PRIVATE: Self = Self(3);
    /// Holds no inode, but the lists of orphans and snapshots.
    pub(crate) const LISTS: Self = Self(0);
    pub(crate) const FIRST: u64 = 16;

    /// Whether it lies in a snapshot.
    pub fn in_snapshot(self) -> bool {
        self.snapshot() != 0
    }

    pub(crate) fn snapshot(self) -> u64 {
        self.0 >> NUMBER_BITS
    }

    pub(crate) fn number(self) -> u64 {
        self.0 & MAX_INODE_NUMBER
    }

    pub(crate) fn at(snapshot: u64, number: u64) -> Self {
        Self(snapshot << NUMBER_BITS | number)
    }

    /// Another inode of the same tree.
    pub(crate) fn beside(self, number: u64) -> Self {
        Self::at(self.snapshot(), number)
    }
}

/// What an inode is. The values are those of `st_mode`'s top four bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fifo = 1,
    CharDevice = 2,
    Folder = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl Kind {
    /// The kind in an `st_mode`.
    pub fn of_mode(mode: u32) -> Option<Self> {
        use Kind::*;
        let kinds = [File, Folder, Symlink, Fifo, CharDevice, BlockDevice, Socket];
        kinds
            .into_iter()
            .find(|&kind| (kind as u32) << 12 == mode & TYPE_BITS)
    }
}

/// A time, to the nanosecond, before or after 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Whole seconds since 1970, rounded down.
    pub seconds: i64,
    /// Nanoseconds after that.
    pub nanos: u32,
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos().cast_signed(),
            Err(before) => -before.duration().as_nanos().cast_signed(),
        };
        Self {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 {
            Self::UNIX_EPOCH - whole
        } else {
            Self::UNIX_EPOCH + whole
        };
        second
            .checked_add(Duration::from_nanos(time.nanos.into()))
            .unwrap_or(second)
    }
}

impl Timestamp {
    /// To the second. A clock outside the years 1970 to 9999 counts as the nearest of them.
    pub(crate) fn in_utc(self) -> DateTime<Utc> {
        const LAST_SECOND: i64 = 253_402_300_799;
        DateTime::from_timestamp(self.seconds.clamp(0, LAST_SECOND), 0).unwrap_or_default()
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.put_i64_le(self.seconds);
        out.put_u32_le(self.nanos);
    }

    pub(crate) fn decode(bytes: &mut &[u8]) -> Result<Self, Error> {
        Ok(Self {
            seconds: bytes.try_get_i64_le()?,
            nanos: bytes.try_get_u32_le()?,
        })
    }
}

impl encoding::Encoding for Timestamp {
    fn encode(&self, out: &mut Vec<u8>) {
        Timestamp::encode(*self, out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let bytes: [u8; 12] = reader.get()?;
        Timestamp::decode(&mut &bytes[..]).map_err(|_| DecodeError("a time is cut short"))
    }
}

/// An inode's attributes, as `stat` has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attr {
    pub ino: Ino,
    pub kind: Kind,
    /// The twelve low bits of `st_mode`.
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    /// Bytes, or for a folder its entries.
    pub size: u64,
    /// Bytes of a file that are not holes.
    pub filled: u64,
    /// Changed only when it is set: reading does not write.
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
}

/// The stored record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inode {
    pub(crate) attr: Attr,
    /// It may have xattrs. Without this, none need be looked for.
    pub(crate) has_xattrs: bool,
    /// It was cut short, and chunks past its end are still to be removed.
    pub(crate) trimming: bool,
    /// The number of a folder's parent. For anything else it is a hint: the folder where it was last named, or 0.
    pub(crate) parent: u64,
    /// The slot that a folder gives its next entry.
    pub(crate) next_slot: u64,
    /// The version of its MutableData, which counts changes of its mode. The record ends with it unless it is 0.
    pub(crate) version: u64,
}

impl Inode {
    /// Slots 1 and 2 stand for `.` and `..` in a listing.
    pub(crate) const FIRST_SLOT: u64 = 3;

    pub(crate) fn new(
        ino: Ino,
        kind: Kind,
        permissions: u32,
        (uid, gid): (u32, u32),
        now: Timestamp,
    ) -> Self {
        let links = if kind == Kind::Folder { 2 } else { 1 };
        let (accessed, modified, changed, born) = (now, now, now, now);
        let attr = Attr {
            ino,
            kind,
            permissions,
            uid,
            gid,
            links,
            device: 0,
            size: 0,
            filled: 0,
            accessed,
            modified,
            changed,
            born,
        };
        Self {
            attr,
            has_xattrs: false,
            trimming: false,
            parent: ino.0,
            next_slot: Self::FIRST_SLOT,
            version: 0,
        }
    }

    pub(crate) fn ino(&self) -> Ino {
        self.attr.ino
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.attr.kind == Kind::Folder
    }

    /// Its content has changed.
    pub(crate) fn touch(&mut self, now: Timestamp) {
        (self.attr.modified, self.attr.changed) = (now, now);
    }

    pub(crate) fn encode(&self) -> Bytes {
        let (attr, mut out) = (&self.attr, Vec::with_capacity(112));
        let flags = u32::from(self.has_xattrs) | u32::from(self.trimming) << 1;
        let mode = (attr.kind as u32) << 12 | attr.permissions;
        [mode, flags, attr.uid, attr.gid, attr.links, attr.device]
            .into_iter()
            .for_each(|field| out.put_u32_le(field));
        let folder = if self.is_folder() {
            [self.parent, self.next_slot]
        } else {
            [self.parent, 0]
        };
        [attr.size, attr.filled]
            .into_iter()
            .chain(folder)
            .for_each(|field| out.put_u64_le(field));
        [attr.accessed, attr.modified, attr.changed, attr.born]
            .iter()
            .for_each(|time| time.encode(&mut out));
        if self.version > 0 {
            out.put_u64_le(self.version);
        }
        out.into()
    }

    pub(crate) fn decode(ino: Ino, mut bytes: &[u8]) -> Result<Self, Error> {
        let bytes = &mut bytes;
        let (mode, flags) = (bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
        let (uid, gid) = (bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
        let (links, device) = (bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
        let (size, filled) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let (parent, next_slot) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let (accessed, modified) = (Timestamp::decode(bytes)?, Timestamp::decode(bytes)?);
        let (changed, born) = (Timestamp::decode(bytes)?, Timestamp::decode(bytes)?);
        let version = if bytes.is_empty() {
            0
        } else {
            bytes.try_get_u64_le()?
        };
        let kind = Kind::of_mode(mode).ok_or(Error::Inconsistent("an inode has no kind"))?;
        let permissions = mode & !TYPE_BITS;
        let attr = Attr {
            ino,
            kind,
            permissions,
            uid,
            gid,
            links,
            device,
            size,
            filled,
            accessed,
            modified,
            changed,
            born,
        };
        Ok(Self {
            attr,
            has_xattrs: flags & 1 != 0,
            trimming: flags & 2 != 0,
            parent,
            next_slot,
            version,
        })
    }
}
