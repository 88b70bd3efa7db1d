//! An audit: a replica opened at nodes that its host could not foresee.

use sectorfs_mdm::encode_struct;

use crate::field::{poseidon, sha254};
use crate::tree::{Opening, Shape};
use crate::{Error, Node, Params, Replica, parallel, proved, well_formed};

/// A replica, opened at the nodes that a seed picks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AuditProof {
    comm_c: Node,
    root: Node,
    openings: Vec<Opening>,
}

encode_struct!(AuditProof {
    comm_c,
    root,
    openings
});

fn challenges(params: Params, seed: &[u8; 32]) -> Result<Vec<usize>, Error> {
    params.challenges(&sha254(&[&b"sectorfs/audit|"[..], seed].concat()))
}

impl AuditProof {
    /// A challenge from the system's randomness.
    pub fn fresh_seed() -> Result<[u8; 32], Error> {
        let mut seed = [0; 32];
        aws_lc_rs::rand::fill(&mut seed).map_err(|_| Error::NoRandomness)?;
        Ok(seed)
    }

    /// Answers the challenge `seed`.
    pub fn new(replica: &Replica, seed: &[u8; 32]) -> Result<Self, Error> {
        let openings = challenges(replica.params, seed)?
            .into_iter()
            .map(|at| replica.tree.open(at))
            .collect();
        Ok(Self {
            comm_c: replica.comm_c,
            root: replica.tree.root(),
            openings,
        })
    }

    /// Checks that this answers `seed` from the replica `comm_r`.
    pub fn verify(&self, params: Params, comm_r: &Node, seed: &[u8; 32]) -> Result<(), Error> {
        well_formed(
            self.openings.len() == params.challenge_count(),
            "the audit has the wrong number of answers",
        )?;
        proved(
            poseidon(&[self.comm_c, self.root])? == *comm_r,
            "the answer is from another replica",
        )?;
        let challenges = challenges(params, seed)?;
        let check = |index: usize| {
            let root =
                Shape::Replica.root(params.nodes(), challenges[index], &self.openings[index])?;
            proved(root == self.root, "a challenged node is not the replica's")
        };
        parallel::map(challenges.len(), check).map(drop)
    }
}
