//! The keys in which two trees differ, in order. Nodes that they share are passed over unread, so the cost
//! follows what has changed.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;

use super::{FETCH_AHEAD, Forest, Node};
use crate::Error;
use crate::key::Key;
use crate::log::{Mac, Pointer};

/// A key, with its value in each tree.
pub(crate) struct Difference {
    pub(crate) key: Bytes,
    pub(crate) old: Option<Bytes>,
    pub(crate) new: Option<Bytes>,
}

enum Item {
    Entry(Bytes),
    Subtree {
        pointer: Pointer,
        level: u8,
        fetched: Option<Result<Arc<Node>, Error>>,
    },
}

/// What is still to come of one tree, the next last. Each item comes with its first key.
type Rest = Vec<(Bytes, Item)>;

const OLD: usize = 0;
const NEW: usize = 1;

pub(crate) struct Diff<'a> {
    forest: &'a Forest,
    sides: [Rest; 2],
    keys: Option<Range<Key>>,
    /// A node that is damaged or gone counts as empty.
    is_lenient: bool,
}

impl<'a> Diff<'a> {
    pub(crate) fn new(forest: &'a Forest, old: Option<Pointer>, new: Option<Pointer>) -> Self {
        let start = |root: Option<Pointer>| {
            let item = |pointer| (Bytes::new(), subtree(pointer, u8::MAX));
            root.map(item).into_iter().collect()
        };
        Self {
            forest,
            sides: [start(old), start(new)],
            keys: None,
            is_lenient: false,
        }
    }

    /// Only among these keys.
    pub(crate) fn within(self, keys: Range<Key>) -> Self {
        let keys = Some(keys);
        Self { keys, ..self }
    }

    pub(crate) fn lenient_if(self, is_lenient: bool) -> Self {
        Self { is_lenient, ..self }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Difference>, Error> {
        loop {
            tokio::task::coop::consume_budget().await;
            let [old, new] = &self.sides;
            let order = match (old.last(), new.last()) {
                (None, None) => return Ok(None),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some(old), Some(new))
                    if mac_of(&old.1).is_some() && mac_of(&old.1) == mac_of(&new.1) =>
                {
                    self.sides[OLD].pop();
                    self.sides[NEW].pop();
                    continue;
                }
                // Of two that start at one key, the taller is opened first, since it may hold the other.
                (Some(old), Some(new)) => {
                    old.0.cmp(&new.0).then(height(&new.1).cmp(&height(&old.1)))
                }
            };
            let first = if order == Ordering::Greater { NEW } else { OLD };
            let Some((key, value)) = self.take_entry(first) else {
                self.open_next(first).await?;
                continue;
            };
            let (old, new) = match order {
                Ordering::Less => (Some(value), None),
                Ordering::Greater => (None, Some(value)),
                Ordering::Equal => (Some(value), self.take_entry(NEW).map(|entry| entry.1)),
            };
            if old != new {
                return Ok(Some(Difference { key, old, new }));
            }
        }
    }

    /// The next item of a side, if it is an entry.
    fn take_entry(&mut self, side: usize) -> Option<(Bytes, Bytes)> {
        match self.sides[side].pop_if(|(_, item)| matches!(item, Item::Entry(_)))? {
            (key, Item::Entry(value)) => Some((key, value)),
            _ => None,
        }
    }

    /// Replaces the next item of a side, which is a subtree, by what is in it.
    async fn open_next(&mut self, side: usize) -> Result<(), Error> {
        self.fetch_ahead(side).await;
        let Some((
            _,
            Item::Subtree {
                fetched: Some(fetched),
                ..
            },
        )) = self.sides[side].pop()
        else {
            return Err(Error::Inconsistent("a comparison lost its place"));
        };
        let node = match fetched {
            Err(error) if self.is_lenient && error.is_damage() => return Ok(()),
            node => node?,
        };
        for index in (0..node.len()).rev() {
            let (key, value) = node.entry(index);
            if self.keys.as_ref().is_some_and(|keys| *key >= *keys.end) {
                continue;
            }
            let is_before = self.keys.as_ref().is_some_and(|keys| *key < *keys.start);
            let item = match node.level() {
                0 if is_before => break,
                0 => Item::Entry(node.share(value)),
                level => subtree(node.child(index)?, level - 1),
            };
            self.sides[side].push((node.share(key), item));
            if is_before {
                break;
            }
        }
        Ok(())
    }

    /// Fetches the next subtree's node, and with it the next few that the other side does not have.
    async fn fetch_ahead(&mut self, side: usize) {
        if matches!(
            self.sides[side].last(),
            Some((
                _,
                Item::Subtree {
                    fetched: Some(_),
                    ..
                }
            ))
        ) {
            return;
        }
        let others: HashSet<Mac> = self.sides[1 - side]
            .iter()
            .filter_map(|it| mac_of(&it.1))
            .collect();
        let forest = self.forest;
        let mut fetches = Vec::new();
        let mut next_level = None;
        for (_, item) in self.sides[side].iter_mut().rev() {
            let Item::Subtree {
                pointer,
                level,
                fetched: fetched @ None,
            } = item
            else {
                continue;
            };
            if fetches.len() == FETCH_AHEAD || *next_level.get_or_insert(*level) != *level {
                break;
            }
            if fetches.is_empty() || !others.contains(&pointer.mac) {
                fetches.push(async move { *fetched = Some(forest.peek(pointer).await) });
            }
        }
        join_all(fetches).await;
    }
}

fn subtree(pointer: Pointer, level: u8) -> Item {
    Item::Subtree {
        pointer,
        level,
        fetched: None,
    }
}

fn mac_of(item: &Item) -> Option<Mac> {
    match item {
        Item::Entry(_) => None,
        Item::Subtree { pointer, .. } => Some(pointer.mac),
    }
}

/// An entry has none, and is lower than any subtree.
fn height(item: &Item) -> Option<u8> {
    match item {
        Item::Entry(_) => None,
        Item::Subtree { level, .. } => Some(*level),
    }
}
