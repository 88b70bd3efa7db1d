//! The drive: a POSIX tree, compressed and encrypted, in a [`sectorfs_renter::Volume`].
//!
//! From the bottom up: `log` encrypts blocks, `tree` is a copy-on-write B-tree of them, `store` runs
//! transactions over that and commits them, and `ops` gives the transactions their POSIX meaning.
//! Every operation is one transaction and commits are prefixes of their order, so a crash leaves a
//! state that the drive passed through. The drive checks no permissions: the kernel does.
//!
//! With far hosts, `ahead` fetches what a reader will want next, `pins` keeps chosen files on this machine, and
//! `offline` lets the drive be read from there while the hosts are away. `machines` lets several machines write to one
//! drive, and `merge` joins their changes. `history` takes snapshots by a rule, and tells what is in them.

#[cfg(fuzzing)]
pub mod fuzzing;

mod ahead;
mod background;
mod check;
mod chunk;
mod data;
mod drive;
mod error;
mod gc;
mod history;
mod inode;
mod key;
mod log;
mod machines;
mod merge;
mod offline;
mod ops;
mod options;
mod pins;
mod store;
mod tree;

pub use check::{Problem, Report};
pub use drive::{Drive, Usage};
pub use error::Error;
pub use history::{Retention, Version, Versions};
pub use inode::{Attr, Ino, Kind, Timestamp};
pub use machines::{
    MACHINE_FILE, MAX_MACHINE_NAME, MachineInfo, MachineOptions, MachineStatus, Outdated,
};
pub use ops::{
    Allocate, Changes, Entry, NewNode, Privilege, Rename, Restored, Seek, SetMode, Snapshot,
};
pub use options::Options;
pub use pins::{PinStatus, PinnedPath};

/// Most bytes in a name.
pub const MAX_NAME: usize = 255;
/// Most bytes in a file.
const MAX_FILE_SIZE: u64 = i64::MAX as u64;
