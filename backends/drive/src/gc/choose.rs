//! Which slabs a round empties.

use std::collections::BTreeSet;

use sectorfs_mdm::SECTOR;
use sectorfs_renter::SlabId;

use super::MAX_REMEMBERED;
use super::mark::Alive;

/// Slabs with less than this alive are merged, once there are a few. Each takes a sector of its contract.
const CRUMB: u64 = SECTOR / 16;

/// A slab as a round found it.
pub(super) struct Candidate {
    pub(super) id: SlabId,
    pub(super) len: u64,
    pub(super) alive: Alive,
}

impl Candidate {
    fn dead(&self) -> u64 {
        self.len.saturating_sub(self.alive.bytes)
    }
}

/// What a round may spend, and what it may leave.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    /// Dead bytes that are not worth moving anything for.
    pub(super) tolerance: u64,
    /// The most bytes to move. Their old copies take room until the next round.
    pub(super) budget: u64,
}

/// The slabs to empty: the sparsest first, until the dead bytes in the rest are within the tolerance.
/// While chunks are still to be rewritten only very sparse slabs are taken, since the rest will thin out.
pub(super) fn choose(
    mut slabs: Vec<Candidate>,
    doomed: &mut BTreeSet<SlabId>,
    Allowance { tolerance, budget }: Allowance,
    is_rewriting: bool,
) -> Vec<Candidate> {
    slabs.sort_by_key(|slab| {
        let fullness = slab.alive.bytes * 1024 / slab.len.max(1);
        (!doomed.contains(&slab.id), fullness)
    });
    let is_crumb = |slab: &Candidate| slab.alive.bytes < CRUMB;
    let has_many_crumbs = slabs.iter().filter(|slab| is_crumb(slab)).count() >= 8;
    let mut dead: u64 = slabs.iter().map(Candidate::dead).sum();
    let (mut bytes, mut shared) = (0, 0);
    slabs.retain(|slab| {
        let is_sparse = slab.dead() > slab.alive.bytes && slab.dead() > CRUMB;
        let is_wanted = is_sparse
            || (dead > tolerance && !is_rewriting)
            || (has_many_crumbs && is_crumb(slab))
            || doomed.contains(&slab.id);
        let fits = (bytes == 0 || bytes + slab.alive.bytes <= budget) && shared < MAX_REMEMBERED;
        if is_wanted && fits {
            bytes += slab.alive.bytes;
            shared += slab.alive.shared;
            dead -= slab.dead();
            doomed.remove(&slab.id);
        }
        is_wanted && fits
    });
    slabs
}
