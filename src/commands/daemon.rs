//! Running in the background. With `--daemon` the command runs itself again, and returns when that child
//! says that it has mounted.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};

use crate::home::Home;
use crate::service::Reply;

const MARK: &str = "SECTORFS_DAEMON_CHILD";
const READY: &[u8] = b"mounted";
/// A log that has passed this is started afresh at the next mount, and the old one kept beside it.
const MAX_LOG: u64 = 4 << 20;

pub(super) fn is_child() -> bool {
    std::env::var_os(MARK).is_some()
}

/// Until it has mounted the child shares standard error, so its messages need no relay.
pub(super) fn spawn() -> Result<Reply> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).env(MARK, "1").stdin(Stdio::null()).stdout(Stdio::piped());
    let (mut child, mut said) = (command.spawn().context("cannot start the daemon")?, Vec::new());
    child.stdout.take().context("the daemon has no pipe")?.read_to_end(&mut said)?;
    if said != READY {
        child.wait()?;
    }
    Ok(Reply { failed: said != READY, ..Reply::default() })
}

/// Lets the units that wait for this one start. Outside systemd it does nothing.
pub(super) fn tell_systemd_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that this is ready: {error}");
    }
}

/// Leaves the terminal, and lets the waiting command return.
pub(super) fn detach(home: &Home) -> Result<()> {
    if fs::metadata(home.log()).is_ok_and(|log| log.len() > MAX_LOG) {
        let _ = fs::rename(home.log(), home.log().with_added_extension("old"));
    }
    let nowhere = File::options().write(true).open("/dev/null")?;
    // A full disk is no reason not to mount.
    let log = OpenOptions::new().create(true).append(true).mode(0o600).open(home.log());
    let _ = setsid();
    std::env::set_current_dir("/")?;
    dup2_stderr(log.as_ref().unwrap_or(&nowhere))?;
    let _ = std::io::stdout().write_all(READY).and_then(|()| std::io::stdout().flush());
    Ok(dup2_stdout(&nowhere)?)
}
