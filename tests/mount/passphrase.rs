//! The passphrase on a home's key. fstab's part is in `install`.

use std::fs;

use crate::harness::{Home, SECTORFS, python};

/// `with PASSPHRASE COMMAND…` gives a command the passphrase, and `refused PATTERN COMMAND…` expects it to fail so.
const HELPERS: &str = r#"
    export SECTORFS_HOME=$HOME/home
    with() { SECTORFS_PASSPHRASE_COMMAND="echo '$1'" "${@:2}"; }
    refused() { if "${@:2}" >out 2>log; then return 1; fi; test ! -s out; grep -q "$1" log || { cat log >&2; return 1; }; }
    # The kernel gives root the files of a process that must not be dumped.
    is_undumpable() { [ "$(stat -c %u /proc/$1/environ)" = 0 ] && grep -q 'core file size *0 *0' /proc/$1/limits; }
"#;

#[track_caller]
fn script(text: &str) -> String {
    Home::new().as_user(&format!("{HELPERS}{text}"))
}

#[test]
fn a_passphrase_is_set_changed_and_removed_and_a_wrong_one_changes_nothing() {
    script(
        r#"
        sectorfs key new team 2>/dev/null
        words=$(sectorfs key phrase); team=$(sectorfs key export team); cp home/key clear
        refused 'no terminal' sectorfs key protect
        refused 'is empty' with '' sectorfs key protect
        SECTORFS_PASSPHRASE_COMMAND='echo half; false' refused 'it failed' sectorfs key protect
        SECTORFS_PASSPHRASE_COMMAND=yes refused 'longer than 4096 bytes' sectorfs key protect
        cmp clear home/key

        # A killed write has left a draft, and a person a copy, and a backup is a hard link.
        cp clear home/key.123.new; cp clear home/key.old; ln home/key linked
        with one sectorfs key protect 2>log
        grep -q 'key.old still has the twelve words' log; rm home/key.old
        cmp clear linked; test "$(stat -c %a home/key)" = 600
        test -z "$(grep -rlF -e "$words" -e "${team:9:64}" home)"

        cp home/key first
        for command in 'key phrase' 'key public' 'key protect' 'key unprotect' gc 'mount mnt' 'mount mnt --daemon'; do
            refused 'no terminal' sectorfs $command
            refused 'wrong passphrase' with 'one ' sectorfs $command
        done
        cmp first home/key
        SECTORFS_NEW_PASSPHRASE_COMMAND='printf two' with one sectorfs key protect
        refused 'wrong passphrase' with one sectorfs key phrase
        test "$(with two sectorfs key export team)" = "$team"
        with two sectorfs key unprotect; sectorfs key unprotect
        cmp clear home/key

        sed 's/ 1 / 2 /' first >home/key; refused 'format version 2' with one sectorfs key phrase
        sed 's/ 65536 / 65535 /' first >home/key; refused 'is damaged' with one sectorfs key phrase
        "#,
    );
}

#[test]
fn a_mounted_home_asks_again_only_to_reveal_a_key() {
    let asked = script(
        r#"
        with one sectorfs key protect 2>/dev/null
        public=$(with one sectorfs key public); address=$(with one sectorfs item address)
        counted() { SECTORFS_PASSPHRASE_COMMAND='echo asked >>asked; echo one' "$@"; }
        counted sectorfs mount mnt --daemon 2>/dev/null
        is_undumpable "$(grep -lx sectorfs /proc/[0-9]*/comm | cut -d/ -f3)"
        echo kept >mnt/drive/file
        test "$(sectorfs key public) $(sectorfs item address)" = "$public $address"
        sectorfs key new team; sectorfs status >/dev/null; sectorfs snapshot create now
        sectorfs get "$(sectorfs share mnt/drive/file --key team 2>/dev/null)" -o - | grep -qx kept
        refused 'mounted on' sectorfs mount other --daemon
        refused 'no terminal' sectorfs key phrase
        refused 'no terminal' sectorfs key export team
        refused 'no terminal' sectorfs key unprotect
        sectorfs unmount mnt

        # The command gets none of the input that is meant for sectorfs.
        link=$(echo piped | SECTORFS_PASSPHRASE_COMMAND='cat; echo one' sectorfs share - 2>/dev/null)
        refused 'no terminal' sectorfs get "$link" -o -
        with one sectorfs get "$link" -o - | grep -qx piped
        SECTORFS_PASSPHRASE_COMMAND='echo asked >>asked; echo one' sectorfs status --watch --json >watched &
        eventually grep -q "$public" watched; kill $!
        wc -l <asked
        "#,
    );
    assert_eq!(asked, "2");
}

