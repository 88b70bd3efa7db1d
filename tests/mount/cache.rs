//! The disk cache, pins, and a mount whose hosts are out of reach.

use std::fs;
use std::io::ErrorKind;

use nix::sys::signal::Signal;

use crate::harness::{Home, Host, MIB, Mount, eventually, noise, sh};

fn on_one_host(config: &str) -> (Home, Host) {
    let home = Home::new();
    let host = home.on_hosts(1, "1-of-1").remove(0);
    home.configure(config);
    home.keep_cache();
    (home, host)
}

fn fetched(home: &Home) -> usize {
    home.status()["hosts"][0]["bytes_read"].as_u64().unwrap() as usize
}

fn cache_size(home: &Home) -> usize {
    let size = sh(
        &home.path(),
        "find cache -type f -printf '%s\\n' | awk '{ sum += $1 } END { print sum + 0 }'",
    );
    size.parse().unwrap()
}

fn path_in(mount: &Mount<'_>, name: &str) -> String {
    mount.drive(name).to_str().unwrap().into()
}

#[test]
fn files_and_links_read_from_the_cache_after_a_remount_and_it_shows_nothing() {
    let (home, mut host) = on_one_host("");
    let secret = "a sentence that no file in the cache may show";
    let data = [noise(1, 3 * MIB), secret.into()].concat();
    let mount = home.mount();
    fs::write(mount.drive("a-telling-name"), &data).unwrap();
    let link = home.ok(&["share", &path_in(&mount, "a-telling-name")]);
    let in_sia = mount
        .point
        .join("sia")
        .join(link.trim_start_matches("sia://"));
    assert!(fs::read(&in_sia).unwrap() == data);

    let mount = mount.remount();
    let before = fetched(&home);
    assert!(fs::read(mount.drive("a-telling-name")).unwrap() == data);
    assert!(fs::read(&in_sia).unwrap() == data);
    assert!(fetched(&home) - before < 100_000);
    let cache = &home.status()["cache"];
    assert!(cache["size"].as_u64().unwrap() > 6 * MIB as u64, "{cache}");
    assert!(cache["hit_rate"].as_f64().unwrap() > 0.99, "{cache}");
    assert!(home.ok(&["status"]).contains(" of 10.0 GiB; hit rate 100%"));
    mount.unmount();
    let search = format!("grep -rlaF -e '{secret}' -e a-telling-name . || true");
    assert_eq!(sh(&home.path(), &search), "");

    host.kill();
    let mount = home.mount();
    assert!(fs::read(&in_sia).unwrap() == data);
    mount.unmount();
}

#[test]
fn a_cache_that_is_deleted_or_on_a_full_disk_costs_only_speed() {
    let (home, _host) = on_one_host("");
    let mount = home.mount();
    fs::write(mount.drive("one"), noise(1, 12 * MIB)).unwrap();
    let mount = mount.remount();
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    assert!(fs::read(mount.drive("one")).unwrap() == noise(1, 12 * MIB));
    mount.unmount();
    assert!(cache_size(&home) > 12 * MIB);

    let script = "mount -t tmpfs -o size=10M tmpfs home/cache
        sectorfs mount mnt --daemon 2>/dev/null; trap 'sectorfs unmount mnt' EXIT
        cp mnt/drive/one mnt/drive/two; sectorfs unmount mnt
        test $(df --output=avail home/cache | tail -n 1) -ge 1000
        cat /dev/zero > home/cache/filler 2>/dev/null || true
        sectorfs mount mnt --daemon 2>/dev/null
        cmp mnt/drive/one mnt/drive/two
        sectorfs pin mnt/drive/two 2>&1 | grep -o 'not all of it is on this machine' || true";
    let script = script.replace(
        "sectorfs ",
        &format!("{} --home home ", env!("CARGO_BIN_EXE_sectorfs")),
    );
    fs::write(home.scratch("script"), script).unwrap();
    let said = sh(&home.scratch(""), "unshare --mount bash -eu script");
    assert_eq!(said, "not all of it is on this machine");
}

