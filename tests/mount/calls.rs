//! What the kernel's other users need of a filesystem: file handles, overlayfs, and what its caches must not keep.

use crate::harness::{Home, python, sh};

const HANDLES: &str = "import ctypes, errno, os, pickle
libc = ctypes.CDLL(None, use_errno=True)
def handle_of(path):
    handle = ctypes.create_string_buffer((128).to_bytes(4, 'little'), 136)
    assert libc.name_to_handle_at(-100, path.encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    return handle.raw
def describe(handle):
    top = os.open('mnt', os.O_RDONLY)
    file = libc.open_by_handle_at(top, handle, os.O_RDONLY)
    if file < 0:
        return errno.errorcode[ctypes.get_errno()]
    path = f'/proc/self/fd/{file}'
    if os.path.isdir(path):
        return os.path.relpath(os.readlink(path))
    return os.read(file, 99).decode().strip()
";

#[test]
fn file_handles_outlast_the_kernels_cache_and_a_new_mount() {
    let home = Home::new();
    let mount = home.mount();
    let scratch = home.scratch("");
    sh(
        &mount.drive(""),
        "mkdir -p a/b; echo kept >a/b/file; echo old >deleted",
    );
    home.ok(&["snapshot", "create", "then"]);
    let object = home.ok(&["mdata", "new"]);
    let paths = format!(
        "['drive/a/b/file', 'drive/a/b', 'drive', 'drive/deleted', 'snapshots/then/deleted', \
          'snapshots/then/a', 'mdata/{object}']"
    );
    let save =
        format!("pickle.dump([handle_of('mnt/' + it) for it in {paths}], open('handles', 'wb'))");
    python(&scratch, &format!("{HANDLES}{save}"));
    sh(&mount.drive(""), "rm deleted; mv a/b moved");

    let mount = mount.remount();
    // Another object gets the number that the first had.
    let other = home.ok(&["mdata", "new"]);
    sh(&mount.point, &format!("test -d mdata/{other}"));
    let top = sh(&mount.point, "stat -c %i .");
    let show = "print(*map(describe, pickle.load(open('handles', 'rb'))))";
    assert_eq!(
        python(&scratch, &format!("{HANDLES}{show}")),
        "kept mnt/drive/moved mnt/drive ESTALE old mnt/snapshots/then/a ESTALE"
    );
    assert_eq!(sh(&mount.point, "stat -c %i ."), top);
}

#[test]
fn the_drive_is_an_upper_layer_of_overlayfs() {
    let said = Home::new().sandbox(
        r#"
        sectorfs mount mnt --daemon --subdir drive 2>/dev/null
        mkdir -p lower/folder mnt/upper mnt/work merged
        echo a >lower/a; echo c >lower/folder/c
        overlay() { mount -t overlay none -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work merged; }
        overlay
        (cd merged; echo b >>a; mv a b; rm -r folder; mkdir folder; echo d >folder/d)
        umount merged
        sectorfs unmount mnt; sectorfs check >/dev/null 2>&1
        sectorfs mount mnt --daemon --subdir drive
        stat -c '%F %t:%T' mnt/upper/a
        overlay
        (cd merged; find . -type f | sort | xargs; cat b)
        umount merged; sectorfs unmount mnt
        "#,
    );
    assert_eq!(said, "character special file 0:0\n./b ./folder/d\na\nb");
}

#[test]
fn a_time_that_is_set_outlasts_earlier_writes_through_a_mapping() {
    let home = Home::new();
    let mount = home.mount();
    let program = "import mmap, os
file = os.open('f', os.O_CREAT | os.O_RDWR)
os.ftruncate(file, 4096)
pages = mmap.mmap(file, 4096)
pages[:2] = b'hi'
os.utime(file, (1000, 1000))
pages.close()
os.close(file)";
    python(&mount.drive(""), program);
    let mount = mount.remount();
    assert_eq!(
        sh(&mount.drive(""), "stat -c %Y f; head -c 2 f"),
        "1000\nhi"
    );
}

#[test]
fn a_moved_folders_listing_has_its_new_parent() {
    let home = Home::new();
    let mount = home.mount();
    let program = "import ctypes, os
libc = ctypes.CDLL(None)
def listed_parent(folder):
    entries = ctypes.create_string_buffer(4096)
    file = os.open(folder, os.O_RDONLY)
    while libc.getdents64(file, entries, 4096) > 0:
        second = int.from_bytes(entries[16:18], 'little')
        number = int.from_bytes(entries[second:second + 8], 'little')
    return number == os.stat(os.path.dirname(folder)).st_ino
for folder in 'a', 'b', 'a/one', 'b/two':
    os.mkdir(folder)
print(listed_parent('a/one'), listed_parent('b/two'))
os.rename('a/one', 'b/one')
print(listed_parent('b/one'))
os.mkdir('a/three')
print(listed_parent('a/three'))
assert libc.renameat2(-100, b'a/three', -100, b'b/two', 2) == 0
print(listed_parent('a/three'), listed_parent('b/two'))";
    assert_eq!(
        python(&mount.drive(""), program),
        "True True\nTrue\nTrue\nTrue True"
    );
}
