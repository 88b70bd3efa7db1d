//! Mounting, remounting, and the commands around that.

use std::fs;
use std::io::Write;

use nix::sys::signal::Signal;

use crate::harness::{Home, MIB, is_mounted, noise, sh};

#[test]
fn a_tree_and_a_large_file_survive_a_remount() {
    let (home, big) = (Home::new(), noise(1, 70 * MIB + 123));
    let mount = home.mount();
    sh(&mount.drive(""), "cp -a /usr/include/linux .");
    fs::write(mount.drive("big"), &big).unwrap();
    let mount = mount.remount();
    let listing = "find . -printf '%p %y %m %U %G %T@ %l\\n' | sort";
    assert_eq!(sh(&mount.drive("linux"), listing), sh("/usr/include/linux".as_ref(), listing));
    sh(&mount.drive(""), "diff -r --no-dereference /usr/include/linux linux");
    assert!(fs::read(mount.drive("big")).unwrap() == big);
    assert_eq!(home.status()["hosts"][0]["state"], "ok");
    mount.unmount();
    home.ok(&["check"]);
}

#[test]
fn a_signal_commits_and_unmounts_even_with_a_file_open() {
    let home = Home::new();
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut mount = home.mount();
        let mut file = fs::File::create(mount.drive(signal.as_str())).unwrap();
        file.write_all(b"not synced").unwrap();
        mount.process.signal(signal);
        assert!(mount.process.wait().success());
        assert!(!is_mounted(&mount.point));
        assert!(file.write_all(b"too late").is_err());
        drop(mount);
        assert_eq!(fs::read(home.mount().drive(signal.as_str())).unwrap(), b"not synced");
    }
}

#[test]
fn a_second_mount_of_a_home_is_refused() {
    let home = Home::new();
    let mount = home.mount();
    let message = home.fails(&["mount", "other"]);
    assert!(message.contains(&format!("sectorfs unmount {}", mount.point.display())), "{message}");
    assert!(!home.scratch("other").exists());
}
