//! A value that can be replaced once while others hold references to it.

use std::ops::Deref;
use std::sync::OnceLock;

/// It stands for the first value until there is a second. The first lives on, for those who still use it.
pub(crate) struct Replaceable<T> {
    first: T,
    second: OnceLock<T>,
}

impl<T> Replaceable<T> {
    pub(crate) fn new(first: T) -> Self {
        let second = OnceLock::new();
        Self { first, second }
    }

    pub(crate) fn replace(&self, second: T) {
        assert!(self.second.set(second).is_ok(), "it is replaced only once");
    }

    pub(crate) fn into_first(self) -> T {
        self.first
    }
}

impl<T> Deref for Replaceable<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.second.get().unwrap_or(&self.first)
    }
}
