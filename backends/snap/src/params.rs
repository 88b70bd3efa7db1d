//! A sector's size, its shards and its challenges. A [`Params`] that exists is within the limits.

use blstrs::Scalar;
use sectorfs_mdm::SECTOR_SIZE;
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};

use crate::field::{element, prf};
use crate::{Error, NODE_SIZE, Node, fr32, well_formed};

/// How many of a contract's sectors share a sealed sector.
pub const PIECES: usize = 3;

/// What prover and verifier must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Params {
    node_bits: u32,
    shard_bits: u32,
    partitions: usize,
    per_partition: usize,
}

impl Params {
    /// 16 MiB, with the FIP's 512 shards and 1376 challenges.
    pub const FIP: Self = Self {
        node_bits: 19,
        shard_bits: 9,
        partitions: 16,
        per_partition: 86,
    };
    /// 2 KiB, as `filecoin-proofs` updates it. Its pieces hold only sectors that are zero after 677 bytes.
    pub const SMALL: Self = Self {
        node_bits: 6,
        shard_bits: 1,
        partitions: 1,
        per_partition: 10,
    };

    /// A sector of `size` bytes in 2^`h` shards, with `per_partition` challenges in each of `partitions`.
    pub fn new(size: u64, h: u32, partitions: usize, per_partition: usize) -> Result<Self, Error> {
        let sized = size.is_power_of_two() && (1 << 10..=1 << 36).contains(&size);
        well_formed(
            sized,
            "a sector's size is a power of two from 1 KiB to 64 GiB",
        )?;
        let node_bits = (size / NODE_SIZE as u64).ilog2();
        well_formed(
            h <= node_bits.min(12),
            "a sector has at most 4096 shards, of a node or more",
        )?;
        well_formed(
            partitions.is_power_of_two() && partitions <= 16,
            "partitions are 1, 2, 4, 8 or 16",
        )?;
        well_formed(
            (1..=256).contains(&per_partition),
            "a partition has 1 to 256 challenges",
        )?;
        Ok(Self {
            node_bits,
            shard_bits: h,
            partitions,
            per_partition,
        })
    }

    /// Nodes in a sector.
    pub fn nodes(&self) -> usize {
        1 << self.node_bits
    }

    /// Bytes in a sector.
    pub fn size(&self) -> usize {
        self.nodes() * NODE_SIZE
    }

    /// Bytes of data that a sector holds.
    pub fn capacity(&self) -> usize {
        self.nodes() / fr32::BLOCK_NODES * fr32::BLOCK
    }

    /// Bytes of data given to each of the [`PIECES`], which lie end to end.
    pub fn piece_len(&self) -> usize {
        SECTOR_SIZE.min(self.capacity() / PIECES)
    }

    /// Challenges in an update's proof, and in an audit.
    pub(crate) fn challenge_count(&self) -> usize {
        self.partitions * self.per_partition
    }

    /// The nodes that `seed` challenges, partition by partition. An update's seed is its new CommR.
    pub fn challenges(&self, seed: &Node) -> Result<Vec<usize>, Error> {
        let (seed, bits) = (
            element(seed)?,
            (self.node_bits - self.partitions.ilog2()) as usize,
        );
        let per_digest = 254 / bits;
        let digests = self.per_partition.div_ceil(per_digest);
        let of_partition = |partition: usize| {
            let of_digest = move |index: usize| {
                let digest = prf(seed, Scalar::from(index as u64)).to_bytes_le();
                let bit = move |at: usize| usize::from(digest[at / 8] >> (at % 8) & 1);
                (0..per_digest).map(move |chunk| {
                    (0..bits).rfold(partition, |n, at| n << 1 | bit(chunk * bits + at))
                })
            };
            (partition * digests..)
                .flat_map(of_digest)
                .take(self.per_partition)
        };
        Ok((0..self.partitions).flat_map(of_partition).collect())
    }

    pub(crate) fn shards(&self) -> usize {
        1 << self.shard_bits
    }

    pub(crate) fn shard_of(&self, node: usize) -> usize {
        node >> (self.node_bits - self.shard_bits)
    }
}

impl Encoding for Params {
    fn encode(&self, out: &mut Vec<u8>) {
        (
            (self.size(), self.shard_bits),
            (self.partitions, self.per_partition),
        )
            .encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        Self::new(reader.get()?, reader.get()?, reader.get()?, reader.get()?)
            .map_err(|_| DecodeError("a sealed sector's parameters are out of range"))
    }
}
