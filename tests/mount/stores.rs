//! Drives in buckets, folders and rclone remotes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::time::{Duration, Instant};

use crate::harness::{
    Fate, Foreign, Home, Host, MIB, Meddler, Mount, RcloneServer, Weed, bucket_address, eventually,
    noise, sh,
};

pub(crate) fn write_durably(mount: &Mount, name: &str, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(mount.drive(name))?;
    file.write_all(bytes)?;
    file.sync_all()
}

fn folder(home: &Home, name: &str) -> String {
    home.scratch(name).display().to_string()
}

#[test]
fn the_whole_product_works_across_providers_and_any_two_recover_it() {
    let (weed, home) = (Weed::start(), Home::with_credentials());
    let stores = [
        weed.address("drive"),
        folder(&home, "usb disk"),
        format!("rclone:disk:{}", folder(&home, "cloud")),
    ];
    let [bucket, usb, cloud] = stores.each_ref().map(String::as_str);
    home.init_on(&[bucket, usb, cloud], "2-of-3");
    let (mount, data) = (home.mount(), noise(1, 10 * MIB));
    write_durably(&mount, "big", &data).unwrap();
    home.ok(&["snapshot", "create", "before"]);
    let link = home.ok(&["share", "mnt/drive/big"]);
    fs::write(home.scratch("note"), "an item").unwrap();
    let item = home.ok(&["item", "put", "note"]);
    let object = home.ok(&["mdata", "new"]);
    fs::write(mount.point.join("mdata").join(&object).join("key"), "value").unwrap();
    write_durably(&mount, "big", b"replaced").unwrap();
    for command in ["gc", "check", "repair"] {
        home.ok(&[command]);
    }
    write_durably(&mount, "last", b"synced, and then killed").unwrap();
    drop(mount);

    for pair in [[bucket, usb], [usb, cloud], [cloud, bucket]] {
        let other = home.recovered_from(&pair);
        let mount = other.mount_with(&["--read-only"]);
        let read = |path: &str| fs::read(mount.point.join(path)).unwrap();
        assert_eq!(read("drive/last"), b"synced, and then killed");
        assert!(read("snapshots/before/big") == data);
        assert!(read(&link.replace("sia://", "sia/")) == data);
        assert_eq!(read(&format!("data/{item}")), b"an item");
        assert_eq!(read(&format!("mdata/{object}/key")), b"value");
    }

    // Someone with no phrase, but with the bucket's key and the disk, reads the link.
    let stranger = Home::with_credentials();
    stranger.ok(&["get", &link, "-o", "got", "--peer", bucket, "--peer", usb]);
    assert!(fs::read(stranger.scratch("got")).unwrap() == data);
}

#[test]
fn rclone_keeps_a_drive_over_sftp_and_webdav() {
    for protocol in ["sftp", "webdav"] {
        let (server, home) = (RcloneServer::start(protocol), Home::with_credentials());
        fs::write(home.scratch("rclone.conf"), &server.remote).unwrap();
        let address = format!("rclone:{protocol}:backups/drive");
        home.init_on(&[&address], "1-of-1");
        let mount = home.mount();
        write_durably(&mount, "gone", &noise(1, 20 * MIB)).unwrap();
        write_durably(&mount, "kept", &noise(2, 5 * MIB)).unwrap();
        fs::remove_file(mount.drive("gone")).unwrap();
        home.ok(&["gc"]);
        assert!(
            home.status()["hosts"][0]["store"]["stored"]
                .as_u64()
                .unwrap()
                < 20 * MIB as u64
        );

        // A new rclone takes the place of one that has ended.
        let child = format!("cat /proc/{}/task/*/children", mount.process.id());
        sh(&home.scratch(""), &format!("kill -9 $({child}) || true"));
        write_durably(&mount, "last", protocol.as_bytes()).unwrap();
        drop(mount);

        let other = home.recovered_from(&[&address]);
        let mount = other.mount();
        assert!(fs::read(mount.drive("kept")).unwrap() == noise(2, 5 * MIB));
        assert_eq!(fs::read_to_string(mount.drive("last")).unwrap(), protocol);
        other.ok(&["check"]);
        mount.unmount();
    }
}

