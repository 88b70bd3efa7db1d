//! Which changes are committed before they are answered: `-o sync`, `-o dirsync` and `O_SYNC`.

use crate::area::{Area, File};
use crate::node::Node;

/// What the mount's options ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    /// Changes wait for an `fsync` or for the next commit.
    Deferred,
    /// `-o dirsync`.
    Names,
    /// `-o sync`.
    Everything,
}

/// What a request changes.
#[derive(Clone, Copy)]
pub(crate) enum Effect {
    /// The entries of a folder.
    Names,
    /// An inode's attributes or content, through the open file with this handle if there is one.
    Inode(Option<u64>),
}

impl Durability {
    pub(crate) fn requires_commit(self, effect: Effect, area: &dyn Area, node: Node) -> bool {
        let is_asked_for = match (self, effect) {
            (Self::Everything, _) | (Self::Names, Effect::Names) => true,
            (_, Effect::Inode(Some(handle))) => {
                area.is_synchronous(File::new(node, fuser::FileHandle(handle)))
            }
            _ => false,
        };
        is_asked_for && area.changes_drive()
    }
}
