//! The errors that callers match, and which of them each backend's failure is.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use sectorfs_drive::Error as DriveError;
use sectorfs_linkfile::Error as LinkError;
use sectorfs_mdm::{Cause, Fault};
use sectorfs_renter::Error as RenterError;

use crate::passphrase::Locked;
use crate::service::{CannotOpen, HasDrive, NoDrive};
use crate::text::one_line;

/// The result of any call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Its message says what was being done, and its sources say what went wrong.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no such file, folder, snapshot or link.
    #[error(transparent)]
    NotFound(Failure),
    /// The name is taken, or the home has a drive already.
    #[error(transparent)]
    Exists(Failure),
    /// Something else is where a folder is needed.
    #[error(transparent)]
    NotFolder(Failure),
    /// A folder is where a file is needed.
    #[error(transparent)]
    IsFolder(Failure),
    /// The folder still has entries.
    #[error(transparent)]
    NotEmpty(Failure),
    /// A `..` or a symlink leads out of the drive, the snapshot or the link.
    #[error(transparent)]
    Outside(Failure),
    /// The path, the name or the request makes no sense, or passes a limit.
    #[error(transparent)]
    Invalid(Failure),
    /// It is too large to read in one call. Use a [`Reader`](crate::Reader).
    #[error(transparent)]
    TooLarge(Failure),
    /// The link is encrypted, and its key is missing or wrong.
    #[error(transparent)]
    NoKey(Failure),
    /// The home's key has a passphrase, and that is missing or wrong.
    #[error(transparent)]
    Passphrase(Failure),
    /// A mount, a command or a program has the home open.
    #[error(transparent)]
    HomeInUse(Failure),
    /// The home has no drive yet, or its hosts have none for its key.
    #[error(transparent)]
    NoDrive(Failure),
    /// The drive was opened for reading only, or has been closed.
    #[error(transparent)]
    ReadOnly(Failure),
    /// The hosts have no room.
    #[error(transparent)]
    Full(Failure),
    /// Too few hosts answer. It may work later.
    #[error(transparent)]
    OutOfReach(Failure),
    /// Another machine has opened the drive for writing. Close it, and open it again.
    #[error(transparent)]
    TakenOver(Failure),
    /// What the hosts have fails its checks.
    #[error(transparent)]
    Damaged(Failure),
    /// Anything else, such as a bad config. A later release may give some of these a variant.
    #[error(transparent)]
    Other(Failure),
}

/// What was being done when an [`Error`] came about. Its source is the cause.
#[derive(Debug)]
pub struct Failure {
    what: String,
    cause: anyhow::Error,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)
    }
}

impl std::error::Error for Failure {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.cause.as_ref())
    }
}

/// The causes that the library finds by itself.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("the path leads outside, through `..` or through a symlink")]
    Outside,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("one call reads at most 1 GiB; read it in ranges")]
    TooLarge,
    #[error("another process has it open; unmount it, or wait for that process to end")]
    HomeInUse,
}

/// Runs `work`. If that fails, the error says "cannot `verb` `subject`".
pub(super) async fn attempt<T>(
    verb: &str,
    subject: impl AsRef<Path>,
    work: impl Future<Output = anyhow::Result<T>>,
) -> Result<T> {
    work.await.map_err(|cause| failed(verb, subject, cause))
}

/// The error that says "cannot `verb` `subject`", because of `cause`.
pub(super) fn failed(
    verb: &str,
    subject: impl AsRef<Path>,
    cause: impl Into<anyhow::Error>,
) -> Error {
    let cause = cause.into();
    let variant = cause.chain().find_map(variant_of).unwrap_or(Error::Other);
    let subject = one_line(subject.as_ref().as_os_str().as_bytes());
    let what = format!("cannot {verb} \"{subject}\"");
    variant(Failure { what, cause })
}

type Variant = fn(Failure) -> Error;

/// `None` if this link in the chain of causes tells nothing.
fn variant_of(cause: &(dyn std::error::Error + 'static)) -> Option<Variant> {
    if let Some(refusal) = cause.downcast_ref::<Refusal>() {
        Some(of_refusal(refusal))
    } else if let Some(error) = cause.downcast_ref::<DriveError>() {
        Some(of_drive(error))
    } else if let Some(error) = cause.downcast_ref::<LinkError>() {
        Some(of_link(error))
    } else if let Some(error) = cause.downcast_ref::<RenterError>() {
        Some(of_renter(error))
    } else if let Some(fault) = cause.downcast_ref::<Fault>() {
        Some(of_fault(fault))
    } else if let Some(failure) = cause.downcast_ref::<CannotOpen>() {
        Some(of_opening(failure))
    } else if cause.is::<NoDrive>() {
        Some(Error::NoDrive)
    } else if cause.is::<Locked>() {
        Some(Error::Passphrase)
    } else if cause.is::<HasDrive>() {
        Some(Error::Exists)
    } else {
        None
    }
}

fn of_refusal(refusal: &Refusal) -> Variant {
    match refusal {
        Refusal::Outside => Error::Outside,
        Refusal::Invalid(_) => Error::Invalid,
        Refusal::TooLarge => Error::TooLarge,
        Refusal::HomeInUse => Error::HomeInUse,
    }
}

fn of_drive(error: &DriveError) -> Variant {
    match error {
        DriveError::NotFound | DriveError::Stale => Error::NotFound,
        DriveError::Exists => Error::Exists,
        DriveError::NotFolder => Error::NotFolder,
        DriveError::IsFolder => Error::IsFolder,
        DriveError::NotEmpty => Error::NotEmpty,
        DriveError::NameTooLong | DriveError::Invalid(_) | DriveError::Limit(_) => Error::Invalid,
        DriveError::ReadOnly => Error::ReadOnly,
        DriveError::Inconsistent(_) => Error::Damaged,
        DriveError::Volume(error) => of_renter(error),
        _ => Error::Other,
    }
}

fn of_link(error: &LinkError) -> Variant {
    match error {
        LinkError::NotFound => Error::NotFound,
        LinkError::Mistyped(_) | LinkError::Refused(_) => Error::Invalid,
        LinkError::Unavailable(_) => Error::OutOfReach,
        LinkError::Malformed(_) => Error::Damaged,
        LinkError::NoKey(_) | LinkError::WrongKey(_) => Error::NoKey,
        _ => Error::Other,
    }
}

fn of_renter(error: &RenterError) -> Variant {
    match error {
        RenterError::Host(fault) => of_fault(fault),
        RenterError::Unsent(why) => of_renter(why),
        RenterError::ReadOnly => Error::ReadOnly,
        RenterError::Unclaimed(_) | RenterError::NoQuorum(_) | RenterError::Unavailable(_) => {
            Error::OutOfReach
        }
        RenterError::Superseded => Error::TakenOver,
        RenterError::Full => Error::Full,
        RenterError::Damaged(_) => Error::Damaged,
        RenterError::NoVolume => Error::NoDrive,
        _ => Error::Other,
    }
}

fn of_fault(fault: &Fault) -> Variant {
    match fault.cause {
        Cause::Unreachable | Cause::Busy => Error::OutOfReach,
        Cause::Full => Error::Full,
        Cause::Dishonest => Error::Damaged,
        _ => Error::Other,
    }
}

fn of_opening(failure: &CannotOpen) -> Variant {
    match &failure.cause {
        // The drive may well be on the hosts that could not be asked.
        RenterError::NoVolume if failure.has_unseen_hosts => Error::OutOfReach,
        cause => of_renter(cause),
    }
}
