//! Empties slabs: copies their live blocks to the end of the log, then makes every tree point there.
//!
//! Blocks are copied as they are, so what snapshots and clones share stays shared.

use std::collections::{BTreeSet, HashMap, HashSet};

use futures::future::{BoxFuture, join_all, try_join_all};
use futures::{FutureExt, StreamExt, stream};
use sectorfs_renter::{Address, Progress, SlabId};

use super::MIB;
use super::mark::chunks;
use crate::Error;
use crate::chunk::Chunk;
use crate::key::{Field, Key};
use crate::log::{self, Pointer};
use crate::ops::list_snapshots;
use crate::store::Store;
use crate::tree::{Node, Walk, put_entry};

/// Blocks, and nodes, that are fetched together.
const BATCH: usize = 64;
/// About how many bytes of whole slabs are fetched at once, but never fewer than two slabs.
const SLAB_BYTES_AT_ONCE: u64 = 32 * MIB;

/// The order in which blocks are copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// That of the tree, which puts each file and folder back together.
    Tree,
    /// That of the log, which reads each slab in one request to each of K hosts. It suits slabs that are full.
    Log,
}

pub(super) struct Evacuation<'a> {
    store: &'a Store,
    slabs: BTreeSet<SlabId>,
    /// Slabs that must stay, because a live block in them is damaged.
    stuck: BTreeSet<SlabId>,
    /// Where each block went. One that is still to be copied maps to itself.
    moved: HashMap<Address, Address>,
    /// What each node became.
    repointed: HashMap<Address, Pointer>,
}

impl<'a> Evacuation<'a> {
    /// Returns the slabs that nothing needs once the drive is next committed. `roots` are the trees as
    /// they were marked: whatever points into `slabs` now was reachable from them.
    pub(super) async fn run(
        store: &'a Store,
        slabs: BTreeSet<SlabId>,
        order: Order,
        roots: &[Pointer],
        progress: &Progress,
    ) -> Result<Vec<SlabId>, Error> {
        let mut job = Self {
            store,
            slabs,
            stuck: BTreeSet::new(),
            moved: HashMap::new(),
            repointed: HashMap::new(),
        };
        job.copy_blocks(order, roots, progress).await?;
        job.repoint_all().await?;
        Ok(job.slabs.difference(&job.stuck).copied().collect())
    }

    async fn copy_blocks(
        &mut self,
        order: Order,
        roots: &[Pointer],
        progress: &Progress,
    ) -> Result<(), Error> {
        let (mut seen, mut batch) = (HashSet::<Address>::new(), Vec::new());
        for root in roots.iter().rev() {
            let mut walk = Walk::new(&self.store.forest, Some(*root));
            while let Some(leaf) = walk.next_leaf(|node| seen.insert(node.at)).await {
                for chunk in chunks(&*leaf?) {
                    let blocks = chunk?
                        .1
                        .0
                        .into_iter()
                        .map(|piece| piece.block)
                        .filter(|block| self.slabs.contains(&block.at.slab));
                    for block in blocks {
                        self.moved
                            .entry(block.at)
                            .or_insert_with(|| batch.push_mut(block).at);
                    }
                }
                while order == Order::Tree && batch.len() >= BATCH {
                    self.copy(&batch.drain(..BATCH).collect::<Vec<_>>(), progress)
                        .await?;
                }
            }
        }
        match order {
            Order::Tree => self.copy(&batch, progress).await,
            Order::Log => self.copy_by_slab(batch, progress).await,
        }
    }

