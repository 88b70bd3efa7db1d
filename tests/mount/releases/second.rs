//! The formats that came with release 0.2.0.
//!
//! `homes-0.2.0` has a plain copy of `files/`, and homes that each hold those. They lack only `config.toml`.
//! `sealed-0.2.0` has a home, and a host on which its one share is sealed.

use std::fs;

use super::{DIFFERENCES, serve, unpack};
use crate::harness::{Home, sh, succeeded};

const HOMES: &str = "homes-0.2.0.tar.xz";

/// Unpacks the archive, and makes one of its homes the scratch folder's own.
fn home_named(name: &str) -> Home {
    let home = unpack(HOMES);
    fs::rename(home.scratch(name), home.path()).unwrap();
    home
}

fn run(home: &Home, script: &str) -> String {
    sh(&home.scratch(""), &format!("{DIFFERENCES}{script}"))
}

/// Some homes have `late` or `notes` besides, and adding those changed the top folder's time.
fn assert_has_the_files(home: &Home, folder: &str) {
    let script = format!("differences -O --exclude late --exclude notes files/ mnt/{folder}/");
    assert_eq!(run(home, &script), "");
}

/// It is on the embedded host, and was killed just after an `fsync`.
#[test]
fn a_home_with_a_passphrase_opens_whole() {
    let home = home_named("protected");
    assert!(home.fails(&["check"]).contains("passphrase"));
    let mut unprotect = home.command(&["key", "unprotect"]);
    unprotect.env("SECTORFS_PASSPHRASE_COMMAND", "echo frozen");
    succeeded(&unprotect.output().unwrap());

    let _mount = home.mount();
    assert_has_the_files(&home, "drive");
    assert_has_the_files(&home, "snapshots/then");
    assert_eq!(run(&home, "cat mnt/drive/late"), "synced");
    home.ok(&["check"]);
}

/// It was 1-of-1 when its file was shared, and is 2-of-3.
#[test]
fn a_recoded_drive_in_three_stores_opens_whole_from_any_two() {
    let home = home_named("recoded");
    let disks = ["disk0", "disk1", "disk2"].map(|name| home.scratch(name));
    home.configure(&format!("hosts = {disks:?}"));
    home.ok(&["check"]);

    for disk in &disks {
        fs::rename(disk, home.scratch("unplugged")).unwrap();
        let mount = home.mount_with(&["--read-only"]);
        assert_has_the_files(&home, "drive");
        run(&home, "cmp files/text mnt/$(<recoded.link)");
        mount.unmount();
        fs::rename(home.scratch("unplugged"), disk).unwrap();
    }
}

/// All of it is pinned, and its last commit was made while its host was down.
#[test]
fn a_drive_on_a_served_store_opens_from_its_cache_and_sends_what_was_unsent() {
    let home = home_named("served");
    let store = home.scratch("served-store");
    let store = store.to_str().unwrap();
    fs::write(home.scratch("served-host/store"), format!("{store}\n")).unwrap();
    let mut host = serve(&home, "served-host", &["--store", store]);
    home.configure(&format!("hosts = [{:?}]", host.pinned));

    host.kill();
    home.keep_cache();
    let mount = home.mount_with(&["--read-only"]);
    assert_has_the_files(&home, "drive");
    mount.unmount();

    host.restart();
    assert_eq!(home.status()["unsent"], true);
    home.mount().unmount();
    home.ok(&["check"]);
    let heir = home.recovered_on(std::slice::from_ref(&host));
    fs::rename(home.scratch("files"), heir.scratch("files")).unwrap();
    let _mount = heir.mount();
    assert_has_the_files(&heir, "drive");
    assert_eq!(run(&heir, "cat mnt/drive/late"), "accepted");
}

/// The laptop saved `notes` offline and was killed. Then the desktop saved it too.
#[test]
fn two_machines_open_whole_and_the_change_that_had_not_landed_is_kept() {
    let (laptop, desktop) = (home_named("laptop"), home_named("desktop"));
    let host = serve(&desktop, "shared-host", &[]);
    for home in [&laptop, &desktop] {
        home.configure(&format!("hosts = [{:?}]", host.pinned));
    }
    let _mounts = (laptop.mount(), desktop.mount());
    laptop.ok(&["sync"]);
    desktop.ok(&["sync"]);

    // A home that has been unpacked counts as a restored one, so each joins anew.
    assert_eq!(desktop.ok(&["machine", "list"]).lines().count(), 4);
    for home in [&laptop, &desktop] {
        let both = "cat mnt/drive/notes mnt/drive/notes\\ \\(conflict\\ from\\ laptop*";
        assert_eq!(run(home, both), "desktop\nlaptop");
    }
    run(&desktop, "rm mnt/drive/notes?*");
    assert_has_the_files(&desktop, "drive");
    desktop.ok(&["check"]);
}

#[test]
fn a_sealed_share_is_read_from_its_replica() {
    let home = unpack("sealed-0.2.0.tar.xz");
    let mut host = serve(&home, "host", &[]);
    home.configure(&format!("hosts = [{:?}]", host.pinned));

    let mount = home.mount();
    run(&home, "cmp text mnt/$(<text.link)");
    home.ok(&["check"]);
    if cfg!(feature = "sealing") {
        let link = run(&home, "cat text.link");
        assert!(home.ok(&["audit", &link]).contains("passed  1 replica"));
    }

    mount.unmount();

    fs::remove_file(host.scratch.scratch("host/sealed/0.replica")).unwrap();
    host.restart();
    home.fails(&["check"]);
}
