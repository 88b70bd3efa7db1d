//! How a volume's commits are named, on its hosts and in the renter's ledger.

use sectorfs_mdm::encode_struct;

/// Names a commit. Generations count on across epochs, and a later epoch outranks any generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CommitId {
    pub(crate) epoch: u64,
    pub(crate) generation: u64,
}

/// What a home remembers of its drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LastCommit {
    pub(crate) volume: u64,
    /// The latest of this home's commits that counted, or the one that a person accepted.
    pub(crate) id: CommitId,
    /// A person said to go on from this commit, whatever the silent hosts hold.
    pub(crate) is_accepted: bool,
}

encode_struct!(CommitId { epoch, generation });
encode_struct!(LastCommit {
    volume,
    id,
    is_accepted
});
