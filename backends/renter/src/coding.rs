//! K-of-N Reed-Solomon coding in 64-byte rows, byte-compatible with Sia's.
//!
//! Each row of 64 × K bytes gives its i-th 64 bytes to shard i, so any range of rows can be coded alone.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use reed_solomon_erasure::{Field, ReedSolomon, galois_8};
use sectorfs_mdm::SEGMENT_SIZE;

use crate::Error;

/// K-of-N: any `needed` of `total` hosts are enough to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Redundancy {
    needed: usize,
    total: usize,
}

impl Redundancy {
    /// A slab is `needed` sectors and a few are held in memory, which is what limits it.
    const MAX_NEEDED: usize = 10;
    pub(crate) const MAX_TOTAL: usize = 32;

    /// `needed`-of-`total`, within the limits of 10 and 32.
    pub fn new(needed: usize, total: usize) -> Result<Self, Error> {
        if needed == 0 || needed > total || needed > Self::MAX_NEEDED || total > Self::MAX_TOTAL {
            let (k, n) = (Self::MAX_NEEDED, Self::MAX_TOTAL);
            return Err(Error::Refused(format!(
                "K-of-N needs 1 ≤ K ≤ N, with K at most {k} and N at most {n}"
            )));
        }
        Ok(Self { needed, total })
    }

    /// The default for this many hosts: 1-of-1, 1-of-2, 1-of-3, 2-of-4, 3-of-5, and on with two in five
    /// as parity. From three hosts up, writes go on with one host lost and reads with two.
    pub fn for_hosts(hosts: usize) -> Result<Self, Error> {
        let total = hosts.min(Self::MAX_TOTAL);
        Self::new((total * 3 / 5).clamp(1, Self::MAX_NEEDED), total)
    }

    /// K.
    pub fn needed(self) -> usize {
        self.needed
    }

    /// N.
    pub fn total(self) -> usize {
        self.total
    }

    /// Hosts that must hold a commit before it counts: K + 1 or a majority, and at most N.
    pub fn quorum(self) -> usize {
        (self.needed + 1).max(self.total / 2 + 1).min(self.total)
    }

    /// Bytes in a row.
    pub fn row(self) -> usize {
        self.needed * SEGMENT_SIZE
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-of-{}", self.needed, self.total)
    }
}

impl FromStr for Redundancy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let lower = text.trim().to_ascii_lowercase();
        let parsed = lower
            .split_once("-of-")
            .and_then(|(k, n)| Some((k.parse().ok()?, n.parse().ok()?)));
        let (needed, total) =
            parsed.ok_or_else(|| Error::Refused("expected K-of-N, such as 3-of-5".into()))?;
        Self::new(needed, total)
    }
}

/// Codes rows for one [`Redundancy`].
pub struct Coder {
    redundancy: Redundancy,
    /// `None` without parity, and with K = 1, where every shard is a copy.
    parity: Option<ReedSolomon<Checked>>,
}

impl Coder {
    /// A coder for `redundancy`.
    pub fn new(redundancy: Redundancy) -> Self {
        let Redundancy { needed, total } = redundancy;
        Self {
            redundancy,
            parity: ReedSolomon::new(needed, total - needed)
                .ok()
                .filter(|_| needed > 1),
        }
    }

    /// A coder for any counts that the field allows, as other people's data may have them.
    pub fn for_pieces(data: usize, parity: usize) -> Option<Self> {
        (data > 0 && data + parity <= Checked::ORDER).then(|| {
            Self::new(Redundancy {
                needed: data,
                total: data + parity,
            })
        })
    }

    /// The N shards of `data`, which must be whole rows.
    pub fn encode(&self, data: &Bytes) -> Vec<Bytes> {
        let Redundancy { needed, total } = self.redundancy;
        assert!(
            data.len().is_multiple_of(self.redundancy.row()),
            "only whole rows can be coded"
        );
        if needed == 1 || data.is_empty() {
            return vec![data.clone(); total];
        }
        let len = data.len() / needed;
        let mut shards: Vec<Vec<u8>> = (0..needed).map(|_| Vec::with_capacity(len)).collect();
        for row in data.as_chunks::<SEGMENT_SIZE>().0.chunks(needed) {
            shards
                .iter_mut()
                .zip(row)
                .for_each(|(shard, segment)| shard.extend_from_slice(segment));
        }
        shards.resize_with(total, || vec![0; len]);
        if let Some(parity) = &self.parity {
            parity
                .encode(&mut shards)
                .expect("the shards have the right count and one length");
        }
        shards.into_iter().map(Bytes::from).collect()
    }

    /// The rows behind `shards`, each given with its index. There must be K distinct ones, of one
    /// length. A wrong shard is not noticed.
    pub fn decode(&self, shards: &[(usize, Bytes)]) -> Bytes {
        let Redundancy { needed, total } = self.redundancy;
        if needed == 1 || shards[0].1.is_empty() {
            return shards[0].1.clone();
        }
        let mut data: Vec<Option<Bytes>> = vec![None; total];
        shards
            .iter()
            .for_each(|(index, shard)| data[*index] = Some(shard.clone()));
        if let Some(parity) = self
            .parity
            .as_ref()
            .filter(|_| data[..needed].contains(&None))
        {
            let mut owned: Vec<Option<Vec<u8>>> = data
                .iter()
                .map(|shard| shard.as_deref().map(Vec::from))
                .collect();
            parity
                .reconstruct_data(&mut owned)
                .expect("there are K shards of one length");
            data = owned
                .into_iter()
                .map(|shard| shard.map(Bytes::from))
                .collect();
        }
        let columns: Vec<&[[u8; SEGMENT_SIZE]]> = data[..needed]
            .iter()
            .flatten()
            .map(|s| s.as_chunks().0)
            .collect();
        let mut rows = Vec::with_capacity(needed * shards[0].1.len());
        for row in 0..columns[0].len() {
            columns
                .iter()
                .for_each(|column| rows.extend_from_slice(&column[row]));
        }
        rows.into()
    }
}

/// GF(2^8) with a run-time check. The library's vector code is built for Haswell and checks nothing.
#[derive(Debug)]
struct Checked;

fn vectors_are_safe() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("movbe");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

impl Field for Checked {
    const ORDER: usize = 256;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        galois_8::add(a, b)
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        n as u8
    }

    fn mul_slice(factor: u8, input: &[u8], out: &mut [u8]) {
        match vectors_are_safe() {
            true => galois_8::mul_slice(factor, input, out),
            false => out
                .iter_mut()
                .zip(input)
                .for_each(|(out, &byte)| *out = galois_8::mul(factor, byte)),
        }
    }

    fn mul_slice_add(factor: u8, input: &[u8], out: &mut [u8]) {
        match vectors_are_safe() {
            true => galois_8::mul_slice_xor(factor, input, out),
            false => out
                .iter_mut()
                .zip(input)
                .for_each(|(out, &byte)| *out ^= galois_8::mul(factor, byte)),
        }
    }
}
