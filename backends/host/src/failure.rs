//! What a renter is told when the disk fails.
//!
//! A renter takes [`Cause::Storage`] for lost data, and advises deleting the files that it touches. So that
//! cause is only for errors which are about the stored bytes. Every other error may pass.

use std::io::{self, ErrorKind};

use nix::errno::Errno;
use sectorfs_mdm::{Cause, Fault};

use crate::disk::is_full;

/// A refusal that is not the disk's travels inside the error.
pub(crate) fn fault(error: &io::Error) -> Fault {
    if let Some(refusal) = error
        .get_ref()
        .and_then(|inner| inner.downcast_ref::<Fault>())
    {
        refusal.clone()
    } else if is_full(error) {
        Fault::new(Cause::Full, "the host's disk is full")
    } else if error.kind() == ErrorKind::ReadOnlyFilesystem {
        // Like a full disk, it refuses writes and goes on serving reads.
        Fault::new(Cause::Full, "the host's disk is read-only")
    } else if is_damage(error) {
        Fault::new(Cause::Storage, format!("the host's disk failed: {error}"))
    } else {
        Fault::new(
            Cause::Unreachable,
            format!("the host cannot use its disk for now: {error}"),
        )
    }
}

fn is_damage(error: &io::Error) -> bool {
    match error.raw_os_error().map(Errno::from_raw) {
        // Filesystems report a failed checksum as EBADMSG, and a damaged structure as EUCLEAN.
        Some(errno) => matches!(
            errno,
            Errno::EIO | Errno::ENOENT | Errno::EBADMSG | Errno::EUCLEAN
        ),
        None => matches!(
            error.kind(),
            ErrorKind::NotFound
                | ErrorKind::InvalidData
                | ErrorKind::UnexpectedEof
                | ErrorKind::Other
        ),
    }
}