#[test]
fn a_bucket_and_a_remote_share_the_upload_limit_and_trip_no_deadline() {
    let (weed, home) = (Weed::start(), Home::with_credentials());
    let cloud = format!("rclone:disk:{}", folder(&home, "cloud"));
    home.init_on(&[&weed.address("drive"), &cloud], "1-of-2");
    home.configure("write_timeout = 2\nupload_limit = \"512 KiB/s\"");
    let (mount, data) = (home.mount(), noise(1, MIB));
    let start = Instant::now();
    write_durably(&mount, "file", &data).unwrap();
    // Two copies take four seconds. A busy machine can only add to that.
    assert!(start.elapsed() > Duration::from_millis(3500));
    assert!(fs::read(mount.remount().drive("file")).unwrap() == data);
}

#[test]
fn two_writers_never_both_commit_with_conditional_puts_or_without() {
    let weed = Weed::start_trusting();
    let stripping = Meddler::start(weed.port);
    stripping.set(|_| Fate::Unconditional);
    let lacking = Meddler::start(weed.port);
    lacking.set(|request| match request.contains("if-none-match") {
        true => Fate::Refused(501, "<Code>NotImplemented</Code>"),
        false => Fate::Passed,
    });
    let ports = [
        (weed.port, weed.port),
        (stripping.port, stripping.port),
        (lacking.port, lacking.port),
        (weed.port, stripping.port),
    ];
    for (case, (first_port, second_port)) in ports.into_iter().enumerate() {
        let prefix = format!("case{case}");
        let first = Home::with_credentials();
        first.init_on(&[&bucket_address(first_port, &prefix)], "1-of-1");
        let first_mount = first.mount();
        write_durably(&first_mount, "first0", b"").unwrap();
        let second = first.recovered_from(&[&bucket_address(second_port, &prefix)]);

        // The first goes on syncing while the second takes the drive over.
        let (synced, second_mount) = std::thread::scope(|scope| {
            let is_synced =
                |number: &u64| write_durably(&first_mount, &format!("first{number}"), b"").is_ok();
            let writer = scope.spawn(move || (1..).take_while(is_synced).count());
            let second_mount = second.mount();
            write_durably(&second_mount, "second", b"").unwrap();
            (writer.join().unwrap(), second_mount)
        });
        write_durably(&second_mount, "second again", b"").unwrap();
        drop((first_mount, second_mount));

        let third = first.recovered_from(&[&weed.address(&prefix)]);
        let mount = third.mount();
        assert!(mount.drive("second").exists() && mount.drive("second again").exists());
        for number in 0..=synced {
            assert!(
                mount.drive(&format!("first{number}")).exists(),
                "case {case}"
            );
        }
    }
}

#[test]
fn an_unplugged_disk_is_down_is_not_made_anew_and_catches_up() {
    let home = Home::with_credentials();
    fs::create_dir(home.scratch("media")).unwrap();
    let (desk, usb) = (folder(&home, "desk"), folder(&home, "media/usb"));
    // With two copies only, a write would wait for both.
    home.init_on(&[&desk, &usb, &folder(&home, "nas")], "1-of-3");
    let mount = home.mount();
    write_durably(&mount, "before", &noise(0, MIB)).unwrap();
    let usb_state = || home.status()["hosts"][1]["state"].clone();

    // First its folder is gone, and then it is an empty mount point.
    sh(&home.scratch(""), "mv media/usb unplugged");
    write_durably(&mount, "while gone", &noise(1, 5 * MIB)).unwrap();
    eventually("it is seen to be down", || usb_state() == "unreachable");
    assert!(home.ok(&["status"]).contains("plugged in"));
    assert!(!home.scratch("media/usb").exists());
    fs::create_dir(home.scratch("media/usb")).unwrap();
    let mount = mount.remount();
    write_durably(&mount, "while empty", &noise(2, MIB)).unwrap();
    assert_eq!(usb_state(), "unreachable");

    sh(&home.scratch(""), "rmdir media/usb; mv unplugged media/usb");
    eventually("it has caught up", || usb_state() == "ok");
    mount.unmount();
    let other = home.recovered_from(&[&usb]);
    let mount = other.mount_with(&["--read-only"]);
    assert!(fs::read(mount.drive("while gone")).unwrap() == noise(1, 5 * MIB));
    assert!(fs::read(mount.drive("while empty")).unwrap() == noise(2, MIB));
}

