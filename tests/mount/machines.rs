//! One drive that is mounted read-write from two homes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt};

use crate::harness::{Home, Host, MIB, eventually, noise, sh, succeeded};

fn join(first: &Home, hosts: &[&str], name: &str) -> Home {
    let (home, phrase) = (Home::new(), first.ok(&["key", "phrase"]));
    let arguments = [&["join", "--name", name, "--host"], hosts].concat();
    succeeded(&home.run_with_input(&arguments, phrase.as_bytes()));
    home.keep_cache();
    home
}

fn two_homes() -> (Home, Home, Host) {
    let desktop = Home::new();
    let host = desktop.on_hosts(1, "1-of-1").remove(0);
    desktop.keep_cache();
    let laptop = join(&desktop, &[host.address()], "laptop");
    (desktop, laptop, host)
}

/// A home with a new drive, and the address of the folder that stores it.
fn home_on_a_folder() -> (Home, String) {
    let home = Home::new();
    let disk = home.scratch("disk");
    fs::create_dir(&disk).unwrap();
    let address = disk.to_str().unwrap().to_owned();
    home.init_on(&[&address], "1-of-1");
    (home, address)
}

fn exchange(from: &Home, to: &Home) {
    from.ok(&["sync"]);
    to.ok(&["sync"]);
}

#[test]
fn a_mounted_machine_is_joined_and_changes_show_in_listings_attributes_and_pages() {
    let desktop = Home::new();
    let host = desktop.on_hosts(1, "1-of-1").remove(0);
    let here = desktop.mount();
    fs::write(here.drive("file"), "first version").unwrap();
    File::open(here.drive("file")).unwrap().sync_all().unwrap();
    let laptop = join(&desktop, &[host.address()], "laptop");
    let there = laptop.mount_with(&["--subdir", "drive"]);

    let open = File::open(here.drive("file")).unwrap();
    assert_eq!(
        sh(&here.drive(""), "ls; cat file; test ! -e new"),
        "file\nfirst version"
    );
    fs::write(there.point.join("file"), "other").unwrap();
    fs::set_permissions(there.point.join("file"), fs::Permissions::from_mode(0o600)).unwrap();
    fs::write(there.point.join("new"), "new").unwrap();
    eventually("it shows with no command", || here.drive("new").exists());
    exchange(&laptop, &desktop);
    assert_eq!(
        sh(&here.drive(""), "ls; stat -c '%a %s' file"),
        "file\nnew\n600 5"
    );
    let mut page = [0; 20];
    assert_eq!(open.read_at(&mut page, 0).unwrap(), 5);
    assert_eq!(&page[..5], b"other");
    drop(open);

    assert_eq!(sh(&there.point, "ls"), "file\nnew");
    fs::rename(here.drive("new"), here.drive("moved")).unwrap();
    desktop.ok(&["snapshot", "create", "then"]);
    laptop.ok(&["sync"]);
    assert_eq!(sh(&there.point, "ls; test ! -e new"), "file\nmoved");
    assert_eq!(laptop.ok(&["snapshot", "list"]), "then");
    assert_eq!(laptop.ok(&["machine", "list"]).lines().count(), 2);
    let link = laptop.ok(&["share", there.point.join("file").to_str().unwrap()]);
    desktop.ok(&["sync"]);
    desktop.ok(&["gc"]);
    assert_eq!(desktop.ok(&["get", &link, "-o", "-"]), "other");
    desktop.ok(&["unshare", &link]);
    desktop.fails(&["get", &link, "-o", "-"]);
    desktop.ok(&["check"]);
    there.unmount();
    here.unmount();
}

#[test]
fn both_copy_a_tree_in_and_a_repository_is_used_from_each_in_turn() {
    let (desktop, laptop, _host) = two_homes();
    let (here, there) = (desktop.mount(), laptop.mount());
    let script = "(cp -r /usr/include/linux $0/one; sync $0/one) & cp -r /usr/include/linux $1/two; sync $1/two; wait $!";
    sh(
        &desktop.scratch(""),
        &format!(
            "bash -ec '{script}' {:?} {:?}",
            here.drive(""),
            there.drive("")
        ),
    );
    exchange(&laptop, &desktop);
    sh(&here.drive(""), "diff -r one two");

    sh(&here.drive(""), "git init -q repository");
    let git = "git -c user.name=t -c user.email=t@example.org";
    for (round, (from, to, mount)) in [(&desktop, &laptop, &here), (&laptop, &desktop, &there)]
        .into_iter()
        .cycle()
        .take(4)
        .enumerate()
    {
        sh(
            &mount.drive("repository"),
            &format!("echo {round} >> file; git add file; {git} commit -qm {round}; git gc -q"),
        );
        exchange(from, to);
    }
    assert_eq!(
        sh(
            &here.drive("repository"),
            "git fsck; git status --short; git log --format=%s | xargs"
        ),
        "3 2 1 0"
    );
    assert_eq!(desktop.ok(&["conflicts"]), "");
    there.unmount();
    here.unmount();
}

