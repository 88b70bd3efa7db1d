//! Running in the background. With `--daemon` the command runs itself again, and returns when that child
//! says that it has mounted.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::RawFd;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nix::libc::O_CLOEXEC;
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};
use sectorfs_library::internal::Home;
use sectorfs_mount::MountEntry;

use crate::control::Connection;
use crate::requests::Reply;
use crate::{log, passphrase};

const MARK: &str = "SECTORFS_DAEMON_CHILD";
const READY: &[u8] = b"mounted";

pub(super) fn is_child() -> bool {
    std::env::var_os(MARK).is_some()
}

/// Until it has mounted the child shares standard error, so its messages need no relay.
pub(super) async fn spawn(home: &Home) -> Result<Reply> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(std::env::args_os().skip(1))
        .env(MARK, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    // A child that finds the home mounted needs no key to say so.
    if !home.is_protected() || !is_mounted(home).await? {
        passphrase::hand_key_to(&mut command, home)?;
    }
    let (mut child, mut said) = (
        command.spawn().context("cannot start the daemon")?,
        Vec::new(),
    );
    child
        .stdout
        .take()
        .context("the daemon has no pipe")?
        .read_to_end(&mut said)?;
    if said != READY {
        child.wait()?;
    }
    Ok(Reply {
        failed: said != READY,
        ..Reply::default()
    })
}

/// A mount that has just left the kernel's table may still answer, but does not count.
async fn is_mounted(home: &Home) -> Result<bool> {
    let is_listed = MountEntry::all()?
        .iter()
        .any(|mount| mount.source == home.path());
    Ok(is_listed && Connection::open(home).await.is_some())
}

/// Lets the units that wait for this one start. Outside systemd it does nothing.
pub(super) fn tell_systemd_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that this is ready: {error}");
    }
}

/// Leaves the terminal, and lets the waiting command return.
pub(super) fn detach(home: &Home) -> Result<()> {
    let nowhere = File::options().write(true).open("/dev/null")?;
    // A full disk is no reason not to mount.
    if std::path::absolute(home.log())
        .and_then(log::keep_in)
        .is_err()
    {
        dup2_stderr(&nowhere)?;
    }
    let _ = setsid();
    std::env::set_current_dir("/")?;
    let _ = std::io::stdout()
        .write_all(READY)
        .and_then(|()| std::io::stdout().flush());
    Ok(dup2_stdout(&nowhere)?)
}

/// The descriptors beyond the standard three that a daemon was started with. One may hold a script's lock, or be a
/// pipe that the script waits for.
pub(super) struct Inherited(Vec<RawFd>);

impl Inherited {
    /// What this process opens itself is closed on `exec`, which tells the two kinds apart.
    pub(super) fn note() -> Self {
        let open = fs::read_dir("/proc/self/fdinfo").into_iter().flatten();
        let inherited = |entry: fs::DirEntry| {
            let number: RawFd = entry.file_name().to_str()?.parse().ok()?;
            let about = fs::read_to_string(entry.path()).ok()?;
            let flags = about.lines().find_map(|line| line.strip_prefix("flags:"))?;
            let flags = i32::from_str_radix(flags.trim(), 8).ok()?;
            (is_child() && number > 2 && flags & O_CLOEXEC == 0).then_some(number)
        };
        Self(open.flatten().filter_map(inherited).collect())
    }

    /// Called once the arguments that may name one, as `/dev/fd/63` does, have been opened.
    pub(super) fn close(self) {
        for descriptor in self.0 {
            let _ = nix::unistd::close(descriptor);
        }
    }
}
