//! RFC 47's MutableData, free of sockets and disks.
//!
//! [`check_batch`] and [`Permissions`] are the rules, which the drive's xattrs follow too. A
//! [`MutableData`] is those rules under signatures, so that it can be taken from any host and checked.

pub mod protocol;

mod entries;
mod error;
mod names;
mod object;
mod permissions;
mod shell;

pub use entries::{Batch, Entry, EntryAction, EntryState, Slot, Value, check_batch};
pub use error::{EntryError, Error, KeyError};
pub use names::{ObjectId, ParseError, Property, file_name, key_of_file, key_of_xattr};
pub use object::{Manifest, MutableData, Mutation};
pub use permissions::{Action, PermissionSet, Permissions, User};
pub use shell::{Change, Shell};

/// Most live entries in an object.
pub const MAX_ENTRIES: usize = 100;
/// Most bytes in an object's entries: their keys and values, and [`ENTRY_OVERHEAD`] for each.
pub const MAX_SIZE: usize = 1 << 20;
/// Covers an entry's version, author and signature.
pub const ENTRY_OVERHEAD: usize = 128;
/// Most bytes in a key.
const MAX_KEY: usize = 255;
/// Most mutations of one object that a host has under way.
pub const MAX_IN_FLIGHT: usize = 5;
/// The highest version of an object. Only its owner can make the last quarter of these changes.
const MAX_VERSION: u64 = 2048;
