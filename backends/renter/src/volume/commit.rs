//! One commit, as it waits in the queue for the hosts.

use std::sync::OnceLock;

use bytes::Bytes;
use tokio::time::Instant;

use super::coders::Coders;
use super::superblock::{Slab, SlabId, Version};

/// What each host is sent, in order.
pub(super) struct Commit {
    pub(super) version: Version,
    /// A slab as it is after this commit, and the rows that end it.
    pub(super) append: Option<(Slab, Bytes)>,
    pub(super) frees: Vec<SlabId>,
    /// When it came to count.
    pub(super) durable_at: OnceLock<Instant>,
    shards: OnceLock<Vec<Bytes>>,
}

impl Commit {
    pub(super) fn new(version: Version, append: Option<(Slab, Bytes)>, frees: Vec<SlabId>) -> Self {
        Self {
            version,
            append,
            frees,
            durable_at: OnceLock::new(),
            shards: OnceLock::new(),
        }
    }

    pub(super) fn generation(&self) -> u64 {
        self.version.id.generation
    }

    /// The bytes that it appends, before coding.
    pub(super) fn len(&self) -> usize {
        self.append.as_ref().map_or(0, |(_, rows)| rows.len())
    }

    /// The slab that it appends to, as it is afterwards.
    pub(super) fn slab(&self) -> Option<Slab> {
        self.append.as_ref().map(|(slab, _)| *slab)
    }

    /// The bytes that it appends on one host.
    pub(super) fn shard_len(&self) -> usize {
        let codings = self.version.codings;
        self.slab()
            .map_or(0, |slab| self.len() / codings.of(slab.id).needed)
    }

    /// Whether it appends to a slab of which the host of `shard` keeps a part.
    pub(super) fn appends_to(&self, shard: usize) -> bool {
        self.slab()
            .is_some_and(|slab| self.version.codings.keeps(shard, slab.id))
    }

    /// One host's part of what it appends. The first worker that asks does the coding for all.
    pub(super) fn shard(&self, coders: &Coders, shard: usize) -> Option<(Slab, &Bytes)> {
        let (slab, rows) = self.append.as_ref().filter(|_| self.appends_to(shard))?;
        let needed = self.version.codings.of(slab.id).needed;
        let encode = || coders.get(needed, self.version.roster.len()).encode(rows);
        Some((*slab, &self.shards.get_or_init(encode)[shard]))
    }
}
