//! What a call does by who makes it: other users, privileges, signals, and callers in another PID namespace.

use nix::sys::signal::Signal;

use crate::harness::{Home, python, sh};

const AS_NOBODY: &str =
    "as_nobody() { setpriv --reuid=65534 --regid=65534 --clear-groups \"$@\"; }\n";

#[test]
fn another_user_can_use_a_descriptor_that_it_is_handed() {
    for options in ["defaults", "allow_root"] {
        let home = Home::new();
        let mount = home.mount_with(&["-o", options]);
        let script = "echo hi >f; as_nobody dd status=none <f
            as_nobody sh -c 'echo more' >>f; cat f
            as_nobody cat f 2>&1 | grep -o denied || true";
        assert_eq!(
            sh(&mount.drive(""), &format!("{AS_NOBODY}{script}")),
            "hi\nhi\nmore\ndenied"
        );
    }
}

#[test]
fn allow_root_shows_other_users_nothing_that_the_kernel_has_cached() {
    let home = Home::new();
    let mount = home.mount_with(&["-o", "allow_root"]);
    let script = "mkdir mnt/drive/folder; echo x >mnt/drive/folder/file; ls -lR mnt/drive >/dev/null
        for command in 'ls mnt' 'ls mnt/drive' 'ls mnt/drive/folder' 'stat mnt/drive/folder/file'; do
            as_nobody $command 2>&1 | grep -c denied || true
        done
        cd mnt/drive/folder; as_nobody ls 2>&1 | grep -c denied || true";
    assert_eq!(
        sh(&home.scratch(""), &format!("{AS_NOBODY}{script}")),
        "1\n1\n1\n1\n1"
    );
    mount.unmount();
}

/// Each expected mode is what ext4 gives from Linux 6.2 on.
#[test]
fn setuid_and_setgid_are_cleared_as_linux_clears_them() {
    let home = Home::new();
    let mount = home.mount_with(&["-o", "allow_other"]);
    let outsider = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    let member = "setpriv --reuid=65534 --regid=65534 --groups=0";
    let privileged = &format!("{outsider} --inh-caps=+fsetid --ambient-caps=+fsetid");
    let weak_root = "setpriv --bounding-set=-fsetid";
    let changes = [
        "sh -c 'echo x >>f'",
        "truncate -s 9 f",
        "fallocate -l 99 f",
        "fallocate -p -l 1 f",
        "python3 -c \"import os; os.copy_file_range(os.open('source', 0), os.open('f', 1), 2)\"",
    ];
    let cases = [
        (outsider, "6666", "666"),
        (outsider, "6776", "776"),
        (member, "6666", "2666"),
        (member, "6776", "776"),
        (privileged, "6776", "6776"),
        (weak_root, "6776", "776"),
        ("", "6776", "6776"),
    ];
    sh(&mount.drive(""), "echo source >source");
    for (who, before, after) in cases {
        for change in changes {
            let script = format!("echo old >f; chmod {before} f; {who} {change}; stat -c %a f");
            assert_eq!(sh(&mount.drive(""), &script), after, "{script}");
        }
    }

    let chown_nothing = "python3 -c \"import os; os.chown('f', -1, -1)\"";
    for (who, after) in [("", "755"), (outsider, "6755")] {
        let script =
            format!("chmod 6755 f; {who} {chown_nothing} 2>/dev/null || true; stat -c %a f");
        assert_eq!(sh(&mount.drive(""), &script), after, "{script}");
    }
}

#[test]
fn trusted_xattrs_are_listed_only_for_an_administrator() {
    let home = Home::new();
    let mount = home.mount_with(&["-o", "allow_other"]);
    let script = "touch f; setfattr -n trusted.a -v 1 f
        count() { \"$@\" python3 -c \"import os; print(len(os.listxattr('f')))\"; }
        count; count setpriv --bounding-set=-sys_admin; count as_nobody
        count as_nobody --inh-caps=+sys_admin --ambient-caps=+sys_admin";
    assert_eq!(
        sh(&mount.drive(""), &format!("{AS_NOBODY}{script}")),
        "1\n0\n0\n1"
    );
}

#[test]
fn an_fsync_outlasts_a_sighup_that_is_handled() {
    let home = Home::new();
    let host = home.on_hosts(1, "1-of-1").remove(0);
    let mount = home.mount();
    // Python would try again after EINTR, so this calls the C library.
    let program = format!(
        "import ctypes, os, signal, subprocess
signal.signal(signal.SIGHUP, lambda *_: None)
file = os.open('f', os.O_CREAT | os.O_WRONLY)
os.write(file, b'x')
subprocess.Popen(['sh', '-c', f'sleep 0.3; kill -HUP {{os.getpid()}}; sleep 1; kill -CONT {}'])
print(ctypes.CDLL(None).fsync(file))",
        host.process.id()
    );
    host.process.signal(Signal::SIGSTOP);
    assert_eq!(python(&mount.drive(""), &program), "0");
}

/// After this, a script is outside the mount's PID namespace.
const MOUNT_APART: &str = "mkdir mnt
    unshare --pid --fork sectorfs mount mnt 2>log &
    eventually test -d mnt/drive";

#[test]
fn a_caller_in_another_pid_namespace_can_be_killed_while_it_waits() {
    let script = "kill -STOP $host
        python3 -c \"import os; f = open('mnt/drive/f', 'w'); print(flush=True); os.fsync(f.fileno())\" >started &
        eventually test -s started; sleep 0.5
        kill -9 $!; wait $! || echo $?";
    let said = Home::new().sandbox(&format!(
        "sectorfs host serve --dir host --listen 127.0.0.1:0 --allow $(sectorfs key public 2>/dev/null) >address 2>/dev/null &
        host=$!
        eventually test -s address
        sectorfs init --host $(cat address) 2>/dev/null >/dev/null
        echo 'write_timeout = 3000' >>.local/share/sectorfs/config.toml
        {MOUNT_APART}
        {script}"
    ));
    assert_eq!(said, "137");
}

#[test]
fn a_caller_in_another_pid_namespace_publishes_only_a_whole_value() {
    let script = "object=mnt/mdata/$(sectorfs mdata new)
        exec 3>$object/key; head -c 60000 /dev/zero | dd bs=60000 iflag=fullblock status=none >&3
        sh -c true
        getfattr -n user.key $object >/dev/null 2>&1 || echo absent
        printf end >&3; exec 3>&-
        eventually getfattr -n user.key $object >/dev/null 2>&1
        wc -c <$object/key";
    assert_eq!(
        Home::new().sandbox(&format!("{MOUNT_APART}\n{script}")),
        "absent\n60003"
    );
}
