//! Which objects the layers of the index need, and how much of each.

use std::collections::BTreeMap;

use super::names::{ObjectName, Role, Term};
use super::sector::Place;

#[derive(Default)]
pub(super) struct Usage {
    objects: BTreeMap<ObjectName, Use>,
    /// Objects that have lost their last user, with their sizes. One may have gained another since.
    released: BTreeMap<ObjectName, u64>,
    stored: u64,
    wasted: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Use {
    pub(super) len: u64,
    /// Bytes that two sectors share count twice.
    needed: u64,
    users: u64,
}

impl Use {
    pub(super) fn wasted(&self) -> u64 {
        self.len.saturating_sub(self.needed)
    }
}

impl Usage {
    pub(super) fn add(&mut self, place: Place) {
        let mut used = self.take(place.object);
        used.len = place.object_len;
        used.needed += place.len;
        used.users += 1;
        self.put_back(place.object, used);
    }

    /// `place` must have been added.
    pub(super) fn remove(&mut self, place: Place) {
        let mut used = self.take(place.object);
        used.needed -= place.len;
        used.users -= 1;
        if used.users == 0 {
            self.released.insert(place.object, used.len);
        } else {
            self.put_back(place.object, used);
        }
    }

    /// The objects that have ceased to be needed since the last call, with their sizes.
    pub(super) fn take_dropped(&mut self) -> BTreeMap<ObjectName, u64> {
        let mut dropped = std::mem::take(&mut self.released);
        dropped.retain(|name, _| !self.needs(*name));
        dropped
    }

    pub(super) fn needs(&self, name: ObjectName) -> bool {
        self.objects.contains_key(&name)
    }

    pub(super) fn needs_any_of(&self, term: Term) -> bool {
        let first = self.objects.range(term.object(Role::Commit, 0)..).next();
        first.is_some_and(|(name, _)| name.term == term)
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = (ObjectName, Use)> {
        self.objects.iter().map(|(name, used)| (*name, *used))
    }

    /// The sizes of the needed objects together.
    pub(super) fn stored(&self) -> u64 {
        self.stored
    }

    /// The bytes in them that are not needed.
    pub(super) fn wasted(&self) -> u64 {
        self.wasted
    }

    fn take(&mut self, name: ObjectName) -> Use {
        let used = self.objects.remove(&name).unwrap_or_default();
        self.stored -= used.len;
        self.wasted -= used.wasted();
        used
    }

    fn put_back(&mut self, name: ObjectName, used: Use) {
        self.stored += used.len;
        self.wasted += used.wasted();
        self.objects.insert(name, used);
    }
}
