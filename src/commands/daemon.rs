//! Running in the background. With `--daemon` the command runs itself again, and returns when that child
//! says that it has mounted.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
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
