//! Reading a tree without waiting. A node that is not in memory is reported, for the caller to load
//! with no lock held before it tries again.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;

use super::{Forest, Node};
use crate::Error;
use crate::log::Pointer;

/// Why a lookup has no answer.
pub(crate) enum Miss {
    Node(Missed),
    Failed(Error),
}

/// A node that is not in memory.
pub(crate) struct Missed {
    pub(crate) pointer: Pointer,
    /// Its parent and its index there, unless it is a root.
    pub(super) place: Option<(Arc<Node>, usize)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    pub(crate) forest: &'a Forest,
    /// Nodes that earlier tries missed. Holding them here means that each try gets further.
    pub(crate) loaded: &'a [(Pointer, Arc<Node>)],
    /// Is told of each node that is used, if anyone wants to know.
    pub(crate) on_visit: Option<&'a OnVisit<'a>>,
}

pub(crate) type OnVisit<'a> = dyn Fn(&Pointer) + Sync + 'a;

impl Lookup<'_> {
    pub(crate) fn get(&self, root: Option<Pointer>, key: &[u8]) -> Result<Option<Bytes>, Miss> {
        let Some(root) = root else { return Ok(None) };
        let mut node = self.root(&root)?;
        while node.level() > 0 {
            node = self.child(&node, node.child_for(key))?;
        }
        Ok(node
            .search(key)
            .ok()
            .map(|index| node.share(node.entry(index).1)))
    }

    /// Hands `visit` each entry from `start` up to `end`, in order, until it breaks.
    pub(crate) fn scan(
        &self,
        root: &Pointer,
        keys: (&[u8], &[u8]),
        visit: &mut dyn FnMut(&[u8], Bytes) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Miss> {
        self.scan_under(&self.root(root)?, keys, visit)
    }

    fn scan_under(
        &self,
        node: &Arc<Node>,
        (start, end): (&[u8], &[u8]),
        visit: &mut dyn FnMut(&[u8], Bytes) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Miss> {
        let first = if node.level() > 0 {
            node.child_for(start)
        } else {
            node.search(start).unwrap_or_else(|next| next)
        };
        for index in first..node.len() {
            let (key, value) = node.entry(index);
            let flow = match node.level() {
                _ if key >= end => ControlFlow::Break(()),
                0 => visit(key, node.share(value)),
                _ => self.scan_under(&self.child(node, index)?, (start, end), visit)?,
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn root(&self, &pointer: &Pointer) -> Result<Arc<Node>, Miss> {
        let place = None;
        self.node(&pointer)
            .ok_or(Miss::Node(Missed { pointer, place }))
    }

    fn child(&self, parent: &Arc<Node>, index: usize) -> Result<Arc<Node>, Miss> {
        let pointer = parent.child(index).map_err(Miss::Failed)?;
        self.node(&pointer).ok_or_else(|| {
            let place = Some((parent.clone(), index));
            Miss::Node(Missed { pointer, place })
        })
    }

    fn node(&self, pointer: &Pointer) -> Option<Arc<Node>> {
        if let Some(on_visit) = self.on_visit {
            on_visit(pointer);
        }
        let loaded = || {
            self.loaded
                .iter()
                .find(|(loaded, _)| loaded.mac == pointer.mac)
                .map(|(_, node)| node.clone())
        };
        self.forest.cached(pointer).or_else(loaded)
    }
}
