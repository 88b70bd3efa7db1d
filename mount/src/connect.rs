//! Mounts a FUSE connection on a folder: with the system call, or through the setuid helper for a user who is not root.
//!
//! fuser can do this too, but it then turns away other users' requests by itself, also those on a descriptor that
//! they were handed. It also lacks some of the mount flags.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::mount::mount;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{getgid, getuid};

use crate::fusermount::find_helper;
use crate::mount_error::{DEVICE, MountError};
use crate::options::Options;

/// Returns the connection. Calls on the folder wait until a session serves it.
pub(crate) fn connect(folder: &Path, options: &Options) -> Result<OwnedFd, MountError> {
    let failed = |reason: String| MountError::System("mount on", folder.into(), reason);
    let device = File::options().read(true).write(true).open(DEVICE);
    let device = OwnedFd::from(device.map_err(MountError::Device)?);
    match mount_directly(&device, folder, options) {
        Ok(()) => Ok(device),
        Err(Errno::EPERM) => {
            let helper = find_helper().ok_or(MountError::NoHelper)?;
            mount_with_helper(&helper, folder, options).map_err(|error| failed(error.to_string()))
        }
        Err(errno) => Err(failed(errno.desc().into())),
    }
}

fn mount_directly(device: &OwnedFd, folder: &Path, options: &Options) -> Result<(), Errno> {
    let mut words = vec![
        format!("fd={}", device.as_raw_fd()),
        format!("rootmode={:o}", nix::libc::S_IFDIR),
        format!("user_id={}", getuid()),
        format!("group_id={}", getgid()),
    ];
    words.extend(options.for_the_filesystem());
    mount(
        Some(options.source.as_str()),
        folder,
        Some("fuse.sectorfs"),
        options.flags(),
        Some(words.join(",").as_str()),
    )
}

/// The helper mounts, and sends the connection back over a socket.
fn mount_with_helper(helper: &Path, folder: &Path, options: &Options) -> io::Result<OwnedFd> {
    let source = options.source.replace('\\', "\\\\").replace(',', "\\,");
    let mut words = vec![format!("fsname={source}"), "subtype=sectorfs".into()];
    words.extend(options.for_the_filesystem());
    words.extend(options.flag_names().map(String::from));

    let (ours, theirs) = UnixStream::pair()?;
    let output = Command::new(helper)
        .args(["-o", &words.join(","), "--"])
        .arg(folder)
        .env("_FUSE_COMMFD", "0")
        .stdin(Stdio::from(OwnedFd::from(theirs)))
        .output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(said.trim().to_owned()));
    }
    receive_descriptor(&ours)
}

#[allow(unsafe_code)]
fn receive_descriptor(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut byte = [0];
    let mut data = [IoSliceMut::new(&mut byte)];
    let mut space = nix::cmsg_space!(RawFd);
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut space), flags)?;
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = control
            && let [descriptor] = descriptors[..]
        {
            // SAFETY: the kernel has just opened it for this process, and nothing else knows its number.
            return Ok(unsafe { OwnedFd::from_raw_fd(descriptor) });
        }
    }
    Err(io::Error::other("the helper sent no connection"))
}
