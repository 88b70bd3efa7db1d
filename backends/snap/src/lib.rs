//! Snap Deals (FIP-0019): data is added to a sector that was sealed empty, and one message proves it.
//!
//! Whatever another party supplies is checked for size and range before it is used, so a malformed proof
//! is an [`Error`]. Only [`seal`] and [`SealProof::verify`] need the `sealing` feature; without it they
//! return [`Error::NoSealing`].

pub mod fr32;
pub mod miner;
pub mod protocol;

mod audit;
mod data;
mod field;
mod parallel;
mod params;
mod proof;
mod seal;
mod tree;
mod update;

pub use audit::AuditProof;
pub use data::{Piece, Staged, comm_d_of_pieces};
use field::NODE_SIZE;
pub use field::Node;
pub use params::{PIECES, Params};
pub use proof::{Claim, UpdateProof};
pub use seal::{Identity, SealProof, Sealed, require_sealing, seal};
pub use update::{Decoder, Replica};

/// Why a step of a deal failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value has the wrong size or is out of range.
    #[error("{0}")]
    Malformed(&'static str),
    /// A well-formed proof does not prove what it should.
    #[error("{0}")]
    Disproved(&'static str),
    /// The library or its scratch folder failed.
    #[error("cannot seal a sector: {0}")]
    Sealing(String),
    /// A challenge cannot be drawn.
    #[error("the system gives no random numbers")]
    NoRandomness,
    /// This build cannot seal.
    #[error("this sectorfs was built without sealing; build it with `--features sealing`")]
    NoSealing,
}

fn well_formed(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::Malformed(otherwise))
    }
}

fn proved(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::Disproved(otherwise))
    }
}
