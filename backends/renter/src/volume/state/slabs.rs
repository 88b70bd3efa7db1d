//! Which slabs the volume has.
//!
//! Of a large volume the state knows only those that have changed lately. For any other slab, a host that *agrees* is
//! asked. Such a host differs from the volume only in slabs that the state knows.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::State;
use crate::volume::known::Known;
use crate::volume::options::Paging;
use crate::volume::replica::Replica;
use crate::volume::superblock::{Slab, SlabId};

/// What the state keeps in order to know only some of the slabs.
#[derive(Default)]
pub(in crate::volume) struct Recall {
    paging: Option<Paging>,
    /// The slabs that changed last, the latest last, and how many changes there have been.
    changed: VecDeque<SlabId>,
    pub(in crate::volume) changes: u64,
    /// The durable generation when slabs were last forgotten.
    forgotten_at: u64,
    /// How many jobs need what is known to stay so, and how many of them need every slab.
    pub(in crate::volume) keepers: usize,
    pub(in crate::volume) wanting_all: usize,
}

impl Recall {
    pub(super) fn new(paging: Option<Paging>, changed: Vec<SlabId>) -> Self {
        Self {
            paging,
            changed: changed.into(),
            ..Self::default()
        }
    }

    /// Up to `count` of the slabs that changed last.
    pub(in crate::volume) fn recent(&self, count: usize) -> impl Iterator<Item = SlabId> {
        self.changed.iter().rev().take(count).copied()
    }

    /// How many slabs the state keeps before it forgets them, and lists as changed.
    fn limit(&self) -> usize {
        self.paging.map_or(0, |paging| paging.most_slabs / 8)
    }

    fn note_change(&mut self, id: SlabId) {
        if self.changed.back() != Some(&id) {
            self.changes += 1;
            self.changed.push_back(id);
        }
        if self.changed.len() > self.limit() {
            self.changed.pop_front();
        }
    }
}

impl State {
    /// `None` if neither the state nor a host that agrees has said whether the volume has this slab.
    pub(in crate::volume) fn slab(&self, id: SlabId) -> Option<Option<Slab>> {
        if self.slabs.knows(id) {
            return Some(self.slabs.get(&id).copied());
        }
        let answers = self.replicas().filter_map(|replica| {
            let facts = replica.facts();
            let held = facts.slabs.get(&id).map(|placed| placed.slab);
            (facts.agrees && facts.slabs.knows(id)).then_some(held)
        });
        // A reader's hosts may differ, since the writer goes on. It takes what all that still have the slab have.
        answers.min_by_key(|held| held.map_or(usize::MAX, |slab| slab.len))
    }

    pub(in crate::volume) fn is_freed(&self, id: SlabId) -> bool {
        self.slab(id) == Some(None)
    }

    /// Notes a slab's durable length, or with `None` that it has been freed. The state must know the slab.
    pub(super) fn set_slab(&mut self, id: SlabId, slab: Option<Slab>) {
        let old = self.slabs.set(id, slab);
        self.totals.replace(old, slab);
        self.recall.note_change(id);
        self.durable_bytes += slab.map_or(0, |slab| self.len_of(&slab) as u64);
        self.durable_bytes -= old.map_or(0, |old| self.len_of(&old) as u64);
    }

    pub(super) fn count_durable_bytes(&mut self) {
        self.durable_bytes = if self.slabs.is_complete() {
            let lengths = self.slabs.values().map(|slab| self.len_of(slab) as u64);
            lengths.sum()
        } else {
            self.totals.bytes * self.durable.codings.current.needed as u64
        };
    }

    /// The known slabs of which the host of `shard` keeps a part.
    pub(in crate::volume) fn slabs_kept_by(&self, shard: usize) -> impl Iterator<Item = &Slab> {
        let codings = self.durable.codings;
        let slabs = self.slabs.values();
        slabs.filter(move |slab| codings.keeps(shard, slab.id))
    }

    /// How hosts' tables are to be loaded now. `None` is whole. In a recoding, each host keeps other slabs.
    pub(in crate::volume) fn paging(&self) -> Option<Paging> {
        let versions = [&self.latest, &self.durable];
        let is_recoding = versions.iter().any(|it| it.codings.next.is_some());
        let needs_all = is_recoding || self.recall.wanting_all > 0;
        self.recall.paging.filter(|_| !needs_all)
    }

    /// All slabs, if `listed` are all that a host which agrees has.
    pub(in crate::volume) fn with_known(
        &self,
        mut listed: BTreeMap<SlabId, Slab>,
    ) -> BTreeMap<SlabId, Slab> {
        listed.retain(|id, _| !self.slabs.knows(*id));
        listed.extend(self.slabs.iter());
        listed
    }

    /// Forgets the slabs that no pending commit changes, once they are many and a host can be asked about them.
    pub(super) fn forget_slabs_if_many(&mut self) {
        if self.slabs.weight() > self.recall.limit() && self.may_forget_slabs() {
            let mut kept = BTreeSet::from([self.open.id]);
            for commit in self.pending() {
                kept.extend(commit.slab().map(|slab| slab.id));
                kept.extend(&commit.frees);
            }
            let all = std::mem::replace(&mut self.slabs, Known::nothing());
            for id in kept {
                self.slabs.set(id, all.get(&id).copied());
            }
            self.recall.forgotten_at = self.durable.id.generation;
            self.replicas().for_each(|it| it.facts().agrees = false);
        }
        for replica in self.replicas() {
            let mut facts = replica.facts();
            facts.agrees |= facts.is_level_from(self.recall.forgotten_at);
        }
    }

    fn may_forget_slabs(&self) -> bool {
        let can_be_asked = |replica: &Arc<Replica>| {
            let facts = replica.facts();
            facts.is_level_from(self.durable.id.generation) && facts.summary.index_sectors > 0
        };
        self.recall.keepers == 0 && self.paging().is_some() && self.replicas().any(can_be_asked)
    }
}
