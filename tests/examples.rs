//! Runs the programs in `examples/`, and checks what they print.
//!
//! `cargo test` builds them. With `--test examples` it does not: run `cargo build --workspace --examples` first.

#[path = "support/deadline.rs"]
mod deadline;

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use self::deadline::Deadline;

const SECTORFS: &str = env!("CARGO_BIN_EXE_sectorfs");

fn example(name: &str) -> PathBuf {
    let path = Path::new(SECTORFS).with_file_name("examples").join(name);
    assert!(path.exists(), "run `cargo build --workspace --examples`");
    path
}

/// What a program prints when it succeeds.
fn output_of(program: impl AsRef<Path>, arguments: &[&str], folder: &Path) -> String {
    let mut command = Command::new(program.as_ref());
    let output = command
        .args(arguments)
        .current_dir(folder)
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {errors}");
    String::from_utf8(output.stdout).unwrap()
}

/// `sectorfs host serve` on loopback, until it is dropped.
struct Host(Child);

impl Host {
    /// Returns its address too.
    fn start(allowed_key: &str, folder: &Path) -> (Self, String) {
        let mut command = Command::new(SECTORFS);
        command.args(["host", "serve", "--dir", "host", "--listen", "127.0.0.1:0"]);
        command.args(["--allow", allowed_key]).current_dir(folder);
        let mut host = Self(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(host.0.stdout.take().unwrap()).lines();
        let address = lines.next().expect("the host did not start").unwrap();
        (host, address)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_file_is_stored_in_a_new_home_that_the_command_then_opens() {
    let _deadline = Deadline::start();
    let scratch = tempfile::tempdir().unwrap();
    let printed = output_of(example("store_and_read"), &["home"], scratch.path());
    assert_eq!(printed, "Hello from sectorfs.\n");
    let report = output_of(
        SECTORFS,
        &["--home", "home", "check", "--json"],
        scratch.path(),
    );
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["bytes"], "Hello from sectorfs.".len());
}

#[test]
fn a_folder_is_shared_from_a_home_that_the_command_made_and_a_stranger_reads_it() {
    let _deadline = Deadline::start();
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path();
    let key = output_of(SECTORFS, &["--home", "home", "key", "public"], folder);
    let (_host, address) = Host::start(key.trim(), folder);
    output_of(
        SECTORFS,
        &["--home", "home", "init", "--host", &address],
        folder,
    );
    output_of(example("store_and_read"), &["home"], folder);

    let link = output_of(example("share_folder"), &["home", "example"], folder);
    let listed = output_of(SECTORFS, &["--home", "home", "share", "--list"], folder);
    assert!(
        link.starts_with("sia://") && listed.starts_with(link.trim()),
        "{link} {listed}"
    );

    let read = |path| output_of(example("read_link"), &[link.trim(), path, &address], folder);
    assert_eq!(read("/"), "File \"hello.txt\"\n");
    assert_eq!(read("hello.txt"), "Hello from sectorfs.");
}
