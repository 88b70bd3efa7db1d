//! The names of a host's objects. No name is ever used for two different objects.

use std::fmt;

use sectorfs_mdm::{encode_enum, encode_struct};

/// Holds one small object for each recent [`Term`].
pub(super) const CLAIMS: &str = "claims";
/// Holds a folder for each term, with the objects that were written in it.
pub(super) const LOG: &str = "log";

/// One writer's time as the store's only writer. A later term is the greater one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Term {
    pub(super) epoch: u64,
    /// Random, so that two writers who take the same epoch still differ.
    pub(super) writer: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ObjectName {
    pub(super) term: Term,
    pub(super) role: Role,
    pub(super) number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Role {
    /// A header, and the bytes that were written with it.
    Commit,
    /// One large write, which was sent ahead of its commit.
    Data,
    /// A sector that [`crate::LocalHost`] uploaded, before the host moved into its bucket. It has no term.
    Slot,
    /// Pages of the index, or the list of its packs. The object with the next number is its copy.
    Pack,
}

impl crate::paged::PackId for ObjectName {}

encode_struct!(Term { epoch, writer });
encode_struct!(ObjectName { term, role, number });
encode_enum!(Role { 0 => Commit, 1 => Data, 2 => Slot, 3 => Pack });

impl Term {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (epoch, writer) = text.split_once('-')?;
        let term = Self {
            epoch: u64::from_str_radix(epoch, 16).ok()?,
            writer: u64::from_str_radix(writer, 16).ok()?,
        };
        // The bound leaves room to count on.
        (term.epoch < 1 << 48 && term.to_string() == text).then_some(term)
    }

    pub(super) fn claim(self) -> String {
        format!("{CLAIMS}/{self}")
    }

    pub(super) fn folder(self) -> String {
        format!("{LOG}/{self}")
    }

    pub(super) fn object(self, role: Role, number: u64) -> ObjectName {
        ObjectName {
            term: self,
            role,
            number,
        }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}-{:016x}", self.epoch, self.writer)
    }
}

impl ObjectName {
    /// `file` is the last part of a path, which is all that a listing gives.
    pub(super) fn parse(file: &str) -> Option<Self> {
        let (term, rest) = file.rsplit_once('-')?;
        let (role, number) = match rest.split_at_checked(1)? {
            ("c", number) => (Role::Commit, number),
            ("d", number) => (Role::Data, number),
            ("p", number) => (Role::Pack, number),
            _ => return None,
        };
        let number = u32::from_str_radix(number, 16).ok()?;
        let name = Term::parse(term)?.object(role, number.into());
        (name.file() == file).then_some(name)
    }

    pub(super) fn path(self) -> String {
        match self.role {
            Role::Slot => self.file(),
            _ => format!("{}/{}", self.term.folder(), self.file()),
        }
    }

    /// The commit that would follow this one in its term, or the copy of this pack.
    pub(super) fn next(self) -> Self {
        self.term.object(self.role, self.number.wrapping_add(1))
    }

    fn file(self) -> String {
        match self.role {
            Role::Commit => format!("{}-c{:06x}", self.term, self.number),
            Role::Data => format!("{}-d{:06x}", self.term, self.number),
            Role::Pack => format!("{}-p{:06x}", self.term, self.number),
            Role::Slot => format!("{:016x}", self.number),
        }
    }
}
