//! Hashes trees a level at a time. A leaf and a pair of children are both 64 bytes behind a one-byte
//! prefix, so one routine for many such blocks serves every level.

use std::sync::LazyLock;

use blake2b_simd::many::{HashManyJob, hash_many};

use super::{Block, Digest, LEAF, NODE};
use crate::{Hash, PAGE_SIZE};

/// Eight pages keep eight lanes full up to the page roots, and their levels fit the L1 cache.
const BATCH: usize = 8 * PAGE_SIZE;

/// One implementation of the tree's hash. Holding one shows that this processor can run it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Simd(super::simd::Simd),
}

impl Kernel {
    /// The kernels that this processor can run, fastest first. The last is `blake2b_simd`.
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(super::simd::Simd::available().map(|simd| Self(Kind::Simd(simd))));
        kernels.push(Self(Kind::Portable));
        kernels
    }

    pub(super) fn best() -> Self {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *BEST
    }

    /// Its instruction set.
    pub fn name(self) -> &'static str {
        match self.0 {
            Kind::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Kind::Simd(simd) => simd.name(),
        }
    }

    /// The root of `data`, which must be a whole number of segments.
    pub fn root(self, data: &[u8]) -> Hash {
        let (pages, rest) = data.split_at(data.len() / PAGE_SIZE * PAGE_SIZE);
        let mut nodes: Vec<Digest> = self.page_hashes(pages).iter().map(|hash| hash.0).collect();
        if !rest.is_empty() {
            let (segments, partial) = rest.as_chunks();
            assert!(partial.is_empty(), "only whole segments have a root");
            let mut leaves = vec![[0; 32]; segments.len()];
            self.hash_blocks(LEAF, segments, &mut leaves);
            nodes.push(self.fold(leaves).0);
        }
        self.fold(nodes)
    }

    pub(super) fn page_hashes(self, data: &[u8]) -> Vec<Hash> {
        assert!(
            data.len().is_multiple_of(PAGE_SIZE),
            "only whole pages have page hashes"
        );
        let mut hashes = Vec::with_capacity(data.len() / PAGE_SIZE);
        let (mut a, mut b) = ([[0; 32]; BATCH / 64], [[0; 32]; BATCH / 128]);
        for batch in data.chunks(BATCH) {
            let (mut level, mut above) = (&mut a[..batch.len() / 64], &mut b[..]);
            self.hash_blocks(LEAF, batch.as_chunks().0, level);
            while level.len() > batch.len() / PAGE_SIZE {
                above = &mut above[..level.len() / 2];
                self.parents(level, above);
                (level, above) = (above, level);
            }
            hashes.extend(level.iter().map(|digest| Hash(*digest)));
        }
        hashes
    }

    /// Pairing from the left and carrying an odd node up gives the same tree as Sia's split.
    pub(super) fn fold(self, mut level: Vec<Digest>) -> Hash {
        let mut above = Vec::new();
        while level.len() > 1 {
            above.resize(level.len() / 2, [0; 32]);
            self.parents(&level, &mut above);
            above.extend(level.get(above.len() * 2));
            std::mem::swap(&mut level, &mut above);
        }
        Hash(level.first().copied().unwrap_or_default())
    }

    /// Hashes each pair of `children` into `parents`.
    pub(super) fn parents(self, children: &[Digest], parents: &mut [Digest]) {
        self.hash_blocks(NODE, children.as_flattened().as_chunks().0, parents);
    }

    fn hash_blocks(self, prefix: u8, blocks: &[Block], digests: &mut [Digest]) {
        assert_eq!(blocks.len(), digests.len());
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Kind::Simd(simd) if blocks.len() > 1 => simd.hash_blocks(prefix, blocks, digests),
            _ => portable(prefix, blocks, digests),
        }
    }
}

fn portable(prefix: u8, blocks: &[Block], digests: &mut [Digest]) {
    if let ([block], [digest]) = (blocks, &mut *digests) {
        *digest = Hash::of(&[&[prefix], block]).0;
        return;
    }
    let mut params = blake2b_simd::Params::new();
    params.hash_length(32);
    let prefixed = |block: &Block| {
        let mut input = [prefix; 65];
        input[1..].copy_from_slice(block);
        input
    };
    let inputs: Vec<[u8; 65]> = blocks.iter().map(prefixed).collect();
    let mut jobs: Vec<_> = inputs
        .iter()
        .map(|input| HashManyJob::new(&params, input))
        .collect();
    hash_many(jobs.iter_mut());
    for (job, digest) in jobs.iter().zip(digests) {
        digest.copy_from_slice(job.to_hash().as_bytes());
    }
}
