//! Making and deleting snapshots, and telling beforehand whether that would fail.

use anyhow::{Context, Result};
use sectorfs_drive::{Error, Ino};

use super::Service;
use super::private::optional;
use crate::text::one_line;

fn not_made(name: &[u8]) -> String {
    format!("cannot make the snapshot \"{}\"", one_line(name))
}

fn not_deleted(name: &[u8]) -> String {
    format!("cannot delete the snapshot \"{}\"", one_line(name))
}

impl Service {
    /// Fails as making the snapshot would, if its name is bad or taken.
    pub async fn check_new_snapshot(&self, name: &[u8]) -> Result<()> {
        // Snapshots are named as files are, so a lookup refuses the same names.
        optional(self.drive.lookup(Ino::PRIVATE, name).await).with_context(|| not_made(name))?;
        if self.has_snapshot(name).await? {
            return Err(Error::Exists).context(not_made(name));
        }
        Ok(())
    }

    /// Fails as deleting the snapshot would, if there is none.
    pub async fn check_old_snapshot(&self, name: &[u8]) -> Result<()> {
        if !self.has_snapshot(name).await? {
            return Err(Error::NotFound).context(not_deleted(name));
        }
        Ok(())
    }

    async fn has_snapshot(&self, name: &[u8]) -> Result<bool> {
        let snapshots = self.drive.snapshots().await?;
        Ok(snapshots.iter().any(|snapshot| snapshot.name == name))
    }

    pub async fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        let created = self.drive.create_snapshot(name).await;
        created.map(drop).with_context(|| not_made(name))
    }

    pub async fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        let deleted = self.drive.delete_snapshot(name).await;
        deleted.with_context(|| not_deleted(name))
    }
}
