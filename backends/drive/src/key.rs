//! The keys of the tree. Each starts with an inode's number, so all that is known of an inode lies
//! together, and inodes lie in the order of their making.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use smallvec::SmallVec;

use crate::{Error, Ino, Kind};

/// Compared as bytes.
pub(crate) type Key = SmallVec<[u8; 24]>;

/// What a key is about. The rest of the key, and the value, follow from it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Field {
    /// The inode's record.
    Inode = 0,
    /// A name in a folder: its [`FolderEntry`].
    Name = 1,
    /// A position in a folder's listing: the [`FolderEntry`] and then the name. Slots are never reused, so a
    /// listing skips nothing while entries come and go.
    Slot = 2,
    /// A symlink's target.
    Target = 3,
    /// An xattr's name, a zero byte and a part number: that part of its value. Or a zero byte and the key
    /// of a `user.*` xattr: its version.
    Xattr = 4,
    /// A chunk's index: its pieces.
    Chunk = 5,
    /// Under [`Ino::LISTS`], an inode that has no name or is being trimmed: nothing.
    Orphan = 6,
    /// Under [`Ino::LISTS`], a snapshot's id: its root, time and name.
    Snapshot = 7,
    /// Under [`Ino::LISTS`], an inode that a merge has given a conflict's name: that folder and name.
    Conflict = 8,
}

const PREFIX: usize = 9;

impl Field {
    pub(crate) fn key(self, ino: Ino) -> Key {
        self.named(ino, &[])
    }

    pub(crate) fn named(self, ino: Ino, name: &[u8]) -> Key {
        let mut key = Key::with_capacity(PREFIX + name.len());
        key.extend_from_slice(&ino.number().to_be_bytes());
        key.push(self as u8);
        key.extend_from_slice(name);
        key
    }

    pub(crate) fn numbered(self, ino: Ino, number: u64) -> Key {
        self.named(ino, &number.to_be_bytes())
    }

    /// All such keys of an inode.
    pub(crate) fn all(self, ino: Ino) -> Range<Key> {
        let mut end = self.key(ino);
        end[PREFIX - 1] += 1;
        self.key(ino)..end
    }

    /// Those from `number` on.
    pub(crate) fn from(self, ino: Ino, number: u64) -> Range<Key> {
        self.numbered(ino, number)..self.all(ino).end
    }

    pub(crate) fn is_of(self, key: &[u8]) -> bool {
        key.get(PREFIX - 1) == Some(&(self as u8))
    }
}

/// Every key of an inode but its record's.
pub(crate) fn contents(ino: Ino) -> Range<Key> {
    Field::Name.key(ino)..Field::Chunk.all(ino).end
}

pub(crate) fn ino_of(mut key: &[u8]) -> Result<Ino, Error> {
    Ok(Ino(key.try_get_u64()?))
}

pub(crate) fn name_of(key: &[u8]) -> &[u8] {
    key.get(PREFIX..).unwrap_or_default()
}

pub(crate) fn number_of(key: &[u8]) -> Result<u64, Error> {
    Ok(name_of(key).try_get_u64()?)
}

/// The same key of another inode.
pub(crate) fn moved_to(key: &[u8], ino: Ino) -> Key {
    let rest = key.get(PREFIX - 1..).unwrap_or_default();
    ino.number()
        .to_be_bytes()
        .iter()
        .chain(rest)
        .copied()
        .collect()
}

/// A numbered key with another number.
pub(crate) fn with_number(key: &[u8], number: u64) -> Key {
    key.iter()
        .take(PREFIX)
        .copied()
        .chain(number.to_be_bytes())
        .collect()
}

/// The first key after `key`.
pub(crate) fn after(key: &[u8]) -> Key {
    key.iter().copied().chain([0]).collect()
}

/// A folder's entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FolderEntry {
    pub(crate) number: u64,
    pub(crate) slot: u64,
    pub(crate) kind: Kind,
}

impl FolderEntry {
    pub(crate) fn encode(&self, name: &[u8]) -> Bytes {
        let mut out = Vec::with_capacity(17 + name.len());
        out.put_u64_le(self.number);
        out.put_u64_le(self.slot);
        out.put_u8(self.kind as u8);
        out.put_slice(name);
        out.into()
    }

    /// Leaves the name, if there is one, in `bytes`.
    pub(crate) fn decode(bytes: &mut Bytes) -> Result<Self, Error> {
        let (number, slot, kind) = (
            bytes.try_get_u64_le()?,
            bytes.try_get_u64_le()?,
            bytes.try_get_u8()?,
        );
        let kind = Kind::of_mode(u32::from(kind) << 12)
            .ok_or(Error::Inconsistent("an entry has no kind"))?;
        Ok(Self { number, slot, kind })
    }
}
