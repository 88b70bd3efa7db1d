//! Sealing an empty sector for one host, and the proof that it was done.

#[cfg(feature = "sealing")]
mod library;
mod proof;

use std::path::Path;

pub use self::proof::SealProof;
use crate::field::sha254;
use crate::{Error, Node, Params, Replica, comm_d_of_pieces};

/// Stands in for the library in a build without it.
#[cfg(not(feature = "sealing"))]
mod library {
    use super::{Error, Identity, Params, Path, Sealed};

    pub(super) fn seal(_: Params, _: &Identity, _: &Path) -> Result<Sealed, Error> {
        Err(Error::NoSealing)
    }

    pub(super) fn parents(_: Params, _: &Identity, _: &[usize]) -> Result<Vec<Vec<usize>>, Error> {
        Err(Error::NoSealing)
    }
}

/// All that a seal depends on. Sealing again with the same identity gives the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Whose sector it is.
    pub prover: [u8; 32],
    /// Which of theirs.
    pub sector: u64,
    /// On Filecoin, randomness from the chain.
    pub ticket: [u8; 32],
    /// Picks the graph.
    pub porep_id: [u8; 32],
}

impl Identity {
    /// A host's sector. With no chain to draw on, the ticket and the graph are the same for all.
    pub fn of_host(host: sectorfs_mdm::PublicKey, sector: u64) -> Self {
        let (ticket, porep_id) = (sha254(b"sectorfs/ticket"), sha254(b"sectorfs/porep"));
        Self {
            prover: host.0,
            sector,
            ticket,
            porep_id,
        }
    }

    fn replica_id(&self, params: Params) -> Result<Node, Error> {
        let empty = comm_d_of_pieces(params, &[])?;
        Ok(sha254(
            &[
                &self.prover[..],
                &self.sector.to_be_bytes(),
                &self.ticket,
                &empty,
                &self.porep_id,
            ]
            .concat(),
        ))
    }
}

/// A committed-capacity sector.
pub struct Sealed {
    /// The sector key.
    pub key: Replica,
    /// Shows that the key is its identity's.
    pub proof: SealProof,
}

/// Fails with [`Error::NoSealing`] in a build without the `sealing` feature.
pub fn require_sealing() -> Result<(), Error> {
    if cfg!(feature = "sealing") {
        Ok(())
    } else {
        Err(Error::NoSealing)
    }
}

/// Seals an empty sector of 2 KiB, 8 MiB or 16 MiB. It works in a subfolder of `scratch`, which it empties
/// first and removes afterwards, so seals that run at one time need different folders.
pub fn seal(params: Params, identity: &Identity, scratch: &Path) -> Result<Sealed, Error> {
    library::seal(params, identity, scratch)
}
