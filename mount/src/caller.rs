//! What `/proc` says about the process behind a request.

use std::time::Duration;

use nix::libc::{O_ACCMODE, O_RDONLY};
use nix::sys::signal::Signal;

/// How often a waiting caller is looked at.
const WATCH_EVERY: Duration = Duration::from_millis(200);
/// How long `/proc` gets to list a caller's descriptors.
const PROC_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// The calling thread, or 0 for the kernel's own requests.
    pub(crate) pid: u32,
}

/// Which signals free a caller that is waiting. Never the harmless ones: programs do not expect
/// `EINTR` from a disk.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    /// The request may have taken effect, so only a dying caller is let go.
    UntilKilled,
    /// The request can be repeated, so Ctrl-C and the like also work in a program that handles them.
    UntilInterrupted,
}

impl Caller {
    pub(crate) fn of(request: &fuser::Request) -> Self {
        Self {
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            pid: request.pid(),
        }
    }

    pub(crate) fn is_in_group(&self, gid: u32) -> bool {
        let listed = |status: String| {
            field(&status, "Groups:").split_whitespace().any(|group| group.parse() == Ok(gid))
        };
        self.gid == gid || self.status().is_some_and(listed)
    }

    /// Returns once the caller has such a signal pending. fuser does not pass the kernel's interrupts on.
    pub(crate) async fn signalled(self, patience: Patience) {
        let signals: &[Signal] = match patience {
            Patience::UntilKilled => &[Signal::SIGKILL],
            Patience::UntilInterrupted => {
                &[Signal::SIGKILL, Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT]
            }
        };
        let wanted = signals.iter().fold(0, |mask, &signal| mask | 1 << (signal as u64 - 1));
        loop {
            tokio::time::sleep(WATCH_EVERY).await;
            let status = self.status().unwrap_or_default();
            let mask = |name| u64::from_str_radix(field(&status, name), 16).unwrap_or(0);
            let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") & !mask("SigIgn:");
            // A signal with no handler is fatal, whatever the request.
            if pending & wanted != 0 || pending & !mask("SigCgt:") & FATAL != 0 {
                return;
            }
        }
    }

    /// The process that the calling thread is part of.
    pub(crate) fn process(&self) -> Option<u32> {
        field(&self.status()?, "Tgid:").parse().ok()
    }

    /// Whether it is seen to have a descriptor that writes to the inode. A process that is in `exec` may
    /// keep `/proc` waiting until its request is answered, and is then taken to have one.
    pub(crate) async fn writes_to(self, inode: u64) -> bool {
        let writes = move |info: String| {
            let flags = i32::from_str_radix(field(&info, "flags:"), 8);
            field(&info, "ino:").parse() == Ok(inode)
                && flags.is_ok_and(|flags| flags & O_ACCMODE != O_RDONLY)
        };
        let look = tokio::task::spawn_blocking(move || {
            let descriptors = std::fs::read_dir(format!("/proc/{}/fdinfo", self.pid)).into_iter().flatten();
            descriptors.filter_map(|entry| std::fs::read_to_string(entry.ok()?.path()).ok()).any(writes)
        });
        !matches!(tokio::time::timeout(PROC_WAIT, look).await, Ok(Ok(false)))
    }

    fn status(&self) -> Option<String> {
        std::fs::read(format!("/proc/{}/status", self.pid))
            .ok()
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    }
}

const FATAL: u64 =
    1 << (Signal::SIGINT as u64 - 1) | 1 << (Signal::SIGTERM as u64 - 1) | 1 << (Signal::SIGHUP as u64 - 1);

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().trim()
}
