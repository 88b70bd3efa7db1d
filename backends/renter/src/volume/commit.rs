//! One commit, as it waits in the queue for the hosts.

use std::sync::OnceLock;

use bytes::Bytes;
use tokio::time::Instant;

use super::superblock::{Slab, SlabId, Version};
use crate::Coder;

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

    /// One host's part of what it appends. The first worker that asks does the coding for all.
    pub(super) fn shard(&self, coder: &Coder, shard: usize) -> Option<(Slab, &Bytes)> {
        let (slab, rows) = self.append.as_ref()?;
        let shards = self.shards.get_or_init(|| coder.encode(rows));
        Some((*slab, &shards[shard]))
    }
}
