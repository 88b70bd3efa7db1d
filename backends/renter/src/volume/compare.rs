//! Finding out in which slabs a host differs from the volume, without reading all of either.
//!
//! They can differ only in what one of them has changed since they were last alike. So the latest changes of both are
//! looked up, and the totals tell whether everything else is the same. If it is not, both are loaded whole.

use std::collections::BTreeSet;

use super::level::Goal;
use super::locate::Keeper;
use super::superblock::SlabId;
use super::worker::Worker;
use super::{Shared, index};
use crate::Error;

/// How many of the latest changes are tried, in turn.
pub(super) const DEPTHS: [usize; 4] = [0, 16, index::RECENT, usize::MAX];

impl Worker {
    /// Aims at the durable commit. Afterwards the layout and the facts know each slab that the goal compares.
    pub(super) async fn compare<'a>(
        &mut self,
        shared: &'a Shared,
    ) -> Result<(Goal, Keeper<'a>), Error> {
        let keeper = shared.keep_known(false);
        let (is_complete, may_page) = {
            let state = shared.state.lock();
            (state.slabs.is_complete(), state.paging().is_some())
        };
        if may_page && !(is_complete && self.layout.slabs.is_complete()) {
            for depth in DEPTHS {
                if let Some(goal) = self.compare_recent(depth).await? {
                    return Ok((goal, keeper));
                }
            }
        }
        let keeper = shared.know_all().await?;
        self.load_whole().await?;
        Ok((self.aim_at_durable(None).await, keeper))
    }

    /// `None` if the host differs in more than the last `depth` changes.
    async fn compare_recent(&mut self, depth: usize) -> Result<Option<Goal>, Error> {
        let mut ids: BTreeSet<SlabId> = self.layout.recent(depth).iter().copied().collect();
        ids.extend(&self.replica.facts().damaged);
        let changes_before = {
            let recall = &self.shared.state.lock().recall;
            ids.extend(recall.recent(depth));
            recall.changes
        };
        self.shared.pin(&Vec::from_iter(ids.clone())).await?;
        {
            let recall = &self.shared.state.lock().recall;
            let since = (recall.changes - changes_before) as usize;
            ids.extend(recall.recent(if depth > 0 { since + 1 } else { 0 }));
        }
        let goal = self.aim_at_durable(Some(ids.clone())).await;

        let ids = Vec::from_iter(ids);
        self.look_up(&ids).await?;
        let held = ids.iter().filter_map(|id| self.layout.slabs.get(id));
        let host_rest = self.layout.summary.totals.without(held.map(|it| it.slab));
        let goal_rest = goal.totals.without(goal.slabs.values().copied());
        Ok((host_rest == goal_rest).then_some(goal))
    }

    /// Makes the layout and the facts know these slabs. No program may be in flight.
    async fn look_up(&mut self, ids: &[SlabId]) -> Result<(), Error> {
        let looked = self.layout.look_up(&self.replica.client, ids).await;
        self.note_if_rotten(looked)?;
        let mut facts = self.replica.facts();
        for id in ids {
            facts.slabs.set(*id, self.layout.slabs.get(id).copied());
        }
        Ok(())
    }
}
