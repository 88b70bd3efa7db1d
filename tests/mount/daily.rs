//! What a person meets every day: messages, `status`, progress, help, and the privacy of the home.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{
    Child, Foreign, Home, MIB, Process, Run, SECTORFS, command, eventually, noise, sh, succeeded,
};

/// Runs a shell command on a terminal, whose screen is written to `screen` in the scratch folder.
fn on_terminal(home: &Home, line: &str) -> Child {
    let mut command = command("script");
    command
        .args([
            "-qec",
            &format!("stty cols 100 rows 30; {line}"),
            "/dev/null",
        ])
        .current_dir(home.scratch(""));
    command
        .env("SECTORFS_HOME", home.path())
        .env("TERM", "xterm")
        .env("SHELL", "/bin/sh");
    command
        .stdin(Stdio::piped())
        .stdout(File::create(home.scratch("screen")).unwrap())
        .start()
}

fn screen(home: &Home) -> String {
    String::from_utf8_lossy(&fs::read(home.scratch("screen")).unwrap()).into()
}

#[test]
fn only_the_first_mount_says_where_the_key_is() {
    let home = Home::new();
    let _point = Foreign(home.scratch("mnt"));
    let mount = || {
        let output = home.run_with_input(&["mount", "mnt", "--daemon"], b"");
        assert_eq!(succeeded(&output), "");
        home.ok(&["unmount", "mnt"]);
        String::from_utf8(output.stderr).unwrap()
    };
    let (first, key) = (mount(), home.path().join("key"));
    assert!(
        first.contains(key.to_str().unwrap()) && first.contains("`sectorfs key phrase` and write"),
        "{first}"
    );
    assert_eq!(mount(), "");
}

#[test]
fn a_dead_mount_is_cleared_however_its_folder_is_named() {
    let home = Home::new();
    std::os::unix::fs::symlink("mnt", home.scratch("alias")).unwrap();
    for name in ["mnt", "./mnt/", "mnt/.", "alias", "alias/"] {
        let mut crashed = home.mount();
        sh(&crashed.drive(""), &format!("echo {name} >file; sync file"));
        crashed.process.signal(Signal::SIGKILL);
        crashed.process.wait();
        assert!(fs::read(crashed.drive("file")).is_err());
        home.ok(&["mount", name, "--daemon"]);
        assert_eq!(sh(&crashed.point, "cat drive/file"), name);
        home.ok(&["unmount", name]);
        assert_eq!(sh(&crashed.point, "ls -A"), "");
    }
}

#[test]
fn a_pasted_config_is_read_or_its_fault_is_named() {
    let home = Home::new();
    home.ok(&["init"]);
    let write = |text: &str| fs::write(home.path().join("config.toml"), text).unwrap();
    write("cache =\u{a0}\"16\u{a0}MiB\" # “mine”\r\nprice_ceiling = \"5\"\r\nwrite_timeout = '45'");
    assert_eq!(home.status()["error"], Value::Null);
    for (text, complaint) in [
        ("\ncache = “16 MiB”", "line 2: it has curly quotes"),
        (
            "\n[cache_settings]",
            "line 2: unknown field `cache_settings`",
        ),
        (
            "write_timeout = \"0\"",
            "line 1: `write_timeout` must be between",
        ),
        (
            "spending_limit = nan",
            "line 1: `spending_limit` must be between",
        ),
        (
            "spending_limit = \"1,5\"",
            "line 1: \"1,5\" is not a plain number",
        ),
        (
            "price_ceiling = 1.5",
            "line 1: `price_ceiling` must be a whole number",
        ),
    ] {
        write(text);
        let said = home.fails(&["status"]);
        assert!(
            said.contains(&format!("config.toml: {complaint}")),
            "{said}"
        );
    }
}

#[test]
fn the_first_line_of_status_is_the_verdict() {
    let home = Home::new();
    let mut hosts = home.on_hosts(3, "2-of-3");
    let _mount = home.mount();
    let becomes = |verdict: &str| {
        eventually(verdict, || {
            home.ok(&["status"])
                .starts_with(&format!("Drive        {verdict}"))
        });
    };
    becomes("healthy");
    hosts[0].kill();
    eventually("it is unwell", || !home.ok(&["status"]).contains("healthy"));
    hosts[1].kill();
    becomes("UNREADABLE");
    hosts.iter_mut().take(2).for_each(|host| host.restart());
    becomes("healthy");

    let other = Home::new();
    let mut hosts = other.on_hosts(3, "1-of-3");
    hosts[2].kill();
    eventually("it is degraded", || {
        other
            .ok(&["status"])
            .starts_with("Drive        DEGRADED: 1 of 3 hosts not ok\n")
    });
}

