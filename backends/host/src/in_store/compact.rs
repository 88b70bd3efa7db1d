//! Getting back the room in objects that are only partly needed, by moving that part into a new commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use sectorfs_mdm::Fault;

use super::index::Index;
use super::names::ObjectName;
use super::shared::{Shared, WriterId};
use super::writer::Change;

/// Waste is left alone up to this many bytes, and beyond that up to this part of all that is stored.
const TOLERATED_BYTES: u64 = 12 << 20;
const TOLERATED_PART: u64 = 8;
/// Most bytes that one commit moves, and most objects that it moves them from.
const MOVED_BYTES: u64 = 4 << 20;
const MOVED_OBJECTS: usize = 256;

impl Shared {
    /// Goes on for as long as there is too much waste, and each step lessens it.
    pub(super) async fn compact_if_due(self: &Arc<Self>, id: WriterId) -> Result<(), Fault> {
        loop {
            let objects = {
                let mut state = self.state.lock();
                let tried = state.writer(id)?.evacuated.clone();
                let objects = sparsest_objects(&state.index, &tried);
                // One that is still needed afterwards has damaged bytes, and is not tried again.
                let mut tried: BTreeSet<ObjectName> = &tried | &objects;
                tried.retain(|name| state.index.usage.needs(*name));
                state.writer(id)?.evacuated = tried;
                objects
            };
            if objects.is_empty() {
                return Ok(());
            }
            let before = self.state.lock().index.usage.wasted();
            self.commit(id, Change::Evacuate(objects)).await?;
            if self.state.lock().index.usage.wasted() >= before {
                return Ok(());
            }
        }
    }
}

/// The objects to empty next. There are none while the waste is tolerable.
fn sparsest_objects(index: &Index, tried: &BTreeSet<ObjectName>) -> BTreeSet<ObjectName> {
    let usage = &index.usage;
    if usage.wasted() <= TOLERATED_BYTES + usage.stored() / TOLERATED_PART {
        return BTreeSet::new();
    }
    let latest_commits = index
        .head
        .iter()
        .flat_map(|head| [Some(head.own), head.previous]);
    let latest_commits: Vec<ObjectName> =
        latest_commits.flatten().map(|place| place.object).collect();
    let mut candidates: Vec<_> = usage.objects().collect();
    candidates.retain(|(name, used)| {
        let is_worth_it = used.wasted() > used.len / TOLERATED_PART;
        is_worth_it && !tried.contains(name) && !latest_commits.contains(name)
    });
    let needed_per_mille = |len: u64, wasted: u64| (len - wasted) * 1000 / len;
    candidates.sort_by_key(|(_, used)| needed_per_mille(used.len, used.wasted()));

    let mut chosen = BTreeSet::new();
    let mut moved = 0;
    for (name, used) in candidates.into_iter().take(MOVED_OBJECTS) {
        if moved >= MOVED_BYTES {
            break;
        }
        moved += used.len - used.wasted();
        chosen.insert(name);
    }
    chosen
}
