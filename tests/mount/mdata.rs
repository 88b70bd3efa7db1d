//! Shared MutableData, between keys and across real hosts.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use crate::harness::{Home, Host, MIB, Mount, eventually, failed, noise, sh, succeeded};
use crate::xattrs::TOOLS;

#[track_caller]
fn within(mount: &Mount<'_>, id: &str, script: &str) -> String {
    sh(
        &mount.point.join("mdata").join(id),
        &format!("{TOOLS}{script}"),
    )
}

fn shows(mount: &Mount<'_>, id: &str, key: &str, value: &str) {
    let path = mount.point.join("mdata").join(id).join(key);
    eventually("the change shows", || {
        fs::read_to_string(&path).is_ok_and(|read| read == value)
    });
}

#[test]
fn anyone_comments_the_spammer_cannot_and_only_the_owner_edits() {
    let [owner, reader, spammer] = [(); 3].map(|()| Home::new());
    let hosts = owner.on_hosts(1, "1-of-1");
    let (id, peer) = (
        &*owner.ok(&["mdata", "new", "--tag", "15000"]),
        ["--peer", hosts[0].address()],
    );
    assert!(id.ends_with(".15000"));
    let blog = owner.mount();
    assert_eq!(within(&blog, "", "ls"), id);
    assert_eq!(
        within(
            &blog,
            id,
            "stat -c %a .; chmod 1777 .; stat -c %a .; get sectorfs.version ."
        ),
        "755\n1777\n1"
    );
    owner.ok(&[
        "mdata",
        "deny",
        id,
        &spammer.ok(&["key", "public"]),
        "insert",
    ]);

    let (reading, spamming) = (reader.mount_with(&peer), spammer.mount_with(&peer));
    let comment = "echo hi > comment; { echo two; echo lines; } > long
        refused 'Permission denied' 'echo edit > comment'; refused 'Permission denied' 'rm -f comment'
        refused 'Permission denied' 'chmod 777 .'; get sectorfs.entry-version.comment .; cat long; ls ..";
    assert_eq!(within(&reading, id, comment), "0\ntwo\nlines");
    let spam =
        "refused 'Permission denied' 'echo buy > spam'; refused 'Permission denied' 'setfattr -n user.spam .'
        refused 'Permission denied' 'echo buy >> comment'; stat -c %a .; cat comment";
    assert_eq!(within(&spamming, id, spam), "1577\nhi");
    assert!(
        spammer
            .fails(&["mdata", "set", id, "spam", "buy"])
            .contains("access denied")
    );
    shows(&blog, id, "comment", "hi\n");
    within(&blog, id, "echo edited > comment");
    shows(&reading, id, "comment", "edited\n");
    assert_eq!(within(&reading, id, "ls | xargs"), "comment long");
}

#[test]
fn entries_are_files_and_xattrs_and_editors_save_them() {
    let home = Home::new();
    let (id, mount) = (&*home.ok(&["mdata", "new"]), home.mount());
    let script = r#"echo one > a; echo two >> a; setfattr -n user.b/c -v 0x00ff .; touch t; : > e; : > x; echo y >> x
        sed -i s/one/1/ a; vim -Nu NONE -i NONE -es -c '%s/two/2/' -c wq a; cp a long; truncate -s 2 long; mv long short
        : > gone; rm gone; refused 'No such file' 'cat gone'; refused 'not permitted' 'mkdir d'
        refused 'File exists' "python3 -c \"import os; os.setxattr('.', 'user.a', b'', os.XATTR_CREATE)\""
        refused 'No such attribute' 'setfattr -x user.gone .'; refused 'No such file' 'ls ../junk'
        ls -A | xargs; od -An -tx1 b%2Fc | xargs; get a . | xargs; cat short x"#;
    assert_eq!(
        within(&mount, id, script),
        "a b%2Fc e short t x\n00 ff\n1 2\n1\ny"
    );
    eventually("the empty file is stored", || {
        home.run_with_input(&["mdata", "get", id, "e"], b"")
            .status
            .success()
    });
    let mount = mount.remount();
    assert_eq!(
        within(&mount, id, "getfattr . | tail -n +2 | xargs"),
        "user.a user.b/c user.e user.short user.t user.x"
    );
}

