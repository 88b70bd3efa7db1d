//! `snapshots/`: the list. What lies inside a snapshot is served as part of the drive.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fuser::Errno;
use sectorfs_drive::Snapshot;

use super::drive::DriveArea;
use crate::area::{Area, Listed, Place, Stat, Synthetic, page};
use crate::error::Result;
use crate::node::Node;

pub(super) struct Snapshots {
    pub(super) drive: Arc<DriveArea>,
    pub(super) synthetic: Synthetic,
}

impl Snapshots {
    /// Snapshots come and go by command, which the kernel does not see, so it may keep no name.
    async fn root_of(&self, snapshot: &Snapshot) -> Result<Stat> {
        Ok(Stat {
            ttl: Duration::ZERO,
            ..self.drive.stat(Node(snapshot.root.0)).await?
        })
    }
}

#[async_trait]
impl Area for Snapshots {
    async fn stat(&self, node: Node) -> Result<Stat> {
        Ok(self.synthetic.folder(node))
    }

    async fn lookup(&self, (_, name): Place<'_>) -> Result<Stat> {
        let snapshots = self.drive.drive.snapshots().await?;
        let found = snapshots.iter().find(|snapshot| snapshot.name == name);
        self.root_of(found.ok_or(Errno::ENOENT)?).await
    }

    async fn list(&self, _: Node, position: u64, _: usize, _: bool) -> Result<Vec<Listed>> {
        let unread = |snapshot: &Snapshot| Stat {
            ttl: Duration::ZERO,
            ..self.synthetic.folder(Node(snapshot.root.0))
        };
        let mut entries = Vec::new();
        for snapshot in self.drive.drive.snapshots().await? {
            // One that cannot be read is still listed.
            let stat = self.root_of(&snapshot).await.unwrap_or(unread(&snapshot));
            entries.push((snapshot.name.clone(), stat));
        }
        Ok(page(entries, position))
    }
}