#[test]
fn what_is_written_offline_survives_a_kill_and_both_saves_of_a_file_stay() {
    let (desktop, laptop, mut host) = two_homes();
    let here = desktop.mount_with(&["--local-first"]);
    fs::write(here.drive("notes.txt"), "base").unwrap();
    laptop.configure("local_first = true");
    let there = laptop.mount();
    exchange(&desktop, &laptop);
    assert_eq!(fs::read(there.drive("notes.txt")).unwrap(), b"base");
    there.unmount();

    host.kill();
    let mut there = laptop.mount();
    for (mount, text) in [(&here, "desktop"), (&there, "laptop")] {
        sh(
            &mount.drive(""),
            &format!("echo {text} > draft; sync draft; mv draft notes.txt; sync ."),
        );
    }
    let mut large = File::create(there.drive("large")).unwrap();
    large.write_all(&noise(1, 20 * MIB)).unwrap();
    large.sync_all().unwrap();
    drop(large);
    there.process.signal(nix::sys::signal::Signal::SIGKILL);
    there.process.wait();
    drop(there);
    let there = laptop.mount();
    assert!(
        laptop
            .ok(&["status"])
            .contains("MiB is on this machine only")
    );
    laptop.fails(&["sync"]);
    assert_eq!(sh(&laptop.path(), "grep -rla notes.txt . || true"), "");
    let said = laptop.run_with_input(&["unmount", "mnt"], b"");
    assert!(String::from_utf8_lossy(&said.stderr).contains("on this machine only"));
    drop(there);
    assert!(laptop.ok(&["status"]).contains("on this machine only"));

    host.restart();
    eventually("the desktop's changes land", || {
        desktop.status()["machine"]["local_only"] == 0
    });
    exchange(&laptop, &desktop);
    assert!(fs::read(here.drive("large")).unwrap() == noise(1, 20 * MIB));
    let copy = desktop.ok(&["conflicts"]);
    assert!(
        copy.starts_with("drive/notes (conflict from laptop 20") && copy.ends_with(").txt"),
        "{copy}"
    );
    assert_eq!(fs::read(here.point.join(&copy)).unwrap(), b"laptop\n");
    assert_eq!(fs::read(here.drive("notes.txt")).unwrap(), b"desktop\n");
    assert!(desktop.ok(&["status"]).contains(&copy));
    here.unmount();
}

#[test]
fn a_host_that_one_machine_replaces_is_followed_by_the_other() {
    let desktop = Home::new();
    let mut hosts = desktop.on_hosts(2, "1-of-2");
    let laptop = join(
        &desktop,
        &[hosts[0].address(), hosts[1].address()],
        "laptop",
    );
    let (here, there) = (desktop.mount(), laptop.mount());
    let new = Host::start(&desktop);
    laptop.ok(&["host", "add", new.address()]);
    laptop.ok(&["host", "remove", hosts[0].address()]);
    hosts[0].kill();
    eventually("the desktop knows the new host", || {
        desktop.ok(&["status"]).contains(new.address())
    });
    fs::write(here.drive("file"), "after").unwrap();
    exchange(&desktop, &laptop);
    assert_eq!(fs::read(there.drive("file")).unwrap(), b"after");
    assert!(
        laptop
            .fails(&["redundancy", "2-of-2"])
            .contains("several machines")
    );
    there.unmount();
    here.unmount();
}

#[test]
fn two_machines_share_a_folder_and_one_is_forgotten() {
    let (desktop, disk) = home_on_a_folder();
    let address = disk.as_str();
    let laptop = join(&desktop, &[address], "laptop");
    assert!(
        laptop
            .fails(&["join", "--host", address])
            .contains("already")
    );
    assert!(
        Home::new()
            .fails(&["join", "--host", address, "--name", "a/b"])
            .contains("a machine's name")
    );
    let (here, there) = (desktop.mount(), laptop.mount());
    for (mount, name) in [(&here, "one"), (&there, "two")] {
        sh(
            &mount.drive(""),
            &format!("echo {name} > {name}; sync {name}"),
        );
    }
    there.unmount();
    desktop.ok(&["sync"]);
    assert_eq!(sh(&here.drive(""), "cat one two"), "one\ntwo");
    assert!(
        desktop
            .fails(&["machine", "forget", "nobody"])
            .contains("no machine called")
    );
    desktop.ok(&["machine", "forget", "laptop"]);
    assert_eq!(desktop.ok(&["machine", "list"]).lines().count(), 1);
    here.unmount();
}

