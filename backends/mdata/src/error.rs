//! Why a request was refused. It changed nothing.

use std::fmt;

use bytes::Bytes;
use sectorfs_mdm::{encode_enum, encode_struct};

use crate::{MAX_ENTRIES, MAX_IN_FLIGHT, MAX_KEY, MAX_VERSION};

/// A refused request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no host that was asked has the object; name one that has it with --peer")]
    NoSuchData,
    #[error("there is no such entry")]
    NoSuchEntry,
    #[error("no permissions are set for that user")]
    NoSuchUser,
    #[error("access denied; the object's owner can change that with `sectorfs mdata allow`")]
    AccessDenied,
    #[error("the host keeps no objects for this key; it must run with `--allow KEY`")]
    NotAllowed,
    /// Names every key whose action is wrong.
    #[error("{}", .errors.iter().map(KeyError::to_string).collect::<Vec<_>>().join("; "))]
    InvalidEntryActions { errors: Vec<KeyError> },
    #[error("an object has at most {MAX_ENTRIES} entries; delete one first")]
    TooManyEntries,
    #[error("an object holds at most 1 MiB; shorten or delete an entry first")]
    DataTooLarge,
    #[error("a key has at most {MAX_KEY} bytes")]
    KeyTooLong,
    #[error("the object is at version {current} now; read it again")]
    InvalidSuccessor { current: u64 },
    #[error(
        "an object's permissions, owner and host change at most {MAX_VERSION} times; make a new one"
    )]
    TooManyChanges,
    #[error("a signature is wrong, or is by a key that had no right to make it")]
    InvalidSignature,
    #[error("that very request has been applied already")]
    Replayed,
    #[error(
        "the host has {MAX_IN_FLIGHT} changes of the object under way, or one of that key; try again"
    )]
    Busy,
    #[error("another host orders the object's changes now; try again")]
    NotOrderer,
    #[error("the host has a later state of the object")]
    Outdated,
}

/// What is wrong with the action on one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EntryError {
    #[error("does not exist")]
    NoSuchEntry,
    #[error("exists, at version {current}")]
    EntryExists { current: u64 },
    #[error("is at version {current}")]
    InvalidSuccessor { current: u64 },
}

/// A key, and what is wrong with its action.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyError {
    pub key: Bytes,
    pub error: EntryError,
}

impl fmt::Display for KeyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the entry {:?} {}",
            String::from_utf8_lossy(&self.key),
            self.error
        )
    }
}

encode_struct!(KeyError { key, error });
encode_enum!(EntryError { 0 => NoSuchEntry, 1 => EntryExists { current }, 2 => InvalidSuccessor { current } });
encode_enum!(Error {
    0 => NoSuchData, 1 => NoSuchEntry, 2 => NoSuchUser, 3 => AccessDenied, 4 => NotAllowed,
    5 => InvalidEntryActions { errors }, 6 => TooManyEntries, 7 => DataTooLarge, 8 => KeyTooLong,
    9 => InvalidSuccessor { current }, 10 => TooManyChanges, 11 => InvalidSignature, 12 => Replayed,
    13 => Busy, 14 => NotOrderer, 15 => Outdated,
});
