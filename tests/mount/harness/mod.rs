//! Homes, mounts and hosts for tests. Each cleans up after itself, also when a test fails.

mod child;
#[path = "../../support/deadline.rs"]
mod deadline;
mod host;
mod meddler;
mod process;
mod sandbox;
mod stores;

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

pub(crate) use child::{Child, Run, command};
use deadline::Deadline;
pub(crate) use host::{Host, host_flags};
pub(crate) use meddler::{Fate, Meddler};
pub(crate) use process::{Foreign, Mount, Process};
pub(crate) use stores::{KEY_ID, RcloneServer, SECRET_KEY, Weed, bucket_address};
use tempfile::TempDir;

pub(crate) const SECTORFS: &str = env!("CARGO_BIN_EXE_sectorfs");
pub(crate) const MIB: usize = 1 << 20;

/// A scratch folder with a home in it, and a place to mount that.
pub(crate) struct Home {
    scratch: TempDir,
    /// For a wait that the end of no child would free, such as one on a daemon.
    _deadline: Deadline,
}

impl Home {
    pub(crate) fn new() -> Self {
        // Some tests act as other users.
        let open = fs::Permissions::from_mode(0o755);
        Self {
            scratch: tempfile::Builder::new()
                .prefix("sectorfs-test-")
                .permissions(open)
                .tempdir()
                .unwrap(),
            _deadline: Deadline::start(),
        }
    }

    /// A path in the scratch folder.
    pub(crate) fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.scratch("home")
    }

    pub(crate) fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        let mut command = command(SECTORFS);
        command
            .args(arguments)
            .env("SECTORFS_HOME", self.path())
            .current_dir(self.scratch.path());
        self.keep_to_own_credentials(&mut command);
        command
    }

    pub(crate) fn run_with_input(&self, arguments: &[&str], input: &[u8]) -> Output {
        let mut command = self.command(arguments);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .start();
        let _ = child.stdin.take().unwrap().write_all(input);
        child.output()
    }

    /// The standard output, trimmed, of a command that must succeed.
    #[track_caller]
    pub(crate) fn ok(&self, arguments: &[&str]) -> String {
        succeeded(&self.run_with_input(arguments, b""))
    }

    /// All the output of a command that must exit with status 1.
    #[track_caller]
    pub(crate) fn fails(&self, arguments: &[&str]) -> String {
        failed(&self.run_with_input(arguments, b""))
    }

    pub(crate) fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.ok(&["status", "--json"])).unwrap()
    }

    /// Puts a line at the top of `config.toml`.
    pub(crate) fn configure(&self, line: &str) {
        let path = self.path().join("config.toml");
        fs::create_dir_all(self.path()).unwrap();
        fs::write(
            &path,
            format!("{line}\n{}", fs::read_to_string(&path).unwrap_or_default()),
        )
        .unwrap();
    }

    pub(crate) fn mount(&self) -> Mount<'_> {
        self.mount_with(&[])
    }

    /// Every mount starts with an empty cache, so that what a test reads after one comes from the hosts.
    /// A test of the cache calls this first.
    pub(crate) fn keep_cache(&self) {
        fs::write(self.scratch("keep-cache"), "").unwrap();
    }

    pub(super) fn empty_cache_unless_kept(&self) {
        if !self.scratch("keep-cache").exists() {
            let _ = fs::remove_dir_all(self.path().join("cache"));
        }
    }

    pub(crate) fn mount_with(&self, arguments: &[&str]) -> Mount<'_> {
        Mount::start(self, arguments)
    }
}

#[track_caller]
pub(crate) fn succeeded(output: &Output) -> String {
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{}: {stdout}{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    stdout.trim().into()
}

#[track_caller]
pub(crate) fn failed(output: &Output) -> String {
    let text = String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(1), "{text}");
    text
}

/// Runs a shell script in `folder`, which must succeed, and returns its trimmed output.
#[track_caller]
pub(crate) fn sh(folder: &Path, script: &str) -> String {
    succeeded(
        &command("bash")
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(folder)
            .run(),
    )
}

/// Runs a Python program in `folder`, for calls that no shell command makes. It must succeed.
#[track_caller]
pub(crate) fn python(folder: &Path, program: &str) -> String {
    succeeded(
        &command("python3")
            .args(["-c", program])
            .current_dir(folder)
            .run(),
    )
}

/// Bytes that do not compress.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Waits for something that is bound to happen. The limit only keeps a broken build from hanging.
#[track_caller]
pub(crate) fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "gave up waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) fn is_mounted(point: &Path) -> bool {
    let point = format!(" {} ", point.display().to_string().replace(' ', "\\040"));
    String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).contains(&point)
}
