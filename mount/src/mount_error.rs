//! Why mounting or unmounting failed. The errors of requests are in `error`.

use std::io;
use std::path::PathBuf;

pub(crate) const DEVICE: &str = "/dev/fuse";
pub(crate) const TABLE: &str = "/proc/self/mountinfo";

/// Why a tree could not be mounted or unmounted. Each message says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// The kernel's FUSE device is missing.
    #[error(
        "{DEVICE} does not exist; run `sudo modprobe fuse`, or start the container with `--device {DEVICE}`"
    )]
    NoDevice,
    /// It may not be used.
    #[error(
        "cannot open {DEVICE}: {0}; it should be readable and writable by all (`sudo chmod 666 {DEVICE}`)"
    )]
    Device(io::Error),
    /// A user who is not root needs the setuid helper.
    #[error(
        "`fusermount3` is not installed; install the `fuse3` package (`sudo apt-get install fuse3`)"
    )]
    NoHelper,
    /// An option is not known.
    #[error(
        "unknown mount option {0:?}; the options are allow_other, allow_root, auto_unmount, ro, [no]suid, [no]dev, \
         [no]exec, nosymfollow, sync, dirsync and context="
    )]
    Option(String),
    /// The folder to mount is not in the tree.
    #[error("{0:?} is not a folder of the tree; try `--subdir drive`")]
    Subdir(PathBuf),
    /// Something has a file open in it.
    #[error("{path} is in use; close what `fuser -vm {path}` lists, and try again", path = .0.display())]
    Busy(PathBuf),
    /// Another filesystem is mounted on it or inside it, at the second path.
    #[error("cannot unmount {}: another filesystem is mounted on {}; unmount that first", .0.display(), .1.display())]
    Covered(PathBuf, PathBuf),
    /// Its path leads elsewhere now.
    #[error("cannot unmount {}: a filesystem that was mounted later hides it; unmount that first", .0.display())]
    Hidden(PathBuf),
    /// The kernel's table of mounts cannot be read.
    #[error("cannot read {TABLE}")]
    Table(#[source] io::Error),
    /// The kernel or the helper refused.
    #[error("cannot {0} {path}: {2}", path = .1.display())]
    System(&'static str, PathBuf, String),
}
