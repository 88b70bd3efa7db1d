//! A pass over a tree's nodes in order of key, fetching several at a time.

use std::sync::Arc;

use futures::future::join_all;

use super::{FETCH_AHEAD, Forest, Node};
use crate::Error;
use crate::log::Pointer;

type Fetched = Result<Arc<Node>, Error>;

pub(crate) struct Walk<'a> {
    forest: &'a Forest,
    /// The nodes still to come, the next one last.
    stack: Vec<(Pointer, Option<Fetched>)>,
    /// Every node is read from the hosts.
    avoids_caches: bool,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(forest: &'a Forest, root: Option<Pointer>) -> Self {
        Self {
            forest,
            stack: root.into_iter().map(|root| (root, None)).collect(),
            avoids_caches: false,
        }
    }

    /// A walk that shows what the hosts have, whatever copies this machine has.
    pub(crate) fn on_hosts(forest: &'a Forest, root: Option<Pointer>) -> Self {
        Self {
            avoids_caches: true,
            ..Self::new(forest, root)
        }
    }

    /// The next leaf, or a node that cannot be read. Only children that `enter` accepts are visited.
    pub(crate) async fn next_leaf(
        &mut self,
        mut enter: impl FnMut(&Pointer) -> bool,
    ) -> Option<Fetched> {
        loop {
            if self.stack.last()?.1.is_none() {
                let due = self
                    .stack
                    .iter_mut()
                    .rev()
                    .take(FETCH_AHEAD)
                    .filter(|(_, fetched)| fetched.is_none());
                let (forest, avoids_caches) = (self.forest, self.avoids_caches);
                let read = move |pointer: Pointer| async move {
                    if avoids_caches {
                        forest.fetch(&pointer).await
                    } else {
                        forest.peek(&pointer).await
                    }
                };
                let fetches: Vec<_> = due
                    .map(|slot| async move { slot.1 = Some(read(slot.0).await) })
                    .collect();
                join_all(fetches).await;
                tokio::task::yield_now().await;
            }
            let node = match self.stack.pop()?.1? {
                Ok(node) if node.level() > 0 => node,
                leaf_or_error => return Some(leaf_or_error),
            };
            match (0..node.len())
                .rev()
                .map(|index| node.child(index))
                .collect::<Result<Vec<_>, _>>()
            {
                Ok(children) => self.stack.extend(
                    children
                        .into_iter()
                        .filter(&mut enter)
                        .map(|child| (child, None)),
                ),
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
