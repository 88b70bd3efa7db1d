//! Empties slabs: copies their live blocks to the end of the log, and makes every tree point there.
//!
//! It goes through the keys once, in stretches. Each stretch is complete in itself, so neither its memory nor its hold on
//! checkpoints grows with the drive. Blocks are copied as they are, so what snapshots and clones share stays shared.
//!
//! It frees nothing. A damaged block stays behind, and so may one that is cloned meanwhile to a key that has been
//! passed. Only the next marking tells which slabs are empty.

use std::collections::{BTreeSet, HashMap, HashSet};

use futures::future::join_all;
use futures::{FutureExt, StreamExt, stream};
use sectorfs_renter::{Address, Progress, SlabId};

use super::MIB;
use super::job::Job;
use super::mark::{Marks, chunks};
use super::reach::Zones;
use super::repoint::Repointing;
use crate::Error;
use crate::key::Key;
use crate::log::{self, Pointer};
use crate::tree::{Owners, Place, Visit};

/// Blocks that are fetched together.
const BATCH: usize = 64;
/// About how many bytes of whole slabs are fetched at once, but never fewer than two slabs.
const SLAB_BYTES_AT_ONCE: u64 = 32 * MIB;

/// Each stretch rewrites the top of every tree, and that is soon dead. It may take this many more bytes of nodes for each
/// tree, so that a collection makes much less garbage than it removes.
const NODE_BYTES_PER_TREE: usize = 256 << 10;

/// The order in which blocks are copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// That of the tree, which puts each file and folder back together.
    Tree,
    /// That of the log, which reads each slab in one request to each of K hosts. It suits slabs that are full.
    /// It takes all keys in one stretch, so the caller limits the number of blocks.
    Log,
}

/// A block to move, and a chunk that points to it.
struct Found {
    key: Key,
    block: Pointer,
    is_in_drive: bool,
}

/// The work that lies under a range of keys.
#[derive(Default)]
struct Stretch {
    from: Key,
    /// The last stretch has no end.
    end: Option<Key>,
    found: Vec<Found>,
    /// The nodes that have to be rewritten for their own sake: they lie in the slabs, or point into them.
    nodes: HashSet<Address>,
    /// How many more bytes of those it may take.
    room_for_nodes: usize,
}

pub(super) struct Evacuation<'a, 'b> {
    job: &'a mut Job<'b>,
    marks: &'a Marks,
    slabs: BTreeSet<SlabId>,
    zones: Zones,
    order: Order,
    /// Where this stretch's blocks went, and the shared ones of earlier stretches.
    moved: HashMap<Address, Address>,
}

impl<'a, 'b> Evacuation<'a, 'b> {
    /// `slabs` lie in the window of `marks`.
    pub(super) fn new(
        job: &'a mut Job<'b>,
        marks: &'a Marks,
        slabs: BTreeSet<SlabId>,
        order: Order,
    ) -> Self {
        Self {
            zones: job.reach.zones_of(slabs.iter().copied()),
            job,
            marks,
            slabs,
            order,
            moved: HashMap::new(),
        }
    }

    pub(super) async fn run(mut self, progress: &Progress) -> Result<(), Error> {
        let mut next = Some(Key::new());
        while let Some(from) = next {
            let mut stretch = self.find_stretch(from).await?;
            let blocks = self.blocks_to_copy(&mut stretch);
            match self.order {
                Order::Tree => self.copy_in_batches(&blocks, progress).await?,
                Order::Log => self.copy_by_slab(&blocks, progress).await?,
            }
            if !stretch.nodes.is_empty() {
                self.repoint(&stretch).await?;
            }
            for block in blocks.iter().filter(|block| !self.marks.is_shared(block)) {
                self.moved.remove(&block.at);
            }
            next = stretch.end;
            self.job.pace.give_way().await;
        }
        Ok(())
    }

    /// Walks the trees as they are now, from `from` on, until a stretch's worth of work has been found.
    async fn find_stretch(&mut self, from: Key) -> Result<Stretch, Error> {
        let store = self.job.store;
        let roots = store.current_roots(&store.rooting.lock().await).await?;
        let mut walk = self.job.walk(&roots).await?;
        let for_trees = NODE_BYTES_PER_TREE * (1 + roots.snapshots.len());
        let mut stretch = Stretch {
            from,
            room_for_nodes: self.job.limits.node_bytes_per_stretch + for_trees,
            ..Stretch::default()
        };
        loop {
            let is_wanted = |place: &Place, _| self.may_have_work(place, &stretch);
            let Some(visit) = walk.next(is_wanted).await? else {
                return Ok(stretch);
            };
            if self.is_full(&stretch) && *visit.place.first > *stretch.from {
                stretch.end = Some(Key::from_slice(&visit.place.first));
                return Ok(stretch);
            }
            self.add_work(&visit, &mut stretch)?;
            self.job.pace.give_way().await;
        }
    }

