//! Getting back the room in objects that are only partly needed, by moving that part into a new commit.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use sectorfs_mdm::Fault;

use super::index::Index;
use super::names::ObjectName;
use super::pager::IndexPages;
use super::shared::{Shared, WriterId};
use super::writer::Change;

/// Waste is left alone up to this many bytes, and beyond that up to this part of all that is stored.
const TOLERATED_BYTES: u64 = 12 << 20;
const TOLERATED_PART: u64 = 8;
/// Most bytes that one commit moves, and most objects that it moves them from.
const MOVED_BYTES: u64 = 4 << 20;
const MOVED_OBJECTS: usize = 256;

type Wasteful = BTreeMap<ObjectName, (u64, u64)>;

impl Shared {
    /// Goes on for as long as there is too much waste, and each step lessens it.
    pub(super) async fn compact_if_due(self: &Arc<Self>, id: WriterId) -> Result<(), Fault> {
        loop {
            let mut tried = self.writer(id)?.evacuated.clone();
            let session = self.pager.session();
            let wasteful = session
                .run(|pages| wasteful_objects(&self.state.lock().index, pages, tried.len()))
                .await?;
            // One that is still needed after it was tried has damaged bytes, and is not tried again.
            tried.retain(|name| {
                wasteful.contains_key(name) || self.state.lock().index.usage.needs(*name)
            });
            let objects = sparsest(wasteful, &tried);
            self.writer(id)?.evacuated = &tried | &objects;
            if objects.is_empty() {
                return Ok(());
            }
            let before = self.state.lock().index.wasted();
            self.commit(id, Change::Evacuate(objects)).await?;
            // The tree needs those objects until it has taken that commit in.
            self.fold_now(id).await?;
            if self.state.lock().index.wasted() >= before {
                return Ok(());
            }
        }
    }
}

/// Whether an object is worth emptying.
pub(super) fn is_wasteful(len: u64, wasted: u64) -> bool {
    wasted > len / TOLERATED_PART
}

/// How much of an object is needed, in thousandths.
pub(super) fn fullness(len: u64, wasted: u64) -> u16 {
    (len.saturating_sub(wasted).saturating_mul(1000) / len.max(1)) as u16
}

/// Each with its length and its waste. There are none while the waste is tolerable. Of the tree's, these are only the
/// emptiest, with room for as many as have been `tried`.
fn wasteful_objects(index: &Index, pages: &IndexPages<'_>, tried: usize) -> io::Result<Wasteful> {
    if index.wasted() <= TOLERATED_BYTES + index.stored() / TOLERATED_PART {
        return Ok(Wasteful::new());
    }
    let in_layers = index
        .usage
        .objects()
        .map(|(name, used)| (name, (used.len, used.wasted())));
    let mut objects: Wasteful = in_layers
        .filter(|&(_, (len, wasted))| is_wasteful(len, wasted))
        .collect();
    objects.extend(index.emptiest_in_tree(pages, MOVED_OBJECTS + tried)?);
    for latest in index
        .head
        .iter()
        .flat_map(|head| [Some(head.own), head.previous])
        .flatten()
    {
        objects.remove(&latest.object);
    }
    Ok(objects)
}

/// The objects to empty next.
fn sparsest(wasteful: Wasteful, tried: &BTreeSet<ObjectName>) -> BTreeSet<ObjectName> {
    let mut candidates = Vec::from_iter(
        wasteful
            .into_iter()
            .filter(|(name, _)| !tried.contains(name)),
    );
    candidates.sort_by_key(|&(_, (len, wasted))| fullness(len, wasted));

    let mut chosen = BTreeSet::new();
    let mut moved = 0;
    for (name, (len, wasted)) in candidates.into_iter().take(MOVED_OBJECTS) {
        if moved >= MOVED_BYTES {
            break;
        }
        moved = len.saturating_sub(wasted).saturating_add(moved);
        chosen.insert(name);
    }
    chosen
}
