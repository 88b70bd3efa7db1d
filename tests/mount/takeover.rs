//! A command on a second machine takes the drive over only when it has something to write.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpListener;

use crate::harness::{Home, Host, MIB, Mount, noise, sh, succeeded};

/// A well-formed Arweave id that nobody has.
const ABSENT_ITEM: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

/// It fails once the mount has been taken over.
fn write_durably(mount: &Mount) -> io::Result<()> {
    let mut file = File::create(mount.drive("probe"))?;
    file.write_all(b"still mine")?;
    file.sync_all()
}

#[test]
fn a_command_that_fails_leaves_the_drive_to_the_other_machine() {
    let home = Home::new();
    let hosts = home.on_hosts(1, "1-of-1");
    home.ok(&["snapshot", "create", "taken"]);
    home.ok(&["key", "new", "team"]);
    let (mount, second) = (home.mount(), home.recovered_on(&hosts));
    let stranger = Host::start_with(&[]);
    let foreign_link = succeeded(&Home::new().run_with_input(&["share", "-"], b"theirs"));
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap().to_string();
    sh(
        &second.scratch(""),
        "echo text > file; mkdir -p deep/$(printf 'd/%.0s' {1..300})",
    );
    let long_name = "n".repeat(5000);
    let long_tag = format!("Name={long_name}");

    let commands: &[(&[&str], &str)] = &[
        (
            &["snapshot", "delete", "absent"],
            "cannot delete the snapshot",
        ),
        (&["snapshot", "create", "taken"], "exists"),
        (&["snapshot", "create", "a/b"], "a name cannot"),
        (&["host", "add", hosts[0].address()], "already"),
        (&["host", "add", stranger.address()], "--allow"),
        (&["host", "add", &silent], "cannot reach"),
        (&["host", "remove", stranger.address()], "not one of"),
        (&["host", "remove", hosts[0].address()], "add a host first"),
        (&["unshare", &foreign_link], "not one of your shares"),
        (&["key", "new", "team"], "another key"),
        (&["share", "absent"], "cannot read"),
        (&["share", "file", "--key", "absent"], "key new absent"),
        (
            &["share", "file", "--name", &long_name],
            "nothing was shared",
        ),
        (&["share", "deep"], "nothing was shared"),
        (&["item", "remove", ABSENT_ITEM], "not in your contract"),
        (&["item", "pin", ABSENT_ITEM], "cannot pin"),
        (&["item", "import", "file"], "nothing was stored"),
        (&["item", "put", "file", "--tag", &long_tag], "tag"),
        (&["mount", "file"], "cannot use"),
        (
            &["mount", "mnt", "--subdir", "drive/absent"],
            "not a folder of the tree",
        ),
        (&["mount", "mnt", "-o", "colour"], "unknown mount option"),
    ];
    for (command, complaint) in commands {
        let said = second.fails(command);
        assert!(said.contains(complaint), "{command:?} said {said}");
        write_durably(&mount)
            .unwrap_or_else(|error| panic!("{command:?} took the drive over: {error}"));
    }

    second.ok(&["snapshot", "delete", "taken"]);
    write_durably(&mount).unwrap_err();
}

#[test]
fn a_command_with_nothing_to_write_leaves_the_drive_to_the_other_machine() {
    let home = Home::new();
    let hosts = home.on_hosts(2, "1-of-2");
    home.ok(&["key", "new", "team"]);
    succeeded(&home.run_with_input(&["share", "-"], b"shared"));
    let item = succeeded(&home.run_with_input(&["item", "put", "-"], b"item"));
    let key = home.ok(&["key", "export", "team"]);
    let (mount, second, spare) = (
        home.mount(),
        home.recovered_on(&hosts[..1]),
        Host::start(&home),
    );

    let commands: &[(&[&str], &str)] = &[
        (&["host", "add", hosts[1].address()], ""),
        (&["gc"], "Freed 0 B"),
        (&["repair"], "Redundancy is full"),
        (&["key", "import", "team"], ""),
        (&["item", "pin", &item], &item),
        (&["host", "add", spare.address()], ""),
        (&["host", "remove", spare.address()], ""),
        (&["mdata", "new", "--tag", "15000"], ".15000"),
    ];
    for (command, result) in commands {
        let printed = succeeded(&second.run_with_input(command, key.as_bytes()));
        assert!(printed.contains(result), "{command:?} printed {printed}");
        write_durably(&mount)
            .unwrap_or_else(|error| panic!("{command:?} took the drive over: {error}"));
    }
    assert_eq!(second.status()["hosts"].as_array().unwrap().len(), 2);
}

#[test]
fn gc_takes_the_drive_over_for_a_file_that_a_crash_left_without_a_name() {
    let home = Home::new();
    let _hosts = home.on_hosts(1, "1-of-1");
    let mount = home.mount();
    let mut file = File::create(mount.drive("file")).unwrap();
    file.write_all(&noise(1, 6 * MIB)).unwrap();
    fs::remove_file(mount.drive("file")).unwrap();
    file.sync_all().unwrap();
    drop(mount);
    home.ok(&["gc"]);
    assert!(home.status()["stored"].as_u64().unwrap() < MIB as u64);
}

#[test]
fn a_machine_that_reaches_no_quorum_does_not_shut_the_other_out() {
    let home = Home::new();
    let hosts = home.on_hosts(2, "1-of-2");
    let (mount, second) = (home.mount(), home.recovered_on(&hosts[..1]));
    assert!(
        second
            .fails(&["snapshot", "create", "new"])
            .contains("writing takes 2 hosts")
    );
    write_durably(&mount).unwrap();
}

#[test]
fn a_folder_that_the_user_may_not_mount_on_is_refused_before_the_drive_is_opened() {
    let script = "mkdir closed; mkdir -m 1777 sticky
        for folder in closed sticky; do
            if as_user sectorfs mount $folder 2>> said; then exit 1; fi
        done
        grep -c 'no write access\\|sticky, and not owned' said
        find . -name host";
    assert_eq!(Home::new().sandbox(script), "2");
}
