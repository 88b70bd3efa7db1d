//! What names an entry, and how much it is worth keeping.

use std::collections::HashMap;

/// The entries that a group has room for.
pub(crate) const SLOTS: usize = 64;

/// Names a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct GroupId(pub(crate) u128);

/// Names an entry. Entries with neighbouring numbers share a group, and are evicted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub u128);

impl Key {
    pub(crate) fn group(self) -> GroupId {
        GroupId(self.0 / SLOTS as u128)
    }

    /// Its place in its group.
    pub(crate) fn slot(self) -> usize {
        (self.0 % SLOTS as u128) as usize
    }
}

/// What an entry is, which decides how soon it is evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Deep in a large file that is being read or written from end to end. It goes first.
    Passing,
    /// Any other content.
    Data,
    /// What it takes to find content. It goes last.
    Metadata,
}

impl Class {
    pub(crate) const ALL: [Self; 3] = [Self::Passing, Self::Data, Self::Metadata];
}

/// Some of a group's slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Slots(u64);

impl Slots {
    pub(crate) fn has(self, slot: usize) -> bool {
        self.0 & (1 << slot) != 0
    }

    pub(crate) fn add(&mut self, slot: usize) {
        self.0 |= 1 << slot;
    }

    pub(crate) fn includes(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        (0..SLOTS).filter(move |&slot| self.has(slot))
    }
}

/// A set of keys, which takes about 40 bytes for each group.
#[derive(Default)]
pub struct KeySet(HashMap<GroupId, Slots>);

impl KeySet {
    /// Adds a key, and says whether it is new.
    pub fn insert(&mut self, key: Key) -> bool {
        let slots = self.0.entry(key.group()).or_default();
        let is_new = !slots.has(key.slot());
        slots.add(key.slot());
        is_new
    }

    pub(crate) fn slots_of(&self, group: GroupId) -> Slots {
        self.0.get(&group).copied().unwrap_or_default()
    }
}

/// The positions in `keys`, sorted into their groups.
pub(crate) fn by_group(keys: &[Key]) -> Vec<(GroupId, Vec<usize>)> {
    let mut positions: Vec<usize> = (0..keys.len()).collect();
    positions.sort_by_key(|&position| keys[position]);
    positions
        .chunk_by(|&a, &b| keys[a].group() == keys[b].group())
        .map(|members| (keys[members[0]].group(), members.to_vec()))
        .collect()
}
