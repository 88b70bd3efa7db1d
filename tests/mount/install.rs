//! The package and what is in it, and use by someone who is not root.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::harness::{Foreign, Home, Process, SECTORFS, command, eventually, is_mounted, sh};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Builds the package, and unpacks it into `root` in the scratch folder.
pub(crate) fn unpack(home: &Home) {
    let build = format!(
        "SECTORFS='{SECTORFS}' DPKG_DEB_COMPRESSOR_TYPE=none '{CHECKOUT}/scripts/package' ."
    );
    sh(
        &home.scratch(""),
        &format!("dpkg-deb --raw-extract \"$({build})\" root"),
    );
}

#[test]
fn a_user_who_is_not_root_mounts_recovers_from_a_crash_and_unmounts() {
    let said = Home::new().as_user(
        r#"
        sectorfs mount mnt 2>log & server=$!
        eventually test -d mnt/drive
        echo kept >mnt/drive/file; sync mnt/drive/file
        grep -o 'fuse.sectorfs.*user_id=65534' /proc/self/mounts | cut -d' ' -f1
        kill -9 $server; wait $server || true
        stat -f mnt 2>&1 | grep -o 'not connected' || true
        sectorfs mount mnt/ --daemon --subdir drive
        cat mnt/file
        { sectorfs unmount mnt 2>&1 || true; } 3<mnt/file | grep -o 'is in use'
        sectorfs unmount mnt
        sectorfs mount mnt 2>log & server=$!
        eventually test -d mnt/drive
        exec 3>mnt/drive/open; echo unsynced >&3
        kill $server; wait $server
        sectorfs mount mnt --daemon; cat mnt/drive/open; sectorfs unmount mnt
        ls -A mnt; find . ! -user nobody
        "#,
    );
    assert_eq!(
        said,
        "fuse.sectorfs\nnot connected\nkept\nis in use\nunsynced"
    );
}

#[test]
fn the_package_has_a_manual_and_completions_that_work() {
    let home = Home::new();
    unpack(&home);
    let share = home.scratch("root/usr/share");
    let control = fs::read_to_string(home.scratch("root/DEBIAN/control")).unwrap();
    assert!(
        control.contains("libc6 (>= ") && control.contains("fuse3") && !control.contains(" @"),
        "{control}"
    );
    assert_eq!(
        sh(
            &share,
            "for page in man/man?/*; do man --warnings -l $page 2>&1 >/dev/null; done"
        ),
        ""
    );
    let page = |name: &str| sh(&share, &format!("MANWIDTH=200 man -M man {name}"));
    assert!(
        page("sectorfs").contains("sectorfs-mount(1)")
            && page("mount.sectorfs").contains("subdir=")
    );
    let serve = page("sectorfs-host-serve");
    assert!(
        serve.contains("--price-factor") && serve.contains("EXAMPLES\n       sectorfs host serve"),
        "{serve}"
    );
    let complete =
        "set +eu; . bash-completion/completions/sectorfs; COMP_WORDS=(sectorfs status --w); COMP_CWORD=2
        _sectorfs sectorfs --w status; echo ${COMPREPLY[*]}";
    assert_eq!(sh(&share, complete), "--watch");
    sh(
        &share,
        "grep -q subdir zsh/vendor-completions/_sectorfs && grep -q subdir fish/*/sectorfs.fish",
    );
    assert_eq!(
        sh(
            &share,
            "desktop-file-validate applications/* Thunar/sendto/*"
        ),
        ""
    );
}

#[test]
fn fstab_mounts_a_home_as_its_owner() {
    let home = Home::new();
    unpack(&home);
    let said = home.sandbox(
        r#"
        mount -t overlay -o "lowerdir=$SCRATCH/root/usr:/usr" none /usr
        as_user mkdir 'my drive' root-drive
        as_user sectorfs --home own init 2>/dev/null
        sectorfs --home "$SCRATCH/home" init 2>/dev/null
        cat >fstab <<END
$HOME/own $HOME/my\040drive sectorfs subdir=drive,noexec,_netdev,nofail,x-systemd.mount-timeout=60 0 0
$SCRATCH/home $HOME/root-drive sectorfs ro,allow_other,require_verified 0 0
END
        mount -T fstab -a; mount -T fstab -a
        findmnt -t fuse.sectorfs -no OPTIONS | sort -r | grep -oE '^r[ow]|noexec|user_id=[0-9]+|allow_other' | xargs
        as_user sh -c 'echo kept >"my drive/file"; ls -d root-drive/drive'
        umount 'my drive' root-drive
        mount -t sectorfs own 'my drive'
        as_user cat 'my drive/drive/file'
        sectorfs unmount 'my drive'
        find own ! -user nobody
        for arguments in 'mistyped root-drive' 'root-drive root-drive' '-o colour own root-drive'; do
            mount -t sectorfs $arguments 2>log || echo $? "$(grep -oE 'not a home|unknown mount option' log)"
        done
        test ! -e mistyped
        "#,
    );
    let lines = [
        "rw noexec user_id=65534 ro user_id=0 allow_other",
        "root-drive/drive",
        "kept",
    ];
    assert_eq!(
        said,
        lines.join("\n") + "\n32 not a home\n32 not a home\n32 unknown mount option"
    );
}

