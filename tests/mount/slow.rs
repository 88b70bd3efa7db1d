//! An upload limit, which is also a thin line, and a host that restarts.

use std::fs::{self, File};
use std::io::Write;
use std::thread;
use std::time::Duration;

use crate::harness::{Home, MIB, eventually, noise};

#[test]
fn an_upload_limit_trips_no_deadline_and_status_says_what_is_left() {
    let (home, data) = (Home::new(), noise(1, MIB));
    let _hosts = home.on_hosts(2, "1-of-2");
    home.configure("write_timeout = 1\nupload_limit = \"4 Mbit/s\"");
    let mount = home.mount();
    assert_eq!(home.status()["upload_limit"], 500_000);

    let mut file = File::create(mount.drive("file")).unwrap();
    file.write_all(&data).unwrap();
    thread::scope(|scope| {
        let synced = scope.spawn(|| file.sync_all());
        eventually("it says how long the rest will take", || {
            let status = home.ok(&["status"]);
            let is_estimate = |line: &str| line.starts_with("To send") && line.contains(", about ");
            status.contains("healthy") && status.lines().any(is_estimate)
        });
        synced.join().unwrap().unwrap();
    });
    drop(file);
    eventually("nothing is left", || home.status()["to_send"] == 0);
    assert!(fs::read(mount.remount().drive("file")).unwrap() == data);
}

#[test]
fn an_upload_limit_that_is_unclear_or_too_low_is_refused() {
    for (value, words) in [
        ("\"10 Mb/s\"", "could be bits or bytes"),
        ("\"fast\"", "is not a rate"),
        ("500", "at least 16 kB/s"),
    ] {
        let home = Home::new();
        home.ok(&["init"]);
        home.configure(&format!("upload_limit = {value}"));
        let said = home.fails(&["gc"]);
        assert!(said.contains("line ") && said.contains(words), "{said}");
    }
}

#[test]
fn a_host_that_restarts_fails_no_read_of_the_drive_or_a_link_and_no_fsync() {
    let (home, data) = (Home::new(), noise(1, MIB));
    let mut hosts = home.on_hosts(1, "1-of-1");
    let mount = home.mount();
    fs::write(mount.drive("old"), &data).unwrap();
    let link = home.ok(&["share", "mnt/drive/old"]);
    let mount = mount.remount();

    hosts[0].kill();
    let (old, shared, new) = (
        mount.drive("old"),
        mount.point.join(&link),
        mount.drive("new"),
    );
    thread::scope(|scope| {
        scope.spawn(|| assert!(fs::read(&old).unwrap() == data));
        scope.spawn(|| assert!(fs::read(&shared).unwrap() == data));
        scope.spawn(|| File::create(&new).unwrap().sync_all().unwrap());
        thread::sleep(Duration::from_secs(1));
        hosts[0].restart();
    });
}
