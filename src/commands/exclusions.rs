//! What `share` keeps out of a link: the home, which has the drive's key, sectorfs mounts, and trashes.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sectorfs_library::internal::{Home, TRASH, is_trash, one_line};
use sectorfs_mount::MountEntry;

/// What to leave out of one shared folder.
#[derive(Default)]
pub(super) struct Exclusions {
    /// The device and inode of the home, and of its secret parts, which may be linked from elsewhere.
    private: Vec<(u64, u64)>,
    /// As the walk will name them. A dead mount has no inode to go by.
    mounts: Vec<PathBuf>,
    /// A line for each thing that has been left out.
    pub(super) notes: String,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|stat| (stat.dev(), stat.ino()))
}

impl Exclusions {
    /// Fails if `path` itself must not be shared.
    pub(super) fn under(path: &Path, home: &Home) -> Result<Self> {
        fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
        // Otherwise a new home would appear, with its key, during the walk.
        home.create()?;
        let private = [home.path().into(), home.key(), home.host(), home.state()];
        let private: Vec<_> = private.iter().filter_map(|part| identity(part)).collect();
        let (real, shown) = (
            path.canonicalize().unwrap_or_else(|_| path.into()),
            path.display(),
        );
        if real
            .ancestors()
            .filter_map(identity)
            .any(|found| private.contains(&found))
        {
            bail!(
                "cannot share {shown}: the home {} holds the drive's secret key, so no part of it is shared",
                home.path().display()
            );
        }
        let points: Vec<PathBuf> = MountEntry::all()?
            .into_iter()
            .map(|mount| mount.point)
            .collect();
        if let Some((device, inode)) = identity(path)
            && sectorfs_mount::holds_contracts(inode)
            && points.iter().any(|point| {
                real.starts_with(point) && identity(point).is_some_and(|top| top.0 == device)
            })
        {
            bail!(
                "cannot share {shown}: a mount's top and its `contracts/` hold all that the hosts store; \
                 share `drive/` or a path in it"
            );
        }
        let mounts = points
            .iter()
            .filter_map(|point| Some(path.join(point.strip_prefix(&real).ok()?)));
        Ok(Self {
            private,
            mounts: mounts.collect(),
            notes: String::new(),
        })
    }

    /// Whether to leave out an entry, which is then noted.
    pub(super) fn covers(&mut self, path: &Path, stat: Option<&fs::Metadata>) -> bool {
        let reason = if stat.is_some_and(|stat| self.private.contains(&(stat.dev(), stat.ino()))) {
            "the sectorfs home holds the drive's secret key"
        } else if self.mounts.iter().any(|mount| mount == path) {
            "it is a sectorfs mount"
        } else if path
            .file_name()
            .is_some_and(|name| is_trash(name.as_bytes()))
        {
            TRASH
        } else {
            return false;
        };
        self.notes += &format!(
            "Left out {}: {reason}.\n",
            one_line(path.as_os_str().as_bytes())
        );
        true
    }
}
