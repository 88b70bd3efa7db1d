//! The proof of an update: the statement of the FIP's SNARK, sent as Merkle openings.

use sectorfs_mdm::encode_struct;

use crate::field::poseidon;
use crate::tree::{Opening, Shape};
use crate::update::{Rhos, encode_node};
use crate::{Error, NODE_SIZE, Node, Params, Replica, Staged, parallel, proved, well_formed};

/// What an update's proof shows: that the new replica is the old one with this data in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// The sector key's commitment.
    pub comm_r_old: Node,
    /// The data's.
    pub comm_d: Node,
    /// The new replica's.
    pub comm_r_new: Node,
}

/// The key, the data and the replica, opened at each challenge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpdateProof {
    comm_c: Node,
    key_root: Node,
    replica_root: Node,
    answers: Vec<Answer>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Answer {
    key: Opening,
    data: Opening,
    replica: Opening,
}

encode_struct!(Claim {
    comm_r_old,
    comm_d,
    comm_r_new
});
encode_struct!(UpdateProof {
    comm_c,
    key_root,
    replica_root,
    answers
});
encode_struct!(Answer { key, data, replica });

impl UpdateProof {
    /// Proves that `replica` is `key` with `data` in it.
    pub fn new(key: &Replica, data: &Staged, replica: &Replica) -> Result<Self, Error> {
        well_formed(
            key.params == data.params && key.params == replica.params,
            "the sectors differ in kind",
        )?;
        let answer = |at| Answer {
            key: key.tree.open(at),
            data: data.tree.open(at),
            replica: replica.tree.open(at),
        };
        let answers = key
            .params
            .challenges(&replica.comm_r()?)?
            .into_iter()
            .map(answer)
            .collect();
        Ok(Self {
            comm_c: key.comm_c,
            key_root: key.tree.root(),
            replica_root: replica.tree.root(),
            answers,
        })
    }

    /// The length of every valid proof's encoding.
    pub fn encoded_len(params: Params) -> usize {
        let opening = |shape: Shape| 8 + (1 + shape.siblings(params.nodes())) * NODE_SIZE;
        3 * NODE_SIZE
            + 8
            + params.challenge_count() * (2 * opening(Shape::Replica) + opening(Shape::Data))
    }

    /// Checks the update. That the key was honestly sealed is for [`crate::SealProof`] to show.
    pub fn verify(&self, params: Params, claim: &Claim) -> Result<(), Error> {
        well_formed(
            self.answers.len() == params.challenge_count(),
            "the proof has the wrong number of answers",
        )?;
        proved(
            poseidon(&[self.comm_c, self.key_root])? == claim.comm_r_old,
            "the proof is of another sector key",
        )?;
        proved(
            poseidon(&[self.comm_c, self.replica_root])? == claim.comm_r_new,
            "the proof is of another replica",
        )?;
        let rhos = Rhos::new(&claim.comm_d, &claim.comm_r_old)?.all(params);
        let (challenges, nodes) = (params.challenges(&claim.comm_r_new)?, params.nodes());
        let check = |index: usize| {
            let (at, Answer { key, data, replica }) = (challenges[index], &self.answers[index]);
            proved(
                Shape::Data.root(nodes, at, data)? == claim.comm_d,
                "the replica holds other data",
            )?;
            proved(
                Shape::Replica.root(nodes, at, key)? == self.key_root,
                "a node is not the sector key's",
            )?;
            proved(
                Shape::Replica.root(nodes, at, replica)? == self.replica_root,
                "a node is not the replica's",
            )?;
            let encoded = encode_node(&key.leaf, &data.leaf, &rhos[params.shard_of(at)])?;
            proved(
                encoded == replica.leaf,
                "a node of the replica is not the key with the data in it",
            )
        };
        parallel::map(challenges.len(), check).map(drop)
    }
}
