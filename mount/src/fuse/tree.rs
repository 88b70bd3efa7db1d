//! The areas as one tree, and what the kernel may cache of it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{FileType, INodeNo};

use crate::area::{Area, Stat};
use crate::node::Node;

/// The areas, and which of their folders is mounted.
pub(crate) struct Tree {
    pub(crate) areas: Vec<Arc<dyn Area>>,
    pub(crate) root: Node,
    /// A mount that follows another needs `opendir`, to keep the kernel from caching any listing.
    pub(crate) skips_opendir: bool,
}

impl Tree {
    pub(super) fn node(&self, ino: INodeNo) -> Node {
        if ino == INodeNo::ROOT {
            self.root
        } else {
            Node(ino.0)
        }
    }

    /// The kernel knows only nodes that an area gave it.
    pub(super) fn area(&self, node: Node) -> &Arc<dyn Area> {
        &self.areas[node.area() as usize]
    }

    /// Folders are not opened, so the kernel keeps each listing until the folder's time changes. One whose
    /// listing must not be kept is given a new time whenever it is looked at.
    pub(super) fn expire_listing(&self, mut stat: Stat) -> Stat {
        let node = stat.node();
        let is_folder = stat.attr.kind == FileType::Directory;
        if is_folder && !self.area(node).keeps_listing(node) && self.skips_opendir {
            stat.ttl = Duration::ZERO;
            stat.attr.mtime = SystemTime::now();
        }
        stat
    }

    /// Counts a name that the kernel is about to learn.
    pub(super) fn hold(&self, node: Node) {
        self.area(node).hold(node);
    }
}
