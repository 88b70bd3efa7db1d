//! What `fusermount3` would refuse, told before anything has been opened for the mount.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::libc::S_ISVTX;
use nix::unistd::{AccessFlags, access, geteuid};

use crate::fusermount::find_helper;
use crate::mount_error::{DEVICE, MountError};
use crate::options::Options;

const FUSE_CONF: &str = "/etc/fuse.conf";

/// Says early what would keep [`mount`](crate::mount) from working on this machine.
pub fn check_ready() -> Result<(), MountError> {
    let is_root = geteuid().is_root();
    let device = OpenOptions::new().read(true).write(true).open(DEVICE);
    match device {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(MountError::NoDevice),
        _ if !is_root && find_helper().is_none() => Err(MountError::NoHelper),
        Err(error) => Err(MountError::Device(error)),
        Ok(_) => Ok(()),
    }
}

/// Says early why this user could not mount on `folder` with these options.
pub fn check_permitted(folder: &Path, options: &Options) -> Result<(), MountError> {
    let refuse = |reason: String| Err(MountError::System("mount on", folder.into(), reason));
    if geteuid().is_root() {
        return Ok(());
    }
    if let Err(errno) = access(folder, AccessFlags::W_OK | AccessFlags::X_OK) {
        return refuse(format!(
            "you have no write access to the folder: {}",
            errno.desc()
        ));
    }
    if is_sticky_and_foreign(folder) {
        return refuse("the folder is sticky, and not owned by you".into());
    }
    if options.admits_others() && forbids_allow_other() {
        return refuse(format!(
            "allow_other and allow_root need the line `user_allow_other` in {FUSE_CONF}"
        ));
    }
    Ok(())
}

fn is_sticky_and_foreign(folder: &Path) -> bool {
    let Ok(stat) = folder.metadata() else {
        return false;
    };
    let is_sticky = stat.mode() & S_ISVTX != 0;
    is_sticky && stat.uid() != geteuid().as_raw()
}

/// The helper is setuid, and may be able to read a file that this user cannot.
fn forbids_allow_other() -> bool {
    match std::fs::read_to_string(FUSE_CONF) {
        Ok(text) => !text
            .lines()
            .any(|line| line.trim_start().starts_with("user_allow_other")),
        Err(error) => error.kind() == io::ErrorKind::NotFound,
    }
}
