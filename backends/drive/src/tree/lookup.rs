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
    Node(Pointer),
    Failed(Error),
}

#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    pub(crate) forest: &'a Forest,
    /// Nodes that earlier tries missed. Holding them here means that each try gets further.
    pub(crate) loaded: &'a [(Pointer, Arc<Node>)],
}

impl Lookup<'_> {
    pub(crate) fn get(&self, root: Option<Pointer>, key: &[u8]) -> Result<Option<Bytes>, Miss> {
        let Some(root) = root else { return Ok(None) };
        let mut node = self.node(&root)?;
        while node.level() > 0 {
            node = self.node(&node.child(node.child_for(key)).map_err(Miss::Failed)?)?;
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
        (start, end): (&[u8], &[u8]),
        visit: &mut dyn FnMut(&[u8], Bytes) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Miss> {
        let node = self.node(root)?;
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
                _ => self.scan(
                    &node.child(index).map_err(Miss::Failed)?,
                    (start, end),
                    visit,
                )?,
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn node(&self, pointer: &Pointer) -> Result<Arc<Node>, Miss> {
        let loaded = || {
            self.loaded
                .iter()
                .find(|(loaded, _)| loaded.mac == pointer.mac)
                .map(|(_, node)| node.clone())
        };
        self.forest
            .cached(pointer)
            .or_else(loaded)
            .ok_or(Miss::Node(*pointer))
    }
}
