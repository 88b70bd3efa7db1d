//! The commit that a volume is opened at, and which slabs it has.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
use sectorfs_mdm::PublicKey;

use super::Access;
use super::compare::DEPTHS;
use super::failures::is_contention;
use super::index::RECENT;
use super::known::{Known, Totals};
use super::layout::Layout;
use super::superblock::{Slab, SlabId, Version};
use crate::{Client, Error};

/// The newest commit that can be read.
#[derive(Default)]
pub(super) struct Base {
    pub(super) volume: u64,
    pub(super) version: Version,
    /// The hosts that hold it.
    pub(super) holders: Vec<PublicKey>,
    /// The rest is filled in by [`Self::find_slabs`].
    pub(super) slabs: Known<Slab>,
    pub(super) totals: Totals,
    /// The slabs that those hosts changed last, the latest last.
    pub(super) recent: Vec<SlabId>,
}

/// A host that holds the commit.
pub(super) struct Holder<'a> {
    pub(super) client: &'a Client,
    pub(super) shard: usize,
    pub(super) layout: &'a mut Layout,
}

impl Base {
    /// Returns false if that takes the hosts' whole tables. The slabs in `wanted` are known afterwards in any case.
    pub(super) async fn find_slabs(
        &mut self,
        mut holders: Vec<Holder<'_>>,
        access: Access,
        wanted: &[SlabId],
    ) -> Result<bool, Error> {
        self.recent = recent_on(&holders, RECENT);
        if holders.iter().all(|it| it.layout.slabs.is_complete()) {
            self.take_whole_tables(&holders);
            return Ok(true);
        }
        if self.version.codings.next.is_some() {
            return Ok(false);
        }
        // A reader changes nothing, so it need not know exactly what the hosts have in common.
        if access == Access::Read {
            let totals = holders.iter().map(|it| it.layout.summary.totals);
            self.totals = totals.min_by_key(|it| it.bytes).unwrap_or_default();
            self.slabs = Known::nothing();
            return Ok(true);
        }
        for depth in &DEPTHS[..3] {
            let ids = [wanted, &recent_on(&holders, *depth)].concat();
            let ids = Vec::from_iter(BTreeSet::from_iter(ids));
            let lookups = holders
                .iter_mut()
                .map(|it| it.layout.look_up(it.client, &ids));
            match try_join_all(lookups).await {
                Ok(_) if self.take_differences(&holders, &ids) => return Ok(true),
                Ok(_) => {}
                Err(error) if is_contention(&error) => return Err(Error::Superseded),
                Err(_) => break,
            }
        }
        Ok(false)
    }

    /// The slabs of each coding are known from that coding's hosts alone.
    fn take_whole_tables(&mut self, holders: &[Holder<'_>]) {
        let codings = self.version.codings;
        let mut slabs = BTreeMap::new();
        for coding in codings.in_use() {
            let of_coding = holders.iter().filter(|holder| coding.has(holder.shard));
            let table = |holder: &Holder<'_>| {
                let slabs = holder.layout.slabs.iter();
                slabs.map(|(id, placed)| (*id, placed.slab)).collect()
            };
            let mut common = common_slabs(of_coding.map(table));
            common.retain(|&id, _| id < codings.end_of_slabs() && codings.of(id) == coding);
            slabs.append(&mut common);
        }
        self.totals = Totals::of(slabs.values().copied());
        self.slabs = Known::all(slabs);
    }

    /// Returns false unless the hosts are alike in every slab but those in `ids`.
    fn take_differences(&mut self, holders: &[Holder<'_>], ids: &[SlabId]) -> bool {
        let mut tables = Vec::new();
        let mut rests = Vec::new();
        for Holder { layout, .. } in holders {
            let held = ids.iter().filter_map(|id| layout.slabs.get(id));
            let table: BTreeMap<_, _> = held.map(|it| (it.slab.id, it.slab)).collect();
            rests.push(layout.summary.totals.without(table.values().copied()));
            tables.push(table);
        }
        rests.dedup();
        let [rest] = rests[..] else {
            return false;
        };
        let mut common = common_slabs(tables);
        common.retain(|&id, _| id < self.version.codings.end_of_slabs());
        self.totals = rest;
        self.slabs = Known::nothing();
        for id in ids {
            let slab = common.get(id).copied();
            self.totals.replace(None, slab);
            self.slabs.set(*id, slab);
        }
        true
    }
}

/// The last `depth` changes of each of these hosts, each slab once and the latest last.
fn recent_on(holders: &[Holder<'_>], depth: usize) -> Vec<SlabId> {
    let mut ages = BTreeMap::new();
    for holder in holders {
        for (age, id) in holder.layout.recent(depth).iter().rev().enumerate() {
            let least = ages.entry(*id).or_insert(age);
            *least = age.min(*least);
        }
    }
    let mut ids: Vec<SlabId> = ages.keys().copied().collect();
    ids.sort_by_key(|id| std::cmp::Reverse(ages[id]));
    ids
}

/// Every holder of a commit has all the slabs that it needs, and some may have more. What is left out here
/// is freed on every host, so a host is never given a commit while it lacks one of its slabs.
pub(super) fn common_slabs(
    tables: impl IntoIterator<Item = BTreeMap<SlabId, Slab>>,
) -> BTreeMap<SlabId, Slab> {
    let mut tables = tables.into_iter();
    let mut common = tables.next().unwrap_or_default();
    for table in tables {
        common.retain(|id, slab| {
            let other = table.get(id).filter(|other| other.epoch == slab.epoch);
            other
                .inspect(|other| slab.len = slab.len.min(other.len))
                .is_some()
        });
    }
    common
}
