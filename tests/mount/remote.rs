//! A drive on `host serve` processes.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use nix::sys::signal::Signal;

use crate::harness::{Home, Host, MIB, Mount, Run, command, eventually, noise, sh, succeeded};

fn sync(mount: &Mount<'_>, name: &str, data: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(mount.drive(name))?;
    file.write_all(data).and_then(|()| file.sync_all())
}

#[test]
fn three_of_five_survives_lost_hosts_and_recovers_from_the_phrase() {
    let (home, data) = (Home::new(), noise(1, 30 * MIB));
    let mut hosts = home.on_hosts(5, "3-of-5");
    let mount = home.mount();
    assert_eq!(home.status()["can_lose"], 2);
    hosts[0].kill();
    sync(&mount, "file", &data).unwrap();
    let mount = mount.remount();
    hosts[1].process.signal(Signal::SIGSTOP);
    assert!(fs::read(mount.drive("file")).unwrap() == data);
    let status = home.status();
    assert_eq!(
        (&status["can_lose"], &status["hosts"][1]["state"]),
        (&0.into(), &"unreachable".into())
    );
    assert!(
        home.ok(&["status"])
            .contains("NO QUORUM: writing takes 4 hosts, and 3 can take it\n")
    );
    hosts[0].restart();
    hosts[1].process.signal(Signal::SIGCONT);
    eventually("both have caught up", || home.status()["can_lose"] == 2);
    mount.unmount();

    hosts[3..].iter_mut().for_each(Host::kill);
    let new = home.recovered_on(&hosts);
    let mount = new.mount();
    assert!(fs::read(mount.drive("file")).unwrap() == data);
    assert_eq!(
        sync(&mount, "new", b"").unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );
    hosts[4].restart();
    eventually("a quorum makes it writable", || {
        sync(&mount, "new", b"").is_ok()
    });
    mount.unmount();
}

#[test]
fn without_a_quorum_writes_fail_clearly_and_are_sent_later() {
    let home = Home::new();
    let mut hosts = home.on_hosts(2, "1-of-2");
    home.configure("write_timeout = 1");
    let mut mount = home.mount();
    hosts[1].kill();
    assert_eq!(
        sync(&mount, "late", b"accepted")
            .unwrap_err()
            .raw_os_error(),
        Some(nix::libc::EIO)
    );
    assert!(mount.process.log().contains(hosts[1].address()));
    mount.process.signal(Signal::SIGTERM);
    assert_eq!(mount.process.wait().code(), Some(1));
    assert!(mount.process.log().contains("kept in the home"));
    drop(mount);
    assert_eq!(home.status()["unsent"], true);

    hosts[1].restart();
    home.mount().unmount();
    assert_eq!(home.status()["unsent"], false);
    assert_eq!(
        fs::read(
            home.recovered_on(&hosts[1..])
                .mount_with(&["--read-only"])
                .drive("late")
        )
        .unwrap(),
        b"accepted"
    );
}

/// Over a suspend the mount stands still, and wakes to dead connections and a network that is not up yet.
#[test]
fn hosts_that_all_vanish_and_return_need_no_remount() {
    let (home, data) = (Home::new(), noise(1, 3 * MIB));
    let mut hosts = home.on_hosts(3, "2-of-3");
    home.configure("write_timeout = 1");
    let mount = home.mount();
    fs::write(mount.drive("old"), &data).unwrap();
    let link = home.ok(&["share", "mnt/drive/old"]);
    let mount = mount.remount();

    mount.process.signal(Signal::SIGSTOP);
    hosts.iter_mut().for_each(Host::kill);
    mount.process.signal(Signal::SIGCONT);
    assert!(fs::read(mount.drive("old")).is_err() && fs::read(mount.point.join(&link)).is_err());
    assert!(sync(&mount, "new", b"offline").is_err());

    hosts.iter_mut().for_each(Host::restart);
    for path in [mount.drive("old"), mount.point.join(&link)] {
        eventually("it reads again", || {
            fs::read(&path).is_ok_and(|read| read == data)
        });
    }
    eventually("it writes again", || sync(&mount, "new", b"online").is_ok());
    assert_eq!(fs::read(mount.remount().drive("new")).unwrap(), b"online");
}

#[test]
fn a_caller_that_waits_for_a_quorum_can_be_stopped() {
    let home = Home::new();
    let mut hosts = home.on_hosts(1, "1-of-1");
    home.configure("write_timeout = 3600");
    let mount = home.mount();
    hosts[0].kill();
    let mut writer = command("dd")
        .args(["if=/dev/zero", "of=file", "count=1", "conv=fsync"])
        .current_dir(mount.drive(""))
        .start();
    eventually("it has written", || {
        fs::metadata(mount.drive("file")).is_ok_and(|file| file.len() > 0)
    });
    writer.kill();
    eventually("it is freed", || writer.has_ended());
}

