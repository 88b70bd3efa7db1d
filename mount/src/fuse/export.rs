//! File handles, as `open_by_handle_at` and an NFS server use them.
//!
//! A handle holds a node and its generation. For a node that the kernel has forgotten, it looks up `.` in that node,
//! and `..` to find the way to a folder.

use fuser::Errno;

use super::reply::Lookup;
use super::tree::Tree;
use crate::areas::TOP_FOLDER;
use crate::error::Result;
use crate::node::Node;

/// `node` comes from a handle, so it may be any number.
pub(super) async fn itself(tree: &Tree, node: Node) -> Result<Lookup> {
    let area = tree.areas.get(node.area() as usize).ok_or(Errno::ESTALE)?;
    let stat = match area.stat(node).await {
        Err(error) if error.is(Errno::ENOENT) => return Err(Errno::ESTALE.into()),
        stat => stat?,
    };
    // A deleted file is kept only for those who have it open, and the kernel knows of those.
    if stat.attr.nlink == 0 {
        return Err(Errno::ESTALE.into());
    }
    Ok(Lookup::Found(stat))
}

pub(super) async fn parent(tree: &Tree, folder: Node) -> Result<Lookup> {
    let parent = tree.area(folder).parent(folder).await?;
    itself(tree, parent.unwrap_or(TOP_FOLDER)).await
}
