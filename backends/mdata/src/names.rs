//! How objects and keys are spelt: as `NAME.TAG`, as file names and as xattrs.

use std::fmt;
use std::str::FromStr;

use sectorfs_mdm::{Hash, PublicKey, encode_struct};

/// The text is not what was expected.
#[derive(Debug, thiserror::Error)]
#[error("expected {0}")]
pub struct ParseError(pub(crate) &'static str);

/// Names an object. The name follows from its first owner, so nobody else can make one that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub name: Hash,
    pub tag: u64,
}

encode_struct!(ObjectId { name, tag });

impl ObjectId {
    pub(crate) fn new(creator: PublicKey, nonce: Hash, tag: u64) -> Self {
        Self {
            name: Hash::of(&[b"sectorfs/mdata|", &creator.0, &nonce.0]),
            tag,
        }
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.name, self.tag)
    }
}

impl FromStr for ObjectId {
    type Err = ParseError;

    /// Takes only the one spelling that it prints.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = |(name, tag): (&str, &str)| {
            Some(Self {
                name: name.parse().ok()?,
                tag: tag.parse().ok()?,
            })
        };
        let id = text
            .split_once('.')
            .and_then(parse)
            .filter(|id| id.to_string() == text);
        id.ok_or(ParseError("NAME.TAG: 64 hex digits, a dot and a number"))
    }
}

/// Whether it is empty, `.` or `..`, after any number of `%`.
fn is_reserved(name: &[u8]) -> bool {
    matches!(
        &name[name.iter().take_while(|&&byte| byte == b'%').count()..],
        b"" | b"." | b".."
    )
}

/// Whether the text after a `%` is `2F` or `00`, after any number of `25`.
fn is_escape(mut text: &[u8]) -> bool {
    while let Some(rest) = text.strip_prefix(b"25") {
        text = rest;
    }
    text.starts_with(b"2F") || text.starts_with(b"00")
}

/// The file that shows a key. Every key has one name, and every name one key.
pub fn file_name(key: &[u8]) -> Vec<u8> {
    let mut name = if is_reserved(key) {
        vec![b'%']
    } else {
        Vec::new()
    };
    for (at, &byte) in key.iter().enumerate() {
        match byte {
            b'/' => name.extend(b"%2F"),
            0 => name.extend(b"%00"),
            b'%' if is_escape(&key[at + 1..]) => name.extend(b"%25"),
            _ => name.push(byte),
        }
    }
    name
}

/// Undoes [`file_name`].
pub fn key_of_file(name: &[u8]) -> Vec<u8> {
    let mut rest = name
        .strip_prefix(b"%")
        .filter(|rest| is_reserved(rest))
        .unwrap_or(name);
    let mut key = Vec::new();
    loop {
        let (byte, tail) = match rest {
            [] => return key,
            [b'%', b'2', b'F', tail @ ..] => (b'/', tail),
            [b'%', b'0', b'0', tail @ ..] => (0, tail),
            [b'%', b'2', b'5', tail @ ..] if is_escape(tail) => (b'%', tail),
            [byte, tail @ ..] => (*byte, tail),
        };
        key.push(byte);
        rest = tail;
    }
}

/// The key of the entry that an xattr shows, if it shows one.
pub fn key_of_xattr(name: &[u8]) -> Option<&[u8]> {
    name.strip_prefix(b"user.")
        .filter(|key| !key.starts_with(b"sectorfs."))
}

/// An xattr under `user.sectorfs.`. These are answered, but never listed or set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property<'a> {
    Permissions,
    Version,
    Owner,
    EntryVersion(&'a [u8]),
    Unknown,
}

impl<'a> Property<'a> {
    /// `None` for a name outside that prefix.
    pub fn of_xattr(name: &'a [u8]) -> Option<Self> {
        Some(match name.strip_prefix(b"user.sectorfs.")? {
            b"permissions" => Self::Permissions,
            b"version" => Self::Version,
            b"owner" => Self::Owner,
            other => other
                .strip_prefix(b"entry-version.")
                .map_or(Self::Unknown, Self::EntryVersion),
        })
    }
}
