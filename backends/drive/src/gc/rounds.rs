//! The rounds of a collection. Each marks, frees the slabs that it finds dead, and empties sparse ones for the
//! next round to free.

use std::collections::BTreeSet;
use std::ops::Range;

use futures::future::join_all;
use sectorfs_mdm::SECTOR;
use sectorfs_renter::{Progress, SlabId};

use super::MIB;
use super::choose::{Allowance, Candidate, choose};
use super::evacuate::{Evacuation, Order};
use super::held::Held;
use super::job::{Baseline, Job};
use super::mark::Marks;
use super::pace::Urgency;
use crate::chunk::CHUNK;
use crate::store::Store;
use crate::{Error, Ino};

/// Rounds in a row that may gain nothing. A rewrite shows its gain only later, and writers hide it altogether.
const MAX_MISSES: usize = 3;
const NO_END: SlabId = SlabId(u64::MAX);
/// Chunks that are rewritten at once.
const REWRITES_AT_ONCE: usize = 16;

/// What a round has found, once its dead slabs are gone.
struct Survey {
    baseline: Baseline,
    marks: Marks,
    held: Held,
    slabs: Vec<Candidate>,
}

struct Collection<'a> {
    job: Job<'a>,
    doomed: BTreeSet<SlabId>,
    progress: &'a Progress,
}

impl Store {
    /// Runs rounds until they stop paying, and returns the bytes freed. `doomed` slabs are emptied
    /// however full they are.
    pub(crate) async fn collect(
        &self,
        urgency: Urgency,
        doomed: BTreeSet<SlabId>,
        progress: &Progress,
    ) -> Result<u64, Error> {
        self.admit().await?;
        // What a running collection frees meanwhile counts too, since a person who waited for it asked for that.
        let before = self.log().volume.stored();
        let _collecting = match urgency {
            Urgency::Routine => self.collecting.lock_patiently().await,
            Urgency::Asked | Urgency::Blocking => self.collecting.lock().await,
        };
        // A machine's own tree does not show what the others need.
        self.log().volume.writable()?;
        let collection = Collection {
            job: Job::new(self, urgency),
            doomed,
            progress,
        };
        collection.run().await?;
        self.sync().await?;
        Ok(before.saturating_sub(self.log().volume.stored()))
    }
}

