//! Applies a sorted batch of changes to a tree. Neighbouring changed nodes are repacked together, so
//! the tree stays dense and their new blocks lie side by side in the log.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};

use super::{ENTRY_HEADER, FETCH_AHEAD, Forest, Node, put_entry};
use crate::Error;
use crate::log::{PARITY, Pointer};

/// What a node is filled to. With far hosts a large one saves round trips.
const TARGET: usize = 16 << 10;
/// The same for a leaf on near hosts. There a miss or a change costs what its leaf takes to unpack or to pack.
const NEAR_LEAF_TARGET: usize = 4 << 10;

/// A key, and its new value or `None` to delete it.
pub(crate) type Change<'a> = (&'a [u8], Option<&'a Bytes>);
type Entry = (Bytes, Bytes);

/// Returns the new root, and the stored bytes of the nodes that it replaced.
pub(crate) async fn merge(
    forest: &Forest,
    root: Option<Pointer>,
    changes: &[Change<'_>],
) -> Result<(Option<Pointer>, u64), Error> {
    let mut merger = Merger {
        forest,
        replaced: Vec::new(),
    };
    let (mut level, mut entries) = match root {
        Some(_) if changes.is_empty() => return Ok((root, 0)),
        Some(root) => {
            let node = forest.peek(&root).await?;
            merger.replaced.push(root);
            (node.level(), merger.apply(node, changes).await?)
        }
        None => (0, apply_to_leaf(Vec::new(), changes)),
    };
    while entries.len() > 1 || (level == 0 && !entries.is_empty()) {
        entries = merger.pack(level, entries).await?;
        level += 1;
    }
    let root = entries
        .first()
        .map(|(_, child)| Pointer::decode(&mut &child[..]))
        .transpose()?;
    merger.replaced.iter().for_each(|old| forest.evict(old));
    Ok((
        root,
        merger
            .replaced
            .iter()
            .map(|old| (old.stored_len() + PARITY) as u64)
            .sum(),
    ))
}

struct Merger<'a> {
    forest: &'a Forest,
    replaced: Vec<Pointer>,
}

/// How much of a node these entries take.
fn size(entries: &[Entry]) -> usize {
    entries
        .iter()
        .map(|(key, value)| ENTRY_HEADER + key.len() + value.len())
        .sum()
}

fn entries_of(node: &Node) -> Vec<Entry> {
    node.entries()
        .map(|(key, value)| (node.share(key), node.share(value)))
        .collect()
}

fn apply_to_leaf(old: Vec<Entry>, changes: &[Change<'_>]) -> Vec<Entry> {
    let mut merged = Vec::with_capacity(old.len() + changes.len());
    let mut old = old.into_iter().peekable();
    for &(key, value) in changes {
        merged.extend(std::iter::from_fn(|| old.next_if(|(old, _)| **old < *key)));
        old.next_if(|(old, _)| **old == *key);
        merged.extend(value.map(|value| (Bytes::copy_from_slice(key), value.clone())));
    }
    merged.extend(old);
    merged
}

impl Merger<'_> {
    fn target(&self, level: u8) -> usize {
        if level == 0 && !self.forest.log.volume.is_remote() {
            NEAR_LEAF_TARGET
        } else {
            TARGET
        }
    }

    /// A run of changed nodes that would fill under a quarter of one takes in a neighbour.
    fn has_short_run(&self, level: &Level) -> bool {
        (1..self.target(level.below) / 4).contains(&size(&level.run))
    }

    /// The entries that `node` has after `changes`. Its new children are written; it is not.
    fn apply<'s>(
        &'s mut self,
        node: Arc<Node>,
        changes: &'s [Change<'s>],
    ) -> BoxFuture<'s, Result<Vec<Entry>, Error>> {
        if node.level() == 0 {
            return std::future::ready(Ok(apply_to_leaf(entries_of(&node), changes))).boxed();
        }
        async move {
            let mut work = Vec::new();
            for batch in changes.chunk_by(|a, b| node.child_for(a.0) == node.child_for(b.0)) {
                let index = node.child_for(batch[0].0);
                work.push((index, node.child(index)?, batch));
            }
            let mut level = Level {
                old: entries_of(&node),
                below: node.level() - 1,
                next: 0,
                done: Vec::new(),
                run: Vec::new(),
            };
            for group in work.chunks(FETCH_AHEAD) {
                let loads: Vec<_> = group
                    .iter()
                    .map(|(_, pointer, _)| self.forest.peek(pointer))
                    .collect();
                for (&(index, pointer, batch), child) in
                    group.iter().zip(try_join_all(loads).await?)
                {
                    self.keep_until(&mut level, index).await?;
                    self.replaced.push(pointer);
                    level.run.extend(self.apply(child, batch).await?);
                    level.next = index + 1;
                }
            }
            self.keep_until(&mut level, node.len()).await?;
            if self.has_short_run(&level)
                && let Some(mut left) = self.absorb(level.done.last()).await
            {
                level.done.pop();
                left.append(&mut level.run);
                level.run = left;
            }
            level.done.extend(self.pack(level.below, level.run).await?);
            Ok(level.done)
        }
        .boxed()
    }

    /// Passes over the unchanged children before `index`, which ends the current run.
    async fn keep_until(&mut self, level: &mut Level, index: usize) -> Result<(), Error> {
        if level.next < index
            && self.has_short_run(level)
            && let Some(right) = self.absorb(level.old.get(level.next)).await
        {
            level.run.extend(right);
            level.next += 1;
        }
        if level.next < index {
            level.done.extend(
                self.pack(level.below, std::mem::take(&mut level.run))
                    .await?,
            );
            level.done.extend_from_slice(&level.old[level.next..index]);
            level.next = index;
        }
        Ok(())
    }

    /// A neighbour's entries. One that cannot be read is left alone: nothing here depends on it.
    async fn absorb(&mut self, neighbour: Option<&Entry>) -> Option<Vec<Entry>> {
        let pointer = Pointer::decode(&mut &neighbour?.1[..]).ok()?;
        let node = self.forest.peek(&pointer).await.ok()?;
        self.replaced.push(pointer);
        Some(entries_of(&node))
    }

    /// Writes `entries` as nodes of even size, and returns the entries that point to those.
    async fn pack(&mut self, level: u8, entries: Vec<Entry>) -> Result<Vec<Entry>, Error> {
        let total = size(&entries);
        let fill = total.div_ceil(total.div_ceil(self.target(level)).max(1));
        let (mut parents, mut rest) = (Vec::new(), &entries[..]);
        while let Some((first, _)) = rest.first() {
            let (mut bytes, mut filled) = (Vec::with_capacity(fill + 512), 0);
            bytes.push(level);
            while filled < fill
                && let Some(entry @ (key, value)) = rest.split_off_first()
            {
                put_entry(&mut bytes, key, value);
                filled += size(std::slice::from_ref(entry));
            }
            let mut child = Vec::new();
            self.forest.store(&bytes).await?.encode(&mut child);
            parents.push((Bytes::copy_from_slice(first), child.into()));
        }
        Ok(parents)
    }
}

/// An inner node that is being rebuilt from left to right.
struct Level {
    old: Vec<Entry>,
    /// The level of its children.
    below: u8,
    /// The first of `old` that has not been dealt with.
    next: usize,
    done: Vec<Entry>,
    /// The entries of the changed children since the last unchanged one.
    run: Vec<Entry>,
}
