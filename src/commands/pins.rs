//! The command's half of `pin` and `unpin`: finding which home's drive each path is in, and where.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sectorfs_drive::Ino;
use sectorfs_library::internal::{Home, PinPath, one_line};
use sectorfs_mount::MountEntry;

use super::mount_table;
use crate::control;
use crate::requests::{Reply, Request};

pub(super) async fn pin(usual_home: &Home, paths: &[PathBuf]) -> Result<Reply> {
    ask_each_home(usual_home, paths, |paths| Request::Pin { paths }).await
}

pub(super) async fn unpin(usual_home: &Home, paths: &[PathBuf]) -> Result<Reply> {
    ask_each_home(usual_home, paths, |paths| Request::Unpin { paths }).await
}

/// Every path is found before any home is asked. It stops at the first home that fails.
async fn ask_each_home(
    usual_home: &Home,
    paths: &[PathBuf],
    request: fn(Vec<PinPath>) -> Request,
) -> Result<Reply> {
    let mut by_home: Vec<(Home, Vec<PinPath>)> = Vec::new();
    for path in paths {
        let located = locate(usual_home, path);
        let (home, found) = located.with_context(|| one_line(path.as_os_str().as_bytes()))?;
        match by_home.iter_mut().find(|it| it.0.path() == home.path()) {
            Some((_, others)) => others.push(found),
            None => by_home.push((home, vec![found])),
        }
    }
    let mut notes = String::new();
    for (home, paths) in by_home {
        let reply = control::ask(&home, request(paths)).await?;
        if reply.failed {
            return Ok(reply);
        }
        notes += &reply.notes;
    }
    Ok(Reply::notes(notes))
}

/// A path in a mount belongs to that mount's home. Otherwise one like `drive/photos` is in the usual home's drive.
fn locate(usual_home: &Home, path: &Path) -> Result<(Home, PinPath)> {
    let real = path.canonicalize();
    if let Ok(real) = &real
        && let Some(home) = mount_table::home_of(real)?
    {
        return Ok((home, in_mount(real)?));
    }
    if let Ok(rest) = path.strip_prefix("drive") {
        let found = PinPath {
            folder: Ino::ROOT.0,
            rest: rest.as_os_str().as_bytes().into(),
        };
        return Ok((usual_home.clone(), found));
    }
    real?;
    bail!(
        "it is not in a sectorfs mount of yours; give a path in the mounted drive, or one like drive/photos"
    )
}

/// `path` has no symlinks in it.
fn in_mount(path: &Path) -> Result<PinPath> {
    let (folder, name) = match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if !path.is_dir() => (parent, name.as_bytes()),
        _ => (path, &[][..]),
    };
    let stat = folder.metadata()?;
    // Another filesystem may be mounted inside the tree.
    let is_in_tree = !MountEntry::of_device(stat.dev())?.is_empty();
    match sectorfs_mount::drive_inode(stat.ino()) {
        Some(ino) if is_in_tree && !ino.in_snapshot() => Ok(PinPath {
            folder: ino.0,
            rest: name.into(),
        }),
        _ => bail!("only the mount's drive/ folder, and what is in it, can be pinned"),
    }
}