#[test]
fn a_running_mount_stops_leaving_core_dumps_once_its_key_is_protected() {
    script(
        r#"
        sectorfs mount mnt 2>/dev/null & mount=$!
        eventually test -d mnt/drive
        if is_undumpable $mount; then exit 1; fi
        with one sectorfs key protect 2>/dev/null
        is_undumpable $mount
        sectorfs key public >/dev/null; sectorfs unmount mnt
        "#,
    );
}

#[test]
fn the_twelve_words_recover_a_drive_whose_passphrase_is_forgotten() {
    script(
        r#"
        mkdir disk; sectorfs init --host ~/disk 2>/dev/null; sectorfs snapshot create kept
        sectorfs key phrase >words; with forgotten sectorfs key protect 2>/dev/null; cp home/key protected
        sectorfs --home new init --recover --host ~/disk <words 2>/dev/null
        test "$(sectorfs --home new snapshot list)" = kept

        sectorfs --home stranger key phrase 2>/dev/null | refused 'another key' sectorfs init --recover
        with forgotten sectorfs init --recover <words 2>/dev/null
        cmp protected home/key
        sectorfs init --recover <words 2>log; grep -q 'no passphrase now' log
        test "$(sectorfs snapshot list)" = kept
        "#,
    );
}

#[test]
fn a_unit_takes_the_passphrase_from_its_credential_or_the_agent() {
    script(
        r#"
        mkdir credentials tools; echo one >credentials/sectorfs.passphrase
        CREDENTIALS_DIRECTORY=~/credentials sectorfs key protect 2>/dev/null
        CREDENTIALS_DIRECTORY=~/credentials sectorfs mount mnt --daemon 2>/dev/null; sectorfs unmount mnt

        printf '#!/bin/sh\necho "$@" >>asked; echo one\n' >tools/systemd-ask-password
        chmod +x tools/*; PATH=~/tools:$PATH
        SYSTEMD_EXEC_PID=$$ INVOCATION_ID=1 refused 'no terminal' sectorfs key public
        test ! -e asked
        CREDENTIALS_DIRECTORY=~/tools sh -c 'SYSTEMD_EXEC_PID=$$ exec sectorfs mount mnt' 2>/dev/null &
        eventually test -d mnt/drive; sectorfs unmount mnt
        grep -q 'Passphrase for the sectorfs drive' asked
        "#,
    );
}

#[test]
fn a_terminal_asks_without_echo_and_twice_for_a_new_passphrase() {
    let home = Home::new();
    let program = format!(
        r#"
import os, pty, signal, termios, time
signal.alarm(100)
def run(arguments, *answers):
    child, terminal = pty.fork()
    if child == 0:
        os.execv({SECTORFS:?}, ["sectorfs", "--home", "home", *arguments.split()])
    shown, answers = b"", list(answers)
    while True:
        try:
            shown += os.read(terminal, 4096)
        except OSError:
            break
        if answers and shown.endswith((b"home: ", b"New passphrase: ", b"again: ")):
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, answers.pop(0) + b"\n")
    assert not answers and b"s3cret" not in shown, shown
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), end="")
run("key protect", b"s3cret", b"s3cret?")
assert not os.path.exists("home/key")
run("key protect", b"s3cret", b"s3cret")
run("key protect", b"s3cret", b"s3cret too", b"s3cret too")
run("init", b"s3cret")
run("init", b"s3cret too")
"#
    );
    assert_eq!(python(&home.scratch(""), &program), "10010");
    let key = fs::read_to_string(home.path().join("key")).unwrap();
    assert!(key.starts_with("sectorfs-protected-key 1 argon2id"));
}

#[test]
fn a_write_that_is_killed_leaves_a_key_that_opens() {
    script(
        r#"
        words=$(sectorfs key phrase 2>/dev/null)
        # The limit on a file's size kills it as it writes the new key.
        killed() { if (ulimit -f 0; "$@") 2>/dev/null; then return 1; fi; }
        killed with one sectorfs key protect
        test "$(sectorfs key phrase 2>/dev/null)" = "$words"
        with one sectorfs key protect 2>/dev/null
        SECTORFS_NEW_PASSPHRASE_COMMAND='echo two' killed with one sectorfs key protect
        killed with one sectorfs key unprotect
        # Killed a moment later, it would have left this.
        echo "$words" >home/key.99999.new
        test "$(with one sectorfs key phrase 2>/dev/null)" = "$words"
        test ! -e home/key.99999.new
        "#,
    );
}

/// `has_seed` says whether any file in the home has the embedded host's key in the clear, once `note_seed` has read it.
const HOST_KEY: &str = r#"
    note_seed() { tail -c 32 home/host/copies/key >seed; }
    has_seed() { python3 -c 'import pathlib, sys; seed = open("seed", "rb").read()
sys.exit(not any(seed in file.read_bytes() for file in pathlib.Path("home").rglob("*") if file.is_file()))'; }
    lacks_seed() { if has_seed; then return 1; fi; }
    sectorfs init 2>/dev/null; sectorfs snapshot create kept; sectorfs key phrase >words; note_seed
"#;

#[test]
fn the_embedded_hosts_key_is_encrypted_for_as_long_as_the_home_is_protected() {
    script(&format!(
        r#"{HOST_KEY}
        # A damaged index is set aside, and a killed checkpoint leaves a draft.
        echo damage >>home/host/index; sectorfs gc >/dev/null 2>&1; ls home/host/set-aside/*.index
        cp home/host/index home/host/copies/99.index.new
        cp -a home/host clear
        with one sectorfs key protect 2>/dev/null; lacks_seed
        refused 'key unprotect' sectorfs host serve --dir home/host --listen 127.0.0.1:0
        with one sectorfs key unprotect 2>/dev/null
        diff -r clear/set-aside home/host/set-aside; cmp clear/copies/key home/host/copies/key

        sectorfs mount mnt --daemon 2>/dev/null; echo one >mnt/drive/file; sync mnt/drive/file
        with one sectorfs key protect 2>/dev/null; lacks_seed
        with one sectorfs key unprotect 2>/dev/null; cmp clear/copies/key home/host/copies/key
        with one sectorfs key protect 2>/dev/null
        head -c 9M /dev/urandom >mnt/drive/large; link=$(sectorfs share mnt/drive/file 2>/dev/null)
        sectorfs unmount mnt; lacks_seed
        with one sectorfs check >/dev/null; with one sectorfs get "$link" -o - | grep -qx one

        with one sectorfs --home new key protect 2>/dev/null; with one sectorfs --home new init 2>/dev/null
        refused 'is encrypted' sectorfs host rescue --dir new/host
        "#
    ));
}

#[test]
fn an_opening_finishes_what_a_kill_has_left_of_the_hosts_conversion() {
    script(&format!(
        r#"{HOST_KEY}
        cp -a home/host clear; with one sectorfs key protect 2>/dev/null; cp -a home/host encrypted
        cp clear/copies/key home/host/copies/key; cp clear/index home/host/index.converted.new
        test "$(with one sectorfs snapshot list)" = kept; lacks_seed
        cp words home/key; sectorfs key unprotect 2>/dev/null
        cmp clear/copies/key home/host/copies/key
        cp encrypted/copies/key home/host/copies/key
        test "$(sectorfs snapshot list)" = kept; cmp clear/copies/key home/host/copies/key

        # In a stranger's home, it is not made to depend on the stranger's words.
        with two sectorfs --home stranger key protect 2>/dev/null; cp -a clear stranger/host
        refused 'another drive' with two sectorfs --home stranger key protect
        cmp clear/copies/key stranger/host/copies/key
        "#
    ));
}

#[test]
fn the_twelve_words_recover_and_rescue_an_encrypted_host() {
    script(&format!(
        r#"{HOST_KEY}
        with one sectorfs key protect 2>/dev/null
        mkdir new; cp -a home/host new/
        sectorfs --home stranger key phrase 2>/dev/null >others
        refused 'another recovery phrase' sectorfs --home new init --recover <others
        diff -r home/host new/host
        sectorfs --home new init --recover <words 2>/dev/null
        test "$(sectorfs --home new snapshot list)" = kept; tail -c 32 new/host/copies/key | cmp - seed

        damage() {{ for file in home/host/index home/host/copies/*.index; do
            printf 'no checksum' | dd of=$file bs=1 seek=120 conv=notrunc status=none; done; }}
        damage; refused 'host rescue' with one sectorfs snapshot list
        with one sectorfs host rescue 2>/dev/null | grep -q Rebuilt; lacks_seed
        test "$(with one sectorfs snapshot list 2>/dev/null)" = kept
        damage; refused 'with --phrase' sectorfs host rescue
        sectorfs host rescue --phrase <words 2>/dev/null | grep -q Rebuilt; lacks_seed
        sectorfs init --recover <words 2>/dev/null; tail -c 32 home/host/copies/key | cmp - seed
        test "$(sectorfs snapshot list 2>/dev/null)" = kept
        "#
    ));
}
