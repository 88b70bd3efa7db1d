//! A host's folder that is damaged, old, shared or read-only, as a person meets it.

use std::fs::{self, File};

use crate::harness::{Foreign, Home, Host, MIB, noise, sh};
use crate::releases::unpacked;

fn store(home: &Home, name: &str, seed: u64) {
    let mount = home.mount();
    fs::write(mount.drive(name), noise(seed, 6 * MIB)).unwrap();
    mount.unmount();
}

fn assert_has_both_files(home: &Home, arguments: &[&str]) {
    let mount = home.mount_with(arguments);
    for (name, seed) in [("first", 1), ("second", 2)] {
        assert!(
            fs::read(mount.drive(name)).unwrap() == noise(seed, 6 * MIB),
            "{name}"
        );
    }
    home.ok(&["check"]);
    mount.unmount();
}

/// A drive with two files, and in `backup` its host as it was after the first.
fn home_with_backup() -> Home {
    let home = Home::new();
    store(&home, "first", 1);
    sh(&home.scratch(""), "cp -a home/host backup");
    store(&home, "second", 2);
    home
}

fn home_on_killed_server() -> (Home, Host) {
    let home = Home::new();
    let mut host = home.on_hosts(1, "1-of-1").remove(0);
    store(&home, "first", 1);
    store(&home, "second", 2);
    host.kill();
    (home, host)
}

#[test]
fn a_backup_that_is_copied_over_the_host_loses_nothing() {
    let home = home_with_backup();
    sh(&home.scratch(""), "cp -a backup/. home/host");
    assert_has_both_files(&home, &[]);
}

#[test]
fn rescue_brings_a_drive_back_when_every_index_is_lost() {
    let home = home_with_backup();
    sh(&home.path(), "rm host/index host/copies/*.index");
    assert!(home.fails(&["check"]).contains("sectorfs host rescue"));
    assert!(
        home.ok(&["host", "rescue"])
            .starts_with("Rebuilt the index.")
    );
    assert_has_both_files(&home, &[]);
}

#[test]
fn sectors_that_an_old_index_does_not_know_wait_for_a_rescue() {
    let home = home_with_backup();
    sh(
        &home.scratch(""),
        "rm -r home/host/copies; cp backup/index backup/journal home/host",
    );
    assert!(home.fails(&["check"]).contains("has set aside"));
    assert!(
        home.fails(&["host", "discard"])
            .contains("nothing was deleted")
    );

    let report: serde_json::Value =
        serde_json::from_str(&home.ok(&["host", "rescue", "--json"])).unwrap();
    assert_eq!(
        (&report["ok"], &report["rebuilt"]),
        (&true.into(), &true.into())
    );
    assert!(
        home.ok(&["host", "discard", "--yes"])
            .starts_with("Deleted")
    );
    assert_eq!(home.ok(&["host", "discard"]), "Nothing is set aside.");
    assert_has_both_files(&home, &[]);
}

#[test]
fn rescue_works_on_a_servers_folder_and_makes_no_host() {
    let (home, mut host) = home_on_killed_server();
    sh(&host.scratch.scratch("host"), "rm index copies/*.index");
    host.scratch.ok(&["host", "rescue", "--dir", "host"]);
    host.restart();
    assert_has_both_files(&home, &[]);

    for arguments in [
        &["host", "rescue"][..],
        &["host", "rescue", "--dir", "typo"],
    ] {
        assert!(host.scratch.fails(arguments).contains("there is no host"));
    }
    sh(
        &host.scratch.scratch(""),
        "mkdir theirs; touch theirs/index; chown 65534 theirs",
    );
    assert!(
        host.scratch
            .fails(&["host", "rescue", "--dir", "theirs"])
            .contains("run this as that user")
    );
    assert!(!host.scratch.path().exists() && !host.scratch.scratch("typo").exists());
}

#[test]
fn a_flipped_bit_in_the_first_releases_index_or_journal_costs_nothing() {
    for (name, offset) in [
        ("index", 16),
        ("index", 200),
        ("journal", 3),
        ("journal", 33),
        ("journal", 100),
    ] {
        let home = unpacked();
        let path = home.path().join("host").join(name);
        let mut bytes = fs::read(&path).unwrap();
        bytes[offset] ^= 2;
        fs::write(&path, bytes).unwrap();
        home.ok(&["check"]);
        let _mount = home.mount_with(&["--read-only"]);
        sh(&home.scratch(""), "cmp files/text mnt/drive/text");
    }
}

#[test]
fn a_home_on_a_disk_that_has_turned_read_only_can_be_read() {
    let home = Home::new();
    let _disk = Foreign::mount("-t tmpfs -o mode=700 none", home.path());
    store(&home, "first", 1);
    let mut killed = home.mount();
    fs::write(killed.drive("second"), noise(2, 6 * MIB)).unwrap();
    File::open(killed.drive("second"))
        .unwrap()
        .sync_all()
        .unwrap();
    killed.process.signal(nix::sys::signal::Signal::SIGKILL);
    killed.process.wait();
    drop(killed);
    sh(&home.scratch(""), "mount -o remount,ro home");

    assert!(home.fails(&["mount", "mnt"]).contains("mount --read-only"));
    home.ok(&["status"]);
    home.ok(&["check"]);
    assert_has_both_files(&home, &["--read-only"]);
}

#[test]
fn a_server_on_a_disk_that_has_turned_read_only_serves_reads() {
    let (home, mut host) = home_on_killed_server();
    let folder = host.scratch.scratch("host");
    let _read_only = Foreign::mount(&format!("--bind -o ro {}", folder.display()), folder);
    host.restart();
    assert_has_both_files(&home, &["--read-only"]);
    host.kill();
}

/// A lock on the file `lock` is all that another machine would see over NFS.
#[test]
fn the_home_and_the_host_each_hold_a_lock_on_a_file_and_on_the_folder() {
    let home = Home::new();
    let mount = home.mount();
    for path in ["lock", "", "host/lock", "host"] {
        assert!(
            File::open(home.path().join(path))
                .unwrap()
                .try_lock()
                .is_err(),
            "{path}"
        );
    }
    assert!(home.fails(&["host", "rescue"]).contains("unmount it first"));
    mount.unmount();
}
