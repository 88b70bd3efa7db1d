//! What `stat` and `list` return. It is the same for the drive, a snapshot and a link.

use std::ffi::OsString;
use std::time::SystemTime;

/// What lies at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symlink. Only a listing shows one, since `stat` follows it.
    Symlink,
    /// A device, a pipe or a socket that was made through a mount. It has no content.
    Special,
}

/// The attributes of a file or a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// What it is.
    pub kind: Kind,
    /// The bytes in a file. It is 0 for anything else.
    pub size: u64,
    /// When its content last changed.
    pub modified: SystemTime,
    /// Its permission bits, such as `0o644`.
    pub permissions: u32,
}

/// One name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Any bytes but `/` and zero. In a link, a stranger chose them.
    pub name: OsString,
    /// What has the name.
    pub kind: Kind,
}
