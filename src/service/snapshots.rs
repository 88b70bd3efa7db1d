//! `snapshot create`, `list` and `delete`.

use anyhow::{Context, Result};
use sectorfs_drive::{Error, Ino, Snapshot};
use serde_json::json;

use super::private::optional;
use super::{Reply, Service};
use crate::terminal::one_line;

fn not_made(name: &[u8]) -> String {
    format!("cannot make the snapshot \"{}\"", one_line(name))
}

fn not_deleted(name: &[u8]) -> String {
    format!("cannot delete the snapshot \"{}\"", one_line(name))
}

impl Service {
    /// Fails as making the snapshot would, if its name is bad or taken.
    pub(super) async fn check_new_snapshot(&self, name: &[u8]) -> Result<()> {
        // Snapshots are named as files are, so a lookup refuses the same names.
        optional(self.drive.lookup(Ino::PRIVATE, name).await).with_context(|| not_made(name))?;
        if self.has_snapshot(name).await? {
            return Err(Error::Exists).context(not_made(name));
        }
        Ok(())
    }

    /// Fails as deleting the snapshot would, if there is none.
    pub(super) async fn check_old_snapshot(&self, name: &[u8]) -> Result<()> {
        if !self.has_snapshot(name).await? {
            return Err(Error::NotFound).context(not_deleted(name));
        }
        Ok(())
    }

    async fn has_snapshot(&self, name: &[u8]) -> Result<bool> {
        Ok(self
            .drive
            .snapshots()
            .await?
            .iter()
            .any(|snapshot| snapshot.name == name))
    }

    pub(super) async fn create_snapshot(&self, name: &[u8]) -> Result<Reply> {
        self.drive
            .create_snapshot(name)
            .await
            .with_context(|| not_made(name))?;
        Ok(Reply::default())
    }

    pub(super) async fn list_snapshots(&self, json: bool) -> Result<Reply> {
        let snapshots = self.drive.snapshots().await?;
        let describe = |snapshot: &Snapshot| json!({"name": String::from_utf8_lossy(&snapshot.name), "created": snapshot.created.seconds});
        Ok(match json {
            true => Reply::json(&snapshots.iter().map(describe).collect::<Vec<_>>()),
            false => Reply::results(
                snapshots
                    .iter()
                    .map(|snapshot| one_line(&snapshot.name) + "\n")
                    .collect::<String>(),
            ),
        })
    }

    pub(super) async fn delete_snapshot(&self, name: &[u8]) -> Result<Reply> {
        self.drive
            .delete_snapshot(name)
            .await
            .with_context(|| not_deleted(name))?;
        Ok(Reply::default())
    }
}
