//! A map of slabs that may have only some of them, and the totals by which two such maps are compared.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use sectorfs_mdm::Hash;

use super::superblock::{Slab, SlabId};

/// What is known of a set of slabs. It can be read as the map of those that are known to be there.
#[derive(Clone)]
pub(super) struct Known<T> {
    present: BTreeMap<SlabId, T>,
    /// Those that are known not to be there. `None` if that is all the others.
    absent: Option<BTreeSet<SlabId>>,
}

impl<T> Known<T> {
    pub(super) fn all(present: BTreeMap<SlabId, T>) -> Self {
        Self {
            present,
            absent: None,
        }
    }

    pub(super) fn nothing() -> Self {
        Self {
            present: BTreeMap::new(),
            absent: Some(BTreeSet::new()),
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.absent.is_none()
    }

    /// Whether it is known if this slab is there.
    pub(super) fn knows(&self, id: SlabId) -> bool {
        let is_told = |absent: &BTreeSet<SlabId>| absent.contains(&id) || self.contains_key(&id);
        self.absent.as_ref().is_none_or(is_told)
    }

    pub(super) fn is_absent(&self, id: SlabId) -> bool {
        self.knows(id) && !self.contains_key(&id)
    }

    /// How many slabs it keeps something in memory for.
    pub(super) fn weight(&self) -> usize {
        self.present.len() + self.absent.as_ref().map_or(0, BTreeSet::len)
    }

    /// Notes a slab, or with `None` that it is not there. Returns what was there before.
    pub(super) fn set(&mut self, id: SlabId, value: Option<T>) -> Option<T> {
        if let Some(absent) = &mut self.absent {
            match value {
                Some(_) => absent.remove(&id),
                None => absent.insert(id),
            };
        }
        match value {
            Some(value) => self.present.insert(id, value),
            None => self.present.remove(&id),
        }
    }

    /// Takes in what a host has said. Whatever is known already is at least as new.
    pub(super) fn learn(&mut self, id: SlabId, value: Option<T>) {
        if !self.knows(id) {
            self.set(id, value);
        }
    }

    /// From now on, a slab that is not known to be there is not there.
    pub(super) fn mark_complete(&mut self) {
        self.absent = None;
    }
}

impl<T> Default for Known<T> {
    fn default() -> Self {
        Self::all(BTreeMap::new())
    }
}

impl<T> Deref for Known<T> {
    type Target = BTreeMap<SlabId, T>;

    fn deref(&self) -> &Self::Target {
        &self.present
    }
}

/// Sums over a set of slabs. Two sets with the same totals are the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    /// The sum of the slabs' hashes. Only the renter chooses what is hashed, so a sum is strong enough.
    pub(super) digest: u128,
    /// The bytes in one shard of each.
    pub(super) bytes: u64,
}

impl Totals {
    pub(super) fn of(slabs: impl IntoIterator<Item = Slab>) -> Self {
        let mut totals = Self::default();
        for slab in slabs {
            totals.replace(None, Some(slab));
        }
        totals
    }

    pub(super) fn replace(&mut self, old: Option<Slab>, new: Option<Slab>) {
        if let Some(old) = old {
            self.digest = self.digest.wrapping_sub(hash(old));
            self.bytes = self.bytes.wrapping_sub(old.len as u64);
        }
        if let Some(new) = new {
            self.digest = self.digest.wrapping_add(hash(new));
            self.bytes = self.bytes.wrapping_add(new.len as u64);
        }
    }

    /// The totals of the set, apart from these slabs of it.
    pub(super) fn without(mut self, slabs: impl IntoIterator<Item = Slab>) -> Self {
        for slab in slabs {
            self.replace(Some(slab), None);
        }
        self
    }
}

/// The first half of the hash of a slab's entry in a table.
fn hash(slab: Slab) -> u128 {
    let [id, epoch, len] = [slab.id.0, slab.epoch, slab.len as u64].map(u64::to_le_bytes);
    let Hash(bytes) = Hash::of(&[&id, &epoch, &len]);
    u128::from_le_bytes(bytes.as_chunks().0[0])
}
