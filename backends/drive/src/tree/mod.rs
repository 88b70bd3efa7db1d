//! An ordered map as a copy-on-write B-tree whose nodes are blocks, loaded on demand.
//!
//! A tree never changes: [`merge`] makes a new one that shares what it can. So a root is a snapshot,
//! and readers need no lock.

mod lookup;
mod merge;
mod node;
mod walk;

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

pub(crate) use self::lookup::{Lookup, Miss};
pub(crate) use self::merge::merge;
pub(crate) use self::node::{ENTRY_HEADER, Node, put_entry, take_entry};
pub(crate) use self::walk::Walk;
use crate::Error;
use crate::log::{Log, Packed, Pointer, Seal};

/// The read-ahead's name for whoever reads nodes. No inode has this number.
const READER: u64 = 0;
/// Nodes that are fetched at once when the next ones are known.
const FETCH_AHEAD: usize = 32;

/// The log, with a cache of the nodes in it.
pub(crate) struct Forest {
    pub(crate) log: Log,
    cache: Mutex<Cache>,
}

struct Cache {
    /// By seal, which unlike an address survives a move and never recurs.
    nodes: LruCache<Seal, Arc<Node>>,
    bytes: usize,
    limit: usize,
}

impl Forest {
    pub(crate) fn new(log: Log, cache_bytes: usize) -> Self {
        Self { log, cache: Mutex::new(Cache { nodes: LruCache::unbounded(), bytes: 0, limit: cache_bytes }) }
    }

    pub(crate) fn cached(&self, pointer: &Pointer) -> Option<Arc<Node>> {
        self.cache.lock().nodes.get(&pointer.seal).cloned()
    }

    /// Reads a node into the cache.
    pub(crate) async fn load(&self, pointer: &Pointer) -> Result<Arc<Node>, Error> {
        let node = self.read(pointer, Some(READER)).await?;
        self.keep(pointer, node.clone());
        Ok(node)
    }

    /// For a pass over the tree, which should not push out what is in use.
    pub(crate) async fn peek(&self, pointer: &Pointer) -> Result<Arc<Node>, Error> {
        let cached = self.cache.lock().nodes.peek(&pointer.seal).cloned();
        match cached {
            Some(node) => Ok(node),
            None => self.read(pointer, None).await,
        }
    }

    /// Writes an encoded node, once the volume has room for it.
    pub(crate) async fn store(&self, bytes: Vec<u8>) -> Result<Pointer, Error> {
        self.log.volume.admit().await?;
        let pointer = self.log.write(&Packed::new(&bytes));
        self.keep(&pointer, Arc::new(Node::parse(bytes.into_boxed_slice().into())?));
        tokio::task::coop::consume_budget().await;
        Ok(pointer)
    }

    /// Drops a node that has been replaced.
    pub(crate) fn evict(&self, pointer: &Pointer) {
        let mut cache = self.cache.lock();
        cache.bytes -= cache.nodes.pop(&pointer.seal).map_or(0, |node| node.weight());
    }

    pub(crate) fn shrink_cache(&self, bytes: usize) {
        self.cache.lock().shrink_to(bytes);
    }

    async fn read(&self, pointer: &Pointer, reader: Option<u64>) -> Result<Arc<Node>, Error> {
        Ok(Arc::new(Node::parse(self.log.read(pointer, reader).await?.into())?))
    }

    fn keep(&self, pointer: &Pointer, node: Arc<Node>) {
        let mut cache = self.cache.lock();
        cache.bytes += node.weight();
        cache.bytes -= cache.nodes.put(pointer.seal, node).map_or(0, |old| old.weight());
        let limit = cache.limit;
        cache.shrink_to(limit);
    }
}

impl Cache {
    fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes
            && let Some((_, old)) = self.nodes.pop_lru()
        {
            self.bytes -= old.weight();
        }
    }
}
