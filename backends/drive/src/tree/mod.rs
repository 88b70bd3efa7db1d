//! An ordered map as a copy-on-write B-tree whose nodes are blocks, loaded on demand.
//!
//! A tree never changes: [`merge`] makes a new one that shares what it can. So a root is a snapshot,
//! and readers need no lock.

mod diff;
mod joint;
mod lookup;
mod merge;
mod node;
mod siblings;
mod walk;

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_renter::Cache;

pub(crate) use self::diff::{Diff, Difference};
pub(crate) use self::joint::{JointWalk, Owners, Place, Visit};
pub(crate) use self::lookup::{Lookup, Miss, Missed, OnVisit};
pub(crate) use self::merge::{Change, merge};
pub(crate) use self::node::{ENTRY_HEADER, Node, put_entry, take_entry};
use self::siblings::Streaks;
pub(crate) use self::walk::Walk;
use crate::Error;
use crate::log::{Log, Mac, Pointer};

/// Nodes that are fetched at once when the next ones are known.
const FETCH_AHEAD: usize = 32;

/// The log, with a cache of the nodes in it.
pub(crate) struct Forest {
    pub(crate) log: Log,
    /// By MAC, which unlike an address survives a move and never recurs.
    cache: Cache<Mac, Arc<Node>>,
    streaks: Mutex<Streaks>,
}

impl Forest {
    pub(crate) fn new(log: Log, cache_bytes: usize) -> Self {
        Self {
            log,
            cache: Cache::new(cache_bytes as u64),
            streaks: Mutex::default(),
        }
    }

    pub(crate) fn cached(&self, pointer: &Pointer) -> Option<Arc<Node>> {
        self.cache.get(&pointer.mac)
    }

    /// Reads a node into the cache.
    pub(crate) async fn load(&self, missed: &Missed) -> Result<Arc<Node>, Error> {
        let pointer = &missed.pointer;
        let plain = match self.log.read_cached(pointer) {
            Some(plain) => plain,
            None if self.log.volume.is_remote() => {
                Box::pin(self.fetch_with_siblings(missed)).await?
            }
            None => self.log.fetch_metadata(pointer).await?,
        };
        let node = parse(plain)?;
        self.keep(pointer, node.clone());
        Ok(node)
    }

    /// For a pass over the tree, which should not push out what is in use.
    pub(crate) async fn peek(&self, pointer: &Pointer) -> Result<Arc<Node>, Error> {
        match self.cache.peek(&pointer.mac) {
            Some(node) => Ok(node),
            None => parse(self.log.read_metadata(pointer).await?),
        }
    }

    /// Reads a node from the hosts, whatever copies this machine has.
    async fn fetch(&self, pointer: &Pointer) -> Result<Arc<Node>, Error> {
        parse(self.log.fetch_metadata(pointer).await?)
    }

    /// Writes an encoded node, once the volume has room for it.
    pub(crate) async fn store(&self, bytes: &[u8]) -> Result<Pointer, Error> {
        self.log.admit_block().await?;
        let pointer = self.log.write_metadata(bytes);
        self.remember(&pointer, bytes)?;
        self.log.admit_to_cache().await;
        tokio::task::coop::consume_budget().await;
        Ok(pointer)
    }

    /// Caches a node that has just been written.
    pub(crate) fn remember(&self, pointer: &Pointer, bytes: &[u8]) -> Result<(), Error> {
        let node = Node::parse(Bytes::copy_from_slice(bytes))?;
        self.keep(pointer, Arc::new(node));
        Ok(())
    }

    /// Drops a node that has been replaced.
    pub(crate) fn evict(&self, pointer: &Pointer) {
        self.cache.remove(&pointer.mac);
    }

    pub(crate) fn shrink_cache(&self, bytes: u64) {
        self.cache.shrink_to(bytes);
    }

    fn keep(&self, pointer: &Pointer, node: Arc<Node>) {
        let bytes = node.weight() as u64;
        self.cache.insert(pointer.mac, node, bytes);
    }
}

fn parse(plain: Vec<u8>) -> Result<Arc<Node>, Error> {
    Ok(Arc::new(Node::parse(plain.into())?))
}
