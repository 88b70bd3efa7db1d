//! Space: when there is room, and giving dead space back.
//!
//! Nothing counts references to blocks, which is what makes snapshots and clones free. Instead a
//! round closes the open slab, checkpoints, and marks what the trees reach. A block that was dead then
//! stays dead, so the round runs beside readers and writers. A slab is freed only once a quorum holds
//! a commit that does not need it. Rounds start when a share of the drive has died, so their cost is
//! in proportion to the deleting.

mod evacuate;
mod held;
mod mark;
mod ranges;
mod recode;
mod worth;

use std::collections::BTreeSet;

use futures::future::join_all;
use sectorfs_mdm::SECTOR;
use sectorfs_renter::{Error as VolumeError, Progress, SlabId};

use self::evacuate::{Evacuation, Order};
use self::mark::Marks;
pub(crate) use self::mark::chunks;
pub(crate) use self::ranges::Ranges;
use crate::Error;
use crate::chunk::CHUNK;
use crate::log::Pointer;
use crate::ops::list_snapshots;
use crate::store::Store;

const MIB: u64 = 1 << 20;
/// Room on each host that only deleting and collecting may use.
const MARGIN: u64 = 3 * SECTOR;
/// Most blocks that one round moves, which bounds its memory.
const MAX_MOVES: usize = 1 << 18;
/// Slabs with less than this alive are merged, once there are a few. Each takes a sector of its contract.
const CRUMB: u64 = SECTOR / 16;

/// A slab as a round found it.
struct Candidate {
    id: SlabId,
    len: u64,
    live: u64,
    blocks: usize,
}

/// What a round leaves for the next.
struct Outcome {
    /// It moved or rewrote something, which makes new garbage.
    worked: bool,
    /// The first slab that it had no memory to look at.
    unseen: Option<SlabId>,
}

impl Store {
    /// What users may still write, out of the volume's `free` bytes.
    pub(crate) fn available(&self, free: u64) -> u64 {
        free.saturating_sub(MARGIN * self.log().volume.redundancy().needed() as u64)
    }

    pub(crate) fn has_room(&self, bytes: u64) -> bool {
        if let (Some(machine), Some(local)) = (&self.machine, self.log().local.get()) {
            return machine.has_room(local, bytes);
        }
        self.available(self.log().volume.free()) > bytes && !self.log().volume.is_full()
    }

    /// Tries what there is to try before a write is refused for lack of room.
    pub(crate) async fn make_room(&self, bytes: u64) -> Result<(), Error> {
        if self.active_machine().is_some() {
            return Err(Error::Limit(
                "the disk of this machine's home is nearly full",
            ));
        }
        // What is in flight counts twice, as backlog and on the hosts' disks, until it is confirmed.
        self.sync().await?;
        self.log().volume.measure_free().await;
        if !self.has_room(bytes) {
            self.reap_released().await;
            drop(self.reaping.write().await);
            drop(self.collecting.lock().await);
            if self.state.lock().head.counters.garbage >= MIB / 4 {
                self.collect(BTreeSet::new(), &Progress::default()).await?;
            }
            self.log().volume.measure_free().await;
        }
        if self.has_room(bytes) {
            Ok(())
        } else {
            Err(VolumeError::Full.into())
        }
    }

    /// A busy drive puts up with more garbage, since more of what would be moved is about to die.
    pub(crate) fn is_collection_due(&self, idle: bool) -> bool {
        let garbage = self.state.lock().head.counters.garbage;
        self.is_worth_collecting(garbage, idle) && self.log().volume.writable().is_ok()
    }

    pub(crate) fn is_worth_collecting(&self, garbage: u64, idle: bool) -> bool {
        let volume = &self.log().volume;
        let threshold = match idle || self.available(volume.free()) < garbage {
            true => (4 * MIB).max(volume.stored() / 20),
            false => (64 * MIB).max(volume.stored() / 2),
        };
        garbage >= threshold
    }

    /// Runs rounds until they stop paying, and returns the bytes freed. `doomed` slabs are emptied
    /// however full they are.
    pub(crate) async fn collect(
        &self,
        mut doomed: BTreeSet<SlabId>,
        progress: &Progress,
    ) -> Result<u64, Error> {
        self.admit().await?;
        let _collecting = self.collecting.lock().await;
        // A machine's own tree does not show what the others need.
        self.log().volume.writable()?;
        let volume = &self.log().volume;
        let (before, mut floor) = (volume.stored(), Some(SlabId::default()));
        while let Some(from) = floor {
            let (mut least, mut misses) = (volume.stored(), 0);
            floor = loop {
                let outcome = self.round(from, &mut doomed, progress).await?;
                // A rewrite shows its gain only in the round after, and writers hide it altogether.
                misses = if volume.stored() + MIB < least {
                    0
                } else {
                    misses + 1
                };
                least = least.min(volume.stored());
                if !outcome.worked || misses == 3 {
                    break outcome.unseen;
                }
            };
        }
        self.sync().await?;
        Ok(before.saturating_sub(volume.stored()))
    }

