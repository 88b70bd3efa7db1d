//! Mounting and unmounting as mount(8), umount(8) and scripts do it.

use crate::harness::{Home, sh};
use crate::install::unpack;

const INSTALL: &str = "mount -t overlay -o \"lowerdir=$SCRATCH/root/usr:/usr\" none /usr\n";

#[test]
fn plain_umount_returns_only_once_the_data_is_stored() {
    let said = Home::new().sandbox(
        r#"
        sectorfs host serve --dir host --listen 127.0.0.1:0 --allow $(sectorfs key public 2>/dev/null) >address 2>/dev/null &
        host=$!
        eventually test -s address
        sectorfs init --host $(cat address) >/dev/null 2>&1
        sectorfs mount mnt 2>log & server=$!
        eventually test -d mnt/drive
        kill -STOP $host
        echo kept >mnt/drive/file
        (sleep 0.7; touch woken; kill -CONT $host) &
        umount "$HOME/mnt"
        ls woken
        kill -9 $server 2>/dev/null || true; wait $server || true
        sectorfs mount mnt --daemon; cat mnt/drive/file; sectorfs unmount mnt
        "#,
    );
    assert_eq!(said, "woken\nkept");
}

#[test]
fn the_helpers_store_before_they_unmount_and_take_the_usual_options() {
    let home = Home::new();
    unpack(&home);
    let script = r#"
        as_user mkdir 'my drive'
        as_user sectorfs --home own init 2>/dev/null
        flags() { findmnt -no VFS-OPTIONS 'my drive'; }
        for unmount in 'umount -c "$HOME/my drive"' 'umount "$HOME/my drive"' 'as_user umount my\ drive'; do
            mount -t sectorfs own "$HOME/my drive"
            as_user sh -c 'echo line >>"my drive/drive/file"'
            eval "$unmount"
            flock -n own echo the home is free
        done

        mount -t fuse.sectorfs -o lazytime,strictatime,noexec,'context="a:b:c:s0:c1,c2"' own 'my drive'
        mount -o remount,ro 'my drive'; flags
        as_user touch 'my drive/drive/file' 2>&1 | grep -o Read-only || true
        for option in sync colour; do mount -o remount,$option 'my drive' 2>/dev/null || echo $?; done
        mount -o remount,rw 'my drive'; flags
        as_user sh -c 'echo line >>"my drive/drive/file"; wc -l <"my drive/drive/file"'
        umount 'my drive'
        mount -s -t sectorfs -o colour own 'my drive'
        umount -l 'my drive'
        "#;
    let lines = [
        "the home is free",
        "the home is free",
        "the home is free",
        "ro,nosuid,nodev,noexec,noatime",
        "Read-only",
        "32",
        "32",
        "rw,nosuid,nodev,noexec,noatime",
        "4",
    ];
    assert_eq!(
        home.sandbox(&format!("{INSTALL}{script}")),
        lines.join("\n")
    );
}

#[test]
fn the_helper_warns_if_systemd_would_not_wait_for_the_homes_disk() {
    let home = Home::new();
    unpack(&home);
    let script = r#"
        mkdir disk mnt; mount -t tmpfs none disk
        sectorfs --home disk/home init 2>/dev/null
        for options in _netdev _netdev,x-systemd.requires-mounts-for=$HOME/disk; do
            echo "$HOME/disk/home $HOME/mnt sectorfs $options 0 0" >fstab
            mount --bind fstab /etc/fstab
            mount mnt 2>&1 | grep -c 'add x-systemd.requires-mounts-for=' || true
            umount mnt /etc/fstab
        done
        "#;
    assert_eq!(home.sandbox(&format!("{INSTALL}{script}")), "1\n0");
}

#[test]
fn nosymfollow_is_enforced() {
    let home = Home::new();
    let mount = home.mount_with(&["-o", "nosymfollow"]);
    let script = "echo x >file; ln -s file link; readlink link; cat link 2>&1 | grep -o 'Too many levels' || true";
    assert_eq!(sh(&mount.drive(""), script), "file\nToo many levels");
}

#[test]
fn auto_unmount_needs_no_other_option_and_no_root() {
    let said = Home::new().as_user(
        r#"
        sectorfs mount mnt -o auto_unmount 2>log & server=$!
        eventually test -d mnt/drive
        grep -c allow_other /proc/self/mounts || true
        kill -9 $server
        eventually rmdir mnt 2>/dev/null
        "#,
    );
    assert_eq!(said, "0");
}

#[test]
fn a_dead_mount_is_cleared_under_other_ids() {
    let said = Home::new().sandbox(
        r#"
        setpriv --regid=1234 --clear-groups sectorfs mount mnt 2>log & server=$!
        eventually grep -q fuse.sectorfs /proc/self/mounts
        sectorfs --home other mount mnt 2>&1 | grep -o 'a sectorfs mount already' || true
        kill -9 $server; wait $server || true
        sectorfs mount mnt --daemon; ls -d mnt/drive; sectorfs unmount mnt
        grep -c fuse.sectorfs /proc/self/mounts || true
        "#,
    );
    assert_eq!(said, "a sectorfs mount already\nmnt/drive\n0");
}

#[test]
fn a_mount_says_what_it_hides_and_never_hides_what_it_needs() {
    let said = Home::new().sandbox(
        r#"
        mkdir -p mnt/store
        sectorfs --home home init 2>/dev/null
        sectorfs --home stored init --host "$HOME/mnt/store" >/dev/null 2>&1
        ln -s ../home mnt/home; ln -s mnt/home indirect
        for home in mnt/home indirect stored; do
            sectorfs --home $home mount mnt --daemon 2>&1 | grep -oE 'would hide the (home|drive.s store)' || true
        done
        sectorfs --home home mount mnt --daemon 2>&1 | grep -o 'is not empty'
        sectorfs unmount mnt
        "#,
    );
    let lines = [
        "would hide the home",
        "would hide the home",
        "would hide the drive's store",
        "is not empty",
    ];
    assert_eq!(said, lines.join("\n"));
}

#[test]
fn a_daemon_keeps_none_of_its_callers_descriptors() {
    let said = Home::new().sandbox(
        r#"
        flock lock sectorfs mount mnt --daemon -o auto_unmount --trace /dev/fd/7 7>trace 2>/dev/null
        flock -n lock echo free
        echo x >mnt/drive/file; sectorfs unmount mnt
        test -s trace
        "#,
    );
    assert_eq!(said, "free");
}

#[test]
fn a_mount_works_with_few_descriptors() {
    let said = Home::new().sandbox(
        r#"
        mount_it() { prlimit --nofile=64:64 sectorfs mount mnt --daemon 2>/dev/null; }
        head -c 300M /dev/urandom >large
        mount_it; cp large mnt/drive; sectorfs unmount mnt
        mount_it; cmp large mnt/drive/large; rm large mnt/drive/large
        sectorfs gc >/dev/null 2>&1; sectorfs unmount mnt; echo done
        "#,
    );
    assert_eq!(said, "done");
}
