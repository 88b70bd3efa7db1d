//! What can go wrong between a renter and its hosts.

use sectorfs_mdm::Fault;

/// A renter's failure. Each message says what a person can do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// One host refused or failed a request.
    #[error(transparent)]
    Host(#[from] Fault),
    /// It was opened for reading only.
    #[error("it is open for reading only")]
    ReadOnly,
    /// Too few hosts have accepted this writer so far.
    #[error(
        "the drive is read-only, and may show an older state, until a quorum of its hosts is there: {0}"
    )]
    Unclaimed(String),
    /// Too few hosts take commits.
    #[error("no quorum of hosts has stored the latest changes: {0}")]
    NoQuorum(String),
    /// A volume was closed without a quorum.
    #[error(
        "{0}. The changes are kept in the home, and are sent at the next mount unless another machine writes first"
    )]
    Unsent(Box<Self>),
    /// Another writer has taken over, or has committed since this one looked.
    #[error(
        "another mount has taken the drive over, or the hosts hold newer changes than this one has seen; mount again"
    )]
    Superseded,
    /// The hosts have no room.
    #[error("the hosts are full; delete files or give the hosts more space")]
    Full,
    /// Too few hosts answer to read.
    #[error("too few hosts can be read: {0}")]
    Unavailable(String),
    /// The hosts answer, but with the wrong bytes.
    #[error("stored data is damaged: {0}")]
    Damaged(String),
    /// The space has been given back since its address was looked up.
    #[error("the data has been reclaimed since it was looked up")]
    Reclaimed,
    /// No host has a drive under this key.
    #[error("these hosts hold no drive for this key")]
    NoVolume,
    /// A later release wrote the named thing.
    #[error("{0} has format version {1}, which this sectorfs does not know; upgrade sectorfs")]
    Version(&'static str, u64),
    /// The request makes no sense for these hosts.
    #[error("{0}")]
    Refused(String),
    /// The renter's own files cannot be read or written.
    #[error("cannot use the home's state folder: {0}")]
    State(String),
}
