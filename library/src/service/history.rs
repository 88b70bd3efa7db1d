//! A path's versions in the snapshots, bringing one back, and the snapshots that a mount takes by itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use sectorfs_drive::{Error, Ino, Restored, Retention, Snapshot, Versions};
use sectorfs_renter::Task;

use super::pins::shown;
use super::{PinPath, Service};
use crate::text::one_line;

const FIRST_SNAPSHOT_WAIT: Duration = Duration::from_secs(15);

impl Service {
    /// The path from the top of the drive. It need not exist.
    pub async fn path_in_drive(&self, given: &PinPath) -> Result<PathBuf> {
        let mut path = self.drive.path_of(Ino(given.folder)).await?;
        for part in Path::new(OsStr::from_bytes(&given.rest)).components() {
            match part {
                Component::Normal(name) => path.push(name),
                Component::ParentDir if !path.pop() => bail!("the path leads out of the drive"),
                _ => {}
            }
        }
        Ok(path)
    }

    /// It fails for a path that neither the drive nor any snapshot has.
    pub async fn versions(&self, path: &Path) -> Result<Versions> {
        let versions = self
            .drive
            .versions(path)
            .await
            .with_context(|| shown(path))?;
        if !versions.exists && versions.states.is_empty() && versions.damaged.is_empty() {
            bail!("neither the drive nor any snapshot has {}", shown(path));
        }
        Ok(versions)
    }

    /// Whether [`Self::restore`] has anything to change. It fails as that would, if there is nothing to restore from.
    pub async fn restore_writes(&self, path: &Path, from: Option<&[u8]>) -> Result<bool> {
        let check = async {
            let snapshot = self.snapshot_to_restore(path, from).await?;
            let differs = self.drive.differs_from(&snapshot, path).await;
            differs.map_err(|error| explain(error, &snapshot))
        };
        check.await.with_context(|| not_restored(path))
    }

    /// Brings `path` back from the snapshot `from`, or else from the newest that has it.
    pub async fn restore(&self, path: &Path, from: Option<&[u8]>) -> Result<Restored> {
        let restore = async {
            let snapshot = self.snapshot_to_restore(path, from).await?;
            let restored = self.drive.restore(&snapshot, path).await;
            restored.map_err(|error| explain(error, &snapshot))
        };
        restore.await.with_context(|| not_restored(path))
    }

    async fn snapshot_to_restore(&self, path: &Path, from: Option<&[u8]>) -> Result<Snapshot> {
        let Some(name) = from else {
            let latest = self.drive.latest_snapshot_with(path).await?;
            return latest.context("no snapshot has it");
        };
        let mut snapshots = self.drive.snapshots().await?.into_iter();
        snapshots.find(|it| it.name == name).with_context(|| {
            let name = one_line(name);
            format!("there is no snapshot \"{name}\"; `sectorfs versions` shows those that have it")
        })
    }

    /// Takes a snapshot that `rule` asks for, before anything can change what the last session left. If the hosts
    /// are slow, it goes on in the background.
    pub async fn snapshot_before_changes(&self, rule: Option<Retention>) {
        let Some(rule) = rule else { return };
        let drive = self.drive.clone();
        // A failure shows again, and is reported, when the snapshots are tended.
        let work = tokio::spawn(async move { drive.take_snapshot_if_due(&rule).await });
        let _ = tokio::time::timeout(FIRST_SNAPSHOT_WAIT, work).await;
    }

    /// For a mount that writes: clears up after a restore that crashed, and then keeps snapshots by `rule`.
    pub fn tend_snapshots(&self, rule: Option<Retention>) -> Task<()> {
        let drive = self.drive.clone();
        Task::spawn(async move {
            if let Err(error) = drive.remove_unfinished_restore().await {
                tracing::debug!("what a restore may have left stays for now: {error}");
            }
            if let Some(rule) = rule {
                drive.keep_snapshots(&rule).await;
            }
        })
    }
}

fn not_restored(path: &Path) -> String {
    format!("cannot restore {}", shown(path))
}

fn explain(error: Error, snapshot: &Snapshot) -> anyhow::Error {
    let name = one_line(&snapshot.name);
    match error {
        Error::NotFound => anyhow::anyhow!(
            "the snapshot \"{name}\" does not have it; `sectorfs versions` shows those that do"
        ),
        error => error.into(),
    }
}
