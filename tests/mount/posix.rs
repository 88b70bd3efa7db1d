//! POSIX and Linux behaviour that the outside suites in `programs` do not cover.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, RenameFlags, fallocate, renameat2};
use nix::unistd::{Whence, linkat, lseek};

use crate::harness::{Home, MIB, Run, command, eventually, noise, sh};

const NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

fn kernel_version() -> (u32, u32) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release
        .split(['.', '-'])
        .map(|it| it.trim().parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap())
}

#[test]
fn attributes_names_and_inode_numbers_survive_a_remount() {
    let home = Home::new();
    let mount = home.mount();
    fs::write(
        mount.drive("").join(OsStr::from_bytes(b"\xff\n\x01 name")),
        "odd",
    )
    .unwrap();
    let before_1970 = SystemTime::UNIX_EPOCH - Duration::new(5, 123_456_789);
    File::create(mount.drive("old"))
        .unwrap()
        .set_modified(before_1970)
        .unwrap();
    sh(
        &mount.drive(""),
        "mkdir -m 3775 folder; ln old folder/hard; ln -s nowhere soft; mkfifo fifo; mknod null c 1 3; chown -h 12:34 soft
         touch $(printf 'n%.0s' {1..255}); setfattr -n user.empty old; setfattr -n trusted.t -v 0x00ff old
         setfattr -n security.s -v s old; setfattr -n user.big -v 0s$(head -c 65536 /dev/urandom | base64 -w0) old",
    );
    let describe = "find . -exec stat -c '%N %i %A %h %u %g %s %t,%T %x %y %z %w' {} + | sort; getfattr -dm- old | sha256sum";
    let before = sh(&mount.drive(""), describe);
    let mount = mount.remount();
    assert_eq!(sh(&mount.drive(""), describe), before);
    let old = fs::metadata(mount.drive("old")).unwrap();
    assert_eq!((old.modified().unwrap(), old.nlink()), (before_1970, 2));
    // An older kernel never asks a FUSE filesystem for it.
    if kernel_version() >= (6, 6) {
        assert!(old.created().unwrap().elapsed().unwrap() < Duration::from_secs(3600));
    }
    assert_eq!(
        sh(&mount.drive(""), "getfattr -m- old | tail -n +2 | xargs"),
        "security.s trusted.t user.big user.empty"
    );
}

#[test]
fn files_without_a_name_live_while_they_are_open() {
    let (home, data) = (Home::new(), noise(1, 3 * MIB));
    let mount = home.mount();
    let open = |flags, name| {
        File::options()
            .read(true)
            .write(true)
            .custom_flags(flags)
            .open(mount.drive(name))
            .unwrap()
    };
    let (unlinked, unnamed) = (
        open(nix::libc::O_CREAT, "doomed"),
        open(nix::libc::O_TMPFILE, ""),
    );
    fs::remove_file(mount.drive("doomed")).unwrap();
    for file in [&unlinked, &unnamed] {
        file.write_all_at(&data, 0).unwrap();
        home.ok(&["gc"]);
        // Opening it again with O_DIRECT goes past the page cache.
        let direct = format!(
            "dd if=/proc/{}/fd/{} iflag=direct bs=1M status=none | wc -c",
            std::process::id(),
            file.as_raw_fd()
        );
        assert_eq!(
            (file.metadata().unwrap().nlink(), sh(&mount.point, &direct)),
            (0, data.len().to_string())
        );
    }
    let path = format!("/proc/self/fd/{}", unnamed.as_raw_fd());
    linkat(
        AT_FDCWD,
        path.as_str(),
        AT_FDCWD,
        &mount.drive("named"),
        AtFlags::AT_SYMLINK_FOLLOW,
    )
    .unwrap();
    drop((unlinked, unnamed));
    eventually("the unlinked file is gone", || home.status()["files"] == 1);
    assert!(fs::read(mount.remount().drive("named")).unwrap() == data);
}

#[test]
fn holes_are_found_punched_and_free() {
    let home = Home::new();
    let mount = home.mount();
    let file = File::create_new(mount.drive("sparse")).unwrap();
    file.write_all_at(&noise(1, MIB), 1 << 40).unwrap();
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(&file, punch, (1 << 40) + 4096, 200_000).unwrap();
    fallocate(&file, FallocateFlags::empty(), (1 << 40) + MIB as i64, 5000).unwrap();
    let seeks = [
        (0, Whence::SeekHole),
        (0, Whence::SeekData),
        (1 << 40, Whence::SeekHole),
        ((1 << 40) + 4096, Whence::SeekData),
    ];
    assert_eq!(
        seeks.map(|(from, whence)| lseek(&file, from, whence).unwrap()),
        [0, 1 << 40, (1 << 40) + 4096, (1 << 40) + 204_096]
    );
    assert_eq!(
        lseek(&file, (1 << 40) + MIB as i64, Whence::SeekData),
        Err(Errno::ENXIO)
    );
    let metadata = file.metadata().unwrap();
    assert_eq!(
        (metadata.len(), metadata.blocks()),
        (
            (1 << 40) + MIB as u64 + 5000,
            (MIB as u64 - 200_000).div_ceil(512)
        )
    );
    assert_eq!(
        fallocate(&file, FallocateFlags::empty(), 0, 1 << 60),
        Err(Errno::ENOSPC)
    );
}

