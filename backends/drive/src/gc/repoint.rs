//! Makes the drive's tree, its snapshots and its memtable point at the copies of blocks that have been moved.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};
use sectorfs_renter::{Address, SlabId};

use crate::Error;
use crate::chunk::Chunk;
use crate::key::{Field, Key};
use crate::log::Pointer;
use crate::ops::list_snapshots;
use crate::store::Store;
use crate::tree::{Node, Place, put_entry};

/// Nodes that are fetched together.
const BATCH: usize = 64;

pub(super) struct Repointing<'a> {
    store: &'a Store,
    /// Nodes that lie in these slabs are written anew, even if they are unchanged.
    slabs: &'a BTreeSet<SlabId>,
    moved: &'a HashMap<Address, Address>,
    /// Other nodes are left as they are, unread.
    may_change: &'a (dyn Fn(&Place) -> bool + Sync),
    /// What each node became, so that a node that trees share stays shared.
    done: HashMap<Address, Pointer>,
}

impl<'a> Repointing<'a> {
    pub(super) fn new(
        store: &'a Store,
        slabs: &'a BTreeSet<SlabId>,
        moved: &'a HashMap<Address, Address>,
        may_change: &'a (dyn Fn(&Place) -> bool + Sync),
    ) -> Self {
        Self {
            store,
            slabs,
            moved,
            may_change,
            done: HashMap::new(),
        }
    }

    /// Checkpoints wait for this, but transactions do not: the memtable is repointed last, under its lock.
    pub(super) async fn run(mut self) -> Result<(), Error> {
        let store = self.store;
        let rooting = store.rooting.lock().await;
        store.checkpoint(&rooting).await?;
        let mut root = store.state.lock().head.root;
        if let Some(root) = &mut root {
            *root = self.tree(*root).await?;
        }
        let mut changes: Vec<(Key, Option<Bytes>)> = Vec::new();
        for mut kept in store.run_as_upkeep(list_snapshots).await? {
            let tree = self.tree(kept.tree).await?;
            if tree != kept.tree {
                kept.tree = tree;
                changes.push((kept.key(), Some(kept.encode())));
            }
        }

        let mut state = store.state.lock();
        state.store_all_gathers(store.log());
        for (key, value) in state.active.iter() {
            if let Some(value) = value
                && let Some(chunk) = self.chunk(key, value)?
            {
                changes.push((key.into(), Some(chunk)));
            }
        }
        for (key, value) in changes {
            state.active.set(key, value);
        }
        state.head.root = root;
        store.dirtied.notify_one();
        Ok(())
    }

    async fn tree(&mut self, root: Pointer) -> Result<Pointer, Error> {
        if let Some(done) = self.done.get(&root.at) {
            return Ok(*done);
        }
        let node = self.store.forest.peek(&root).await?;
        self.node(&Place::of_root(root, &node), node).await
    }

    fn node<'s>(
        &'s mut self,
        place: &'s Place,
        node: Arc<Node>,
    ) -> BoxFuture<'s, Result<Pointer, Error>> {
        async move {
            let (bytes, has_changed) = if node.level() == 0 {
                self.leaf(&node)?
            } else {
                self.children(place, &node).await?
            };
            let (forest, old) = (&self.store.forest, place.pointer);
            let mut new = old;
            if has_changed || self.slabs.contains(&old.at.slab) {
                forest.evict(&old);
                new = forest.store(&bytes).await?;
            }
            self.done.insert(old.at, new);
            Ok(new)
        }
        .boxed()
    }

    /// An entry's new value, if it is a chunk with a block that has moved.
    fn chunk(&self, key: &[u8], value: &[u8]) -> Result<Option<Bytes>, Error> {
        if !Field::Chunk.is_of(key) {
            return Ok(None);
        }
        let (mut chunk, mut has_changed) = (Chunk::decode(value)?, false);
        for piece in &mut chunk.0 {
            if let Some(copy) = self.moved.get(&piece.block.at) {
                piece.block.at = *copy;
                has_changed = true;
            }
        }
        Ok(if has_changed { chunk.encode() } else { None })
    }

    fn leaf(&self, leaf: &Node) -> Result<(Vec<u8>, bool), Error> {
        let (mut bytes, mut has_changed) = (vec![0], false);
        for (key, value) in leaf.entries() {
            let changed = self.chunk(key, value)?;
            has_changed |= changed.is_some();
            put_entry(&mut bytes, key, changed.as_deref().unwrap_or(value));
        }
        Ok((bytes, has_changed))
    }

    async fn children(&mut self, place: &Place, node: &Node) -> Result<(Vec<u8>, bool), Error> {
        let forest = &self.store.forest;
        let (mut bytes, mut has_changed) = (vec![node.level()], false);
        for group in place.children(node)?.chunks(BATCH) {
            let mut fetches = Vec::new();
            for child in group {
                let is_due = !self.done.contains_key(&child.pointer.at) && (self.may_change)(child);
                fetches.push(async move {
                    match is_due {
                        true => forest.peek(&child.pointer).await.map(Some),
                        false => Ok(None),
                    }
                });
            }
            for (child, fetched) in group.iter().zip(try_join_all(fetches).await?) {
                let old = child.pointer;
                let new = match fetched {
                    Some(node) => self.node(child, node).await?,
                    None => self.done.get(&old.at).copied().unwrap_or(old),
                };
                has_changed |= new != old;
                let mut value = Vec::new();
                new.encode(&mut value);
                put_entry(&mut bytes, &child.first, &value);
            }
            tokio::task::yield_now().await;
        }
        Ok((bytes, has_changed))
    }
}