    async fn copy_by_slab(
        &mut self,
        mut blocks: Vec<Pointer>,
        progress: &Progress,
    ) -> Result<(), Error> {
        blocks.sort_unstable_by_key(|block| block.at);
        let log = self.store.log();
        let longest = blocks.iter().map(|block| block.end().offset).max();
        let at_once = (SLAB_BYTES_AT_ONCE / u64::from(longest.unwrap_or(1))).clamp(2, 8);
        let read = |run| log.read_run_to_move(run).map(move |read| (run, read));
        let reads: Vec<_> = blocks
            .chunk_by(|a, b| a.at.slab == b.at.slab)
            .map(read)
            .collect();
        let mut slabs = stream::iter(reads).buffered(at_once as usize);
        while let Some((run, read)) = slabs.next().await {
            match read {
                Err(error) if error.is_damage() => {
                    for some in run.chunks(BATCH) {
                        self.copy(some, progress).await?;
                    }
                }
                read => self.append(run, &read?, progress).await?,
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn copy(&mut self, blocks: &[Pointer], progress: &Progress) -> Result<(), Error> {
        let log = self.store.log();
        let mut runs: Vec<&[Pointer]> = log::runs(blocks, |block| block).collect();
        while !runs.is_empty() {
            let reads: Vec<_> = runs.iter().map(|run| log.read_run_to_move(run)).collect();
            for (run, read) in std::mem::take(&mut runs)
                .into_iter()
                .zip(join_all(reads).await)
            {
                let bytes = match read {
                    Err(error) if error.is_damage() && run.len() > 1 => {
                        runs.extend(run.chunks(1));
                        continue;
                    }
                    Err(error) if error.is_damage() => {
                        self.stuck.insert(run[0].at.slab);
                        continue;
                    }
                    read => read?,
                };
                self.append(run, &bytes, progress).await?;
            }
        }
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Appends the blocks of a run, out of `bytes`, which start with the first.
    async fn append(
        &mut self,
        run: &[Pointer],
        bytes: &[u8],
        progress: &Progress,
    ) -> Result<(), Error> {
        let volume = &self.store.log().volume;
        volume.admit().await?;
        for block in run {
            let stored = log::stored(bytes, run[0].at, block);
            let copy = volume.append(stored.len(), |out| out.copy_from_slice(stored));
            self.moved.insert(block.at, copy);
            progress.advance(stored.len() as u64);
        }
        Ok(())
    }

    /// Checkpoints wait for this, but transactions do not: the memtable is repointed last, under its lock.
    async fn repoint_all(&mut self) -> Result<(), Error> {
        let store = self.store;
        let rooting = store.rooting.lock().await;
        store.checkpoint(&rooting).await?;
        let mut root = store.state.lock().head.root;
        if let Some(root) = &mut root {
            *root = self.repoint(*root, None).await?;
        }
        let mut changes: Vec<(Key, Option<bytes::Bytes>)> = Vec::new();
        for mut kept in store.run(list_snapshots).await? {
            kept.tree = self.repoint(kept.tree, None).await?;
            changes.push((kept.key(), Some(kept.encode())));
        }
        let mut state = store.state.lock();
        state.store_all_gathers(store.log());
        for (key, value) in state
            .active
            .iter()
            .filter(|(key, _)| Field::Chunk.is_of(key))
        {
            if let Some(chunk) = value
                .map(|value| self.repoint_chunk(value))
                .transpose()?
                .flatten()
            {
                changes.push((key.into(), chunk.encode()));
            }
        }
        changes
            .into_iter()
            .for_each(|(key, value)| state.active.set(key, value));
        state.head.root = root;
        store.dirtied.notify_one();
        Ok(())
    }

    /// `None` if nothing in it has moved.
    fn repoint_chunk(&self, value: &[u8]) -> Result<Option<Chunk>, Error> {
        let (mut chunk, mut changed) = (Chunk::decode(value)?, false);
        for block in chunk
            .0
            .iter_mut()
            .map(|piece| &mut piece.block)
            .filter(|block| self.slabs.contains(&block.at.slab))
        {
            block.at = *self.moved.get(&block.at).ok_or(Error::Inconsistent(
                "a block was alive without being marked",
            ))?;
            changed = true;
        }
        Ok(changed.then_some(chunk))
    }

    fn repoint(
        &mut self,
        pointer: Pointer,
        node: Option<std::sync::Arc<Node>>,
    ) -> BoxFuture<'_, Result<Pointer, Error>> {
        async move {
            if let Some(done) = self.repointed.get(&pointer.at) {
                return Ok(*done);
            }
            let forest = &self.store.forest;
            let node = match node {
                Some(node) => node,
                None => forest.peek(&pointer).await?,
            };
            let (bytes, changed) = if node.level() == 0 {
                self.repoint_leaf(&node)?
            } else {
                self.repoint_children(&node).await?
            };
            let mut result = pointer;
            if changed || self.slabs.contains(&pointer.at.slab) {
                forest.evict(&pointer);
                result = forest.store(&bytes).await?;
            }
            self.repointed.insert(pointer.at, result);
            Ok(result)
        }
        .boxed()
    }

    fn repoint_leaf(&self, leaf: &Node) -> Result<(Vec<u8>, bool), Error> {
        let (mut bytes, mut changed) = (vec![0], false);
        for (key, value) in leaf.entries() {
            let chunk = if Field::Chunk.is_of(key) {
                self.repoint_chunk(value)?
            } else {
                None
            };
            changed |= chunk.is_some();
            put_entry(
                &mut bytes,
                key,
                chunk
                    .and_then(|chunk| chunk.encode())
                    .as_deref()
                    .unwrap_or(value),
            );
        }
        Ok((bytes, changed))
    }

    async fn repoint_children(&mut self, node: &Node) -> Result<(Vec<u8>, bool), Error> {
        let (forest, mut bytes, mut changed) = (&self.store.forest, vec![node.level()], false);
        let children = (0..node.len())
            .map(|index| Ok((index, node.child(index)?)))
            .collect::<Result<Vec<_>, Error>>()?;
        for group in children.chunks(BATCH) {
            let fetch = |child: Pointer, known: bool| async move {
                if known {
                    Ok(None)
                } else {
                    forest.peek(&child).await.map(Some)
                }
            };
            let fetches: Vec<_> = group
                .iter()
                .map(|(_, child)| fetch(*child, self.repointed.contains_key(&child.at)))
                .collect();
            for (&(index, old), fetched) in group.iter().zip(try_join_all(fetches).await?) {
                let (new, mut value) = (self.repoint(old, fetched).await?, Vec::new());
                changed |= new != old;
                new.encode(&mut value);
                put_entry(&mut bytes, node.entry(index).0, &value);
            }
            tokio::task::yield_now().await;
        }
        Ok((bytes, changed))
    }
}