    fn may_have_work(&self, place: &Place, stretch: &Stretch) -> bool {
        let is_past_end = stretch
            .end
            .as_ref()
            .is_some_and(|end| *place.first >= **end);
        !place.is_before(&stretch.from)
            && !is_past_end
            && self.job.reach.may_reach(place, self.zones)
    }

    fn is_full(&self, stretch: &Stretch) -> bool {
        let has_enough_blocks = stretch.found.len() >= self.job.limits.blocks_per_stretch;
        self.order == Order::Tree && (has_enough_blocks || stretch.room_for_nodes == 0)
    }

    fn add_work(&self, visit: &Visit, stretch: &mut Stretch) -> Result<(), Error> {
        let found_before = stretch.found.len();
        if visit.node.level() == 0 {
            for chunk in chunks(&visit.node) {
                let (key, chunk) = chunk?;
                let must_move = |block: &&Pointer| self.slabs.contains(&block.at.slab);
                let found = chunk.blocks().filter(must_move).map(|&block| Found {
                    key: Key::from_slice(key),
                    block,
                    is_in_drive: visit.owners != Owners::Others,
                });
                stretch.found.extend(found);
            }
        }
        let at = visit.place.pointer.at;
        if stretch.found.len() > found_before || self.slabs.contains(&at.slab) {
            stretch.nodes.insert(at);
            let len = visit.place.pointer.plain_len();
            stretch.room_for_nodes = stretch.room_for_nodes.saturating_sub(len);
        }
        Ok(())
    }

    /// The blocks under the stretch's keys that have no copy yet, each once, in the order of their copying.
    fn blocks_to_copy(&self, stretch: &mut Stretch) -> Vec<Pointer> {
        let mut found = std::mem::take(&mut stretch.found);
        // The leaves at either end may have keys of the stretches before and after.
        found.retain(|it| {
            it.key >= stretch.from && stretch.end.as_ref().is_none_or(|end| it.key < *end)
        });
        match self.order {
            // What only snapshots have goes last, so that it does not come between the parts of a file.
            Order::Tree => found.sort_by_key(|it| !it.is_in_drive),
            Order::Log => found.sort_unstable_by_key(|it| it.block.at),
        }
        let mut listed = HashSet::new();
        let blocks = found.into_iter().map(|it| it.block);
        blocks
            .filter(|block| !self.moved.contains_key(&block.at) && listed.insert(block.at))
            .collect()
    }

    async fn repoint(&self, stretch: &Stretch) -> Result<(), Error> {
        // A leaf from before the marking was looked at by the stretch, unless it had nothing to offer.
        let boundary = self.marks.boundary;
        let may_change = |place: &Place| {
            let at = place.pointer.at;
            let is_known_clean =
                place.level == 0 && at.slab < boundary && !stretch.nodes.contains(&at);
            !is_known_clean && self.may_have_work(place, stretch)
        };
        let repointing = Repointing::new(self.job.store, &self.slabs, &self.moved, &may_change);
        repointing.run().await
    }

    async fn copy_by_slab(&mut self, blocks: &[Pointer], progress: &Progress) -> Result<(), Error> {
        let log = self.job.store.log();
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
                Err(error) if error.is_damage() => self.copy_in_batches(run, progress).await?,
                read => self.append(run, &read?, progress).await?,
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn copy_in_batches(
        &mut self,
        blocks: &[Pointer],
        progress: &Progress,
    ) -> Result<(), Error> {
        for batch in blocks.chunks(BATCH) {
            self.copy(batch, progress).await?;
            tokio::task::yield_now().await;
            self.job.pace.give_way().await;
        }
        Ok(())
    }

    /// A damaged block is left out.
    async fn copy(&mut self, blocks: &[Pointer], progress: &Progress) -> Result<(), Error> {
        let log = self.job.store.log();
        let mut runs: Vec<&[Pointer]> = log::runs(blocks, |block| block).collect();
        while !runs.is_empty() {
            let reads: Vec<_> = runs.iter().map(|run| log.read_run_to_move(run)).collect();
            for (run, read) in std::mem::take(&mut runs)
                .into_iter()
                .zip(join_all(reads).await)
            {
                match read {
                    Err(error) if error.is_damage() && run.len() > 1 => runs.extend(run.chunks(1)),
                    Err(error) if error.is_damage() => {}
                    read => self.append(run, &read?, progress).await?,
                }
            }
        }
        Ok(())
    }

    /// Appends the blocks of a run, out of `bytes`, which start with the first.
    async fn append(
        &mut self,
        run: &[Pointer],
        bytes: &[u8],
        progress: &Progress,
    ) -> Result<(), Error> {
        let volume = &self.job.store.log().volume;
        volume.admit().await?;
        for block in run {
            let stored = log::stored(bytes, run[0].at, block);
            let copy = volume.append(stored.len(), |out| out.copy_from_slice(stored));
            self.moved.insert(block.at, copy);
            progress.advance(stored.len() as u64);
        }
        Ok(())
    }
}