#[test]
fn fstab_gets_a_passphrase_from_a_command_a_credential_or_the_agent() {
    let home = Home::new();
    unpack(&home);
    let said = home.sandbox(
        r#"
        printf '#!/bin/sh\necho one\n' >"$SCRATCH/root/usr/bin/systemd-ask-password"
        chmod +x "$SCRATCH/root/usr/bin/systemd-ask-password"
        mount -t overlay -o "lowerdir=$SCRATCH/root/usr:/usr" none /usr
        as_user mkdir mnt; mkdir -m 700 credentials; echo one >credentials/sectorfs.passphrase
        as_user env SECTORFS_PASSPHRASE_COMMAND='echo one' sh -c 'sectorfs --home own key protect; sectorfs --home own init' 2>/dev/null
        echo "$HOME/own $HOME/mnt sectorfs defaults 0 0" >fstab
        try() {
            if "$@" 2>log; then as_user ls -d mnt/drive; sectorfs unmount mnt
            else echo $? "$(grep -oE 'no terminal|wrong passphrase' log)"; fi
        }
        try mount -T fstab mnt
        SECTORFS_PASSPHRASE_COMMAND='echo two' try mount -T fstab mnt
        SECTORFS_PASSPHRASE_COMMAND='cat credentials/*' try mount -T fstab mnt
        CREDENTIALS_DIRECTORY=$HOME/credentials try mount -T fstab mnt
        try sh -c 'SYSTEMD_EXEC_PID=$$ exec mount -T fstab mnt'
        "#,
    );
    assert_eq!(
        said,
        "32 no terminal\n32 wrong passphrase\nmnt/drive\nmnt/drive\nmnt/drive"
    );
}

/// Runs a unit's command as systemd would, and returns once it has said that it is ready.
fn start_unit(home: &Home, unit: &str, options: &str) -> Process {
    let text =
        fs::read_to_string(Path::new(CHECKOUT).join("packaging/systemd").join(unit)).unwrap();
    let folder = home.scratch("").display().to_string();
    let text = text
        .replace("%h/", &folder)
        .replace("%S/", &folder)
        .replace(":8080", ":0")
        .replace("/usr/bin/sectorfs", SECTORFS);
    let setting = |key: &str| {
        text.lines()
            .find_map(|line| line.strip_prefix(key))
            .unwrap_or_default()
    };
    assert_eq!(setting("Type="), "notify");
    let socket = UnixDatagram::bind(home.scratch(unit)).unwrap();
    socket.set_nonblocking(true).unwrap();
    let mut command = command("sh");
    command
        .args(["-c", &format!("exec {}", setting("ExecStart="))])
        .stdout(Stdio::null());
    command.envs(
        setting("Environment=")
            .split(' ')
            .filter_map(|pair| pair.split_once('=')),
    );
    command
        .env("SECTORFS_OPTIONS", options)
        .env("SECTORFS_HOME", home.path());
    command.env("NOTIFY_SOCKET", home.scratch(unit));
    let (process, mut message) = (Process::spawn(command, home.scratch("unit.log")), [0; 64]);
    eventually("it is ready", || socket.recv(&mut message).is_ok());
    assert!(message.starts_with(b"READY=1"));
    process
}

#[test]
fn the_units_say_when_they_are_ready_and_stop_cleanly() {
    let home = Home::new();
    let point = Foreign(home.scratch("sectorfs"));
    let mut mount = start_unit(&home, "sectorfs.service", "--subdir drive");
    assert!(is_mounted(&point.0));
    fs::write(point.0.join("file"), "kept").unwrap();
    let mut host = start_unit(&home, "sectorfs-host.service", "--listen 127.0.0.1:0");
    assert!(home.scratch("sectorfs-host/index").exists());
    let mut web = start_unit(&home, "sectorfs-serve.service", "--any-link");
    for process in [&mut mount, &mut host, &mut web] {
        process.signal(Signal::SIGTERM);
        assert!(process.wait().success());
    }
    assert_eq!(fs::read(home.mount().drive("file")).unwrap(), b"kept");
}

#[test]
fn each_unit_has_ten_minutes_to_replay_a_journal() {
    for unit in ["sectorfs", "sectorfs-host", "sectorfs-serve"] {
        let text = fs::read_to_string(format!("{CHECKOUT}/packaging/systemd/{unit}.service"));
        let text = text.unwrap();
        assert!(
            text.lines().any(|it| it == "TimeoutStartSec=10min"),
            "{unit}"
        );
    }
}
