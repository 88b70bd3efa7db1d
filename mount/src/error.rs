//! The one mapping from errors to errno. A cause that the errno hides is logged here, once.

use std::time::{Duration, Instant};

use fuser::Errno;
use parking_lot::Mutex;
use sectorfs_drive::Error as DriveError;
use sectorfs_linkfile::Error as LinkError;
use sectorfs_mdata::{EntryError, Error as MdataError};
use sectorfs_mdm::{Cause, Fault};
use sectorfs_renter::{EntryFileError, Error as RenterError, HostFault, ObjectError};
use sectorfs_weave::Error as WeaveError;

use crate::node::Node;

/// One failure tends to bring thousands of the same, so only this many a second are logged.
const LINES_PER_SECOND: u32 = 10;

#[derive(Debug)]
pub(crate) struct Error {
    errno: Errno,
    cause: Option<Box<dyn std::error::Error + Send + Sync>>,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// An errno that leaves the reason untold.
    pub(crate) fn because(
        errno: Errno,
        cause: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        Self {
            errno,
            cause: Some(Box::new(cause)),
        }
    }

    pub(crate) fn is(&self, errno: Errno) -> bool {
        self.errno.code() == errno.code()
    }

    /// Logs the cause, and returns the errno to reply with.
    pub(crate) fn report(self, operation: &str, node: Node) -> Errno {
        if let Some(cause) = self.cause
            && may_log_another_line()
        {
            tracing::error!("{operation} of inode {}: {cause}", node.0);
        }
        self.errno
    }
}

/// Counts a line against this second's allowance.
fn may_log_another_line() -> bool {
    /// When the second began, and the lines since.
    static WINDOW: Mutex<Option<(Instant, u32)>> = Mutex::new(None);
    let mut window = WINDOW.lock();
    let (start, lines) = match *window {
        Some((start, lines)) if start.elapsed() <= Duration::from_secs(1) => (start, lines + 1),
        _ => (Instant::now(), 1),
    };
    *window = Some((start, lines));
    lines <= LINES_PER_SECOND
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self { errno, cause: None }
    }
}

impl From<DriveError> for Error {
    fn from(error: DriveError) -> Self {
        Self::from(match error {
            DriveError::NotFound => Errno::ENOENT,
            DriveError::Exists => Errno::EEXIST,
            DriveError::NotFolder => Errno::ENOTDIR,
            DriveError::IsFolder => Errno::EISDIR,
            DriveError::NotEmpty => Errno::ENOTEMPTY,
            DriveError::NameTooLong => Errno::ENAMETOOLONG,
            DriveError::Invalid(_) => Errno::EINVAL,
            DriveError::NotPermitted => Errno::EPERM,
            DriveError::Unsupported => Errno::EOPNOTSUPP,
            DriveError::TooLarge => Errno::EFBIG,
            DriveError::TooManyLinks => Errno::EMLINK,
            DriveError::NoAttribute => Errno::ENODATA,
            DriveError::PastEnd => Errno::ENXIO,
            DriveError::Limit(_) => Errno::ENOSPC,
            DriveError::ReadOnly => Errno::EROFS,
            DriveError::Stale => Errno::ESTALE,
            DriveError::Volume(error) => return error.into(),
            other => return Self::because(Errno::EIO, other),
        })
    }
}

impl From<RenterError> for Error {
    fn from(error: RenterError) -> Self {
        match error {
            RenterError::Host(fault) => fault.into(),
            RenterError::ReadOnly => Errno::EROFS.into(),
            RenterError::Reclaimed => Errno::ESTALE.into(),
            RenterError::Full => Self::because(Errno::ENOSPC, error),
            RenterError::Unclaimed(_) | RenterError::Superseded => {
                Self::because(Errno::EROFS, error)
            }
            _ => Self::because(Errno::EIO, error),
        }
    }
}

impl From<MdataError> for Error {
    fn from(error: MdataError) -> Self {
        Self::from(match &error {
            MdataError::NoSuchData => Errno::ENOENT,
            MdataError::NoSuchEntry => Errno::ENODATA,
            MdataError::AccessDenied => Errno::EACCES,
            MdataError::InvalidEntryActions { errors } => match errors.first().map(|key| key.error)
            {
                Some(EntryError::NoSuchEntry) => Errno::ENODATA,
                Some(EntryError::EntryExists { .. }) => Errno::EEXIST,
                _ => Errno::ESTALE,
            },
            MdataError::TooManyEntries | MdataError::DataTooLarge => Errno::ENOSPC,
            MdataError::TooManyChanges => return Self::because(Errno::ENOSPC, error),
            MdataError::KeyTooLong => Errno::ENAMETOOLONG,
            MdataError::Busy | MdataError::NotOrderer | MdataError::InvalidSuccessor { .. } => {
                Errno::EBUSY
            }
            _ => return Self::because(Errno::EIO, error),
        })
    }
}

impl From<ObjectError> for Error {
    fn from(error: ObjectError) -> Self {
        match error {
            ObjectError::Refused(refusal) => refusal.into(),
            ObjectError::Host(
                _,
                Fault {
                    cause: Cause::Full, ..
                },
            ) => Self::because(Errno::ENOSPC, error),
            _ => Self::because(Errno::EIO, error),
        }
    }
}

impl From<EntryFileError> for Error {
    fn from(error: EntryFileError) -> Self {
        match error {
            EntryFileError::Object(error) => error.into(),
            EntryFileError::Missing => Errno::ENOENT.into(),
            EntryFileError::Conflict => Errno::ESTALE.into(),
            EntryFileError::Closed => Errno::EBADF.into(),
            EntryFileError::Undeletable(_) => Self::because(Errno::EACCES, error),
            // Its cause was logged the first time.
            EntryFileError::RefusedEarlier(first) => Self::from(*first).errno.into(),
            _ => Self::because(Errno::EIO, error),
        }
    }
}

impl From<HostFault> for Error {
    fn from(fault: HostFault) -> Self {
        Self::because(Errno::EIO, fault)
    }
}

impl From<LinkError> for Error {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::NotFound | LinkError::Mistyped(_) => Errno::ENOENT.into(),
            LinkError::NoKey(_) => Self::because(Errno::from_i32(nix::libc::ENOKEY), error),
            LinkError::WrongKey(_) => {
                Self::because(Errno::from_i32(nix::libc::EKEYREJECTED), error)
            }
            _ => Self::because(Errno::EIO, error),
        }
    }
}

impl From<WeaveError> for Error {
    fn from(error: WeaveError) -> Self {
        match error {
            WeaveError::NotFound(_) => Errno::ENOENT.into(),
            WeaveError::Denied(_) => Self::because(Errno::EACCES, error),
            WeaveError::Halted(_) => Self::because(Errno::EAGAIN, error),
            WeaveError::Failed(_) => Self::because(Errno::EIO, error),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault.cause {
            Cause::Bounds => Errno::EINVAL.into(),
            Cause::Limit => Self::because(Errno::EFBIG, fault),
            Cause::Full => Self::because(Errno::ENOSPC, fault),
            Cause::Budget => Self::because(Errno::EDQUOT, fault),
            _ => Self::because(Errno::EIO, fault),
        }
    }
}
