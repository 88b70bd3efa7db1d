//! `.Trash/`: where desktops move what is deleted under `drive/`, in a folder for each user.
//!
//! The freedesktop.org trash must lie at the top of the mount, and be reached by a rename. So its content
//! is in the drive, but in the private folder: the kernel allows a folder only one path.

use std::sync::Arc;

use async_trait::async_trait;
use fuser::{Errno, FileType};
use sectorfs_drive::{Error, Ino, Kind, NewNode};

use super::drive::DriveArea;
use crate::area::{Area, FOREVER, Listed, Place, Stat, Synthetic};
use crate::error::Result;
use crate::node::Node;

/// In the drive's private folder. It is made at the first use, so looking writes nothing.
const STORE: &[u8] = b"trash";

pub(super) struct Trash {
    pub(super) drive: Arc<DriveArea>,
    pub(super) synthetic: Synthetic,
}

/// Desktops trust it only if it is sticky. Only whoever mounted may add to it, or `allow_other` would let
/// every user fill the drive.
pub(super) fn stat(synthetic: Synthetic, node: Node) -> Stat {
    synthetic.stat(node, FileType::Directory, 0o1755, 0, FOREVER)
}

impl Trash {
    async fn store(&self) -> Result<Node> {
        let store = self.drive.drive.lookup(Ino::PRIVATE, STORE).await?;
        Ok(Node(store.ino.0))
    }

    async fn make_store_if_missing(&self) -> Result<()> {
        let folder = NewNode::new(Kind::Folder, 0o700, (0, 0));
        match self.drive.drive.create(Ino::PRIVATE, STORE, folder).await {
            Ok(_) | Err(Error::Exists) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

#[async_trait]
impl Area for Trash {
    async fn stat(&self, node: Node) -> Result<Stat> {
        Ok(stat(self.synthetic, node))
    }

    async fn lookup(&self, (_, name): Place<'_>) -> Result<Stat> {
        self.drive.lookup((self.store().await?, name)).await
    }

    async fn list(
        &self,
        _: Node,
        position: u64,
        limit: usize,
        with_stats: bool,
    ) -> Result<Vec<Listed>> {
        match self.store().await {
            Err(error) if error.is(Errno::ENOENT) => Ok(Vec::new()),
            store => self.drive.list(store?, position, limit, with_stats).await,
        }
    }

    fn changes_drive(&self) -> bool {
        true
    }

    async fn create(&self, _: Node, name: Option<&[u8]>, new: NewNode<'_>) -> Result<Stat> {
        if new.kind != Kind::Folder {
            return Err(Errno::EACCES.into());
        }
        self.make_store_if_missing().await?;
        self.drive.create(self.store().await?, name, new).await
    }

    async fn remove(&self, (_, name): Place<'_>, is_folder: bool) -> Result<()> {
        self.drive
            .remove((self.store().await?, name), is_folder)
            .await
    }
}
