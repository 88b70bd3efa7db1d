//! The proof of a seal: each challenged node's labels follow from its parents', and the last is the key.
//!
//! The library's verifier is meant to run before its SNARK, on the prover's own output: it panics on bad
//! input, and does not tie labels to the opened parents. So only its graph is used here, and no byte from
//! a host reaches it.

use sectorfs_mdm::encode_struct;

use super::{Identity, library};
use crate::field::{poseidon, sha254};
use crate::tree::{Opening, Shape};
use crate::{Error, Node, Params, parallel, proved, well_formed};

const CHALLENGES: usize = 64;
/// A node's first parents are in its own layer, and the rest in the layer before.
const OWN_LAYER_PARENTS: usize = 6;
/// A label hashes its parents over and over, up to this many.
const HASHED_PARENTS: usize = 37;

/// Shows that a sector key was sealed for an [`Identity`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SealProof {
    comm_c: Node,
    key_root: Node,
    answers: Vec<Answer>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Answer {
    key: Opening,
    column: Column,
    parents: Vec<Column>,
}

/// One node's label in each of the two layers.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Column {
    first: Node,
    last: Node,
    opening: Opening,
}

encode_struct!(SealProof {
    comm_c,
    key_root,
    answers
});
encode_struct!(Answer {
    key,
    column,
    parents
});
encode_struct!(Column {
    first,
    last,
    opening
});

/// Node 0 has no parents, and is never challenged.
fn challenges(params: Params, replica_id: &Node, comm_r: &Node) -> Vec<usize> {
    let challenge = |index: usize| {
        let digest = sha254(&[&b"sectorfs/seal|"[..], replica_id, comm_r, &[index as u8]].concat());
        1 + (u64::from_le_bytes(digest.as_chunks().0[0]) % (params.nodes() as u64 - 1)) as usize
    };
    (0..CHALLENGES).map(challenge).collect()
}

fn label(
    replica_id: &Node,
    layer: u32,
    at: usize,
    parents: impl Iterator<Item = Node> + Clone,
) -> Node {
    let mut input = [
        &replica_id[..],
        &layer.to_be_bytes(),
        &(at as u64).to_be_bytes(),
        &[0; 20],
    ]
    .concat();
    input.extend(parents.cycle().take(HASHED_PARENTS).flatten());
    sha254(&input)
}

impl SealProof {
    /// `first` is the first layer, and `columns` is TreeC. The last layer of an empty sector is its key.
    #[cfg(feature = "sealing")]
    pub(super) fn new(
        identity: &Identity,
        key: &crate::Replica,
        first: &[Node],
        columns: &crate::tree::Tree,
    ) -> Result<Self, Error> {
        let challenges = challenges(
            key.params,
            &identity.replica_id(key.params)?,
            &key.comm_r()?,
        );
        let parents = library::parents(key.params, identity, &challenges)?;
        let column = |at: usize| Column {
            first: first[at],
            last: key.tree.leaves()[at],
            opening: columns.open(at),
        };
        let answer = |(at, parents): (usize, Vec<usize>)| Answer {
            key: key.tree.open(at),
            column: column(at),
            parents: parents.into_iter().map(column).collect(),
        };
        let answers = challenges.into_iter().zip(parents).map(answer).collect();
        Ok(Self {
            comm_c: key.comm_c,
            key_root: key.tree.root(),
            answers,
        })
    }

    /// Checks that `comm_r` commits to an empty sector sealed for `identity`.
    pub fn verify(&self, params: Params, identity: &Identity, comm_r: &Node) -> Result<(), Error> {
        let replica_id = identity.replica_id(params)?;
        let challenges = challenges(params, &replica_id, comm_r);
        let parents = library::parents(params, identity, &challenges)?;
        well_formed(
            self.answers.len() == CHALLENGES,
            "the seal's proof has the wrong number of answers",
        )?;
        proved(
            poseidon(&[self.comm_c, self.key_root])? == *comm_r,
            "the seal's proof is of another sector",
        )?;
        let check = |index: usize| {
            self.check(
                params,
                &replica_id,
                challenges[index],
                &parents[index],
                &self.answers[index],
            )
        };
        parallel::map(CHALLENGES, check).map(drop)
    }

    fn check(
        &self,
        params: Params,
        replica_id: &Node,
        at: usize,
        parents: &[usize],
        answer: &Answer,
    ) -> Result<(), Error> {
        well_formed(
            answer.parents.len() == parents.len(),
            "a node has the wrong number of parents",
        )?;
        for (&at, column) in parents
            .iter()
            .zip(&answer.parents)
            .chain([(&at, &answer.column)])
        {
            let opened = poseidon(&[column.first, column.last])? == column.opening.leaf
                && Shape::Replica.root(params.nodes(), at, &column.opening)? == self.comm_c;
            proved(opened, "a label is not one that the seal committed to")?;
        }
        let (own, before) = answer.parents.split_at(OWN_LAYER_PARENTS);
        let first = label(replica_id, 1, at, own.iter().map(|column| column.first));
        let inputs = own
            .iter()
            .map(|column| column.last)
            .chain(before.iter().map(|column| column.first));
        let last = label(replica_id, 2, at, inputs);
        proved(
            (first, last) == (answer.column.first, answer.column.last),
            "the sector was not sealed for this host",
        )?;
        let keyed = answer.key.leaf == last
            && Shape::Replica.root(params.nodes(), at, &answer.key)? == self.key_root;
        proved(keyed, "the sector key is not the seal's last layer")
    }
}
