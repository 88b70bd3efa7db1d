//! Which sectors make up each contract, and in what order.
//!
//! An index has the list, and a frame has what changed in it. Where neither is left, the order is guessed
//! from the order in which the files were made. A revision's Merkle root says whether a list is right.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use sectorfs_mdm::merkle::{self, RootTree, zero_sector};
use sectorfs_mdm::{ContractId, Hash, SECTOR, SectorRoot, SignedRevision};

use super::evidence::{Detail, Evidence, Trace};
use super::stock::Stock;
use crate::store::index::Sectors;

/// Most positions of one contract that are guessed at, and most hashes spent on one revision.
const MAX_UNKNOWN: usize = 2048;
const MAX_HASHES: usize = 1 << 24;
/// How many of a contract's latest revisions are guessed at.
const MAX_GUESSED: usize = 3;

/// A revision with all of its roots.
pub(super) struct Version {
    pub(super) signed: Arc<SignedRevision>,
    pub(super) roots: Vec<SectorRoot>,
}

/// The latest revision of each contract whose list of sectors can be worked out.
pub(super) fn latest_versions(evidence: &Evidence, stock: &Stock) -> BTreeMap<ContractId, Version> {
    let mut versions = BTreeMap::new();
    for (&id, traces) in &evidence.contracts {
        versions.extend(follow(traces).map(|version| (id, version)));
    }
    for (&id, traces) in &evidence.contracts {
        let reached = versions
            .get(&id)
            .map(|version| version.signed.revision.number);
        let mut later: Vec<&Arc<SignedRevision>> =
            traces.iter().rev().map(|trace| &trace.signed).collect();
        later.retain(|signed| Some(signed.revision.number) > reached);
        later.dedup();
        let others = versions.iter().filter(|(other, _)| **other != id);
        let taken = others
            .flat_map(|(_, version)| version.roots.iter().copied())
            .collect();
        let guessed = later
            .into_iter()
            .take(MAX_GUESSED)
            .find_map(|signed| guess(signed, traces, stock, &taken));
        versions.extend(guessed.map(|version| (id, version)));
    }
    versions
}

/// Goes through the indexes and the frames, and returns the last revision that they add up to.
fn follow(traces: &[Trace]) -> Option<Version> {
    let mut roots = RootTree::default();
    let mut latest = None;
    for Trace { signed, detail } in traces {
        let mut next = roots.clone();
        match detail {
            Detail::Sectors(sectors) => {
                next = RootTree::new(&sectors.iter().map(|&(root, _)| root).collect::<Vec<_>>());
            }
            Detail::Changes(changes) => apply(&mut next, signed.revision.size / SECTOR, changes),
            Detail::Nothing => {}
        }
        if next.root() == signed.revision.merkle_root {
            latest = Some((signed, next.clone()));
            roots = next;
        } else if matches!(detail, Detail::Changes(_)) {
            // A frame is missing, and later ones may yet overwrite all that it changed.
            roots = next;
        }
    }
    latest.map(|(signed, roots)| Version {
        signed: signed.clone(),
        roots: roots.iter().collect(),
    })
}

fn apply(roots: &mut RootTree, len: u64, changes: &[(u64, SectorRoot)]) {
    while roots.len() > len {
        roots.pop();
    }
    while roots.len() < len {
        roots.push(zero_sector().root());
    }
    for &(position, root) in changes.iter().filter(|(position, _)| *position < len) {
        roots.set(position, root);
    }
}

/// `taken` are the sectors of other contracts.
fn guess(
    signed: &Arc<SignedRevision>,
    traces: &[Trace],
    stock: &Stock,
    taken: &HashSet<SectorRoot>,
) -> Option<Version> {
    let traces = &traces
        [..traces.partition_point(|trace| trace.signed.revision.number <= signed.revision.number)];
    let certain = certain_positions(signed, traces);
    let mut likely = likely_positions(traces, stock);
    likely.resize(certain.len(), None);
    for (likely, certain) in likely.iter_mut().zip(&certain) {
        *likely = certain.or(*likely);
    }
    let complete = |known: &[Option<SectorRoot>]| complete(signed, known, stock, taken);
    complete(&likely).or_else(|| (likely != certain).then(|| complete(&certain))?)
}