#[test]
fn a_copy_shares_its_blocks_until_one_side_changes() {
    let (home, data) = (Home::new(), noise(1, 20 * MIB));
    let mount = home.mount();
    fs::write(mount.drive("original"), &data).unwrap();
    fs::copy(mount.drive("original"), mount.drive("copy")).unwrap();
    File::options()
        .write(true)
        .open(mount.drive("original"))
        .unwrap()
        .write_all_at(b"changed", 100)
        .unwrap();
    let mount = mount.remount();
    assert!(home.status()["stored"].as_u64().unwrap() < 21 * MIB as u64);
    assert!(fs::read(mount.drive("copy")).unwrap() == data);
    assert_eq!(
        &fs::read(mount.drive("original")).unwrap()[100..107],
        b"changed"
    );
}

#[test]
fn renames_exchange_and_refuse_to_replace() {
    let home = Home::new();
    let mount = home.mount();
    sh(&mount.drive(""), "mkdir -p a/folder b; echo text > b/file");
    let rename = |flags| {
        renameat2(
            AT_FDCWD,
            &mount.drive("a/folder"),
            AT_FDCWD,
            &mount.drive("b/file"),
            flags,
        )
    };
    assert_eq!(rename(RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
    assert_eq!(rename(RenameFlags::RENAME_EXCHANGE), Ok(()));
    assert_eq!(
        sh(
            &mount.remount().drive(""),
            "cat a/folder; stat -c %h a b b/file/.. | xargs"
        ),
        "text\n2 3 3"
    );
}

#[test]
fn a_listing_skips_nothing_while_entries_are_deleted() {
    let home = Home::new();
    let mount = home.mount();
    (0..3000).for_each(|number| {
        drop(File::create(mount.drive(&format!("file number {number}"))).unwrap())
    });
    let mut seen = BTreeSet::new();
    for entry in fs::read_dir(mount.drive("")).unwrap().map(Result::unwrap) {
        assert!(seen.insert(entry.file_name()));
        fs::remove_file(entry.path()).unwrap();
    }
    assert_eq!(seen.len(), 3000);
}

#[test]
fn appends_never_overlap_and_locks_exclude() {
    let home = Home::new();
    let mount = home.mount();
    let (path, line) = (mount.drive("log"), |writer: u8| {
        [[b'a' + writer; 99].as_slice(), b"\n"].concat()
    });
    let open = || {
        File::options()
            .create(true)
            .append(true)
            .open(&path)
            .unwrap()
    };
    std::thread::scope(|scope| {
        for writer in 0..4 {
            scope.spawn(move || (0..500).for_each(|_| open().write_all(&line(writer)).unwrap()));
        }
    });
    let (holder, other) = (open(), open());
    holder.lock().unwrap();
    assert!(other.try_lock().is_err());
    drop((holder, other));
    assert_eq!(
        sh(
            &mount.remount().drive(""),
            "sort log | uniq -c | cut -c5-9 | xargs"
        ),
        "500 a 500 b 500 c 500 d"
    );
}

#[test]
fn acls_are_enforced_inherited_and_follow_the_mode() {
    let home = Home::new();
    let mount = home.mount_with(&["-o", "allow_other"]);
    let script = format!(
        "umask 077; mkdir shared; setfacl -m u:65534:rx -m d:u:65534:rw shared; echo secret > private; echo open > shared/file
         {NOBODY} cat private 2>/dev/null || echo denied; {NOBODY} cat shared/file; stat -c %a shared/file
         chmod 600 shared/file; {NOBODY} cat shared/file 2>/dev/null || echo masked; getfacl -cnE shared/file | xargs"
    );
    assert_eq!(
        sh(&mount.drive(""), &script),
        "denied\nopen\n660\nmasked\nuser::rw- user:65534:rw- group::--- mask::--- other::---"
    );
}

#[test]
fn setuid_does_not_survive_another_users_change() {
    let home = Home::new();
    let mount = home.mount_with(&["-o", "allow_other"]);
    for change in [
        "echo more >> file",
        ": > file",
        "truncate -s 1 file",
        "fallocate -l 99999 file",
    ] {
        let script = format!(
            "echo text > file; chmod 6777 file; echo more >> file; stat -c %a file; {NOBODY} sh -c '{change}'; stat -c %a file"
        );
        assert_eq!(sh(&mount.drive(""), &script), "6777\n777", "{change}");
    }
    let capability = "setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 file; echo more >> file; getfattr -m- file";
    assert_eq!(sh(&mount.drive(""), capability), "");
    assert_eq!(
        sh(
            &mount.drive(""),
            "mkdir -m 2777 group; chgrp 77 group; mkdir group/sub; stat -c '%g %A' group/sub"
        ),
        "77 drwxr-sr-x"
    );
}

#[test]
fn a_running_program_is_not_truncated() {
    let home = Home::new();
    let mount = home.mount();
    let path = mount.drive("sleep");
    sh(&mount.drive(""), "cp /bin/sleep .");
    let truncate = || {
        File::options()
            .read(true)
            .custom_flags(nix::libc::O_TRUNC)
            .open(&path)
    };
    let mut program = command(&path).arg("600").start();
    let refusal = truncate().err().and_then(|error| error.raw_os_error());
    let is_whole = fs::read(&path).unwrap() == fs::read("/bin/sleep").unwrap();
    program.kill();
    program.wait();
    assert_eq!((refusal, is_whole), (Some(nix::libc::ETXTBSY), true));
    eventually("it can be truncated once it has ended", || {
        truncate().is_ok()
    });
    assert_eq!(fs::metadata(&path).unwrap().len(), 0);
}
