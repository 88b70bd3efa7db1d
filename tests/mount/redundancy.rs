//! `redundancy K-of-N` on real mounts and hosts.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::harness::{Home, Host, MIB, Mount, Run, eventually, noise, sh, succeeded};

/// A file, a snapshot, a share, an item and an object.
struct Things {
    link: String,
    item: String,
    object: String,
}

const FILE: usize = 48 * MIB;
const SHARED: usize = 10 * MIB;

impl Things {
    fn make(home: &Home, mount: &Mount<'_>) -> Self {
        fs::write(mount.drive("file"), noise(1, FILE)).unwrap();
        fs::write(mount.drive("note"), "then").unwrap();
        home.ok(&["snapshot", "create", "then"]);
        fs::write(mount.drive("note"), "now").unwrap();
        fs::write(home.scratch("film"), noise(2, SHARED)).unwrap();
        let object = home.ok(&["mdata", "new"]);
        home.ok(&["mdata", "set", &object, "title", "first"]);
        Self {
            link: home.ok(&["share", "film"]),
            item: succeeded(&home.run_with_input(&["item", "put", "-"], b"an item")),
            object,
        }
    }

    #[track_caller]
    fn assert_whole(&self, home: &Home, mount: &Mount<'_>) {
        let read = |path: &str| fs::read(mount.point.join(path)).unwrap();
        assert!(read("drive/file") == noise(1, FILE));
        assert_eq!(read("drive/note"), b"now");
        assert_eq!(read("snapshots/then/note"), b"then");
        assert!(read(&self.link) == noise(2, SHARED));
        assert_eq!(read(&format!("data/{}", self.item)), b"an item");
        assert_eq!(home.ok(&["mdata", "get", &self.object, "title"]), "first");
    }
}

/// What a host's sectors take on its disk.
fn mib_in(host_folder: &Path) -> usize {
    let size = sh(host_folder, "du -sm sectors | cut -f1");
    size.parse().unwrap()
}

#[test]
fn a_first_drive_is_recoded_in_use_through_a_kill_and_outlives_its_home() {
    let home = Home::new();
    let mount = home.mount();
    let things = Things::make(&home, &mount);
    let hosts = [Host::start(&home), Host::start(&home)];
    for host in &hosts {
        home.ok(&["host", "add", host.address()]);
    }

    // The change waits for a share that is being made, so it cannot end before the kill.
    let mut sharing = home.command(&["share", "-"]);
    let mut sharing = sharing.stdin(Stdio::piped()).stderr(Stdio::null()).start();
    let input = sharing.stdin.as_mut().unwrap();
    input.write_all(&noise(3, 16 * MIB)).unwrap();
    let mut recoding = home.command(&["redundancy", "2-of-3"]);
    let mut recoding = recoding.stderr(Stdio::null()).start();
    eventually("it is recoding", || {
        home.status()["recoding"]["to"] == "2-of-3"
    });
    sh(&mount.drive(""), "echo meanwhile > late; sync late");
    mount.process.signal(Signal::SIGKILL);
    assert!(!recoding.wait().success());
    drop((mount, sharing));

    assert!(home.ok(&["status"]).contains("sectorfs redundancy 2-of-3"));
    let mount = home.mount();
    things.assert_whole(&home, &mount);
    home.ok(&["redundancy", "2-of-3"]);
    let status = home.status();
    assert_eq!(status["redundancy"], "2-of-3");
    assert_eq!(status["can_lose"], 1);
    assert!(status["recoding"].is_null());
    home.ok(&["check"]);
    mount.unmount();
    // Half of the file, and the share's three sectors.
    let used = mib_in(&home.path().join("host"));
    assert!(used < FILE / MIB / 2 + 12 + 6, "{used} MiB");

    let new = home.recovered_on(&hosts);
    drop(home);
    let mount = new.mount_with(&["--read-only"]);
    things.assert_whole(&new, &mount);
    assert_eq!(fs::read(mount.drive("late")).unwrap(), b"meanwhile\n");
}

#[test]
fn an_unmounted_drive_shrinks_to_one_host_and_the_others_are_emptied() {
    let home = Home::new();
    let mut hosts = home.on_hosts(3, "2-of-3");
    let mount = home.mount();
    let things = Things::make(&home, &mount);
    mount.unmount();
    let follower = home.recovered_on(&hosts);
    let following = follower.mount_with(&["--read-only"]);

    home.ok(&["redundancy", "1-of-1"]);
    let status = home.status();
    let states = [0, 1, 2].map(|host| status["hosts"][host]["state"].clone());
    assert_eq!(states, ["ok", "spare", "spare"]);
    home.ok(&["check"]);
    for spare in &hosts[1..] {
        let folder = spare.scratch.scratch("host");
        eventually("the spare is empty", || mib_in(&folder) <= 2);
    }
    things.assert_whole(&follower, &following);

    hosts[1..].iter_mut().for_each(Host::kill);
    home.ok(&["redundancy", "1-of-1"]);
    home.ok(&["mdata", "set", &things.object, "more", "second"]);
    let new = home.recovered_on(&hosts[..1]);
    things.assert_whole(&new, &new.mount());
}

#[test]
fn a_change_that_cannot_be_made_is_refused_and_changes_nothing() {
    let home = Home::new();
    assert!(home.fails(&["redundancy", "1-of-2"]).contains("no drive"));
    let mut hosts = home.on_hosts(2, "1-of-2");
    for bad in ["3", "0-of-1", "3-of-2", "11-of-12", "1-of-33"] {
        let output = home.run_with_input(&["redundancy", bad], b"");
        assert_eq!(output.status.code(), Some(2), "{bad}");
    }
    assert!(home.fails(&["redundancy", "2-of-3"]).contains("host add"));
    let mount = home.mount_with(&["--read-only"]);
    assert!(home.fails(&["redundancy", "2-of-2"]).contains("read-only"));
    mount.unmount();

    hosts[1].kill();
    let silent = format!("{} does not answer", hosts[1].address());
    assert!(home.fails(&["redundancy", "1-of-1"]).contains(&silent));
    home.ok(&["redundancy", "1-of-2"]);
    let status = home.status();
    assert!(status["redundancy"] == "1-of-2" && status["recoding"].is_null());

    home.ok(&["host", "remove", hosts[1].address()]);
    home.ok(&["redundancy", "1-of-1"]);
    home.ok(&["snapshot", "create", "writable"]);
}
