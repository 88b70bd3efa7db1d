//! `snapshot create`, `list` and `delete`.

use anyhow::{Context, Result};
use sectorfs_drive::Snapshot;
use serde_json::json;

use super::{Reply, Service};
use crate::terminal::one_line;

impl Service {
    pub(super) async fn create_snapshot(&self, name: &[u8]) -> Result<Reply> {
        self.drive
            .create_snapshot(name)
            .await
            .with_context(|| format!("cannot make the snapshot \"{}\"", one_line(name)))?;
        Ok(Reply::default())
    }

    pub(super) async fn list_snapshots(&self, json: bool) -> Result<Reply> {
        let snapshots = self.drive.snapshots().await?;
        let describe = |snapshot: &Snapshot| json!({"name": String::from_utf8_lossy(&snapshot.name), "created": snapshot.created.seconds});
        Ok(match json {
            true => Reply::json(&snapshots.iter().map(describe).collect::<Vec<_>>()),
            false => Reply::results(
                snapshots.iter().map(|snapshot| one_line(&snapshot.name) + "\n").collect::<String>(),
            ),
        })
    }

    pub(super) async fn delete_snapshot(&self, name: &[u8]) -> Result<Reply> {
        self.drive
            .delete_snapshot(name)
            .await
            .with_context(|| format!("cannot delete the snapshot \"{}\"", one_line(name)))?;
        Ok(Reply::default())
    }
}