#[test]
fn watching_shows_throughput_and_latency_and_follows_a_mount() {
    let home = Home::new();
    let hosts = home.on_hosts(2, "1-of-2");
    let mut watch = home
        .command(&["status", "--watch", "--json"])
        .stdout(Stdio::piped())
        .start();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap();
    assert_eq!(next()["mounted"], Value::Null);
    let mount = home.mount();
    eventually("it sees the mount", || next()["mounted"].is_string());
    fs::write(mount.drive("file"), noise(1, 8 * MIB)).unwrap();
    eventually("it sees the writes", || {
        next()["throughput"]["written"] != 0
    });
    eventually("each host has a latency", || {
        next()["hosts"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|host| host["latency_ms"].is_f64())
            .count()
            == 2
    });
    let link = home.ok(&["share", "mnt/drive/file"]);
    eventually("it is idle", || {
        next()["throughput"] == serde_json::json!({"read": 0, "written": 0})
    });
    sh(&mount.point, &format!("cmp {link} drive/file"));
    eventually("it sees the link being read", || {
        next()["throughput"]["read"] != 0
    });
    drop(lines);
    assert!(watch.wait().success());

    let mut terminal = on_terminal(&home, &format!("{SECTORFS} status --watch"));
    let is_row = |line: &str| {
        [hosts[1].address(), " ms  read ", "/s  write "]
            .iter()
            .all(|part| line.contains(part))
    };
    eventually("it has redrawn", || {
        screen(&home)
            .split("\x1b[H")
            .skip(2)
            .flat_map(str::lines)
            .any(is_row)
    });
    terminal.stdin.as_ref().unwrap().write_all(b"\x03").unwrap();
    terminal.wait();
}

#[test]
fn progress_shows_on_a_terminal_and_not_in_a_pipe() {
    let home = Home::new();
    let _mount = home.mount();
    let mut command = home.command(&["share", "-"]);
    let mut piped = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .start();
    piped
        .stdin
        .as_mut()
        .unwrap()
        .write_all(&noise(1, 8 * MIB))
        .unwrap();
    let feed = "{ echo start; until [ -e seen ] || [ ! -e screen ]; do sleep 0.05; done; }";
    let mut terminal = on_terminal(&home, &format!("{feed} | {SECTORFS} share -"));
    // The piped command has been at work for longer, so by now it has had as many chances to draw.
    eventually("there is progress", || {
        screen(&home).matches("sharing").count() >= 3
    });
    fs::write(home.scratch("seen"), "").unwrap();
    let output = piped.output();
    assert!(succeeded(&output).starts_with("sia://") && output.stderr.is_empty());
    assert!(terminal.wait().success());
    assert!(
        screen(&home)
            .rsplit("\x1b[2K")
            .next()
            .unwrap()
            .starts_with("sia://"),
        "{:?}",
        screen(&home)
    );
}

#[test]
fn every_help_has_an_example_of_its_own_command() {
    let (home, mut commands, mut seen) = (Home::new(), vec![String::new()], 0);
    while let Some(command) = commands.pop() {
        let help = home.ok(&command
            .split_whitespace()
            .chain(["--help"])
            .collect::<Vec<_>>());
        let examples = help
            .split_once("\nExample")
            .map_or("", |(_, examples)| examples);
        assert!(examples.contains(&format!("sectorfs{command}")), "{help}");
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed
            .map_while(|line| line.split_whitespace().next())
            .filter(|name| *name != "help");
        commands.extend(names.map(|name| format!("{command} {name}")));
        seen += 1;
    }
    assert!(seen > 50 && !home.path().exists(), "{seen}");
}

