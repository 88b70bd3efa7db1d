//! Joins the entries of the tree with the changes in the memtables over it, in the order of their keys.

use std::iter::Peekable;
use std::ops::ControlFlow;

use bytes::Bytes;

use crate::key::Key;
use crate::tree::Change;

/// Of several entries with one key, the newest hides the others.
pub(super) struct Scan<I: Iterator> {
    /// The changes of each memtable that are still to come, the newer memtable first.
    memtables: [Peekable<I>; 2],
    found: Vec<(Key, Bytes)>,
    limit: usize,
}

impl<'a, I: Iterator<Item = Change<'a>>> Scan<I> {
    pub(super) fn new(memtables: [I; 2], limit: usize) -> Self {
        Self {
            memtables: memtables.map(Iterator::peekable),
            found: Vec::new(),
            limit,
        }
    }

    /// Takes the changes up to the tree's next entry, and then that entry unless they hide it.
    /// Breaks once there are enough.
    pub(super) fn add_from_tree(&mut self, key: &[u8], value: Bytes) -> ControlFlow<()> {
        let mut is_hidden = false;
        while !self.is_full()
            && let Some(change @ (changed, _)) = self.next_change()
            && changed <= key
        {
            is_hidden = changed == key;
            self.take(change);
        }
        if !self.is_full() && !is_hidden {
            self.found.push((Key::from(key), value));
        }
        if self.is_full() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    /// Takes the changes after the tree's last entry, and returns all that was found.
    pub(super) fn finish(mut self) -> Vec<(Key, Bytes)> {
        while !self.is_full()
            && let Some(change) = self.next_change()
        {
            self.take(change);
        }
        self.found
    }

    fn is_full(&self) -> bool {
        self.found.len() >= self.limit
    }

    /// The change with the lowest key. If both memtables have that key, it is the newer one's.
    fn next_change(&mut self) -> Option<Change<'a>> {
        let memtables = self.memtables.iter_mut();
        let firsts = memtables.filter_map(|changes| changes.peek().copied());
        firsts.min_by_key(|(key, _)| *key)
    }

    /// Moves past a key in both memtables, and keeps its value unless it was deleted.
    fn take(&mut self, (key, value): Change<'a>) {
        for changes in &mut self.memtables {
            changes.next_if(|(other, _)| *other == key);
        }
        if let Some(value) = value {
            self.found.push((Key::from(key), value.clone()));
        }
    }
}
