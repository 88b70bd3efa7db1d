//! Pins: the drive's files and folders that are kept on this machine.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sectorfs_drive::{Ino, Kind};
use sectorfs_renter::Progress;
use serde::{Deserialize, Serialize};

use super::Service;
use crate::text::one_line;

/// A path in the drive, as a folder's inode number and what follows it. That is how a mount shows it,
/// whichever part of the tree is mounted.
#[derive(Clone, Serialize, Deserialize)]
pub struct PinPath {
    pub folder: u64,
    pub rest: Vec<u8>,
}

/// A pinned file or folder. These fields are the JSON of `sectorfs pin --list`.
#[derive(Serialize)]
pub struct Pin {
    /// Such as `drive/photos`.
    pub path: String,
    /// The stored bytes that reading it takes.
    pub bytes: u64,
    /// Whether all of them are on this machine.
    pub complete: bool,
}

/// A path of the drive as the tree shows it.
fn in_tree(path: &Path) -> PathBuf {
    Path::new("drive").iter().chain(path).collect()
}

/// The same, on one line.
pub fn shown(path: &Path) -> String {
    one_line(in_tree(path).as_os_str().as_bytes())
}

impl Service {
    /// Returns once they are on this machine. If one of them does not exist, none is pinned.
    pub async fn pin(&self, paths: &[PinPath], progress: &Progress) -> Result<()> {
        let paths = self.in_drive(paths).await?;
        let mut was_pinned = true;
        let outcome = self.drive.pin(&paths, progress).await;
        if outcome.is_err() {
            let pinned = self.drive.pinned_paths().await.unwrap_or_default();
            was_pinned = paths.iter().all(|path| pinned.contains(path));
        }
        outcome.context(if was_pinned {
            "it is pinned, but not all of it is on this machine yet; a mount fetches the rest when it can"
        } else {
            "nothing was pinned"
        })
    }

    /// Returns those of `paths` in which nothing was pinned. Refuses one that a folder above it would keep here.
    pub async fn unpin(&self, paths: &[PinPath]) -> Result<Vec<String>> {
        let paths = self.in_drive(paths).await?;
        let pinned = self.drive.pinned_paths().await?;
        let (ending, staying): (Vec<&PathBuf>, Vec<&PathBuf>) = pinned
            .iter()
            .partition(|pin| paths.iter().any(|path| pin.starts_with(path)));
        let mut never_pinned = Vec::new();
        for path in &paths {
            if ending.iter().any(|pin| pin.starts_with(path)) {
                continue;
            }
            if let Some(above) = staying.iter().find(|pin| path.starts_with(pin)) {
                bail!(
                    "nothing was unpinned: {} is kept because {} is pinned; unpin that, and pin what should stay",
                    shown(path),
                    shown(above)
                );
            }
            if !ending.iter().any(|pin| path.starts_with(pin)) {
                never_pinned.push(shown(path));
            }
        }
        self.drive.unpin(&paths).await?;
        Ok(never_pinned)
    }

    /// The pinned paths, each on one line.
    pub async fn pinned_paths(&self) -> Result<Vec<String>> {
        let paths = self.drive.pinned_paths().await?;
        Ok(paths.iter().map(|path| shown(path)).collect())
    }

    /// The pins with their sizes, which takes a pass over each.
    pub async fn measure_pins(&self) -> Result<Vec<Pin>> {
        let mut pins = Vec::new();
        for path in self.drive.pinned_paths().await? {
            let measured = self.drive.measure_pin(&path).await?;
            pins.push(Pin {
                path: in_tree(&path).to_string_lossy().into(),
                bytes: measured.bytes,
                complete: measured.is_complete,
            });
        }
        Ok(pins)
    }

    /// The paths from the top of the drive. Each must exist.
    async fn in_drive(&self, paths: &[PinPath]) -> Result<Vec<PathBuf>> {
        let mut found = Vec::new();
        let mut last_folder = (Ino::ROOT, PathBuf::new());
        for PinPath { folder, rest } in paths {
            let mut ino = Ino(*folder);
            if last_folder.0 != ino {
                last_folder = (ino, self.drive.path_of(ino).await?);
            }
            let rest = Path::new(OsStr::from_bytes(rest));
            let path: PathBuf = last_folder.1.iter().chain(rest).collect();
            for name in rest {
                let attr = self.drive.lookup(ino, name.as_bytes()).await;
                let attr = attr.with_context(|| shown(&path))?;
                if attr.kind == Kind::Symlink {
                    bail!("{} leads through a symlink; name its target", shown(&path));
                }
                ino = attr.ino;
            }
            found.push(path);
        }
        Ok(found)
    }
}