/// Looks for sectors for the positions that are not `known`.
fn complete(
    signed: &Arc<SignedRevision>,
    known: &[Option<SectorRoot>],
    stock: &Stock,
    taken: &HashSet<SectorRoot>,
) -> Option<Version> {
    let unknown: Vec<usize> = (0..known.len())
        .filter(|&position| known[position].is_none())
        .collect();
    if unknown.len() > MAX_UNKNOWN {
        return None;
    }
    let mut placed: HashSet<SectorRoot> = taken.clone();
    for &root in known.iter().flatten() {
        placed.insert(root);
        placed.extend(stock.base_of(root));
    }
    let mut spare: Vec<SectorRoot> = stock
        .roots_by_age()
        .filter(|&root| placed.insert(root))
        .collect();
    spare.push(zero_sector().root());

    let mut search = Search {
        target: signed.revision.merkle_root,
        list: known
            .iter()
            .map(|root| Hash(root.unwrap_or_default().0))
            .collect(),
        spare,
        hashes_left: MAX_HASHES,
    };
    let is_found = (0..=unknown.len()).any(|jumps| search.fill(&unknown, jumps));
    let roots = search.list.iter().map(|hash| SectorRoot(hash.0)).collect();
    is_found.then(|| Version {
        signed: signed.clone(),
        roots,
    })
}

/// The positions that were set by the frames which lead up to `signed` without a gap.
fn certain_positions(signed: &SignedRevision, traces: &[Trace]) -> Vec<Option<SectorRoot>> {
    let mut certain = vec![None; (signed.revision.size / SECTOR) as usize];
    let mut wanted = signed.revision.number;
    for Trace { signed, detail } in traces.iter().rev() {
        if let Detail::Changes(changes) = detail
            && signed.revision.number == wanted
        {
            for &(position, root) in changes {
                if let Some(known) = certain.get_mut(position as usize) {
                    known.get_or_insert(root);
                }
            }
            wanted = wanted.saturating_sub(1);
        }
    }
    certain
}

/// Where the latest index and the frames after it last saw the sectors that are still stored.
fn likely_positions(traces: &[Trace], stock: &Stock) -> Vec<Option<SectorRoot>> {
    let mut likely = Vec::new();
    let mut indexed = None;
    for Trace { signed, detail } in traces {
        match detail {
            Detail::Sectors(sectors) => {
                likely = as_they_are_now(sectors, stock);
                indexed = Some(signed.revision.number);
            }
            Detail::Changes(changes) if Some(signed.revision.number) > indexed => {
                likely.resize((signed.revision.size / SECTOR) as usize, None);
                for &(position, root) in changes {
                    if let Some(known) = likely.get_mut(position as usize) {
                        *known = stock.has(root).then_some(root);
                    }
                }
            }
            _ => {}
        }
    }
    likely
}

/// A file may have been changed in place since an index named it, and the index may be damaged.
fn as_they_are_now(sectors: &Sectors, stock: &Stock) -> Vec<Option<SectorRoot>> {
    let now = |&(root, slot): &(SectorRoot, Option<_>)| match stock.has(root) {
        true => Some(root),
        false => stock.root_in(slot?),
    };
    sectors.iter().map(now).collect()
}

/// Tries ways to fill the unknown positions. Files are mostly made in the order of their positions, but one
/// that was written to again is younger than its neighbours. So the orders with few *jumps* come first,
/// where a jump takes any file but the oldest that is left.
struct Search {
    target: Hash,
    list: Vec<Hash>,
    /// The sectors without a position, oldest first.
    spare: Vec<SectorRoot>,
    hashes_left: usize,
}

impl Search {
    /// Tries the orders with exactly `jumps`, and leaves the right one in `list`.
    fn fill(&mut self, positions: &[usize], jumps: usize) -> bool {
        if self.hashes_left == 0 || jumps > positions.len() || self.spare.len() < positions.len() {
            return false;
        }
        let Some((&position, later)) = positions.split_first() else {
            self.hashes_left = self.hashes_left.saturating_sub(self.list.len().max(1));
            return merkle::root_of_nodes(&self.list) == self.target;
        };
        let choices = if jumps == 0 { 1 } else { self.spare.len() };
        // Jumps are tried first, because the sector that changes most is a drive's first.
        for choice in (1..choices).chain([0]) {
            let root = self.spare.remove(choice);
            self.list[position] = Hash(root.0);
            if self.fill(later, jumps - usize::from(choice > 0)) {
                return true;
            }
            self.spare.insert(choice, root);
        }
        false
    }
}
