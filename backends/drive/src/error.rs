//! Why an operation on the drive failed. It changed nothing.

use bytes::TryGetError;

/// A failed operation.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no such name.
    #[error("no such file, folder or snapshot")]
    NotFound,
    /// The name is taken.
    #[error("it exists already")]
    Exists,
    /// It takes a folder.
    #[error("not a folder")]
    NotFolder,
    /// It does not take a folder.
    #[error("it is a folder")]
    IsFolder,
    /// The folder has entries.
    #[error("the folder is not empty")]
    NotEmpty,
    /// A name or a symlink's target is too long.
    #[error("the name is too long")]
    NameTooLong,
    /// The request makes no sense, for the reason given.
    #[error("{0}")]
    Invalid(&'static str),
    /// It cannot be done to this kind of thing.
    #[error("not permitted")]
    NotPermitted,
    /// It cannot be done in this way.
    #[error("not supported")]
    Unsupported,
    /// The file would pass 2^63 − 1 bytes.
    #[error("the file would be too large")]
    TooLarge,
    /// The inode has as many links as it can count.
    #[error("too many links")]
    TooManyLinks,
    /// There is no such xattr.
    #[error("no such attribute")]
    NoAttribute,
    /// A seek found no data, or started past the end.
    #[error("the offset is past the last data")]
    PastEnd,
    /// A stated limit is used up.
    #[error("{0}")]
    Limit(&'static str),
    /// Snapshots cannot be changed, and neither can a drive whose last commits are damaged.
    #[error("it is read-only")]
    ReadOnly,
    /// The inode or the snapshot is gone.
    #[error("it no longer exists")]
    Stale,
    /// The key does not decrypt the drive.
    #[error("the key does not open this drive")]
    WrongKey,
    /// A later release wrote the drive.
    #[error(
        "the drive has format version {0}, which this sectorfs does not know; upgrade sectorfs"
    )]
    Version(u32),
    /// A record decrypts but makes no sense.
    #[error("the drive's tree is inconsistent: {0}")]
    Inconsistent(&'static str),
    /// The hosts failed.
    #[error(transparent)]
    Volume(#[from] sectorfs_renter::Error),
}

impl Error {
    /// Whether stored bytes are wrong, as opposed to out of reach.
    pub(crate) fn is_damage(&self) -> bool {
        use sectorfs_renter::Error::{Damaged, Reclaimed};
        matches!(
            self,
            Self::Inconsistent(_) | Self::Volume(Damaged(_) | Reclaimed)
        )
    }
}

impl From<TryGetError> for Error {
    fn from(_: TryGetError) -> Self {
        Self::Inconsistent("a record is cut short")
    }
}
