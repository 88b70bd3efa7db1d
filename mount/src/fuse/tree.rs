//! The areas as one tree, and what the kernel may cache of it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{FileType, Generation, INodeNo};
use nix::unistd::geteuid;

use crate::area::{Area, Stat};
use crate::areas::has_lasting_number;
use crate::caller::Caller;
use crate::node::Node;
use crate::options::Guests;

/// The areas, and which of their folders is mounted.
pub(crate) struct Tree {
    pub(super) areas: Vec<Arc<dyn Area>>,
    pub(super) root: Node,
    /// A mount that follows another needs `opendir`, to keep the kernel from caching any listing.
    pub(super) skips_opendir: bool,
    /// With `allow_root`, the one user beside root who is served. The kernel lets everyone in then.
    only_user: Option<u32>,
    /// Tells this mount's nodes from the last one's, where their numbers do not last.
    generation: u64,
}

impl Tree {
    pub(crate) fn new(
        areas: Vec<Arc<dyn Area>>,
        root: Node,
        is_sole_writer: bool,
        guests: Guests,
    ) -> Self {
        let only_user = (guests == Guests::Root).then(|| geteuid().as_raw());
        Self {
            areas,
            root,
            skips_opendir: is_sole_writer && only_user.is_none(),
            only_user,
            // A handle keeps 32 bits of it.
            generation: RandomState::new().hash_one(root) >> 32,
        }
    }

    pub(super) fn serves(&self, caller: Caller) -> bool {
        self.only_user
            .is_none_or(|owner| caller.uid == owner || caller.uid == 0)
    }

    /// The drive never gives an inode number to a second thing. Other areas number things anew at each mount.
    pub(super) fn generation(&self, node: Node) -> Generation {
        let is_lasting = node == self.root || has_lasting_number(node);
        Generation(if is_lasting { 0 } else { self.generation })
    }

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
        // Each path starts here. So a user who is not served has to ask, and never reaches what the kernel has cached.
        if node == self.root && self.only_user.is_some() {
            stat.ttl = Duration::ZERO;
        }
        stat
    }

    /// Counts a name that the kernel is about to learn.
    pub(super) fn hold(&self, node: Node) {
        self.area(node).hold(node);
    }
}