#[test]
fn what_passes_a_limit_or_loses_a_race_changes_nothing() {
    let home = Home::new();
    let _hosts = home.on_hosts(2, "1-of-2");
    let (id, mount) = (&*home.ok(&["mdata", "new"]), home.mount());
    let (path, large) = (
        mount.point.join("mdata").join(id).join("k"),
        noise(1, MIB - 1024),
    );
    fs::write(&path, &large).unwrap();
    let script =
        "refused 'No space' 'head -c 2000000 /dev/zero > k'; refused 'No space' 'head -c 2000 /dev/zero > l'
        refused 'too long' 'getfattr -n user.k .'";
    within(&mount, id, script);
    assert!(fs::read(&path).unwrap() == large);
    assert!(home.run_with_input(&["mdata", "get", id, "k"], b"").stdout == large);
    assert!(
        failed(&home.run_with_input(&["mdata", "set", id, "k"], &noise(2, 3 * MIB)))
            .contains("1 MiB")
    );

    let [mut first, mut second] = [(); 2].map(|()| File::create(&path).unwrap());
    first.write_all(b"first").unwrap();
    assert_eq!(
        second.write(b"second").unwrap_err().kind(),
        ErrorKind::StaleNetworkFileHandle
    );
    drop((first, second));
    let script = "for n in $(seq 99); do echo > $n; done; refused 'No space' 'echo > more'; ls | wc -l; cat k";
    assert_eq!(within(&mount, id, script), "100\nfirst");
}

#[test]
fn a_value_written_in_parts_arrives_whole_or_leaves_the_old_one() {
    let home = Home::new();
    let (id, mount) = (&*home.ok(&["mdata", "new"]), home.mount());
    let stored = || home.ok(&["mdata", "get", id, "k", "--with-version"]);
    within(
        &mount,
        id,
        "echo precious > k; refused 'No space' 'seq 400000 | dd bs=300000 iflag=fullblock of=k'",
    );
    assert_eq!(stored(), "0\nprecious");
    let script = "for name in k new; do refused 'No space' \"{ echo small; head -c 2M /dev/zero; } > $name\"; done; ls";
    assert_eq!(
        (within(&mount, id, script), stored()),
        ("k".into(), "2\nprecious".into())
    );
    within(
        &mount,
        id,
        "yes | tr -d '\\n' | dd bs=1000 count=20 iflag=fullblock of=k || true",
    );
    assert_eq!(stored(), format!("4\n{}", "y".repeat(20_000)));

    let mut file = File::create(mount.point.join("mdata").join(id).join("k")).unwrap();
    file.write_all(b"synced").unwrap();
    file.sync_all().unwrap();
    assert_eq!(
        file.write_all(&noise(1, 2 * MIB)).unwrap_err().kind(),
        ErrorKind::StorageFull
    );
    assert_eq!(stored(), "5\nsynced");
}

#[test]
fn a_guest_who_may_only_insert_stores_whole_comments_and_no_litter() {
    let (owner, guest) = (Home::new(), Home::new());
    let hosts = owner.on_hosts(1, "1-of-1");
    let id = &*owner.ok(&["mdata", "new"]);
    owner.ok(&["mdata", "allow", id, "anyone", "insert"]);
    let mount = guest.mount_with(&["--peer", hosts[0].address()]);
    let vim = "vim -Nu NONE -i NONE -es --cmd 'set dir=.,../../.. bdir=.,../../.. uc=200'";
    let script = format!(
        "{{ echo a; /bin/echo b; echo aside >&2; echo c; }} > group; (echo a; sleep 0; echo b) > sub
        {vim} -c 'call setline(1, \"typed\")' -c wq new
        for name in .x x~ 4913; do refused 'Permission denied' \"echo > $name\"; done; setfattr -n user..kept ."
    );
    within(&mount, id, &script);
    let stored = |key| owner.ok(&["mdata", "get", id, key]);
    assert_eq!(
        ["group", "sub", "new"].map(stored),
        ["a\nb\nc", "a\nb", "typed"]
    );

    // The opener has gone before anything is written.
    within(
        &mount,
        id,
        "exec 3> late; (while [ -e /proc/$$/fd/3 ]; do sleep 0.05; done; /bin/echo a; echo b) >&3 &",
    );
    eventually("the last close stores it", || {
        owner
            .run_with_input(&["mdata", "get", id, "late"], b"")
            .stdout
            == b"a\nb\n"
    });
    owner.ok(&["mdata", "allow", id, "anyone", "update"]);
    eventually("the guest may update", || {
        within(&mount, id, "stat -c %a new") == "644"
    });
    let edit = format!("{vim} -c s/typed/edited/ -c wq new; ls -A | xargs");
    assert_eq!(
        (within(&mount, id, &edit), stored("new")),
        (".kept group late new sub".into(), "edited".into())
    );
}