#[test]
fn the_drive_moves_from_the_embedded_host_to_a_remote_one() {
    let (home, data) = (Home::new(), noise(1, 10 * MIB));
    let mount = home.mount();
    fs::write(mount.drive("file"), &data).unwrap();
    let (stranger, host) = (Host::start_with(&[]), Host::start(&home));
    assert!(
        home.fails(&["host", "add", stranger.address()])
            .contains("--allow")
    );
    assert!(
        home.fails(&["host", "remove", "embedded"])
            .contains("add a host first")
    );
    home.ok(&["host", "add", host.address()]);
    assert_eq!(home.status()["hosts"][1]["state"], "spare");
    home.ok(&["host", "remove", "embedded"]);
    mount.unmount();
    fs::remove_dir_all(home.path().join("host")).unwrap();
    assert!(fs::read(home.mount().drive("file")).unwrap() == data);
    home.ok(&["check"]);
}

#[test]
fn a_lost_host_is_replaced_and_a_damaged_one_repaired() {
    let (home, data) = (Home::new(), noise(1, 10 * MIB));
    let mut hosts = home.on_hosts(3, "2-of-3");
    let mount = home.mount();
    sync(&mount, "file", &data).unwrap();
    mount.unmount();
    hosts[0].kill();
    assert!(home.fails(&["repair"]).contains(hosts[0].address()));
    home.ok(&["host", "remove", hosts[0].address()]);
    hosts[0] = Host::start(&home);
    home.ok(&["host", "add", &hosts[0].pinned]);
    sh(
        &hosts[1].scratch.scratch("host"),
        "printf rot | dd of=$(ls -S sectors/* | sed -n 1p) bs=1 seek=99999 conv=notrunc",
    );
    assert!(home.fails(&["check"]).contains("every file is intact"));
    home.ok(&["repair"]);
    home.ok(&["check"]);
    hosts[2].kill();
    assert!(fs::read(home.mount_with(&["--read-only"]).drive("file")).unwrap() == data);
}

#[test]
fn readers_follow_and_a_second_writer_fences_the_first() {
    let home = Home::new();
    let hosts = home.on_hosts(3, "1-of-3");
    let (first, elsewhere) = (home.mount(), home.recovered_on(&hosts));
    let reader = elsewhere.mount_with(&["--read-only"]);
    for text in ["one", "two", "and three"] {
        fs::write(first.drive("news"), text).unwrap();
        eventually("the reader sees it", || {
            fs::read_to_string(reader.drive("news")).is_ok_and(|read| read == text)
        });
    }
    reader.unmount();
    let second = elsewhere.mount();
    sync(&first, "stale", b"").unwrap_err();
    sync(&second, "fresh", b"").unwrap();
    assert!(
        home.status()["writes_blocked"]
            .as_str()
            .unwrap()
            .contains("another mount")
    );
    assert!(
        home.fails(&["unmount", "mnt"])
            .contains("had not committed are lost")
    );
    let second = second.remount();
    assert!(second.drive("fresh").exists() && !second.drive("stale").exists());
}

#[test]
fn hosts_that_cannot_be_trusted_are_not_used() {
    let home = Home::new();
    let key = home.ok(&["key", "public"]);
    let (dear, mut honest) = (
        Host::start_with(&["--allow", &key, "--price-factor", "11"]),
        Host::start(&home),
    );
    assert!(
        home.fails(&["init", "--host", dear.address()])
            .contains("price_ceiling")
    );
    assert!(
        home.fails(&["init", "--host", &format!("{key}@{}", honest.address())])
            .contains("key")
    );
    assert!(
        home.fails(&["init", "--host", honest.address(), "--redundancy", "2-of-3"])
            .contains("needs 3 hosts")
    );
    home.ok(&["init", "--host", honest.address()]);

    honest.kill();
    sh(&honest.scratch.scratch(""), "cp -a host backup");
    honest.restart();
    home.ok(&["snapshot", "create", "signed-for"]);
    honest.kill();
    sh(&honest.scratch.scratch(""), "rm -r host; mv backup host");
    honest.restart();
    assert!(home.fails(&["mount", "mnt"]).contains("rolled back"));
}

#[test]
fn a_damaged_pin_is_an_error_and_not_a_first_contact() {
    let (owner, guest) = (Home::new(), Home::new());
    let hosts = owner.on_hosts(1, "1-of-1");
    let link = succeeded(&owner.run_with_input(&["share", "-"], b"shared"));
    let get = ["get", &link, "-o", "-", "--peer", hosts[0].address()];
    assert_eq!(guest.ok(&get), "shared");
    fs::write(
        guest.path().join("known_hosts"),
        format!("{} damaged\n", hosts[0].address()),
    )
    .unwrap();
    assert!(guest.fails(&get).contains("known_hosts: line 1"));
}
