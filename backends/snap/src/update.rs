//! The encoding `replica = key + data × rho`, and its inverse over any range.

use std::ops::Range;
use std::sync::OnceLock;

use blstrs::Scalar;
use ff::Field;

use crate::field::{element, poseidon, prf, scaled, unscaled};
use crate::fr32::{self, BLOCK, BLOCK_NODES};
use crate::tree::{Shape, Tree};
use crate::{Error, NODE_SIZE, Node, Params, Staged, well_formed};

/// The FIP's EncodingRand: one factor for each shard, from the new CommD and the old CommR.
pub(crate) struct Rhos(Scalar);

impl Rhos {
    pub(crate) fn new(comm_d: &Node, comm_r_old: &Node) -> Result<Self, Error> {
        Ok(Self(prf(element(comm_d)?, element(comm_r_old)?)))
    }

    fn of(&self, shard: usize) -> Scalar {
        prf(self.0, Scalar::from(shard as u64))
    }

    pub(crate) fn all(&self, params: Params) -> Vec<Scalar> {
        (0..params.shards()).map(|shard| self.of(shard)).collect()
    }
}

pub(crate) fn encode_node(key: &Node, data: &Node, rho: &Scalar) -> Result<Node, Error> {
    Ok(unscaled(scaled(data)? * rho + scaled(key)?))
}

/// A sealed sector under its tree. With no data in it, it is the sector key.
pub struct Replica {
    pub(crate) params: Params,
    pub(crate) comm_c: Node,
    pub(crate) tree: Tree,
}

impl Replica {
    /// Builds the tree over a sector's bytes. `comm_c` commits to the layers that it was sealed through.
    pub fn new(params: Params, comm_c: Node, sector: &[u8]) -> Result<Self, Error> {
        well_formed(
            sector.len() == params.size(),
            "a replica has the wrong length",
        )?;
        Ok(Self {
            params,
            comm_c,
            tree: Shape::Replica.build(sector.as_chunks().0.to_vec())?,
        })
    }

    /// Takes back what [`Self::stored`] gave, without hashing it again.
    pub fn load(params: Params, comm_c: Node, stored: &[u8]) -> Result<Self, Error> {
        Ok(Self {
            params,
            comm_c,
            tree: Shape::Replica.load(params.nodes(), stored)?,
        })
    }

    /// The length of [`Self::stored`].
    pub fn stored_len(params: Params) -> usize {
        Shape::Replica.len(params.nodes()) * NODE_SIZE
    }

    /// The sector's bytes, and then its tree.
    pub fn stored(&self) -> &[u8] {
        self.tree.bytes()
    }

    /// The commitment to the seal's layers.
    pub fn comm_c(&self) -> Node {
        self.comm_c
    }

    /// The FIP's SealedSectorCID.
    pub fn comm_r(&self) -> Result<Node, Error> {
        poseidon(&[self.comm_c, self.tree.root()])
    }

    /// Embeds `data` in this sector key.
    pub fn encode(&self, data: &Staged) -> Result<Self, Error> {
        well_formed(
            self.params == data.params,
            "the data was staged for another kind of sector",
        )?;
        let rhos = Rhos::new(&data.comm_d(), &self.comm_r()?)?.all(self.params);
        let pairs = self
            .tree
            .leaves()
            .iter()
            .zip(data.tree.leaves())
            .enumerate();
        let nodes =
            pairs.map(|(at, (key, data))| encode_node(key, data, &rhos[self.params.shard_of(at)]));
        let tree = Shape::Replica.build(nodes.collect::<Result<_, _>>()?)?;
        Ok(Self {
            params: self.params,
            comm_c: self.comm_c,
            tree,
        })
    }
}

/// Gets data back out of one replica. Each shard's factor is inverted once, when first needed.
pub struct Decoder {
    params: Params,
    rhos: Rhos,
    inverses: Vec<OnceLock<Option<Scalar>>>,
}

impl Decoder {
    /// `comm_r_old` is the sector key's CommR.
    pub fn new(params: Params, comm_d: &Node, comm_r_old: &Node) -> Result<Self, Error> {
        let inverses = vec![OnceLock::new(); params.shards()];
        Ok(Self {
            params,
            rhos: Rhos::new(comm_d, comm_r_old)?,
            inverses,
        })
    }

    /// The bytes of the key and of the replica that `range` of the data lies in.
    pub fn span(range: &Range<usize>) -> Range<usize> {
        let padded = |blocks: usize| blocks.saturating_mul(BLOCK_NODES * NODE_SIZE);
        padded(range.start / BLOCK)..padded(range.end.div_ceil(BLOCK))
    }

    /// `range` of the data, from the [`Self::span`] of the key and of the replica. Damage to either is
    /// often an error, but only a proof or a hash of the result can rule it out.
    pub fn decode(
        &self,
        range: Range<usize>,
        key: &[u8],
        replica: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let within = range.start <= range.end && range.end <= self.params.capacity();
        well_formed(within, "the range leaves the sealed sector")?;
        let span = Self::span(&range);
        well_formed(
            key.len() == span.len() && replica.len() == span.len(),
            "the key or the replica is cut short",
        )?;
        let mut nodes = Vec::with_capacity(span.len() / NODE_SIZE);
        for (at, (key, replica)) in
            (span.start / NODE_SIZE..).zip(key.as_chunks().0.iter().zip(replica.as_chunks().0))
        {
            nodes.push(unscaled(
                (scaled(replica)? - scaled(key)?) * self.inverse(self.params.shard_of(at))?,
            ));
        }
        let mut data = fr32::unpad(&nodes)?;
        data.drain(..range.start % BLOCK);
        data.truncate(range.len());
        Ok(data)
    }

    fn inverse(&self, shard: usize) -> Result<&Scalar, Error> {
        let inverse = self.inverses[shard].get_or_init(|| self.rhos.of(shard).invert().into());
        inverse
            .as_ref()
            .ok_or(Error::Malformed("a shard's factor is zero"))
    }
}