#[test]
fn a_home_that_is_mounted_read_only_changes_nothing() {
    let home = Home::new();
    let id = &*home.ok(&["mdata", "new"]);
    home.ok(&["mdata", "set", id, "k", "old"]);
    let contract = &*home.ok(&["contract", "new"]);
    fs::write(home.scratch("grow"), "Program ( Truncate(2^22) )").unwrap();
    let mount = home.mount_with(&["--read-only"]);
    for command in [
        &["mdata", "new"][..],
        &["mdata", "set", id, "k", "new"],
        &["item", "put", "/dev/null"],
        &["contract", "new"],
        &["exec", "--contract", contract, "grow"],
        &["repair"],
        &["gc"],
        &["host", "remove", "embedded"],
    ] {
        assert!(
            home.fails(command)
                .contains("the home is mounted read-only"),
            "{command:?}"
        );
    }
    assert_eq!(
        (
            within(&mount, "", "ls"),
            home.ok(&["mdata", "get", id, "k"])
        ),
        (id.into(), "old".into())
    );
}

/// A shell never sees an error from `close`, so the loser must hear of it earlier.
#[test]
fn of_guests_racing_for_a_name_only_one_is_told_that_it_won() {
    let [owner, first, second] = [(); 3].map(|()| Home::new());
    let hosts = owner.on_hosts(1, "1-of-1");
    let (id, peer) = (
        &*owner.ok(&["mdata", "new"]),
        ["--peer", hosts[0].address()],
    );
    owner.ok(&["mdata", "allow", id, "anyone", "insert"]);
    let mounts = [first.mount_with(&peer), second.mount_with(&peer)];
    for name in ["a", "b", "c", "d", "e"] {
        let files = mounts
            .each_ref()
            .map(|mount| File::create(mount.point.join("mdata").join(id).join(name)).unwrap());
        let won: Vec<&str> = std::thread::scope(|scope| {
            let race = |(mut file, text): (File, &'static str)| {
                scope.spawn(move || file.write_all(text.as_bytes()).map(|()| text))
            };
            let racers: Vec<_> = files
                .into_iter()
                .zip(["first", "second"])
                .map(race)
                .collect();
            racers
                .into_iter()
                .filter_map(|racer| racer.join().unwrap().ok())
                .collect()
        });
        assert_eq!(won, [owner.ok(&["mdata", "get", id, name])]);
    }
    owner.ok(&["mdata", "deny", id, "anyone", "insert"]);
    owner.ok(&["mdata", "allow", id, "anyone", "update"]);
    eventually("the guest may update", || {
        within(&mounts[0], id, "stat -c %a a") == "644"
    });
    let save = "vim -Nu NONE -i NONE -es -c 's/.*/saved/' -c wq a; ls -A | xargs; cat a";
    assert_eq!(within(&mounts[0], id, save), "a b c d e\nsaved");
}