#[test]
fn strangers_names_put_no_control_code_on_the_terminal_and_json_keeps_them() {
    let (home, name) = (Home::new(), "a\x1b]0;title\x07\r\n\x7f\u{9b}2J\u{202e}b");
    fs::write(home.scratch("file"), "").unwrap();
    let link = home.ok(&["share", "file", "--name", name]);
    home.ok(&["snapshot", "create", name]);
    home.ok(&["item", "put", "file", "--tag", &format!("Name={name}")]);
    let object = home.ok(&["mdata", "new"]);
    home.ok(&["mdata", "set", &object, "key", name]);
    let is_inert = |text: &str| {
        text.chars()
            .all(|c| c == '\n' || c == ' ' || c.is_ascii_graphic())
    };
    for listing in [["share", "--list"], ["snapshot", "list"], ["item", "list"]] {
        let (text, json) = (
            home.ok(&listing),
            home.ok(&[listing[0], listing[1], "--json"]),
        );
        assert!(
            is_inert(&text) && text.lines().count() == 1 && is_inert(&json),
            "{text:?} {json:?}"
        );
        let value = serde_json::from_str::<Value>(&json).unwrap().to_string();
        assert!(value.contains(&Value::from(name).to_string()), "{json}");
    }
    assert!(is_inert(&home.ok(&["get", &link])) && is_inert(&home.fails(&["share", name])));
    assert!(
        on_terminal(&home, &format!("{SECTORFS} mdata get {object} key"))
            .wait()
            .success()
    );
    assert!(screen(&home).contains("title") && is_inert(&screen(&home).replace("\r\n", "\n")));

    let mount = home.mount();
    assert!(!mount.point.join("sia").join(name.repeat(3)).exists());
    let log = mount.process.log();
    assert!(log.contains("title") && is_inert(&log), "{log:?}");
}

#[test]
fn the_socket_and_the_keys_are_private_even_in_an_open_home() {
    let said = Home::new().sandbox(
        r#"
        umask 0; mkdir -m 777 own; export SECTORFS_HOME=$PWD/own
        sectorfs mount mnt --daemon 2>/dev/null; sectorfs key new team
        find own -mindepth 1 -perm /077; test -S own/control
        as_user cat own/key 2>&1 | grep -o 'Permission denied' || true
        refused() { as_user sectorfs unmount mnt 2>&1 | grep -oE 'cannot reach|ended before' || true; }
        refused; chmod 666 own/control; refused
        sectorfs unmount mnt
        "#,
    );
    assert_eq!(said, "Permission denied\ncannot reach\nended before");

    let home = Home::new();
    let (public, key) = (home.ok(&["key", "public"]), home.path().join("key"));
    fs::set_permissions(&key, fs::Permissions::from_mode(0o644)).unwrap();
    let output = home.run_with_input(&["key", "public"], b"");
    assert!(
        succeeded(&output) == public
            && String::from_utf8_lossy(&output.stderr).contains("open to other")
    );
    assert_eq!(fs::metadata(&key).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn no_secret_reaches_a_log_at_any_level() {
    let home = Home::new();
    let hosts = home.on_hosts(1, "1-of-1");
    // This is no gateway, so each request fails and is logged.
    let gateway = format!("http://me:hunter2@{}/token-in-path", hosts[0].address());
    let mut command = home.command(&["mount", "mnt", "--trace", "trace", "--gateway", &gateway]);
    command.env("SECTORFS_LOG", "trace");
    let (_point, mut mount) = (
        Foreign(home.scratch("mnt")),
        Process::spawn(command, home.scratch("log")),
    );
    eventually("it is mounted", || home.scratch("mnt/drive").exists());
    home.ok(&["key", "new", "team"]);
    let (phrase, key) = (
        home.ok(&["key", "phrase"]),
        home.ok(&["key", "export", "team"]),
    );
    succeeded(&home.run_with_input(&["key", "import", "copy"], key.as_bytes()));
    fs::write(home.scratch("mnt/drive/diary"), "dear diary").unwrap();
    let link = home.ok(&["share", "mnt/drive/diary", "--key", "team"]);
    assert_eq!(
        sh(
            &home.scratch("mnt"),
            &format!("test ! -e block/7; cat {link}")
        ),
        "dear diary"
    );
    mount.signal(Signal::SIGTERM);
    assert!(mount.wait().success());

    home.configure("gateways = ['https://me:hunter2@gateway.example/?token-in-query']");
    let refusal = home.fails(&["status"]);
    fs::remove_file(home.path().join("config.toml")).unwrap();
    fs::write(home.path().join("key"), format!("{phrase} typo")).unwrap();
    let trace = fs::read_to_string(home.scratch("trace")).unwrap();
    let logs = [
        mount.log(),
        hosts[0].process.log(),
        trace,
        refusal,
        home.fails(&["key", "public"]),
    ]
    .concat();
    assert!(logs.contains("ERROR") && logs.contains("Write"), "{logs}");
    let words: Vec<&str> = phrase.split(' ').collect();
    let runs = words.windows(3).map(|run| run.join(" "));
    for secret in runs.chain([&key[9..40], "hunter2", "token-in", "diary"].map(String::from)) {
        assert!(!logs.contains(&secret), "{secret} is in {logs}");
    }
}
