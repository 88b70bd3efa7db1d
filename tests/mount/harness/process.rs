//! The servers that tests start.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{ChildStdout, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, statfs};
use nix::unistd::Pid;

use super::{Child, Home, Run, eventually, is_mounted};

/// A child whose standard error goes to a file. It is killed when dropped.
pub(crate) struct Process {
    pub(super) child: Child,
    log: PathBuf,
}

impl Process {
    pub(crate) fn spawn(mut command: Command, log: PathBuf) -> Self {
        let file = File::options()
            .create(true)
            .append(true)
            .open(&log)
            .unwrap();
        Self {
            child: command.stdin(Stdio::null()).stderr(file).start(),
            log,
        }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output, if the command has piped that.
    pub(crate) fn take_output(&mut self) -> ChildStdout {
        self.child.stdout.take().unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        self.child.wait()
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}:\n{}", self.log.display(), self.log());
        }
    }
}

/// A filesystem that a test has mounted with `mount`. It is unmounted when dropped.
pub(crate) struct Foreign(pub(crate) PathBuf);

impl Foreign {
    pub(crate) fn mount(arguments: &str, point: PathBuf) -> Self {
        fs::create_dir_all(&point).unwrap();
        super::sh(
            "/".as_ref(),
            &format!("mount {arguments} {}", point.display()),
        );
        Self(point)
    }
}

impl Drop for Foreign {
    fn drop(&mut self) {
        let _ = sectorfs_mount::unmount(&self.0, true);
    }
}

/// A running `sectorfs mount`. Dropping it is a crash.
pub(crate) struct Mount<'a> {
    home: &'a Home,
    pub(crate) process: Process,
    pub(crate) point: PathBuf,
}

impl<'a> Mount<'a> {
    pub(super) fn start(home: &'a Home, arguments: &[&str]) -> Self {
        home.empty_cache_unless_kept();
        let command = home.command(&[&["mount", "mnt"], arguments].concat());
        let mut mount = Self {
            home,
            process: Process::spawn(command, home.scratch("mount.log")),
            point: home.scratch("mnt"),
        };
        eventually("it is mounted", || {
            assert!(!mount.process.child.has_ended(), "the mount failed");
            statfs(&mount.point).is_ok_and(|stat| stat.filesystem_type() == FUSE_SUPER_MAGIC)
        });
        mount
    }

    /// A path under `drive/`.
    pub(crate) fn drive(&self, path: &str) -> PathBuf {
        self.point.join("drive").join(path)
    }

    /// Unmounts, which must commit everything.
    #[track_caller]
    pub(crate) fn unmount(mut self) {
        // A child that another test has forked holds copies of this test's open files until its exec.
        eventually("it is not in use", || {
            let output = self.home.run_with_input(&["unmount", "mnt"], b"");
            let busy = String::from_utf8_lossy(&output.stderr).contains("is in use");
            !busy && super::succeeded(&output).is_empty()
        });
        assert!(self.process.wait().success());
    }

    #[track_caller]
    pub(crate) fn remount(self) -> Self {
        let home = self.home;
        self.unmount();
        home.mount()
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        self.process.child.kill();
        if is_mounted(&self.point) {
            let _ = sectorfs_mount::unmount(&self.point, true);
        }
    }
}
