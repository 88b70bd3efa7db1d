//! The command's half of `versions` and `restore`: finding the home and the place of a path that may be gone.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sectorfs_drive::Ino;
use sectorfs_library::internal::{Home, PinPath, one_line};
use sectorfs_mount::MountEntry;

use super::mount_table;
use crate::control;
use crate::requests::{Reply, Request};

struct Located {
    home: Home,
    path: PinPath,
    /// The snapshot that the path was given in, if it was.
    snapshot: Option<OsString>,
}

pub(super) async fn versions(usual_home: &Home, path: &Path, json: bool) -> Result<Reply> {
    let Located { home, path, .. } = locate(usual_home, path)?;
    control::ask(&home, Request::Versions { path, json }).await
}

pub(super) async fn restore(
    usual_home: &Home,
    path: &Path,
    from: Option<OsString>,
) -> Result<Reply> {
    let Located {
        home,
        path,
        snapshot,
    } = locate(usual_home, path)?;
    let from = from.or(snapshot).map(OsString::into_vec);
    let here = std::env::current_dir().ok();
    let mut reply = control::ask(&home, Request::Restore { path, from }).await?;
    if here.is_some_and(|here| has_been_replaced(&here)) {
        reply.notes += "\nYour shell is still in the folder that was replaced; run `cd \"$PWD\"`.";
    }
    Ok(reply)
}

/// Whether the path that the current folder had now leads to another.
fn has_been_replaced(here: &Path) -> bool {
    match (here.metadata(), Path::new(".").metadata()) {
        (Ok(by_path), Ok(current)) => by_path.ino() != current.ino(),
        _ => false,
    }
}

/// A path in a mount belongs to that mount's home. Otherwise one like `drive/notes.txt` is in the usual home's drive.
fn locate(usual_home: &Home, path: &Path) -> Result<Located> {
    let find = || {
        let (folder, rest) = split_at_last_folder(&std::path::absolute(path)?)?;
        if let Some(home) = mount_table::home_of(&folder)? {
            return in_mount(home, &folder, &rest);
        }
        let Ok(rest) = path.strip_prefix("drive") else {
            bail!(
                "it is not in a sectorfs mount of yours; give a path in the mounted drive, or one like drive/notes.txt"
            );
        };
        Ok(Located {
            home: usual_home.clone(),
            path: under(Ino::ROOT, rest),
            snapshot: None,
        })
    };
    find().with_context(|| one_line(path.as_os_str().as_bytes()))
}

/// The real path of the last folder on the way that exists, and what follows it. A symlink at the end is not
/// followed, unless it leads into a mount from outside.
fn split_at_last_folder(path: &Path) -> Result<(PathBuf, PathBuf)> {
    if let Some(parent) = path.parent()
        && path.is_symlink()
        && mount_table::home_of(parent)?.is_none()
        && let Ok(real) = path.canonicalize()
    {
        return split_at_last_folder(&real);
    }
    for folder in path.ancestors().skip(usize::from(path.is_symlink())) {
        if folder.is_dir() {
            return Ok((folder.canonicalize()?, path.strip_prefix(folder)?.into()));
        }
    }
    bail!("none of its folders can be opened")
}

fn in_mount(home: Home, folder: &Path, rest: &Path) -> Result<Located> {
    let Some(ino) = inode_of(folder)? else {
        bail!("only the mount's drive/ folder, and what is in it, has versions");
    };
    if !ino.in_snapshot() {
        let path = under(ino, rest);
        return Ok(Located {
            home,
            path,
            snapshot: None,
        });
    }
    let mut top = folder;
    while let Some(parent) = top.parent()
        && inode_of(parent)?.is_some()
    {
        top = parent;
    }
    // With `--subdir`, the mount may show only a part of the snapshot, and not its name.
    if mount_table::find(top)?.is_some() {
        bail!("give its path in the drive, like drive/notes.txt, and the snapshot with --from");
    }
    Ok(Located {
        home,
        path: under(Ino::ROOT, &folder.strip_prefix(top)?.join(rest)),
        snapshot: top.file_name().map(OsString::from),
    })
}

/// `None` for a folder that is neither the drive's nor a snapshot's.
fn inode_of(folder: &Path) -> Result<Option<Ino>> {
    let stat = folder.metadata()?;
    // Another filesystem may be mounted inside the tree.
    let is_in_tree = !MountEntry::of_device(stat.dev())?.is_empty();
    Ok(sectorfs_mount::drive_inode(stat.ino()).filter(|_| is_in_tree))
}

fn under(folder: Ino, rest: &Path) -> PinPath {
    PinPath {
        folder: folder.0,
        rest: rest.as_os_str().as_bytes().into(),
    }
}
