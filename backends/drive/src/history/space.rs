//! How much space deleting each snapshot would free: the blocks that it reaches, and no other tree does.
//!
//! Nothing counts references, so the trees are walked. A node is read for two trees at most, since all that is under it
//! is then known to be shared.

use std::collections::HashSet;

use sectorfs_renter::Address;

use crate::gc::{Ranges, chunks};
use crate::log::Pointer;
use crate::ops::list_snapshots;
use crate::tree::{Forest, Walk};
use crate::{Drive, Error, Snapshot};

/// Most ranges of blocks in one set, at about 40 bytes each.
const MAX_RANGES: usize = 4 * Ranges::LIMIT;

/// The blocks that the trees so far reach.
#[derive(Default)]
struct Reach {
    at_all: Ranges,
    /// Those that would stay if any one snapshot went.
    shared: Ranges,
    /// Nodes with nothing under them that is not shared.
    shared_nodes: HashSet<Address>,
}

impl Reach {
    /// Calls `visit` once for each block of a tree, outside the shared nodes. Returns the nodes among those.
    async fn walk(
        forest: &Forest,
        root: Pointer,
        shared_nodes: &HashSet<Address>,
        mut visit: impl FnMut(&Pointer),
    ) -> Result<Vec<Pointer>, Error> {
        let mut nodes = Vec::new();
        let mut enter = |node: &Pointer| {
            let is_wanted = !shared_nodes.contains(&node.at);
            nodes.extend(is_wanted.then_some(*node));
            is_wanted
        };
        let mut seen = Ranges::default();
        let mut walk = Walk::new(forest, Some(root).filter(&mut enter));
        while let Some(leaf) = walk.next_leaf(&mut enter).await {
            for chunk in chunks(&*leaf?) {
                let pieces = chunk?.1.0;
                let new = pieces.iter().filter(|piece| seen.insert(&piece.block));
                new.for_each(|piece| visit(&piece.block));
            }
            check_size(&seen)?;
        }
        Ok(nodes)
    }

    /// All that a tree reaches counts as shared if it `stays` in any case.
    async fn add(&mut self, forest: &Forest, root: Pointer, stays: bool) -> Result<(), Error> {
        let mut is_shared = |block: &Pointer| {
            let is_shared = stays || !self.at_all.insert(block);
            if is_shared {
                self.shared.insert(block);
            }
            is_shared
        };
        let visit = |block: &Pointer| {
            is_shared(block);
        };
        let nodes = Self::walk(forest, root, &self.shared_nodes, visit).await?;
        let shared = nodes.iter().filter(|node| is_shared(node));
        self.shared_nodes.extend(shared.map(|node| node.at));
        check_size(&self.at_all).and(check_size(&self.shared))
    }

    async fn bytes_only_of(&self, forest: &Forest, root: Pointer) -> Result<u64, Error> {
        let mut bytes = 0;
        let mut count = |block: &Pointer| {
            if !self.shared.contains(block) {
                bytes += block.stored_len() as u64;
            }
        };
        let nodes = Self::walk(forest, root, &self.shared_nodes, &mut count).await?;
        nodes.iter().for_each(count);
        Ok(bytes)
    }
}

fn check_size(ranges: &Ranges) -> Result<(), Error> {
    if ranges.count() > MAX_RANGES {
        return Err(Error::Limit(
            "the drive's blocks lie in more than two million runs",
        ));
    }
    Ok(())
}

impl Drive {
    /// The snapshots, oldest first, each with about how many stored bytes deleting it alone would free. This reads the
    /// nodes of every tree, and no data.
    pub async fn measure_snapshots(&self) -> Result<Vec<(Snapshot, u64)>, Error> {
        let store = &self.store;
        let is_writable = store.is_writer() && self.writable().is_ok();
        if is_writable {
            // What was deleted a moment ago should count already.
            store.reap_released().await;
        }
        let _nothing_moves = store.collecting.lock().await;
        let (root, snapshots) = {
            let rooting = store.rooting.lock().await;
            if is_writable {
                store.checkpoint(&rooting).await?;
            }
            let snapshots = store.run(list_snapshots).await?;
            (store.state.lock().head.root, snapshots)
        };
        let mut reach = Reach::default();
        if let Some(root) = root.filter(|_| !snapshots.is_empty()) {
            reach.add(&store.forest, root, true).await?;
        }
        for kept in &snapshots {
            reach.add(&store.forest, kept.tree, false).await?;
        }
        let mut measured = Vec::new();
        for kept in snapshots {
            let bytes = reach.bytes_only_of(&store.forest, kept.tree).await?;
            measured.push((kept.snapshot, bytes));
        }
        Ok(measured)
    }
}