    async fn round(
        &self,
        floor: SlabId,
        doomed: &mut BTreeSet<SlabId>,
        progress: &Progress,
    ) -> Result<Outcome, Error> {
        let volume = &self.log().volume;
        progress.start("finding dead space", 0);
        let (boundary, roots, estimate) = self.draw_line().await?;
        let marks = Marks::find(&self.forest, &roots, floor..boundary).await?;
        let held = self.find_held(&marks).await?;
        let mut slabs = Vec::new();
        for (id, len) in volume.slabs_in(marks.window.clone()).await? {
            if held.keeps(id) && !doomed.contains(&id) {
                continue;
            }
            let (live, blocks) = marks.alive_in(id);
            slabs.push(Candidate {
                id,
                len,
                live,
                blocks,
            });
        }
        let dead: Vec<SlabId> = slabs
            .extract_if(.., |slab| slab.live == 0 && !held.keeps(slab.id))
            .map(|slab| slab.id)
            .collect();
        volume.release_slabs(&dead).await?;

        let live: u64 = slabs.iter().map(|slab| slab.live).sum();
        let (tolerance, budget) = (
            live / 50 + MIB / 4,
            (volume.measure_free().await / 2).clamp(SECTOR, (64 * MIB).max(live / 8)),
        );
        // To another machine's merge, a chunk that has been rewritten would look like an edit.
        let rewrites = if marks.waste > tolerance && !held.has_machines() {
            &marks.wasteful[..marks.wasteful.len().min((budget / CHUNK) as usize)]
        } else {
            &[]
        };
        if held.bytes > budget {
            // The old copies of what has been moved are still kept, so moving more would only take more room.
            slabs.retain(|slab| doomed.contains(&slab.id));
        }
        let victims = choose(slabs, doomed, tolerance, budget, !rewrites.is_empty());
        let worked = !(rewrites.is_empty() && victims.is_empty());
        if !victims.is_empty() {
            progress.start("compacting", victims.iter().map(|slab| slab.live).sum());
            let emptied = Evacuation::run(
                self,
                victims.iter().map(|slab| slab.id).collect(),
                Order::Tree,
                &roots,
                progress,
            )
            .await?;
            self.sync().await?;
            // Machines' bases still point at the old copies. A later round frees those.
            if !held.has_machines() {
                volume.release_slabs(&emptied).await?;
            }
        }
        progress.start(
            "rewriting overwritten blocks",
            rewrites.len() as u64 * CHUNK,
        );
        for batch in rewrites.chunks(16) {
            let results = join_all(
                batch
                    .iter()
                    .map(|&(ino, index)| self.rewrite(ino, index))
                    .collect::<Vec<_>>(),
            )
            .await;
            results
                .into_iter()
                .filter(|result| !result.as_ref().is_err_and(Error::is_damage))
                .collect::<Result<(), _>>()?;
            progress.advance(batch.len() as u64 * CHUNK);
            tokio::task::yield_now().await;
        }
        if !worked {
            let garbage = &mut self.state.lock().head.counters.garbage;
            *garbage = garbage.saturating_sub(estimate);
        }
        Ok(Outcome {
            worked,
            unseen: (marks.window.end < boundary).then_some(marks.window.end),
        })
    }

    /// Returns the first slab that the round must leave alone, the trees that say what is alive in those
    /// before it, and the garbage counted up to then.
    async fn draw_line(&self) -> Result<(SlabId, Vec<Pointer>, u64), Error> {
        let rooting = self.rooting.lock().await;
        let boundary = self.log().volume.close_slab();
        self.checkpoint(&rooting).await?;
        // This moves the table beyond the line.
        if let Some(table) = self.read_table().await? {
            self.write_table(&table);
        }
        let head = self.state.lock().head;
        let roots = self
            .run(list_snapshots)
            .await?
            .iter()
            .map(|kept| kept.tree)
            .chain(head.root)
            .collect();
        drop(rooting);
        self.sync().await?;
        Ok((boundary, roots, head.counters.garbage))
    }
}

/// The slabs to empty: the sparsest first, until the dead bytes in the rest are within `tolerance`.
/// While chunks are still to be rewritten only very sparse slabs are taken, since the rest will thin out.
fn choose(
    mut slabs: Vec<Candidate>,
    doomed: &mut BTreeSet<SlabId>,
    tolerance: u64,
    budget: u64,
    rewriting: bool,
) -> Vec<Candidate> {
    slabs.sort_by_key(|slab| {
        (
            !doomed.contains(&slab.id),
            slab.live * 1024 / slab.len.max(1),
        )
    });
    let many_crumbs = slabs.iter().filter(|slab| slab.live < CRUMB).count() >= 8;
    let mut dead: u64 = slabs
        .iter()
        .map(|slab| slab.len.saturating_sub(slab.live))
        .sum();
    let (mut bytes, mut blocks) = (0, 0);
    slabs.retain(|slab| {
        let waste = slab.len.saturating_sub(slab.live);
        let sparse = waste > slab.live && waste > CRUMB;
        let wanted = sparse
            || (dead > tolerance && !rewriting)
            || (many_crumbs && slab.live < CRUMB)
            || doomed.contains(&slab.id);
        let taken = wanted && (bytes == 0 || bytes + slab.live <= budget) && blocks < MAX_MOVES;
        if taken {
            (bytes, blocks, dead) = (bytes + slab.live, blocks + slab.blocks, dead - waste);
            doomed.remove(&slab.id);
        }
        taken
    });
    slabs
}
