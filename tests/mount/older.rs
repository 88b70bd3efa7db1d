//! Going back to an older state takes a person's word, and what is set aside is shown.

use std::fs;

use crate::harness::{Home, Host, MIB, eventually, noise, sh};

/// A 1-of-3 drive whose third host missed the file `new`, and is now the only one that runs.
fn with_only_a_stale_host(home: &Home) -> Vec<Host> {
    let mut hosts = home.on_hosts(3, "1-of-3");
    let mount = home.mount();
    fs::write(mount.drive("old"), "on every host").unwrap();
    let mount = mount.remount();
    hosts[2].kill();
    fs::write(mount.drive("new"), noise(1, 9 * MIB)).unwrap();
    mount.unmount();
    hosts[..2].iter_mut().for_each(Host::kill);
    hosts[2].restart();
    hosts
}

#[test]
fn a_dead_host_is_not_replaced_while_the_one_with_the_latest_files_is_switched_off() {
    let home = Home::new();
    let mut hosts = with_only_a_stale_host(&home);
    let spare = Host::start(&home);
    home.ok(&["host", "add", spare.address()]);
    assert!(
        home.fails(&["host", "remove", hosts[0].address()])
            .contains("--accept-older-state")
    );
    assert!(
        home.ok(&["status"])
            .contains("READ-ONLY: it may show an older state")
    );
    assert!(home.fails(&["check"]).contains("older state"));

    hosts[1].restart();
    home.ok(&["host", "remove", hosts[0].address()]);
    assert!(fs::read(home.mount().drive("new")).unwrap() == noise(1, 9 * MIB));
    home.ok(&["check"]);
}

#[test]
fn the_word_goes_on_from_the_older_state_whether_or_not_the_home_is_mounted() {
    for is_mounted in [false, true] {
        let home = Home::new();
        let hosts = with_only_a_stale_host(&home);
        let mount = is_mounted.then(|| home.mount());
        assert!(
            home.fails(&["repair", "--accept-older-state"])
                .contains("Redundancy is not full")
        );
        let spares = [Host::start(&home), Host::start(&home)];
        for (dead, spare) in hosts.iter().zip(&spares) {
            home.ok(&["host", "add", spare.address()]);
            home.ok(&["host", "remove", dead.address()]);
        }
        let mount = mount.unwrap_or_else(|| home.mount());
        assert_eq!(
            sh(&mount.drive(""), "echo > more && sync . && ls"),
            "more\nold"
        );
        assert_eq!(home.status()["can_lose"], 2);
    }
}

#[test]
fn a_restored_backup_of_the_embedded_host_opens_only_on_the_word() {
    let home = Home::new();
    let mount = home.mount();
    fs::write(mount.drive("old"), "backed up").unwrap();
    mount.unmount();
    sh(&home.scratch(""), "cp -a --sparse=always home/host backup");
    let mount = home.mount();
    fs::write(mount.drive("new"), "later").unwrap();
    mount.unmount();
    sh(&home.scratch(""), "rm -r home/host && mv backup home/host");

    assert!(home.fails(&["status"]).contains("--accept-older-state"));
    home.fails(&["repair"]);
    home.ok(&["repair", "--accept-older-state"]);
    assert_eq!(
        sh(&home.mount().drive(""), "echo > more && sync . && ls"),
        "more\nold"
    );
}

#[test]
fn status_shows_each_file_of_writes_that_a_takeover_set_aside() {
    let home = Home::new();
    let hosts = home.on_hosts(1, "1-of-1");
    let other = home.recovered_on(&hosts);
    for name in ["first", "second"] {
        let mut mount = home.mount();
        other.ok(&["snapshot", "create", name]);
        fs::write(mount.drive(name), "accepted").unwrap();
        eventually("the write is kept", || home.status()["unsent"] == true);
        mount.process.signal(nix::sys::signal::Signal::SIGTERM);
        assert_eq!(mount.process.wait().code(), Some(1));
    }
    home.mount().unmount();
    let status = home.status();
    assert_eq!(status["set_aside"].as_array().unwrap().len(), 2, "{status}");
    assert!(
        home.ok(&["status"])
            .contains("state/unsent.superseded.2: writes that this home accepted")
    );
}
