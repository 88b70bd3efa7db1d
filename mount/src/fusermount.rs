//! Unmounting by path: with the system call, or through the setuid helper for a user who is not root.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

use crate::mount_error::MountError;

const HELPERS: [&str; 2] = ["fusermount3", "fusermount"];

/// Looks where fuser does.
pub(crate) fn find_helper() -> Option<PathBuf> {
    if let Some(chosen) = env::var_os("FUSERMOUNT_PATH") {
        let chosen = PathBuf::from(chosen);
        return chosen.is_file().then_some(chosen);
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let mut folders: Vec<PathBuf> = env::split_paths(&path).collect();
    folders.extend(["/sbin".into(), "/bin".into()]);
    for name in HELPERS {
        for folder in &folders {
            let helper = folder.join(name);
            if helper.is_file() {
                return Some(helper);
            }
        }
    }
    None
}

/// Unmounts whatever is on `folder`; [`MountEntry::unmount`](crate::MountEntry::unmount) makes sure of what
/// that is. With `lazily`, it is taken out of the namespace even if it is in use. This blocks.
pub fn unmount(folder: &Path, lazily: bool) -> Result<(), MountError> {
    let flags = if lazily {
        MntFlags::MNT_DETACH
    } else {
        MntFlags::empty()
    };
    match umount2(folder, flags) {
        Ok(()) => Ok(()),
        Err(Errno::EBUSY) => Err(MountError::Busy(folder.into())),
        Err(Errno::EPERM) => unmount_with_helper(folder, lazily),
        Err(errno) => Err(failure(folder, errno.desc())),
    }
}

fn unmount_with_helper(folder: &Path, lazily: bool) -> Result<(), MountError> {
    let helper = find_helper().ok_or(MountError::NoHelper)?;
    let mut command = Command::new(helper);
    command.env("LC_ALL", "C");
    command.arg(if lazily { "-uz" } else { "-u" });
    command.arg("--").arg(folder);
    let output = command
        .output()
        .map_err(|error| failure(folder, &error.to_string()))?;
    if output.status.success() {
        return Ok(());
    }
    // The helper tells its reason in no other way.
    let message = String::from_utf8_lossy(&output.stderr);
    if message.contains("busy") {
        return Err(MountError::Busy(folder.into()));
    }
    Err(failure(folder, message.trim()))
}

fn failure(folder: &Path, reason: &str) -> MountError {
    MountError::System("unmount", folder.into(), reason.into())
}
