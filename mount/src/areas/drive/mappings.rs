//! Files that may have been changed through a shared mapping.
//!
//! The kernel keeps such changes in its page cache, and does not hand them over before it asks where
//! a file's holes are. `cp` and `tar -S` would skip them as holes. So before a range is called a hole,
//! the kernel is made to write back its pages there.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::node::Node;

pub(super) struct Mappings {
    notifier: Arc<OnceLock<Notifier>>,
    /// How often each file is open for reading and writing. A mapping keeps its file open.
    open: Mutex<HashMap<Node, usize>>,
}

impl Mappings {
    pub(super) fn new(notifier: Arc<OnceLock<Notifier>>) -> Self {
        Self {
            notifier,
            open: Mutex::default(),
        }
    }

    pub(super) fn opened(&self, node: Node) {
        *self.open.lock().entry(node).or_default() += 1;
    }

    pub(super) fn closed(&self, node: Node) {
        let mut open = self.open.lock();
        let Some(count) = open.get_mut(&node) else {
            return;
        };
        *count -= 1;
        if *count == 0 {
            open.remove(&node);
        }
    }

    pub(super) fn may_be_mapped(&self, node: Node) -> bool {
        self.open.lock().contains_key(&node)
    }

    /// Returns once the kernel has written its dirty pages in `range`, which it does before it drops them.
    pub(super) async fn write_back(&self, node: Node, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let notifier = self.notifier.clone();
        let offset = range.start.cast_signed();
        let len = (range.end - range.start).cast_signed();
        // It waits for the writes, so it must not hold up a thread that serves them.
        let invalidate = move || {
            notifier
                .get()
                .map(|notifier| notifier.inval_inode(INodeNo(node.0), offset, len))
        };
        let _ = tokio::task::spawn_blocking(invalidate).await;
    }
}
