//! Kills, full disks and damage, with real processes.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nix::sys::signal::Signal;

use crate::harness::{Foreign, Home, MIB, Weed, eventually, noise, sh};

fn content(number: u64) -> Vec<u8> {
    noise(
        number,
        [100, 5000, 70_000, 3 * MIB / 2][number as usize % 4],
    )
}

/// Saves as an editor does, so the name holds all of the content or is not there.
fn save(folder: &Path, number: u64) -> io::Result<()> {
    let mut file = File::create(folder.join("draft"))?;
    file.write_all(&content(number))?;
    fs::rename(folder.join("draft"), folder.join(number.to_string()))?;
    if number.is_multiple_of(3) {
        file.sync_all()
    } else {
        Ok(())
    }
}

#[test]
fn a_kill_under_load_loses_nothing_that_was_synced() {
    kill_under_load(&Home::new());
}

#[test]
fn a_kill_under_load_loses_nothing_that_was_synced_to_a_bucket() {
    let (weed, home) = (Weed::start(), Home::with_credentials());
    home.init_on(&[&weed.address("drive")], "1-of-1");
    kill_under_load(&home);
}

fn kill_under_load(home: &Home) {
    let (synced, mut next) = (AtomicU64::new(0), 0);
    let mut mount = home.mount();
    for round in 0..6 {
        let (folder, goal) = (mount.drive(""), next + 10 + 7 * round);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (next..)
                    .take_while(|&number| save(&folder, number).is_ok())
                    .for_each(|number| synced.store(number / 3 * 3, SeqCst))
            });
            scope.spawn(|| while fs::write(folder.join("churn"), noise(0, 5 * MIB)).is_ok() {});
            eventually("the load is under way", || synced.load(SeqCst) >= goal);
            mount.process.signal(Signal::SIGKILL);
        });
        // The dead mount is left for the next one to clear.
        mount.process.wait();
        std::mem::forget(std::mem::replace(&mut mount, home.mount()));
        next = (0..)
            .find(|number: &u64| !mount.drive(&number.to_string()).exists())
            .unwrap();
        assert!(next > synced.load(SeqCst));
        assert_eq!(
            sh(&mount.drive(""), "ls | grep -c '^[0-9]'"),
            next.to_string(),
            "what is there is a prefix of what was done"
        );
        (0..next).for_each(|number| {
            assert!(fs::read(mount.drive(&number.to_string())).unwrap() == content(number))
        });
    }
    home.ok(&["check"]);
}

#[test]
fn a_full_disk_is_enospc_and_deleting_frees_room() {
    let home = Home::new();
    let _disk = Foreign::mount("-t tmpfs -o size=96m,mode=700 none", home.path());
    let mount = home.mount();
    let promised = nix::sys::statvfs::statvfs(&mount.point)
        .map(|stat| stat.blocks_available() * stat.fragment_size())
        .unwrap();
    let store = |name: u64| {
        let mut file = File::create(mount.drive(&name.to_string()))?;
        file.write_all(&noise(name, MIB))
            .and_then(|()| file.sync_all())
    };
    let (stored, refusal) = (0..)
        .find_map(|name| Some((name, store(name).err()?)))
        .unwrap();
    assert_eq!(refusal.kind(), ErrorKind::StorageFull);
    assert!(
        (stored * MIB as u64).abs_diff(promised) < 5 * MIB as u64,
        "df promised {promised}, and {stored} MiB fit"
    );

    let mount = mount.remount();
    for name in 0..stored {
        assert!(fs::read(mount.drive(&name.to_string())).unwrap() == noise(name, MIB));
        if name % 2 == 0 {
            fs::remove_file(mount.drive(&name.to_string())).unwrap();
        }
    }
    fs::write(mount.drive("after"), noise(0, 15 * MIB)).unwrap();
    mount.unmount();
    home.ok(&["check"]);
}

#[test]
fn an_fsync_that_waits_for_the_disk_holds_up_no_other_request() {
    let home = Home::new();
    sh(
        &home.scratch(""),
        "truncate -s 128M disk; mkfs.ext4 -q disk",
    );
    let _disk = Foreign::mount(
        &format!("-o loop {}", home.scratch("disk").display()),
        home.path(),
    );
    sh(&home.path(), "rmdir lost+found; chmod 700 .");
    let mount = home.mount();
    let beside = format!(
        "mkdir mnt/drive/{{1..50}}; sync mnt/drive
        fsfreeze --freeze home; trap 'fsfreeze --unfreeze home; wait' EXIT
        dd of=mnt/drive/1/synced conv=fsync status=none <<< kept &
        timeout 100 sh -c 'until grep -qs ^State:.D /proc/{}/task/*/status; do sleep 0.02; done'
        timeout 100 mkdir mnt/drive/2/beside; kill -0 $!",
        mount.process.id()
    );
    sh(&home.scratch(""), &beside);
    let mount = mount.remount();
    assert_eq!(sh(&mount.drive(""), "cat 1/synced; ls 2"), "kept\nbeside");
}

#[test]
fn a_damaged_block_is_eio_for_its_file_alone() {
    let home = Home::new();
    let mount = home.mount();
    for name in ["first", "second", "third"] {
        fs::write(mount.drive(name), noise(name.len() as u64, MIB)).unwrap();
    }
    mount.unmount();
    let sector = home
        .path()
        .join(sh(&home.path(), "ls -S host/sectors/* | sed -n 1p"));
    File::options()
        .write(true)
        .open(sector)
        .unwrap()
        .write_all_at(b"rot", 3 * MIB as u64 / 2)
        .unwrap();

    let mount = home.mount();
    assert_eq!(
        fs::read(mount.drive("second")).unwrap_err().raw_os_error(),
        Some(nix::libc::EIO)
    );
    File::open(mount.drive("second"))
        .unwrap()
        .read_exact_at(&mut [0; 4096], 900_000)
        .unwrap();
    assert!(
        ["first", "third"]
            .iter()
            .all(|name| fs::read(mount.drive(name)).unwrap() == noise(5, MIB))
    );
    assert!(mount.process.log().contains("stored data is damaged"));
    let report = home.fails(&["check"]);
    assert!(
        report.contains("drive/second: ") && !report.contains("first") && !report.contains("third"),
        "{report}"
    );
}
