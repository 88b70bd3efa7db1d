//! The binary just past its limits, with too little memory to take endless input, and a deadline.

use std::fs;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::harness::{Foreign, Home, Host, MIB, Mount, Run, SECTORFS, eventually, sh, succeeded};
use crate::xattrs::TOOLS;

/// Threads' stacks count too, so there are two workers on any machine.
const CAP: &str = "TOKIO_WORKER_THREADS=2 timeout 120 prlimit --data=$((${MIB:-512} << 20))";

/// Runs a script in the scratch folder. `capped` runs sectorfs there, and `stops STATUS WORDS ARGUMENT…` expects
/// that to exit with STATUS and say WORDS.
#[track_caller]
fn script(home: &Home, script: &str) -> String {
    let tools = format!(
        r#"{TOOLS}
        capped() {{ SECTORFS_HOME=$PWD/home {CAP} '{SECTORFS}' "$@"; }}
        stops() {{
            local status=0; said=$(capped "${{@:3}}" 2>&1) || status=$?
            [[ $status = "$1" && $said = *"$2"* ]] || {{ echo "${{*:3}}: $status: ${{said:0:999}}" >&2; exit 1; }}
        }}
        many() {{ head -c "$1" /dev/zero | tr '\0' "$2"; }}
        "#
    );
    sh(&home.scratch(""), &(tools + script))
}

fn capped_mount<'a>(home: &'a Home, arguments: &[&str]) -> Mount<'a> {
    let mount = home.mount_with(arguments);
    let threads = fs::read_dir(format!("/proc/{}/task", mount.process.id()))
        .unwrap()
        .count();
    script(
        home,
        &format!(
            "prlimit --pid {} --data={}",
            mount.process.id(),
            (512 + 4 * threads) * MIB
        ),
    );
    mount
}

#[test]
fn a_file_one_byte_too_long_and_an_endless_one_are_refused() {
    let tries = r#"echo '(module)' > empty.wat
        for file in known_hosts config.toml key; do
            truncate -s $((1 << 20 | 1)) home/$file
            stops 1 "$file is larger than 1 MiB" init --host $host
            rm home/$file
        done
        over() {
            truncate -s $(($1 << 20 | 1)) big
            for input in big /dev/zero; do eval "stops 1 ' $1 MiB' $2"; done
        }
        over 1 'key import team < $input'
        over 1 'init --recover --home other < $input'
        over 64 'run empty.wat --process $input'
        over 131 'exec $input'
        MIB=1024 over 256 'run $input'
        truncate -s $((4 << 20 | 1)) big
        for input in big /dev/zero; do stops 1 'larger than a sector' exec - <<< "Write(0, @$input)"; done
        stops 1 'count of up to 2097152 items' item import <(printf '\1\0\40'; many 29 '\0')"#;
    let home = Home::new();
    let host = Host::start(&home);
    script(&home, &format!("host={}; {tries}", host.address()));
}

#[test]
fn settings_stop_at_their_limits() {
    let tries = r#"capped key public
        stops 2 'K at most 10' init --redundancy 11-of-11
        stops 2 'N at most 32' init --redundancy 1-of-33
        stops 2 '65536' host serve --dir host --listen 127.0.0.1:0 --sealed 65537
        stops 2 'at least 256MiB' host serve --dir host --listen 127.0.0.1:0 --memory $(((256 << 20) - 1))
        stops 2 '0 is not in 1..' host serve --dir host --listen 127.0.0.1:0 --connections 0
        setting() { echo "$2" > home/config.toml; stops 1 "$1" status; }
        for name in cache backlog read_ahead gateway_cache gateway_read_ahead; do
            setting 'and 64 GiB' "$name = $((64 << 30 | 1))"
        done
        setting 'between 1 MiB' "cache = $(((1 << 20) - 1))"
        setting 'between 8 MiB' "backlog = $(((8 << 20) - 1))"
        setting 'between 16 MiB' "gateway_cache = $(((16 << 20) - 1))"
        setting 'between 1 and 86400' 'write_timeout = 86401'
        setting 'between 0 and 1e12' 'spending_limit = 1000000000001'
        setting 'between 1 and 4294967295' 'price_ceiling = 4294967296'
        setting 'line 1: it is nested more than 80 deep' "cache = $(many 81 '[')$(many 81 ']')"
        setting 'line 1' "cache = $(many 500000 '[')""#;
    script(&Home::new(), tries);
}

#[test]
fn a_host_with_the_least_memory_takes_a_drive_and_a_link() {
    let home = Home::new();
    let host = Host::start_with(&[
        "--allow",
        &home.ok(&["key", "public"]),
        "--memory",
        "256MiB",
    ]);
    home.ok(&["init", "--host", host.address()]);
    let mount = home.mount();
    script(
        &home,
        "head -c 100M /dev/urandom > big; dd if=big of=mnt/drive/big bs=1M conv=fsync",
    );
    let _mount = mount.remount();
    script(
        &home,
        r#"cmp big mnt/drive/big; link=$(capped share big); cmp big "mnt/sia/${link#sia://}""#,
    );
}

