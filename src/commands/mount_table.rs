//! Finds sectorfs mounts in the kernel's table. A mount's source there is its home.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::sys::stat::{major, minor};
use sectorfs_library::internal::Home;
use sectorfs_mount::MountEntry;

use crate::xdg;

/// Has the kernel read a mount's files ahead in requests of 1 MiB, not 128 KiB. Only root may.
pub(super) fn widen_read_ahead(device: u64) -> io::Result<()> {
    std::fs::write(
        format!(
            "/sys/class/bdi/{}:{}/read_ahead_kb",
            major(device),
            minor(device)
        ),
        "1024",
    )
}

/// With its symlinks resolved. A dead mount or a missing name cannot be resolved, but the folder that holds it can.
pub(super) fn real_path(path: &Path) -> Option<PathBuf> {
    let beside = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(beside)
}

/// The sectorfs mount on `dir`, if there is one.
pub(super) fn find(dir: &Path) -> Result<Option<MountEntry>> {
    let Some(point) = real_path(&std::path::absolute(dir)?) else {
        return Ok(None);
    };
    Ok(MountEntry::all()?
        .into_iter()
        .find(|entry| entry.point == point))
}

/// The home of this user's mount that holds `path`, if one does.
pub(super) fn home_of(path: &Path) -> Result<Option<Home>> {
    let (path, user) = (
        path.canonicalize().unwrap_or_else(|_| path.into()),
        nix::unistd::geteuid().as_raw(),
    );
    let is_own = |home: &Path| home.metadata().is_ok_and(|stat| stat.uid() == user);
    let mut mounts = MountEntry::all()?.into_iter();
    let found = mounts.find(|mount| path.starts_with(&mount.point) && is_own(&mount.source));
    found
        .map(|mount| xdg::locate_home(Some(mount.source)))
        .transpose()
}