#[test]
fn a_drive_moves_from_the_home_to_a_folder_and_on_to_a_server() {
    let (home, data) = (Home::with_credentials(), noise(1, 5 * MIB));
    let mount = home.mount();
    write_durably(&mount, "file", &data).unwrap();
    let link = home.ok(&["share", "mnt/drive/file"]);
    let usb = folder(&home, "usb");
    home.ok(&["host", "add", &format!("file://{usb}/")]);
    home.ok(&["host", "remove", "embedded"]);
    mount.unmount();
    fs::remove_dir_all(home.path().join("host")).unwrap();

    let server = Host::start(&home);
    home.ok(&["host", "add", server.address()]);
    home.ok(&["host", "remove", &usb]);
    fs::remove_dir_all(&usb).unwrap();
    let mount = home.mount();
    assert!(fs::read(mount.drive("file")).unwrap() == data);
    assert!(fs::read(mount.point.join(link.replace("sia://", "sia/"))).unwrap() == data);
}

#[test]
fn objects_that_rot_or_vanish_in_one_store_are_found_and_repaired() {
    let (home, data) = (Home::with_credentials(), noise(1, 12 * MIB));
    let (first, second) = (folder(&home, "first"), folder(&home, "second"));
    home.init_on(&[&first, &second], "1-of-2");
    let mount = home.mount();
    write_durably(&mount, "file", &data).unwrap();
    mount.unmount();
    sh(
        &home.scratch("first"),
        "set -- $(find log -size +3M); rm $1; printf rotten | dd of=$2 bs=1 seek=999999 conv=notrunc status=none",
    );
    let mount = home.mount();
    assert!(fs::read(mount.drive("file")).unwrap() == data);
    home.ok(&["repair"]);
    mount.unmount();

    let other = home.recovered_from(&[&first]);
    assert!(fs::read(other.mount_with(&["--read-only"]).drive("file")).unwrap() == data);
}

#[test]
fn a_full_store_is_enospc_and_deleting_frees_room() {
    for scheme in ["", "rclone:disk:"] {
        let home = Home::with_credentials();
        let _disk = Foreign::mount("-t tmpfs -o size=90m none", home.scratch("small"));
        home.init_on(
            &[&format!("{scheme}{}", folder(&home, "small/drive"))],
            "1-of-1",
        );
        let mount = home.mount();
        let promised = || home.status()["available"].as_u64().unwrap();
        eventually("its room is known", || promised() < 90 * MIB as u64);
        let store = |name: u64| write_durably(&mount, &name.to_string(), &noise(name, 4 * MIB));
        let refusal = (0..).find_map(|name| store(name).err()).unwrap();
        assert_eq!(refusal.kind(), io::ErrorKind::StorageFull, "{scheme}");

        sh(&mount.drive(""), "rm [1-9]*");
        home.ok(&["gc"]);
        eventually("the room is back", || promised() > 8 * MIB as u64);
        store(99).unwrap();
        assert!(fs::read(mount.remount().drive("0")).unwrap() == noise(0, 4 * MIB));
    }
}