#[test]
fn a_silent_new_host_and_a_held_folder_are_waited_for_only_so_long() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let home = Home::new();
    script(
        &home,
        &format!(
            "stops 1 'cannot reach' init --host {}; capped init",
            silent.local_addr().unwrap()
        ),
    );
    let _held = sectorfs_host::disk::RealDisk::open(&home.path().join("host")).unwrap();
    script(&home, "stops 1 'another process is using it' check");
}

#[test]
fn deep_nesting_overflows_no_stack() {
    let tries = r#"stops 1 'nested more than 32 deep' exec - <<< "Truncate($(many 1000000 '('))"
        { printf '{"id": "p", "tags": [], "module": {"tags": [], "x": '; many 1000000 '['; } > process
        echo '(module)' > empty.wat; stops 1 'line 1' run empty.wat --process process
        { printf '(module (func '; printf '(block %.0s' {1..100000}; many 100002 ')'; } > deep.wat
        stops 1 'the module failed' run deep.wat"#;
    script(&Home::new(), tries);
}

#[test]
fn a_share_stops_at_its_limits_and_leaves_nothing() {
    let tries = r#"mkdir -p "deep$(printf '/d%.0s' {1..256})" long
        stops 1 'more than 256 deep' share deep
        stops 1 'does not fit the 4096 bytes' share - --name "$(many 4096 n)" < /dev/null
        (cd long; for level in {1..17}; do mkdir "$(many 255 n)"; cd n*; done)
        stops 1 'File name too long' share long
        capped share --list
        capped get "$(capped share deep/d)" -o back; diff -r deep/d back"#;
    assert_eq!(script(&Home::new(), tries), "back");
}

#[test]
fn a_mount_refuses_long_names_large_files_and_large_reads() {
    let home = Home::new();
    let mount = capped_mount(&home, &[]);
    let tries = r#"touch mnt/drive/$(many 255 n)
        refused 'name too long' "touch mnt/drive/$(many 256 n)"
        stops 1 'too long' snapshot create "$(many 256 n)"
        truncate -s $((~(1 << 63))) mnt/drive/large
        refused 'too large' 'echo >> mnt/drive/large'
        id=$(capped contract new); capped exec --contract $id - <<< 'Truncate(2^22)' > /dev/null
        reads="$(printf 'Read(contract, 0, 2^22) %.0s' {1..16}) Read(contract, 0, 1)"
        stops 1 'more than 64 MiB' exec --contract $id - <<< "$reads"
        { printf 'Truncate(0) #'; many $((50 << 20)) '\1'; } > escaped
        MIB=1024 stops 1 'at most 300 MiB' exec --contract $id escaped
        stat -c %s mnt/contracts/$id/data; ls mnt/snapshots"#;
    assert_eq!(script(&home, tries), "4194304");
    mount.unmount();
    home.ok(&["check"]);
}

#[test]
fn a_command_too_many_waits_for_its_turn() {
    let home = Home::new();
    let _mount = capped_mount(&home, &[]);
    home.status();
    let mut idle: Vec<_> = (0..64)
        .map(|_| UnixStream::connect(home.path().join("control")).unwrap())
        .collect();
    let mut status = home.command(&["status"]).stdout(Stdio::piped()).start();
    // However long this takes, the command cannot end.
    std::thread::sleep(Duration::from_millis(500));
    assert!(!status.has_ended());
    idle.pop();
    eventually("it is served", || status.has_ended());
    succeeded(&status.output());
}

#[test]
fn a_flood_of_failures_does_not_flood_the_log() {
    let home = Home::new();
    fs::write(home.scratch("process"), r#"{"id": "p", "tags": []}"#).unwrap();
    let id = succeeded(&home.run_with_input(&["item", "put", "-"], b"not admitted"));
    let (mount, start) = (
        capped_mount(&home, &["--process", "process"]),
        Instant::now(),
    );
    for _ in 0..1000 {
        fs::File::open(mount.point.join("data").join(&id)).unwrap_err();
    }
    let lines = mount.process.log().matches(" of inode ").count() as u64;
    assert!(
        (1..=10 * (start.elapsed().as_secs() + 1)).contains(&lines),
        "{lines} lines"
    );
}

#[test]
fn a_daemon_sets_a_long_log_aside() {
    let home = Home::new();
    let _unmounted_at_last = Foreign(home.scratch("mnt"));
    // The first is long when the daemon starts, and the second when it logs that an open was refused.
    let tries = r#"id=$(echo item | capped item put -); echo '{"id": "p", "tags": []}' > process
        truncate -s $((4 << 20 | 1)) home/mount.log
        capped mount mnt --daemon --process process; stat -c %s home/mount.log.old
        truncate -s $((4 << 20 | 2)) home/mount.log; cat "mnt/data/$id" 2> /dev/null || true
        capped unmount mnt; stat -c %s home/mount.log.old
        find home/mount.log -size +1024k; grep -q ' of inode ' home/mount.log"#;
    assert_eq!(script(&home, tries), "4194305\n4194306");
}
