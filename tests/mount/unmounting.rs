//! Unmounting removes the drive wherever it is, and never another filesystem. Each test has a mount
//! namespace of its own.

use crate::harness::Home;

/// `start DIR` mounts there, and leaves the process's id in `$server`. `stop` signals it and waits.
const PRELUDE: &str = r#"
start() { sectorfs mount "$1" 2>> log & server=$!; eventually test -d "$1/drive"; }
ended() { timeout 120 tail --pid=$server -s 0.05 -f /dev/null; wait $server; }
stop() { kill $server; ended; }
drives() { grep -c fuse.sectorfs /proc/self/mountinfo || true; }
cover() { mount -t tmpfs other "$1"; echo kept > "$1/note"; }
"#;

#[track_caller]
fn run(script: &str) -> String {
    Home::new().sandbox(&format!("{PRELUDE}{script}"))
}

#[test]
fn a_detached_drive_ends_without_touching_what_took_its_place() {
    let script = "start mnt; exec 3> mnt/drive/held; echo written >&3
        umount -l mnt; cover mnt; stop
        cat mnt/note; start again; cat again/drive/held";
    assert_eq!(run(script), "kept\nwritten");
}

#[test]
fn a_filesystem_on_or_in_the_drive_outlasts_unmount_and_signals() {
    for place in ["top/mnt", "top/mnt/drive/inside", "top"] {
        let script = format!(
            "start top/mnt; mkdir top/mnt/drive/inside; cover {place}
            if sectorfs unmount top/mnt 2> said; then exit 1; fi
            cat {place}/note; stop; grep -c ' other ' /proc/self/mountinfo"
        );
        assert_eq!(run(&script), "kept\n1", "{place}");
    }
}

#[test]
fn a_drive_whose_parent_was_renamed_is_unmounted_where_it_is() {
    for ending in ["sectorfs unmount new/mnt; ended", "stop"] {
        let script = format!(
            "start old/mnt; mv old new; mkdir -p old/mnt; cover old/mnt
            sectorfs status | grep -c new/mnt
            {ending}; drives; cat old/mnt/note"
        );
        assert_eq!(run(&script), "1\n0\nkept", "{ending}");
    }
}

#[test]
fn a_bind_mount_goes_alone_or_with_the_drive() {
    let script = "start mnt; mkdir one two; mount --bind mnt one; mount --bind mnt/drive two
        echo written > one/drive/file
        sectorfs unmount one; drives; cat mnt/drive/file
        sectorfs unmount mnt; ended; drives";
    assert_eq!(run(script), "2\nwritten\n0");
}

#[test]
fn a_drive_that_is_left_only_as_a_bind_mount_is_unmounted_there() {
    let script = "start mnt; mkdir bound; mount --bind mnt bound; umount mnt; cover mnt
        sectorfs unmount bound; ended; drives; cat mnt/note";
    assert_eq!(run(script), "0\nkept");
}

#[test]
fn a_path_of_another_drive_at_the_old_place_is_shared_as_itself() {
    let script = "start mnt; echo mine > mnt/drive/file; exec 3< mnt/drive/file; umount -l mnt
        sectorfs --home other mount mnt --daemon 2>> log 3<&-; echo theirs > mnt/drive/file
        sectorfs get $(sectorfs share mnt/drive/file) -o -";
    assert_eq!(run(script), "theirs");
}
