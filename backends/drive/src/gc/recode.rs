//! The drive's part in a change of K-of-N: emptying the slabs that have the old K.
//!
//! It is a collection that takes every old slab, in order. The volume gives the copies the new coding. Nothing
//! records how far it has come, since the old slabs that are left show that.

use sectorfs_mdm::SECTOR;
use sectorfs_renter::{Error as VolumeError, Progress, RecodingPlan, Redundancy, SlabId};

use super::evacuate::{Evacuation, Order};
use super::job::{Baseline, Job};
use super::mark::Marks;
use super::{MAX_REMEMBERED, MIB, Urgency};
use crate::store::Store;
use crate::{Drive, Error};

impl Drive {
    /// Chooses the hosts for a new K-of-N, and changes nothing. `None` if the drive has it already.
    pub async fn plan_recoding(&self, target: Redundancy) -> Result<Option<RecodingPlan>, Error> {
        if self.store.is_crippled() {
            return Err(Error::ReadOnly);
        }
        if self.is_machine() && target != self.volume().redundancy() {
            return Err(Error::Invalid(
                "a drive that has several machines, or `local_first`, cannot be recoded",
            ));
        }
        let usage = self.usage();
        let live = usage.stored - usage.garbage;
        Ok(self.volume().plan_recoding(target, live).await?)
    }

    /// Gives all of the drive the plan's coding, while readers and writers go on. It can be dropped at any await,
    /// and goes on from there when it is called again. The volume's `finish_recoding` then lets the old coding go.
    pub async fn recode(&self, plan: &RecodingPlan, progress: &Progress) -> Result<(), Error> {
        let volume = self.volume();
        while !volume.begin_recoding(plan, progress).await? {
            self.store.empty_old_slabs(progress).await?;
            volume.finish_recoding(progress).await?;
        }
        self.store.empty_old_slabs(progress).await
    }
}

impl Store {
    /// Fails at the end if a damaged block keeps a slab.
    async fn empty_old_slabs(&self, progress: &Progress) -> Result<(), Error> {
        let volume = &self.log().volume;
        let Some(end) = volume.first_recoded_slab() else {
            return Ok(());
        };
        let old_bytes = || volume.slabs().range(..end).map(|(_, len)| len).sum::<u64>();
        progress.start("moving to the new coding", old_bytes());
        // A file that has just been deleted need not be moved.
        self.reap_released().await;
        let mut job = Job::new(self, Urgency::Blocking);
        let mut floor = SlabId::default();
        while floor < end {
            self.admit().await?;
            floor = self.recoding_round(&mut job, floor, end, progress).await?;
        }
        if old_bytes() > 0 {
            return Err(VolumeError::Refused(
                "some data is damaged, and cannot be moved. Run `sectorfs repair`, and delete any file that \
                 `sectorfs check` then names"
                    .into(),
            )
            .into());
        }
        Ok(())
    }

    /// Empties and frees some of the slabs from `floor` up to `end`. Returns where the next round starts.
    async fn recoding_round(
        &self,
        job: &mut Job<'_>,
        floor: SlabId,
        end: SlabId,
        progress: &Progress,
    ) -> Result<SlabId, Error> {
        let _collecting = self.collecting.lock().await;
        let volume = &self.log().volume;
        let baseline = self.take_baseline().await?;
        let marks = job.mark(&baseline, floor..end).await?;
        if self
            .find_held(&baseline.roots, &marks)
            .await?
            .has_machines()
        {
            let reason = "a drive that has several machines cannot be recoded";
            return Err(VolumeError::Refused(reason.into()).into());
        }
        let slabs = volume.slabs();
        let (dead, alive): (Vec<SlabId>, Vec<SlabId>) = slabs
            .range(marks.window.clone())
            .map(|(id, _)| *id)
            .partition(|id| marks.alive_in(*id).blocks == 0);
        self.free_old_slabs(&dead).await?;
        self.drop_garbage(dead.iter().map(|id| slabs[id]).sum(), progress);

        // Both codings of a round's slabs are stored at once.
        let most = (64 * MIB).max(volume.stored() / 8);
        let budget = (volume.measure_free_on_all().await / 2).clamp(SECTOR, most);
        let (taken, rest) = alive.split_at(count_within(budget, &alive, &marks));
        if !taken.is_empty() {
            let victims = taken.iter().copied().collect();
            Evacuation::new(job, &marks, victims, Order::Log)
                .run(progress)
                .await?;
            let emptied = self.dead_among(job, baseline, taken).await?;
            self.free_old_slabs(&emptied).await?;
            let dead_in = |id: &SlabId| slabs[id].saturating_sub(marks.alive_in(*id).bytes);
            self.drop_garbage(emptied.iter().map(dead_in).sum(), progress);
        }
        Ok(rest.first().copied().unwrap_or(marks.window.end))
    }

    /// Those of `slabs` that nothing needs, once the trees as they are now are durable. They lie before `baseline`, in order.
    async fn dead_among(
        &self,
        job: &mut Job<'_>,
        mut baseline: Baseline,
        slabs: &[SlabId],
    ) -> Result<Vec<SlabId>, Error> {
        let (Some(&first), Some(last)) = (slabs.first(), slabs.last()) else {
            return Ok(Vec::new());
        };
        baseline.roots = self.current_roots(&self.rooting.lock().await).await?;
        self.sync().await?;
        let marks = job.mark(&baseline, first..SlabId(last.0 + 1)).await?;
        let is_dead = |id: &SlabId| marks.window.contains(id) && marks.alive_in(*id).blocks == 0;
        Ok(slabs.iter().copied().filter(is_dead).collect())
    }

    /// Notes dead bytes that have gone with their slabs.
    fn drop_garbage(&self, bytes: u64, progress: &Progress) {
        progress.advance(bytes);
        let garbage = &mut self.state.lock().head.counters.garbage;
        *garbage = garbage.saturating_sub(bytes);
    }

    /// Frees slabs that the latest durable commit does not need, once every host holds that commit.
    async fn free_old_slabs(&self, slabs: &[SlabId]) -> Result<(), Error> {
        let volume = &self.log().volume;
        volume.await_every_host(&Progress::default()).await?;
        Ok(volume.release_slabs(slabs).await?)
    }
}

/// How many of `slabs`, from the first on, one round moves. It takes one even if that is over the budget.
fn count_within(budget: u64, slabs: &[SlabId], marks: &Marks) -> usize {
    let (mut bytes, mut blocks) = (0, 0);
    for (count, id) in slabs.iter().enumerate() {
        let alive = marks.alive_in(*id);
        if count > 0 && (bytes + alive.bytes > budget || blocks >= MAX_REMEMBERED) {
            return count;
        }
        bytes += alive.bytes;
        blocks += alive.blocks;
    }
    slabs.len()
}
