//! What `-o sync`, `-o dirsync` and `O_SYNC` promise to survive a kill, and what `O_TRUNC` must not destroy.

use std::fs;

use crate::harness::{Home, python, sh};

/// Makes each change in a mount of its own, kills that, and tests for the change in the next one.
fn assert_each_survives_a_kill(options: &[&str], changes: &[(&str, &str)]) {
    let home = Home::new();
    let mut mount = home.mount_with(options);
    sh(&mount.drive(""), "printf 0123456789 > file; sync file");
    for (change, holds) in changes {
        python(&mount.drive(""), &format!("import os\n{change}"));
        drop(mount);
        mount = home.mount_with(options);
        python(
            &mount.drive(""),
            &format!("import os\nassert {holds}, {change:?}"),
        );
    }
}

const CHANGES_OF_NAMES: &[(&str, &str)] = &[
    ("os.mkdir('folder')", "os.path.isdir('folder')"),
    ("os.rmdir('folder')", "not os.path.exists('folder')"),
    ("os.open('new', os.O_CREAT)", "os.path.isfile('new')"),
    ("os.rename('new', 'moved')", "os.path.isfile('moved')"),
    ("os.link('moved', 'linked')", "os.path.isfile('linked')"),
    ("os.unlink('moved')", "not os.path.exists('moved')"),
    ("os.symlink('file', 'symlink')", "os.path.islink('symlink')"),
    ("os.mkfifo('fifo')", "os.path.exists('fifo')"),
    ("os.mkdir('../.Trash/0')", "os.path.isdir('../.Trash/0')"),
];

#[test]
fn under_dirsync_every_change_of_a_name_survives_a_kill() {
    assert_each_survives_a_kill(&["-o", "dirsync"], CHANGES_OF_NAMES);
}

#[test]
fn under_sync_every_change_survives_a_kill() {
    let of_files = [
        (
            "os.write(os.open('file', os.O_WRONLY), b'ab')",
            "open('file').read() == 'ab23456789'",
        ),
        ("os.truncate('file', 4)", "os.stat('file').st_size == 4"),
        (
            "os.chmod('file', 0o604)",
            "os.stat('file').st_mode & 0o777 == 0o604",
        ),
        ("os.chown('file', 7, 8)", "os.stat('file').st_uid == 7"),
        ("os.utime('file', (5, 6))", "os.stat('file').st_mtime == 6"),
        (
            "os.setxattr('file', 'user.a', b'1')",
            "os.getxattr('file', 'user.a') == b'1'",
        ),
        (
            "os.removexattr('file', 'user.a')",
            "'user.a' not in os.listxattr('file')",
        ),
        (
            "os.posix_fallocate(os.open('file', os.O_WRONLY), 0, 99)",
            "os.stat('file').st_size == 99",
        ),
        (
            "os.copy_file_range(os.open('file', os.O_RDONLY), os.open('linked', os.O_WRONLY), 4)",
            "open('linked').read() == 'ab23'",
        ),
        (
            "os.open('file', os.O_WRONLY | os.O_TRUNC)",
            "os.stat('file').st_size == 0",
        ),
    ];
    assert_each_survives_a_kill(&["-o", "sync"], &[CHANGES_OF_NAMES, &of_files].concat());
}

#[test]
fn every_change_through_a_synchronous_descriptor_survives_a_kill() {
    let changes = [
        (
            "os.copy_file_range(os.open('file', os.O_RDONLY), os.open('copy', os.O_CREAT | os.O_WRONLY | os.O_SYNC), 4)",
            "open('copy').read() == '0123'",
        ),
        (
            "os.ftruncate(os.open('file', os.O_WRONLY | os.O_DSYNC), 2)",
            "os.stat('file').st_size == 2",
        ),
        (
            "os.posix_fallocate(os.open('file', os.O_WRONLY | os.O_SYNC), 0, 99)",
            "os.stat('file').st_size == 99",
        ),
    ];
    assert_each_survives_a_kill(&[], &changes);
}

/// Forbids truncating and nothing else, then opens each of `paths` with `O_TRUNC`.
const TRUNCATE_UNDER_LANDLOCK: &str = r#"
import ctypes, os, struct
libc = ctypes.CDLL(None, use_errno=True)
CREATE_RULESET, RESTRICT_SELF, ACCESS_TRUNCATE, NO_NEW_PRIVS = 444, 446, 1 << 14, 38
ruleset = libc.syscall(CREATE_RULESET, struct.pack("Q", ACCESS_TRUNCATE), ctypes.c_size_t(8), 0)
if ruleset < 0:
    print("no Landlock")
    raise SystemExit
assert libc.prctl(NO_NEW_PRIVS, 1, 0, 0, 0) == 0 and libc.syscall(RESTRICT_SELF, ruleset, 0) == 0
for path in paths:
    for access in os.O_RDONLY, os.O_WRONLY, os.O_RDWR:
        try:
            os.open(path, access | os.O_TRUNC)
        except PermissionError:
            continue
        raise AssertionError(path + " was opened")
"#;

#[test]
fn a_truncating_open_that_landlock_refuses_empties_nothing() {
    let home = Home::new();
    let mount = home.mount();
    let entry = format!("mdata/{}/key", home.ok(&["mdata", "new"]));
    let contract = format!("contracts/{}/data", home.ok(&["contract", "new"]));
    let paths = ["drive/file", &entry, &contract];
    for path in paths {
        fs::write(mount.point.join(path), "precious").unwrap();
    }
    if python(
        &mount.point,
        &format!("paths = {paths:?}{TRUNCATE_UNDER_LANDLOCK}"),
    ) == "no Landlock"
    {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "the kernel has no Landlock"
        );
        return eprintln!("skipped: the kernel has no Landlock");
    }
    let mount = mount.remount();
    for path in paths {
        assert!(
            fs::read(mount.point.join(path))
                .unwrap()
                .starts_with(b"precious"),
            "{path}"
        );
    }
}