#[test]
fn eight_guests_lose_no_increment() {
    let owner = Home::new();
    let hosts = owner.on_hosts(1, "1-of-1");
    let (id, peer) = (&*owner.ok(&["mdata", "new"]), hosts[0].address());
    assert_eq!(
        owner.ok(&["mdata", "set", id, "count", "0", "--if-absent"]),
        "0"
    );
    assert!(
        owner
            .fails(&["mdata", "set", id, "count", "0", "--if-absent"])
            .contains("exists")
    );
    owner.ok(&["mdata", "allow", id, "anyone", "update"]);
    let add_five = || {
        let (guest, mut added) = (Home::new(), 0);
        while added < 5 {
            let read = guest.ok(&[
                "mdata",
                "get",
                id,
                "count",
                "--with-version",
                "--peer",
                peer,
            ]);
            let (version, count) = read.split_once('\n').unwrap();
            let next = (count.parse::<u32>().unwrap() + 1).to_string();
            let set = [
                "mdata",
                "set",
                id,
                "count",
                &next,
                "--if-version",
                version,
                "--peer",
                peer,
            ];
            match guest.run_with_input(&set, b"") {
                done if done.status.success() => added += 1,
                lost => assert!(failed(&lost).contains("is at version")),
            }
        }
        assert!(!guest.path().join("host").exists());
    };
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(add_five))));
    assert_eq!(
        owner.ok(&["mdata", "get", id, "count", "--with-version"]),
        "40\n40"
    );
}

#[test]
fn an_object_outlives_its_hosts() {
    let (owner, guest) = (Home::new(), Home::new());
    let mut hosts = owner.on_hosts(3, "1-of-3");
    let id = &*owner.ok(&["mdata", "new"]);
    owner.ok(&["mdata", "allow", id, "anyone", "insert", "update"]);
    let set = |host: &Host, value| {
        guest.run_with_input(
            &["mdata", "set", id, "k", value, "--peer", host.address()],
            b"",
        )
    };
    let get = |host: &Host| {
        guest
            .run_with_input(&["mdata", "get", id, "k", "--peer", host.address()], b"")
            .stdout
    };
    let orderer = |hosts: &[Host], value| {
        hosts
            .iter()
            .position(|host| set(host, value).status.success())
            .unwrap()
    };
    let (mount, first) = (owner.mount(), orderer(&hosts, "one"));
    eventually("the owner's mount has made the copies", || {
        hosts.iter().all(|host| get(host) == b"one")
    });
    mount.unmount();

    let mut lost = hosts.remove(first);
    lost.kill();
    assert_eq!(owner.ok(&["mdata", "get", id, "k"]), "one");
    assert!(
        failed(&set(&hosts[0], "two")).contains("--peer, or have the owner run `sectorfs repair`")
    );
    let both = [
        "mdata",
        "set",
        id,
        "k",
        "two",
        "--peer",
        hosts[0].address(),
        "--peer",
        lost.address(),
    ];
    for said in [owner.fails(&both[..5]), guest.fails(&both)] {
        assert!(
            said.contains(lost.address()) && !said.contains("--peer"),
            "{said}"
        );
    }
    assert!(owner.fails(&["repair"]).contains("Redundancy is not full"));
    let second = orderer(&hosts, "two");
    lost.restart();
    owner.ok(&["repair"]);
    assert_eq!(get(&lost), b"two");

    hosts.extend([lost, Host::start(&owner)]);
    owner.ok(&["host", "add", hosts[3].address()]);
    assert_eq!(get(&hosts[3]), b"two");
    let removed = hosts.remove(second);
    owner.ok(&["host", "remove", removed.address()]);
    failed(&set(&removed, "late"));
    assert_eq!(owner.ok(&["mdata", "set", id, "k", "three"]), "2");
}

#[test]
fn a_new_owner_takes_the_object_to_hosts_that_allow_it() {
    let [seller, buyer] = [(); 2].map(|()| Home::new());
    let (old, mut new) = (seller.on_hosts(1, "1-of-1"), buyer.on_hosts(1, "1-of-1"));
    let id = &*seller.ok(&["mdata", "new"]);
    succeeded(&seller.run_with_input(&["mdata", "set", id, "k"], b"kept"));
    seller.ok(&["mdata", "chown", id, &buyer.ok(&["key", "public"])]);
    assert!(
        seller
            .fails(&["mdata", "set", id, "k", "back"])
            .contains("access denied")
    );
    buyer.configure(&format!("peers = [\"{}\"]", old[0].address()));
    buyer.ok(&["repair"]);
    drop(old);
    new[0].restart();
    assert_eq!(buyer.ok(&["mdata", "get", id, "k"]), "kept");
    assert_eq!(buyer.ok(&["mdata", "set", id, "k", "mine"]), "1");
}
