//! A pass over several trees side by side, in order of key. A node that they share is visited once.
//!
//! A shared node has the same first key in every tree, and all of its parents come before it. So the walk
//! recognises it with no record of where it has been, and its memory does not grow with the trees.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use sectorfs_renter::Address;

use super::{FETCH_AHEAD, Forest, Node};
use crate::Error;
use crate::log::Pointer;

/// How far along the queue a walk looks for nodes to fetch together.
const LOOK_AHEAD: usize = 8 * FETCH_AHEAD;

/// A node, and what is known of it before it is read.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) pointer: Pointer,
    pub(crate) level: u8,
    /// Its keys start with this one, and lie before `end` if there is one.
    pub(crate) first: Bytes,
    pub(crate) end: Option<Bytes>,
}

impl Place {
    pub(crate) fn of_root(pointer: Pointer, node: &Node) -> Self {
        Self {
            pointer,
            level: node.level(),
            first: node.share(node.entry(0).0),
            end: None,
        }
    }

    /// The children of `node`, which is the inner node at this place.
    pub(crate) fn children(&self, node: &Node) -> Result<Vec<Self>, Error> {
        let key = |index| node.share(node.entry(index).0);
        let mut children = Vec::with_capacity(node.len());
        for index in 0..node.len() {
            let is_last = index + 1 == node.len();
            children.push(Self {
                pointer: node.child(index)?,
                level: node.level() - 1,
                first: key(index),
                end: if is_last {
                    self.end.clone()
                } else {
                    Some(key(index + 1))
                },
            });
        }
        Ok(children)
    }

    /// Whether all of its keys lie before `key`.
    pub(crate) fn is_before(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_some_and(|end| **end <= *key)
    }

    fn order(&self) -> Order {
        (self.first.clone(), Reverse(self.level), self.pointer.at)
    }
}

type Order = (Bytes, Reverse<u8>, Address);

/// Which of a walk's two groups of trees reach a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owners {
    Main,
    Others,
    Both,
}

pub(crate) struct Visit {
    pub(crate) place: Place,
    pub(crate) owners: Owners,
    pub(crate) node: Arc<Node>,
}

struct Waiting {
    place: Place,
    owners: Owners,
    fetched: Option<Result<Arc<Node>, Error>>,
}

pub(crate) struct JointWalk<'a> {
    forest: &'a Forest,
    queue: BTreeMap<Order, Waiting>,
}

impl<'a> JointWalk<'a> {
    pub(crate) async fn new(
        forest: &'a Forest,
        main: &[Pointer],
        others: &[Pointer],
    ) -> Result<Self, Error> {
        let mut walk = Self {
            forest,
            queue: BTreeMap::new(),
        };
        for (roots, owners) in [(main, Owners::Main), (others, Owners::Others)] {
            for some in roots.chunks(FETCH_AHEAD) {
                let reads: Vec<_> = some.iter().map(|root| forest.peek(root)).collect();
                for (root, node) in some.iter().zip(try_join_all(reads).await?) {
                    let waiting = walk.add(Place::of_root(*root, &node), owners);
                    waiting.fetched = Some(Ok(node));
                }
            }
        }
        Ok(walk)
    }

    /// The next node, inner or leaf. One that is not wanted is passed over with all that lies beneath it.
    pub(crate) async fn next(
        &mut self,
        is_wanted: impl Fn(&Place, Owners) -> bool,
    ) -> Result<Option<Visit>, Error> {
        while let Some(next) = self.queue.first_entry() {
            if !is_wanted(&next.get().place, next.get().owners) {
                next.remove();
                continue;
            }
            let Some(fetched) = next.get().fetched.clone() else {
                self.fetch_ahead(&is_wanted).await;
                continue;
            };
            let Waiting { place, owners, .. } = next.remove();
            let node = fetched?;
            // A caller that passes over a node goes by its place, so the place must be true.
            if node.level() != place.level || *node.entry(0).0 != *place.first {
                return Err(Error::Inconsistent("a node is not what its parent says"));
            }
            if node.level() > 0 {
                for child in place.children(&node)? {
                    self.add(child, owners);
                }
            }
            return Ok(Some(Visit {
                place,
                owners,
                node,
            }));
        }
        Ok(None)
    }

    fn add(&mut self, place: Place, owners: Owners) -> &mut Waiting {
        let waiting = self.queue.entry(place.order()).or_insert(Waiting {
            place,
            owners,
            fetched: None,
        });
        if waiting.owners != owners {
            waiting.owners = Owners::Both;
        }
        waiting
    }

    async fn fetch_ahead(&mut self, is_wanted: &impl Fn(&Place, Owners) -> bool) {
        let forest = self.forest;
        let mut fetches = Vec::new();
        for waiting in self.queue.values_mut().take(LOOK_AHEAD) {
            if waiting.fetched.is_none() && is_wanted(&waiting.place, waiting.owners) {
                fetches.push(async move {
                    waiting.fetched = Some(forest.peek(&waiting.place.pointer).await);
                });
            }
            if fetches.len() == FETCH_AHEAD {
                break;
            }
        }
        join_all(fetches).await;
        tokio::task::yield_now().await;
    }
}
