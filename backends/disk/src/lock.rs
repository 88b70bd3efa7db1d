//! Gives a folder to one process at a time, also when other machines share it.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::{is_full, refuses_writes};

/// An empty file. It is never removed, because two processes could then each lock a file of this name.
const NAME: &str = "lock";

/// Holds a folder until dropped.
///
/// A lock on a folder stays on one machine, and a lock on a file that is open for writing reaches an NFS
/// server. Both are taken, because release 0.1.0 looks only at the folder.
pub(super) struct FolderLock {
    pub(super) folder: File,
    _file: Option<File>,
}

impl FolderLock {
    /// If the folder is in use, the error is `WouldBlock`.
    pub(super) fn take(path: &Path) -> io::Result<Self> {
        let folder = File::open(path)?;
        folder.try_lock().map_err(explain)?;
        let file = lock_file(&path.join(NAME))?;
        Ok(Self {
            folder,
            _file: file,
        })
    }
}

/// Returns `None` where there can be no such lock. A disk that is full or read-only must still be read.
fn lock_file(path: &Path) -> io::Result<Option<File>> {
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600);
    let (file, locked) = match options.open(path) {
        Ok(file) => {
            let locked = file.try_lock();
            (file, locked)
        }
        Err(error) if refuses_writes(&error) || is_full(&error) => {
            // NFS gives only a shared lock to a reader. That still keeps out every writer.
            let Ok(file) = File::open(path) else {
                return Ok(None);
            };
            let locked = file.try_lock_shared();
            (file, locked)
        }
        Err(error) => return Err(error),
    };
    match locked {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::Error(error)) if has_no_locks(&error) => {
            tracing::warn!(
                "cannot lock {}: {error}; use this folder from one machine only",
                path.display()
            );
            Ok(None)
        }
        Err(error) => Err(explain(error)),
    }
}

fn has_no_locks(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported || error.raw_os_error() == Some(nix::libc::ENOLCK)
}

fn explain(error: TryLockError) -> io::Error {
    match error {
        TryLockError::WouldBlock => {
            io::Error::new(io::ErrorKind::WouldBlock, "another process is using it")
        }
        TryLockError::Error(error) => error,
    }
}
