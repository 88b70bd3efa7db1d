//! From a path to what it names. No path leads out of the tree in which it starts.
//!
//! The walk keeps the nodes that it has passed, and `..` goes back to the one before. So it never asks the
//! tree for a parent, and cannot climb above the top.

use std::collections::VecDeque;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, bail};
use sectorfs_drive::{Error as DriveError, MAX_NAME};

use super::error::Refusal;
use super::metadata::Kind;
use super::node::Node;

/// Most bytes in a path.
pub const MAX_PATH: usize = 4096;
/// Most symlinks that one path is followed through, as on Linux.
pub const MAX_SYMLINKS: usize = 40;

pub(super) type Name = Vec<u8>;

/// What to do if a path's last name is a symlink's. Those before it are always followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LastSymlink {
    Follow,
    Keep,
}

/// A name in a folder, whether or not anything has it.
pub(super) struct Place {
    pub(super) folder: Node,
    pub(super) name: Name,
}

/// Where a walk ended.
pub(super) enum Resolved {
    /// `place` is `None` for the top, and for a path that ends in `.` or `..`.
    Found { node: Node, place: Option<Place> },
    /// Nothing is at `place`. `rest` is what the path has after that.
    Missing { place: Place, rest: VecDeque<Name> },
}

impl Resolved {
    /// What is at the path.
    pub(super) fn node(&self) -> Result<&Node> {
        match self {
            Self::Found { node, .. } => Ok(node),
            Self::Missing { .. } => bail!(DriveError::NotFound),
        }
    }

    /// The path's last name, in a folder that exists.
    pub(super) fn into_place(self) -> Result<Place> {
        match self {
            Self::Found {
                place: Some(place), ..
            } => Ok(place),
            Self::Found { place: None, .. } => bail!(Refusal::Invalid(
                "the path must end in a name, and not be the top folder, `.` or `..`"
            )),
            Self::Missing { place, rest } if rest.is_empty() => Ok(place),
            Self::Missing { .. } => bail!(DriveError::NotFound),
        }
    }
}

/// Walks `path` from `top`. A slash at its start changes nothing.
pub(super) async fn resolve(top: Node, path: &Path, last: LastSymlink) -> Result<Resolved> {
    let mut ahead = split(path.as_os_str().as_bytes())?;
    let mut node = top;
    // The folders from the top down to `node`, without that.
    let mut above: Vec<Node> = Vec::new();
    let mut symlinks = 0;
    while let Some(name) = ahead.pop_front() {
        node.require_folder()?;
        if name == b"." {
            continue;
        }
        if name == b".." {
            node = above.pop().ok_or(Refusal::Outside)?;
            continue;
        }
        let Some(child) = node.child(&name).await? else {
            let place = Place { folder: node, name };
            return Ok(Resolved::Missing { place, rest: ahead });
        };
        let is_last = ahead.is_empty();
        if child.kind() == Kind::Symlink && (!is_last || last == LastSymlink::Follow) {
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                bail!(Refusal::Invalid(
                    "the path leads through more than 40 symlinks"
                ));
            }
            let mut target = split_target(&child.target().await?)?;
            target.append(&mut ahead);
            ahead = target;
        } else if is_last {
            let place = Some(Place { folder: node, name });
            return Ok(Resolved::Found { node: child, place });
        } else {
            above.push(node);
            node = child;
        }
    }
    Ok(Resolved::Found { node, place: None })
}

/// A path's names, `.` and `..` among them. All are checked now, so that a bad one stops a call before
/// it has changed anything.
fn split(path: &[u8]) -> Result<VecDeque<Name>> {
    if path.len() > MAX_PATH {
        bail!(Refusal::Invalid("a path has at most 4,096 bytes"));
    }
    if path.contains(&0) {
        bail!(Refusal::Invalid("a path cannot hold a zero byte"));
    }
    let mut names = VecDeque::new();
    for name in path.split(|&byte| byte == b'/') {
        if name.len() > MAX_NAME {
            bail!(Refusal::Invalid("a name has at most 255 bytes"));
        }
        if !name.is_empty() {
            names.push_back(name.to_vec());
        }
    }
    Ok(names)
}

/// On a mount, an absolute symlink leads to the machine's own files. To start it at the top of the drive
/// would read or replace a file that nobody meant.
fn split_target(target: &[u8]) -> Result<VecDeque<Name>> {
    if target.starts_with(b"/") {
        bail!(Refusal::Outside);
    }
    split(target)
}
