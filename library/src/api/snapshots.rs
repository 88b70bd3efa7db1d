//! Snapshots: the whole drive as it was at one moment.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use sectorfs_drive::Error as DriveError;

use super::error::{Result, attempt, failed};
use super::open::Sectorfs;
use super::view::View;

/// A snapshot, as a listing shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Any name that a file could have.
    pub name: OsString,
    /// When it was made.
    pub created: SystemTime,
}

impl Sectorfs {
    /// Keeps the drive as it is now, without copying it. The snapshot is on the hosts when this returns.
    pub async fn create_snapshot(&self, name: impl AsRef<OsStr>) -> Result<()> {
        let name = name.as_ref();
        let created = self.session.drive().create_snapshot(name.as_bytes()).await;
        created.map_err(|cause| failed("make the snapshot", name, cause))?;
        Ok(())
    }

    /// The snapshots, oldest first.
    pub async fn snapshots(&self) -> Result<Vec<Snapshot>> {
        let kept = self.session.drive().snapshots().await;
        let kept =
            kept.map_err(|cause| failed("list the snapshots of", self.home().path(), cause))?;
        let describe = |snapshot: &sectorfs_drive::Snapshot| Snapshot {
            name: OsStr::from_bytes(&snapshot.name).into(),
            created: snapshot.created.into(),
        };
        Ok(kept.iter().map(describe).collect())
    }

    /// The files of a snapshot.
    pub async fn open_snapshot(&self, name: impl AsRef<OsStr>) -> Result<View> {
        let name = name.as_ref();
        attempt("open the snapshot", name, async {
            let kept = self.session.drive().snapshots().await?;
            let found = kept.iter().find(|kept| kept.name == name.as_bytes());
            let snapshot = found.ok_or(DriveError::NotFound)?;
            Ok(View::of_drive(&self.session, snapshot.root))
        })
        .await
    }

    /// Deletes a snapshot. Its views stop working, and the space that only it kept comes back by itself.
    pub async fn delete_snapshot(&self, name: impl AsRef<OsStr>) -> Result<()> {
        let name = name.as_ref();
        let deleted = self.session.drive().delete_snapshot(name.as_bytes()).await;
        deleted.map_err(|cause| failed("delete the snapshot", name, cause))
    }
}
