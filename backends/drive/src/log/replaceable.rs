//! A value that can be replaced a few times while others hold references to it.

use std::ops::Deref;
use std::sync::OnceLock;

/// A drive's volume is replaced when it goes online, and when the drive becomes a machine.
const MAX_REPLACEMENTS: usize = 2;

/// It stands for the latest value. The earlier ones live on, for those who still use them.
pub(crate) struct Replaceable<T> {
    first: T,
    later: [OnceLock<T>; MAX_REPLACEMENTS],
}

impl<T> Replaceable<T> {
    pub(crate) fn new(first: T) -> Self {
        let later = Default::default();
        Self { first, later }
    }

    pub(crate) fn replace(&self, value: T) {
        let free = self.later.iter().find(|place| place.get().is_none());
        let is_set = free.is_some_and(|place| place.set(value).is_ok());
        assert!(is_set, "it is replaced only so often");
    }

    pub(crate) fn into_first(self) -> T {
        self.first
    }
}

impl<T> Deref for Replaceable<T> {
    type Target = T;

    fn deref(&self) -> &T {
        let latest = self.later.iter().rev().find_map(OnceLock::get);
        latest.unwrap_or(&self.first)
    }
}
