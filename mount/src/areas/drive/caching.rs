//! Keeps what the kernel caches of the drive true: for how long it may keep things, and when it must be told.

use std::time::Duration;

use fuser::INodeNo;
use sectorfs_drive::{Attr, Error, Kind, Seek};

use super::{DriveArea, ino};
use crate::area::{FOREVER, Place};
use crate::durability::Durability;
use crate::error::Result;
use crate::node::Node;

/// How long the kernel may keep what another mount can change.
const FOLLOWING: Duration = Duration::from_secs(1);
/// Files up to this size are put in the page cache when they are first opened.
const PREFILL: usize = 64 << 10;

/// Whether it is a file with a length and no data.
pub(super) fn is_one_hole(attr: &Attr) -> bool {
    attr.kind == Kind::File && attr.filled == 0 && attr.size > 0
}

impl DriveArea {
    /// Whether only this mount can change it, so that the kernel may keep what it has seen.
    pub(super) fn is_stable(&self, node: Node) -> bool {
        self.drive.is_sole_writer() || ino(node).in_snapshot()
    }

    pub(super) fn ttl(&self, node: Node) -> Duration {
        // A change whose commit fails is reported as failed, so the kernel does not know that it was made.
        let kernel_sees_every_change =
            self.is_stable(node) && self.durability == Durability::Deferred;
        if kernel_sees_every_change {
            FOREVER
        } else {
            FOLLOWING
        }
    }

    /// Whether a file seems to be one hole, but may have been written through a mapping. `tar -S` takes
    /// a file with no blocks to be all zeros, without looking.
    pub(super) fn may_hide_mapped_writes(&self, attr: &Attr) -> bool {
        is_one_hole(attr) && self.mappings.may_be_mapped(Node(attr.ino.0))
    }

    /// Where the drive has data at or after `offset`, if it has any.
    async fn next_data(&self, node: Node, offset: u64) -> Result<Option<u64>> {
        match self.drive.seek(ino(node), offset, Seek::Data).await {
            Ok(found) => Ok(Some(found)),
            Err(Error::PastEnd) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Has the kernel write back what it has of the hole at `offset`, if there is a hole.
    async fn write_back_hole(&self, node: Node, offset: u64) -> Result<()> {
        let size = self.drive.attr(ino(node)).await?.size;
        let end = self.next_data(node, offset).await?.unwrap_or(size);
        self.mappings.write_back(node, offset..end).await;
        Ok(())
    }

    /// Seeks in a file that may have been written through a mapping. No hole is believed before a write-back.
    pub(super) async fn seek_in_mapped(
        &self,
        node: Node,
        mut offset: u64,
        wanted: Seek,
    ) -> Result<u64> {
        if wanted == Seek::Data {
            self.write_back_hole(node, offset).await?;
            return Ok(self.drive.seek(ino(node), offset, Seek::Data).await?);
        }
        // Each round moves on, so this ends at the end of the file at the latest.
        loop {
            offset = self.drive.seek(ino(node), offset, Seek::Hole).await?;
            self.write_back_hole(node, offset).await?;
            if self.next_data(node, offset).await? != Some(offset) {
                return Ok(offset);
            }
        }
    }

    /// Notes that a file is about to be used. If that is its first use and a read, a small file's bytes
    /// are handed over now, which spares a read and the `getattr` that follows every read.
    ///
    /// Storing takes page locks and may extend the file. That is safe only while nothing else can be using
    /// it, which `used` ensures by being held throughout.
    pub(super) fn first_use(&self, node: Node, reading: bool) {
        let mut used = self.used.lock();
        if used.insert(node)
            && reading
            && self.is_stable(node)
            && let Some(notifier) = self.notifier.get()
            && let Some(data) = self.drive.read_if_near(ino(node), PREFILL)
        {
            let _ = notifier.store(INodeNo(node.0), 0, &data);
        }
    }

    /// The kernel keeps a folder's listing when the folder moves, and with it the old `..`.
    pub(super) async fn expire_if_moved_folder(&self, old_parent: Node, (parent, name): Place<'_>) {
        if parent == old_parent {
            return;
        }
        let Ok(attr) = self.drive.lookup(ino(parent), name).await else {
            return;
        };
        if attr.kind == Kind::Folder
            && let Some(notifier) = self.notifier.get().cloned()
        {
            // It waits for whoever is reading the listing, so it must not hold up a thread that serves requests.
            let invalidate = move || notifier.inval_inode(INodeNo(attr.ino.0), 0, 0);
            let _ = tokio::task::spawn_blocking(invalidate).await;
        }
    }

    /// Invalidating only attributes takes no page lock, so it cannot deadlock.
    pub(super) fn expire_attributes(&self, node: Node) {
        if let Some(notifier) = self.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(node.0), -1, 0);
        }
    }
}
