//! Clears setuid and setgid bits as Linux does, which the kernel leaves to the filesystem.

use sectorfs_drive::{Changes, Error, Kind, Privilege};

use super::{DriveArea, ino};
use crate::author::{Author, SET_GID, is_outsider};
use crate::error::Result;
use crate::node::Node;

impl DriveArea {
    /// Runs a change with the privilege that its author has over the file.
    pub(super) async fn clearing_set_id<T, F>(
        &self,
        node: Node,
        author: Author,
        change: impl FnOnce(Privilege) -> F,
    ) -> Result<T>
    where
        F: Future<Output = std::result::Result<T, Error>>,
    {
        if author.keeps_any() {
            return Ok(change(Privilege::Keep).await?);
        }
        let attr = self.drive.attr(ino(node)).await?;
        if attr.kind == Kind::Folder || author.privilege(&attr) == Privilege::Keep {
            return Ok(change(Privilege::Keep).await?);
        }
        // The kernel has the inode locked, so no `chmod` comes between.
        if attr.permissions & SET_GID != 0 && is_outsider(author.caller, &attr) {
            let mut changes = Changes::default();
            changes.permissions = Some(attr.permissions & !SET_GID);
            self.drive.set_attr(ino(node), changes).await?;
        }
        let outcome = change(Privilege::Drop).await;
        // Most replies do not carry the new mode.
        self.expire_attributes(node);
        Ok(outcome?)
    }
}
