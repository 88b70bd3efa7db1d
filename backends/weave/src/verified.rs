//! How far a file's bytes can be trusted.

/// What every byte of a file is checked against before it is returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verified {
    /// The Merkle root in a signed layer-1 header.
    Chunks,
    /// A signature that covers the bytes themselves.
    Signature,
    No,
}

impl Verified {
    /// The value of `user.sectorfs.verified`.
    pub fn as_str(self) -> &'static str {
        match self {
            Verified::Chunks => "chunks",
            Verified::Signature => "signature",
            Verified::No => "no",
        }
    }
}