#[test]
fn what_is_pinned_reads_offline_and_the_mount_goes_on_when_the_host_returns() {
    let (home, mut host) = on_one_host("disk_cache = \"2 MiB\"");
    let mount = home.mount();
    fs::create_dir_all(mount.drive("trips/rome")).unwrap();
    fs::write(mount.drive("trips/rome/old"), noise(1, 6 * MIB)).unwrap();
    fs::write(mount.drive("film"), noise(2, 9 * MIB)).unwrap();
    home.ok(&["pin", &path_in(&mount, "trips/rome")]);
    fs::write(mount.drive("trips/rome/new"), noise(3, 5 * MIB)).unwrap();
    assert_eq!(home.ok(&["pin", "--list"]), "drive/trips/rome");
    mount.unmount();
    assert!((11 * MIB..14 * MIB).contains(&cache_size(&home)));

    for is_frozen in [true, false] {
        if is_frozen {
            host.process.signal(Signal::SIGSTOP);
        } else {
            host.kill();
        }
        let mount = home.mount();
        assert_eq!(
            sh(&mount.drive(""), "ls -lR trips | grep -c -e old -e new"),
            "2"
        );
        assert!(fs::read(mount.drive("trips/rome/old")).unwrap() == noise(1, 6 * MIB));
        assert!(fs::read(mount.drive("trips/rome/new")).unwrap() == noise(3, 5 * MIB));
        let error = fs::read(mount.drive("film")).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(nix::libc::EIO));
        assert!(mount.process.log().contains("is not on this machine"));
        let refusal = fs::write(mount.drive("note"), "x").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
        assert!(home.ok(&["status"]).contains("OFFLINE"));
        assert!(home.fails(&["gc"]).contains("offline"));

        host.restart();
        eventually("it is online", || home.status()["offline"] == false);
        assert!(fs::read(mount.drive("film")).unwrap() == noise(2, 9 * MIB));
        fs::write(mount.drive("note"), "x").unwrap();
        mount.unmount();
    }

    host.kill();
    let pins: serde_json::Value =
        serde_json::from_str(&home.ok(&["pin", "--list", "--json"])).unwrap();
    assert_eq!(pins[0]["complete"], true);
    assert!(
        home.fails(&["unpin", "drive/trips/rome/old"])
            .contains("because drive/trips/rome is pinned")
    );
    home.ok(&["unpin", "drive/trips"]);
    assert!(cache_size(&home) <= 2 * MIB + 4096);
}

#[test]
fn a_path_that_cannot_be_pinned_is_refused_and_nothing_is_pinned() {
    let (home, _host) = on_one_host("");
    let mount = home.mount();
    fs::write(mount.drive("two\nlines"), "x").unwrap();
    std::os::unix::fs::symlink("two\nlines", mount.drive("symlink")).unwrap();
    home.ok(&["snapshot", "create", "then"]);
    let good = path_in(&mount, "two\nlines");
    let snapshot = mount.point.join("snapshots/then");
    for (bad, reason) in [
        (path_in(&mount, "missing"), "No such file"),
        ("drive/missing".into(), "drive/missing: no such file"),
        ("drive/../private".into(), "`..`"),
        ("drive/symlink".into(), "name its target"),
        ("/etc".into(), "not in a sectorfs mount"),
        (
            mount.point.to_str().unwrap().into(),
            "only the mount's drive/",
        ),
        (snapshot.to_str().unwrap().into(), "only the mount's drive/"),
    ] {
        let said = home.fails(&["pin", &good, &bad]);
        assert!(said.contains(reason), "{said}");
    }
    assert_eq!(home.ok(&["pin", "--list"]), "");
    home.ok(&["pin", &good, &path_in(&mount, "")]);
    assert_eq!(home.ok(&["pin", "--list"]).lines().count(), 2);
    mount.unmount();
}

#[test]
fn a_folder_on_this_machine_is_cached_only_for_pins_and_they_read_with_it_unplugged() {
    let home = Home::new();
    let (disk, away) = (home.scratch("usb"), home.scratch("away"));
    fs::create_dir(&disk).unwrap();
    home.init_on(&[disk.to_str().unwrap()], "1-of-1");
    home.keep_cache();
    let mount = home.mount();
    fs::write(mount.drive("kept"), noise(1, MIB)).unwrap();
    fs::write(mount.drive("other"), noise(2, MIB)).unwrap();
    let mount = mount.remount();
    assert!(fs::read(mount.drive("other")).unwrap() == noise(2, MIB));
    assert_eq!(home.status()["cache"]["size"], 0);
    home.ok(&["pin", &path_in(&mount, "kept")]);
    mount.unmount();

    fs::rename(&disk, &away).unwrap();
    let mount = home.mount();
    assert!(fs::read(mount.drive("kept")).unwrap() == noise(1, MIB));
    assert!(fs::read(mount.drive("other")).is_err());
    fs::rename(&away, &disk).unwrap();
    eventually("it is online", || fs::read(mount.drive("other")).is_ok());
    mount.unmount();
}
