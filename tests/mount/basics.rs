//! Mounting, remounting, and the commands around that.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::harness::{
    Foreign, Home, MIB, Run, SECTORFS, command, eventually, failed, is_mounted, noise, sh,
    succeeded,
};

#[test]
fn a_tree_and_a_large_file_survive_a_remount() {
    let (home, big) = (Home::new(), noise(1, 70 * MIB + 123));
    let mount = home.mount();
    sh(&mount.drive(""), "cp -a /usr/include/linux .");
    fs::write(mount.drive("big"), &big).unwrap();
    let mount = mount.remount();
    let listing = "find . -printf '%p %y %m %U %G %T@ %l\\n' | sort";
    assert_eq!(
        sh(&mount.drive("linux"), listing),
        sh("/usr/include/linux".as_ref(), listing)
    );
    sh(
        &mount.drive(""),
        "diff -r --no-dereference /usr/include/linux linux",
    );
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
        assert_eq!(
            fs::read(home.mount().drive(signal.as_str())).unwrap(),
            b"not synced"
        );
    }
}

#[test]
fn a_second_mount_of_a_home_is_refused() {
    let home = Home::new();
    let mount = home.mount();
    let message = home.fails(&["mount", "other"]);
    assert!(
        message.contains(&format!("sectorfs unmount {}", mount.point.display())),
        "{message}"
    );
    assert!(!home.scratch("other").exists());
}

#[test]
fn a_daemon_mounts_one_folder_and_unmount_needs_no_home() {
    let home = Home::new();
    let point = Foreign(home.scratch("with space"));
    home.ok(&["mount", "with space", "--daemon", "--subdir", "drive"]);
    let open = fs::File::create(point.0.join("file")).unwrap();
    assert!(home.fails(&["unmount", "with space"]).contains("is in use"));
    drop(open);
    assert_eq!(home.status()["mounted"], point.0.to_str().unwrap());
    let elsewhere = Home::new();
    eventually("it unmounts", || {
        elsewhere
            .command(&[Path::new("unmount"), &point.0])
            .run()
            .status
            .success()
    });
    assert!(!is_mounted(&point.0) && !elsewhere.path().exists());

    let mount = home.mount_with(&["--read-only"]);
    assert_eq!(sh(&mount.point, "ls drive"), "file");
    assert_eq!(
        fs::write(mount.drive("new"), "").unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );
}

#[test]
fn a_wrong_or_missing_key_changes_nothing_and_the_phrase_restores_it() {
    let (home, stranger) = (Home::new(), Home::new());
    let mount = home.mount();
    fs::write(mount.drive("file"), "mine").unwrap();
    assert!(mount.process.log().contains("sectorfs key phrase"));
    mount.unmount();
    let (phrase, key) = (home.ok(&["key", "phrase"]), home.path().join("key"));
    assert_eq!(fs::metadata(&key).unwrap().mode() & 0o777, 0o600);
    let fingerprint = || sh(&home.path(), "find host -type f | sort | xargs sha256sum");
    let before = fingerprint();
    for wrong in [
        Some(stranger.ok(&["key", "phrase"])),
        Some("not a phrase".into()),
        None,
    ] {
        wrong
            .map_or_else(|| fs::remove_file(&key), |text| fs::write(&key, text))
            .unwrap();
        assert!(home.fails(&["mount", "mnt"]).contains("init --recover"));
    }
    let recover = |text: &str| home.run_with_input(&["init", "--recover"], text.as_bytes());
    assert!(failed(&recover(&stranger.ok(&["key", "phrase"]))).contains("cannot recover"));
    assert!(
        failed(&recover(&format!("abandon abandonn {phrase}"))).contains("word 2, \"abandonn\"")
    );
    assert!(!key.exists() && fingerprint() == before);

    let typed: String = phrase
        .to_uppercase()
        .split(' ')
        .zip(1..)
        .map(|(word, number)| format!("{number}. {word}\r\n"))
        .collect();
    succeeded(&recover(&format!("\u{feff}{typed}")));
    assert_eq!(fs::read(home.mount().drive("file")).unwrap(), b"mine");
}

