//! Commands that could give up the only copy of something, or pass a new thing off as an old one.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::harness::{Home, Host, MIB, host_flags, noise, sh, succeeded};

fn share(home: &Home, data: &[u8]) -> String {
    succeeded(&home.run_with_input(&["share", "-"], data))
}

/// What a stranger reads of a link from one host.
fn read_from(host: &Host, link: &str) -> Vec<u8> {
    Home::new()
        .run_with_input(&["get", link, "-o", "-", "--peer", host.address()], b"")
        .stdout
}

/// Flips a bit where the host keeps `bytes`.
fn rot(host: &mut Host, bytes: &[u8]) {
    // A clean stop leaves nothing in the journal to undo the damage with.
    host.process.signal(nix::sys::signal::Signal::SIGTERM);
    host.process.wait();
    let mut flipped = 0;
    for entry in fs::read_dir(host.scratch.scratch("host/sectors")).unwrap() {
        let path = entry.unwrap().path();
        if let Some(at) = fs::read(&path)
            .unwrap()
            .windows(bytes.len())
            .position(|window| window == bytes)
        {
            let file = fs::File::options().write(true).open(path).unwrap();
            file.write_all_at(&[bytes[0] ^ 1], at as u64).unwrap();
            flipped += 1;
        }
    }
    assert_eq!(flipped, 1);
    host.restart();
}

fn host_names(home: &Home) -> Vec<String> {
    let status = home.status();
    let name = |host: &serde_json::Value| host["address"].as_str().unwrap().to_owned();
    let mut names: Vec<String> = status["hosts"]
        .as_array()
        .unwrap()
        .iter()
        .map(name)
        .collect();
    names.sort();
    names
}

#[test]
fn removing_the_host_with_the_only_intact_share_mends_the_other_first() {
    let (home, data) = (Home::new(), noise(1, 4 * MIB));
    let mut hosts = home.on_hosts(2, "1-of-2");
    let link = share(&home, &data);
    rot(&mut hosts[1], &data[data.len() - 1000..][..32]);
    assert!(read_from(&hosts[1], &link) != data);
    home.ok(&["host", "remove", hosts[0].address()]);
    assert!(read_from(&hosts[1], &link) == data);
}

#[test]
fn removing_a_host_mends_an_object_of_which_it_has_the_only_intact_copy() {
    let home = Home::new();
    let mut hosts = home.on_hosts(2, "1-of-2");
    let id = home.ok(&["mdata", "new", "--tag", "15000"]);
    home.ok(&["mdata", "set", &id, "key", "value"]);
    fs::write(hosts[1].scratch.scratch("host/mdata").join(&id), "rot").unwrap();
    hosts[1].restart();
    home.ok(&["host", "remove", hosts[0].address()]);
    hosts[0].kill();
    assert_eq!(home.ok(&["mdata", "get", &id, "key"]), "value");
}

#[test]
fn the_shares_of_another_drive_on_a_spare_are_left_alone() {
    let home = Home::new();
    let (_hosts, spare) = (home.on_hosts(1, "1-of-1"), Host::start(&home));
    home.ok(&["host", "add", spare.address()]);
    let _mount = home.mount();
    let other = Home::new();
    fs::create_dir(other.path()).unwrap();
    fs::copy(home.path().join("key"), other.path().join("key")).unwrap();
    other.ok(&["init", "--host", spare.address()]);
    let theirs = share(&other, b"of the other drive");

    let notes = home.run_with_input(&["gc"], b"").stderr;
    assert!(String::from_utf8_lossy(&notes).contains("may be another drive's"));
    home.ok(&["unshare", &share(&home, b"of this drive")]);
    assert!(
        home.fails(&["unshare", &theirs])
            .contains("not one of your shares")
    );
    home.ok(&["repair"]);
    home.ok(&["host", "remove", spare.address()]);
    assert_eq!(read_from(&spare, &theirs), b"of the other drive");
    other.ok(&["check"]);
}

#[test]
fn a_mount_that_has_been_taken_over_frees_none_of_the_new_writers_shares() {
    let home = Home::new();
    let hosts = home.on_hosts(1, "1-of-1");
    let (_mount, second) = (home.mount(), home.recovered_on(&hosts));
    let link = share(&second, b"newer");
    home.fails(&["gc"]);
    home.fails(&["unshare", &link]);
    assert_eq!(read_from(&hosts[0], &link), b"newer");
}

#[test]
fn the_phrase_of_a_home_with_no_drive_comes_with_a_notice() {
    let home = Home::new();
    let ask = || {
        let output = home.run_with_input(&["key", "phrase"], b"");
        assert_eq!(succeeded(&output).split(' ').count(), 12);
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(ask().contains("Made a new key"));
    assert!(ask().contains("has no drive yet"));
    home.ok(&["init"]);
    assert_eq!(ask(), "");
}

#[test]
fn a_disk_that_is_not_mounted_gets_no_new_drive() {
    let home = Home::new();
    let link = share(&home, b"kept");
    sh(&home.path(), "mv host ../disk");
    for stand_in in [
        "mkdir host",
        "mkdir -p host/lost+found",
        "ln -s ../absent host",
    ] {
        sh(&home.path(), stand_in);
        for command in [
            &["mount", "mnt"][..],
            &["snapshot", "create", "new"],
            &["status"],
        ] {
            assert!(
                home.fails(command).contains("has had a drive"),
                "{command:?} after {stand_in}"
            );
        }
        home.fails(&["get", &link]);
        home.fails(&["init"]);
        assert_eq!(sh(&home.path(), "find host -type f; rm -r host"), "");
    }
    sh(&home.path(), "mv ../disk host");
    assert_eq!(home.ok(&["get", &link, "-o", "-"]), "kept");
}

#[test]
fn a_vanished_embedded_host_beside_others_is_not_made_anew() {
    let home = Home::new();
    let host = Host::start(&home);
    home.ok(&["init", "--host", "embedded", "--host", host.address()]);
    home.ok(&["snapshot", "create", "kept"]);
    sh(&home.path(), "rm -r host; mkdir host");
    assert_eq!(home.ok(&["snapshot", "list"]), "kept");
    assert_eq!(sh(&home.path(), "ls host"), "");
    home.ok(&["host", "remove", "embedded"]);
    home.ok(&["host", "add", "embedded"]);
    home.ok(&["check"]);
}

#[test]
fn recovering_in_a_working_home_keeps_its_other_hosts() {
    let home = Home::new();
    let hosts = home.on_hosts(3, "1-of-3");
    let (before, phrase) = (host_names(&home), home.ok(&["key", "phrase"]));
    let with_one_host = [&["init", "--recover"][..], &host_flags(&hosts[1..2])].concat();
    succeeded(&home.run_with_input(&with_one_host, phrase.as_bytes()));
    assert_eq!(host_names(&home), before);
    home.ok(&["snapshot", "create", "writable"]);
}

#[test]
fn an_opened_copy_that_was_edited_is_not_cleared_from_the_cache() {
    let script = "link=$(echo text | sectorfs --home other share - 2> said)
        mkdir -p .cache/sectorfs/opened/{edited,untouched}; cd .cache/sectorfs/opened
        echo work > edited/file; echo copy > untouched/file; chmod 400 untouched/file
        touch -d '8 days ago' *
        if sectorfs desktop open $link 2> ~/said; then exit 1; fi
        ls";
    assert_eq!(Home::new().as_user(script), "edited");
}
