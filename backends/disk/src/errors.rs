//! Tells apart the errors after which a disk can still be read.

use std::io;

/// Whether the disk, or the user's quota on it, has no room.
pub fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

/// Whether the disk can at best be read.
pub fn refuses_writes(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied
    )
}

/// Whether a write or a sync failed only because the disk takes none. Filesystems that are always read-only
/// have no `fsync`, and call the request invalid.
pub fn cannot_write(error: &io::Error) -> bool {
    refuses_writes(error) || is_full(error) || error.kind() == io::ErrorKind::InvalidInput
}