#[test]
fn a_machine_without_fuse_is_told_what_to_install() {
    let home = Home::new();
    let hidden = |setup: &str, user: &str| {
        let script = format!("{setup}; exec {user} \"$0\" --home home mount mnt");
        let output = command("unshare")
            .args(["-m", "sh", "-c", &script, "./sectorfs"])
            .current_dir(home.scratch(""))
            .run();
        failed(&output)
    };
    fs::hard_link(SECTORFS, home.scratch("sectorfs"))
        .or_else(|_| fs::copy(SECTORFS, home.scratch("sectorfs")).map(drop))
        .unwrap();
    assert!(hidden("mount -t tmpfs none /dev", "").contains("modprobe fuse"));
    let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups env FUSERMOUNT_PATH=/missing";
    assert!(hidden("true", nobody).contains("install the `fuse3` package"));
    assert!(!home.path().exists());
}

#[test]
fn the_config_is_read_as_people_save_it() {
    let home = Home::new();
    home.ok(&["snapshot", "create", "first"]);
    let config = home.path().join("config.toml");
    let utf16: Vec<u8> = "\u{feff}# mine\r\ncache = \"16 MiB\"\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    fs::write(&config, utf16).unwrap();
    assert_eq!(home.ok(&["snapshot", "list"]), "first");
    for (text, complaint) in [
        ("\n\ncashe = 1", "line 3: unknown field `cashe`"),
        ("\ncache = 64", "line 2: `cache` must be"),
    ] {
        fs::write(&config, text).unwrap();
        assert!(home.fails(&["mount", "mnt"]).contains(complaint));
    }
}

#[test]
fn snapshots_are_read_only_and_outlive_gc() {
    let (home, data) = (Home::new(), noise(1, 9 * MIB));
    let mount = home.mount();
    fs::write(mount.drive("file"), &data).unwrap();
    fs::write(mount.drive("junk"), noise(2, 20 * MIB)).unwrap();
    fs::remove_file(mount.drive("junk")).unwrap();
    eventually("the kernel has let go of it", || {
        home.status()["files"] == 1
    });
    home.ok(&["snapshot", "create", "before"]);
    assert!(
        home.fails(&["snapshot", "create", "before"])
            .contains("exists")
    );
    fs::remove_file(mount.drive("file")).unwrap();
    home.ok(&["gc"]);
    let mount = mount.remount();
    home.ok(&["gc"]);
    assert!(home.status()["stored"].as_u64().unwrap() < 10 * MIB as u64);
    let kept = mount.point.join("snapshots/before/file");
    assert!(fs::read(&kept).unwrap() == data);
    for refused in [
        fs::write(&kept, ""),
        fs::remove_file(&kept),
        fs::create_dir(kept.with_file_name("new")),
    ] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
    sh(&mount.point, "cp -a snapshots/before/file drive/restored");
    home.ok(&["snapshot", "delete", "before"]);
    assert_eq!(sh(&mount.point, "ls snapshots"), "");
    assert!(!kept.exists());
    home.ok(&["gc"]);
    assert!(fs::read(mount.remount().drive("restored")).unwrap() == data);
}

#[test]
fn an_empty_drive_never_stands_in_for_a_missing_one() {
    let home = Home::new();
    assert!(
        home.fails(&["mount", "mnt", "--read-only"])
            .contains("no drive yet")
    );
    home.mount().unmount();
    fs::remove_dir_all(home.path().join("host")).unwrap();
    assert!(home.fails(&["mount", "mnt"]).contains("init --recover"));
    home.ok(&["init"]);
    home.mount().unmount();
}

#[test]
fn an_unmount_from_outside_ends_the_process_after_any_number_of_requests() {
    let home = Home::new();
    for requests in 0..6 {
        let mut mount = home.mount();
        (0..requests).for_each(|number| assert!(!mount.point.join(number.to_string()).exists()));
        sectorfs_mount::unmount(&mount.point, true).unwrap();
        assert!(mount.process.wait().success());
    }
}

#[test]
fn commands_in_an_unmounted_home_take_turns() {
    let home = Home::new();
    home.ok(&["snapshot", "create", "only"]);
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| (0..8).for_each(|_| assert_eq!(home.ok(&["snapshot", "list"]), "only")));
        }
    });
}
