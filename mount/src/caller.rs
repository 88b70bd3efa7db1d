//! What `/proc` says about the process behind a request.

use std::sync::LazyLock;
use std::time::Duration;

use nix::libc::{O_ACCMODE, O_RDONLY};
use nix::sys::signal::Signal;

/// How often a waiting caller is looked at.
const WATCH_EVERY: Duration = Duration::from_millis(200);
/// How long `/proc` gets to list a caller's descriptors.
const PROC_WAIT: Duration = Duration::from_secs(5);

/// Whether `/proc` numbers processes as requests do. It does not if it was mounted in another PID namespace.
static PROC_IS_OURS: LazyLock<bool> = LazyLock::new(|| {
    let own = std::fs::read_link("/proc/self");
    own.is_ok_and(|own| own.as_os_str() == std::process::id().to_string().as_str())
});

/// A privilege, by its number in the kernel.
#[derive(Clone, Copy)]
pub(crate) enum Capability {
    /// Acting as the owner of any file.
    Fowner = 3,
    /// Keeping a file setuid and setgid while changing it.
    Fsetid = 4,
    SysAdmin = 21,
}

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// The calling thread. It is 0 for the kernel's own requests, and for a caller that `/proc` does not show, such as
    /// one outside this process's PID namespace.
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
            pid: if *PROC_IS_OURS { request.pid() } else { 0 },
        }
    }

    pub(crate) fn is_visible(&self) -> bool {
        self.pid != 0
    }

    /// Whether it has a privilege. Where `/proc` cannot tell, root is taken to have all, and others none.
    pub(crate) fn has(&self, capability: Capability) -> bool {
        // overlayfs and the NFS server make requests under other ids than their thread's.
        let file_uid = |status: &str| {
            field(status, "Uid:")
                .split_whitespace()
                .nth(3)?
                .parse()
                .ok()
        };
        let status = self.status();
        let Some(status) = status.filter(|status| file_uid(status) == Some(self.uid)) else {
            return self.uid == 0;
        };
        let effective = u64::from_str_radix(field(&status, "CapEff:"), 16).unwrap_or(0);
        effective & (1 << capability as u32) != 0 && self.is_in_our_user_namespace()
    }

    /// Anyone has every privilege in a user namespace of their own, and those count for nothing here.
    fn is_in_our_user_namespace(&self) -> bool {
        let map = |process: &str| std::fs::read(format!("/proc/{process}/uid_map")).ok();
        map(&self.pid.to_string()) == map("self")
    }

    pub(crate) fn is_program(&self, name: &str) -> bool {
        self.status()
            .is_some_and(|status| field(&status, "Name:") == name)
    }

    pub(crate) fn is_in_group(&self, gid: u32) -> bool {
        if self.gid == gid {
            return true;
        }
        let Some(status) = self.status() else {
            return false;
        };
        let mut groups = field(&status, "Groups:").split_whitespace();
        groups.any(|group| group.parse() == Ok(gid))
    }

    /// Returns once the caller has such a signal pending. The kernel's interrupts do not say which signal it is.
    pub(crate) async fn signalled(self, patience: Patience) {
        loop {
            tokio::time::sleep(WATCH_EVERY).await;
            let status = self.status().unwrap_or_default();
            if patience.is_ended_by(&status) {
                return;
            }
        }
    }

    /// The process that the calling thread is part of.
    pub(crate) fn process(&self) -> Option<u32> {
        let status = self.status()?;
        field(&status, "Tgid:").parse().ok()
    }

    /// Whether it is seen to have a descriptor that writes to the inode. A process that is in `exec` may
    /// keep `/proc` waiting until its request is answered, and is then taken to have one.
    pub(crate) async fn writes_to(self, inode: u64) -> bool {
        let look = tokio::task::spawn_blocking(move || self.has_writing_descriptor(inode));
        match tokio::time::timeout(PROC_WAIT, look).await {
            Ok(Ok(has_one)) => has_one,
            _ => true,
        }
    }

    fn has_writing_descriptor(&self, inode: u64) -> bool {
        let Ok(descriptors) = std::fs::read_dir(format!("/proc/{}/fdinfo", self.pid)) else {
            return false;
        };
        for descriptor in descriptors.flatten() {
            let Ok(info) = std::fs::read_to_string(descriptor.path()) else {
                continue;
            };
            let Ok(flags) = i32::from_str_radix(field(&info, "flags:"), 8) else {
                continue;
            };
            if field(&info, "ino:").parse() == Ok(inode) && flags & O_ACCMODE != O_RDONLY {
                return true;
            }
        }
        false
    }

    fn status(&self) -> Option<String> {
        let bytes = std::fs::read(format!("/proc/{}/status", self.pid)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }
}

impl Patience {
    /// Whether a thread with this `/proc/PID/status` has a signal pending that ends its wait.
    fn is_ended_by(self, status: &str) -> bool {
        let mask = |name| u64::from_str_radix(field(status, name), 16).unwrap_or(0);
        let pending = mask("SigPnd:") | mask("ShdPnd:");
        let deliverable = pending & !mask("SigBlk:") & !mask("SigIgn:");
        // With no handler these are fatal, whatever the request.
        let fatal = bit(Signal::SIGKILL) | (TERMINATING & !mask("SigCgt:"));
        let ending = match self {
            Self::UntilKilled => fatal,
            // A daemon that handles SIGHUP reloads its settings, and means to go on.
            Self::UntilInterrupted => {
                fatal | bit(Signal::SIGINT) | bit(Signal::SIGTERM) | bit(Signal::SIGQUIT)
            }
        };
        deliverable & ending != 0
    }
}

const TERMINATING: u64 = bit(Signal::SIGINT) | bit(Signal::SIGTERM) | bit(Signal::SIGHUP);

/// A signal's place in the masks of `/proc`.
const fn bit(signal: Signal) -> u64 {
    1 << (signal as u64 - 1)
}

/// What follows `name` on its line, or nothing if no line starts so.
fn field<'a>(text: &'a str, name: &str) -> &'a str {
    let value = text.lines().find_map(|line| line.strip_prefix(name));
    value.unwrap_or_default().trim()
}