#[test]
fn a_machine_that_is_busy_on_a_store_goes_on_when_it_is_joined() {
    let (desktop, disk) = home_on_a_folder();
    let address = disk.as_str();
    let here = desktop.mount();
    let save = |number: usize| {
        let mut file = File::create(here.drive(&number.to_string())).unwrap();
        file.write_all(b"saved").unwrap();
        file.sync_all().unwrap();
    };
    let mut saved = 0;
    let laptop = std::thread::scope(|scope| {
        let joining = scope.spawn(|| join(&desktop, &[address], "laptop"));
        while !joining.is_finished() {
            save(saved);
            saved += 1;
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        joining.join().unwrap()
    });
    save(saved);
    let there = laptop.mount();
    exchange(&desktop, &laptop);
    assert_eq!(fs::read_dir(there.drive("")).unwrap().count(), saved + 1);
    there.unmount();
    here.unmount();
}

#[test]
fn an_append_goes_to_the_end_that_another_machine_has_moved() {
    let (desktop, laptop, _host) = two_homes();
    let (here, there) = (desktop.mount(), laptop.mount());
    for (name, edited) in [("longer", "base\ndesktop\n"), ("shorter", "d\n")] {
        fs::write(here.drive(name), "base\n").unwrap();
        exchange(&desktop, &laptop);
        let mut log = File::options()
            .append(true)
            .open(there.drive(name))
            .unwrap();
        fs::write(here.drive(name), edited).unwrap();
        exchange(&desktop, &laptop);
        log.write_all(b"one\n").unwrap();
        log.write_all(b"two\n").unwrap();
        drop(log);
        exchange(&laptop, &desktop);
        for mount in [&here, &there] {
            let content = fs::read_to_string(mount.drive(name)).unwrap();
            assert_eq!(content, format!("{edited}one\ntwo\n"));
        }
    }
    there.unmount();
    here.unmount();
}

#[test]
fn an_editors_save_on_both_machines_at_once_keeps_both() {
    let (desktop, laptop, _host) = two_homes();
    let (here, there) = (desktop.mount(), laptop.mount());
    fs::write(here.drive("doc"), "base").unwrap();
    exchange(&desktop, &laptop);
    sh(&there.drive(""), "ls; cat doc; echo laptop >.laptop");
    sh(
        &here.drive(""),
        "echo desktop >.desktop; sync .desktop; mv .desktop doc; sync .",
    );
    laptop.ok(&["sync"]);
    sh(&there.drive(""), "mv .laptop doc");
    exchange(&laptop, &desktop);
    for mount in [&here, &there] {
        let both = sh(
            &mount.drive(""),
            "cat doc doc?\\(conflict*; stat -c %h doc*",
        );
        assert_eq!(both, "laptop\ndesktop\n1\n1");
    }
    there.unmount();
    here.unmount();
}

#[test]
fn a_mount_takes_its_first_snapshot_before_it_takes_a_change() {
    let (desktop, _laptop, _host) = two_homes();
    let mount = desktop.mount();
    fs::write(mount.drive("file"), "yesterday").unwrap();
    mount.unmount();
    desktop.configure("keep_snapshots = '24 hourly'");
    let mount = desktop.mount();
    let script = "rm drive/file; cat snapshots/*/file";
    assert_eq!(sh(&mount.point, script), "yesterday");
}

#[test]
fn one_machine_shares_and_checks_while_the_other_saves_again_and_again() {
    let (desktop, laptop, _host) = two_homes();
    let (here, there) = (desktop.mount(), laptop.mount());
    let content = noise(1, 5 * MIB);
    fs::write(there.drive("file"), &content).unwrap();
    exchange(&laptop, &desktop);
    std::thread::scope(|scope| {
        let commands = scope.spawn(|| {
            let link = laptop.ok(&["share", there.drive("file").to_str().unwrap()]);
            laptop.ok(&["check"]);
            link
        });
        while !commands.is_finished() {
            let mut note = File::create(here.drive("note")).unwrap();
            note.write_all(&noise(2, 2000)).unwrap();
            note.sync_all().unwrap();
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        let link = commands.join().unwrap();
        exchange(&laptop, &desktop);
        let shared = here.point.join("data").join(&link["sia://".len()..]);
        assert!(fs::read(shared).unwrap() == content);
    });
    desktop.ok(&["check"]);
}