impl Collection<'_> {
    /// Goes through the log as it is at the start, in as many windows as the marks need.
    async fn run(mut self) -> Result<(), Error> {
        let mut survey = self.survey(SlabId::default()..NO_END).await?;
        let end = survey.baseline.boundary;
        let mut is_all_settled = true;
        loop {
            let is_settled;
            (survey, is_settled) = self.work_off(survey, end).await?;
            is_all_settled &= is_settled;
            let Range { start, end: floor } = survey.marks.window;
            if floor >= end {
                break;
            }
            drop(survey);
            // A window that is much wider than the marks can hold would have the walk read nodes in vain.
            let width = 2 * (floor.0 - start.0);
            survey = self.survey(floor..SlabId(floor.0 + width)).await?;
        }
        if is_all_settled {
            let garbage = &mut self.job.store.state.lock().head.counters.garbage;
            *garbage = garbage.saturating_sub(survey.baseline.garbage);
        }
        Ok(())
    }

    /// Runs rounds on one window. Returns the last survey, and whether that found nothing left to do.
    async fn work_off(&mut self, mut survey: Survey, end: SlabId) -> Result<(Survey, bool), Error> {
        let volume = &self.job.store.log().volume;
        let mut window = survey.marks.window.clone();
        if window.end >= end {
            // The last window also takes in the garbage that the collection makes.
            window.end = NO_END;
        }
        let (mut least, mut misses) = (volume.stored(), 0);
        while misses < MAX_MISSES {
            let doomed_before = self.doomed.len();
            if !self.compact(&mut survey).await? {
                return Ok((survey, true));
            }
            // Two sets of marks would take twice the memory.
            drop(survey);
            survey = self.survey(window.clone()).await?;
            let has_gained = volume.stored() + MIB < least || self.doomed.len() < doomed_before;
            misses = if has_gained { 0 } else { misses + 1 };
            least = least.min(volume.stored());
        }
        Ok((survey, false))
    }

    /// Marks as much of `window` as it can, and frees those with nothing alive.
    async fn survey(&mut self, window: Range<SlabId>) -> Result<Survey, Error> {
        let store = self.job.store;
        let volume = &store.log().volume;
        self.progress.start("finding dead space", 0);
        let baseline = store.take_baseline().await?;
        let closed = window.start..window.end.min(baseline.boundary);
        let marks = self.job.mark(&baseline, closed).await?;
        let held = store.find_held(&baseline.roots, &marks).await?;
        let (mut slabs, mut dead) = (Vec::new(), Vec::new());
        for (id, len) in volume.slabs_in(marks.window.clone()).await? {
            let alive = marks.alive_in(id);
            if !held.keeps(id) && alive.blocks == 0 {
                dead.push(id);
            } else if !held.keeps(id) || self.doomed.contains(&id) {
                slabs.push(Candidate { id, len, alive });
            }
        }
        volume.release_slabs(&dead).await?;
        Ok(Survey {
            baseline,
            marks,
            held,
            slabs,
        })
    }

    /// Empties sparse slabs and rewrites overwritten chunks. Says whether there was any such work.
    async fn compact(&mut self, survey: &mut Survey) -> Result<bool, Error> {
        let mut slabs = std::mem::take(&mut survey.slabs);
        let Survey { marks, held, .. } = &*survey;
        let live: u64 = slabs.iter().map(|slab| slab.alive.bytes).sum();
        let free = self.job.store.log().volume.measure_free().await;
        let allowance = Allowance {
            tolerance: live / 50 + MIB / 4,
            budget: (free / 2).clamp(SECTOR, (64 * MIB).max(live / 8)),
        };
        // To another machine's merge, a chunk that has been rewritten would look like an edit.
        let rewrites = if marks.waste > allowance.tolerance && !held.has_machines() {
            let most = (allowance.budget / CHUNK) as usize;
            &marks.wasteful[..marks.wasteful.len().min(most)]
        } else {
            &[]
        };
        if held.bytes > allowance.budget {
            // The old copies of what has been moved are still kept, so moving more would only take more room.
            slabs.retain(|slab| self.doomed.contains(&slab.id));
        }
        let victims = choose(slabs, &mut self.doomed, allowance, !rewrites.is_empty());
        if !victims.is_empty() {
            let bytes = victims.iter().map(|slab| slab.alive.bytes).sum();
            self.progress.start("compacting", bytes);
            let slabs = victims.iter().map(|slab| slab.id).collect();
            Evacuation::new(&mut self.job, marks, slabs, Order::Tree)
                .run(self.progress)
                .await?;
        }
        self.rewrite(rewrites).await?;
        Ok(!victims.is_empty() || !rewrites.is_empty())
    }

    /// A damaged chunk stays as it is.
    async fn rewrite(&mut self, chunks: &[(Ino, u64)]) -> Result<(), Error> {
        let store = self.job.store;
        let bytes = chunks.len() as u64 * CHUNK;
        self.progress.start("rewriting overwritten blocks", bytes);
        for batch in chunks.chunks(REWRITES_AT_ONCE) {
            let rewrite = |&(ino, index): &(Ino, u64)| store.rewrite(ino, index);
            for result in join_all(batch.iter().map(rewrite).collect::<Vec<_>>()).await {
                match result {
                    Err(error) if !error.is_damage() => return Err(error),
                    _ => {}
                }
            }
            self.progress.advance(batch.len() as u64 * CHUNK);
            tokio::task::yield_now().await;
            self.job.pace.give_way().await;
        }
        Ok(())
    }
}
