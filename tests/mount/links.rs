//! Sharing and reading links: the commands, the mount, and real hosts.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix::libc::{EIO, EKEYREJECTED, ENOENT, ENOKEY, EROFS};
use nix::sys::signal::Signal;

use crate::harness::{Home, Host, MIB, Run, SECTORFS, eventually, failed, noise, sh, succeeded};

/// A well-formed link to a sector that nobody has.
const ABSENT: &str = "6d9FEwEuCvuitqTQ4uPjbH2cjAaHJZ8Pihnnzdjg5p8Bf6cdcjL6Zxk1mb";
/// Describes a tree: names, kinds, modes, times, targets and content.
const DESCRIBE: &str = "find . ! -type l -printf '%p %y %m %T@\\n' -o -printf '%p %l\\n' | sort; find . -type f -exec sha256sum {} + | sort";

fn on_hosts(count: usize, redundancy: &str) -> (Home, Vec<Host>) {
    let home = Home::new();
    let hosts = home.on_hosts(count, redundancy);
    (home, hosts)
}

fn peers<'a>(hosts: impl IntoIterator<Item = &'a Host>) -> Vec<&'a str> {
    hosts
        .into_iter()
        .flat_map(|host| ["--peer", host.address()])
        .collect()
}

/// What a new home gets from these hosts alone.
#[track_caller]
fn fetch<'a>(link: &'a str, hosts: impl IntoIterator<Item = &'a Host>) -> Vec<u8> {
    let output =
        Home::new().run_with_input(&[vec!["get", link, "-o", "-"], peers(hosts)].concat(), b"");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

fn bare(link: &str) -> &str {
    link.strip_prefix("sia://").unwrap()
}

fn errno(path: PathBuf) -> i32 {
    fs::read(path).unwrap_err().raw_os_error().unwrap()
}

fn sector_files(host: &Path) -> Vec<PathBuf> {
    fs::read_dir(host.join("sectors"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

/// Damages the three sectors of a 1-of-1 share of `data`.
fn damage(host: &mut Host, data: &[u8]) {
    host.process.signal(Signal::SIGTERM);
    host.process.wait();
    // Only the public sectors have the content in the clear.
    let mut damaged = 0;
    for path in sector_files(&host.scratch.scratch("host")) {
        let (mut bytes, starts) = (
            fs::read(&path).unwrap(),
            [0, 3_345_408, 3_345_408 + 4 * MIB],
        );
        if let Some(at) = bytes
            .chunks(64)
            .position(|segment| starts.iter().any(|&at| *segment == data[at..at + 64]))
        {
            (0..bytes.len() - 64 * at)
                .step_by(4096)
                .for_each(|offset| bytes[64 * at + offset] ^= 1);
            fs::write(path, bytes).unwrap();
            damaged += 1;
        }
    }
    assert_eq!(damaged, 3);
    host.restart();
}

fn freed(home: &Home) -> u64 {
    let report: serde_json::Value = serde_json::from_str(&home.ok(&["gc", "--json"])).unwrap();
    report["shared_sectors_freed"].as_u64().unwrap()
}

#[test]
fn a_stranger_reads_a_link_from_any_k_hosts() {
    let ((home, mut hosts), data) = (on_hosts(3, "2-of-3"), noise(1, 21 * MIB + 5));
    fs::write(home.scratch("film.mp4"), &data).unwrap();
    sh(
        &home.scratch(""),
        "chmod 4750 film.mp4; touch -d @1234567890.5 film.mp4",
    );
    let (link, stranger) = (home.ok(&["share", "film.mp4"]), Home::new());
    assert_eq!(link.len(), 64);

    let mount = stranger.mount_with(&peers(&hosts));
    let (path, mut part) = (mount.point.join(&link), [0; 4096]);
    fs::File::open(&path)
        .unwrap()
        .read_exact_at(&mut part, 15_000_001)
        .unwrap();
    assert_eq!(part, data[15_000_001..][..4096]);
    let stat = fs::metadata(&path).unwrap();
    assert_eq!(
        (stat.mode(), stat.mtime(), stat.mtime_nsec()),
        (0o100_750, 1_234_567_890, 500_000_000)
    );
    let script = format!(
        "python3 -c \"import os; print(os.getxattr('{link}', 'user.mime_type').decode())\""
    );
    assert_eq!(sh(&mount.point, &script), "video/mp4");
    let headers = fs::read(mount.point.join("headers").join(bare(&link))).unwrap();
    let headers: serde_json::Value = serde_json::from_slice(&headers).unwrap();
    assert!(headers["filename"] == "film.mp4" && headers["size"] == data.len());
    assert_eq!(
        fs::write(&path, "x").unwrap_err().raw_os_error(),
        Some(EROFS)
    );
    assert_eq!(
        sh(&mount.point, "ls -A sia/ data/ headers/ | grep -c ."),
        "3"
    );
    assert_eq!(errno(mount.point.join("sia").join(ABSENT)), ENOENT);

    hosts[0].kill();
    assert!(
        fs::read(&path).unwrap() == data && fetch(&format!(" <{link}>\n"), &hosts[1..]) == data
    );
    assert_eq!(errno(mount.point.join("sia").join(ABSENT)), EIO);
    assert_eq!(errno(mount.point.join("sia").join(&ABSENT[..55])), ENOENT);
    assert!(mount.process.log().contains("mistyped"));
    hosts[0].restart();
    hosts[1].process.signal(Signal::SIGSTOP);
    assert!(fs::read(mount.point.join("data").join(bare(&link))).unwrap() == data);

    let alone = Home::new();
    assert!(
        alone
            .fails(&["get", &link, "-o", "out", "--peer", &hosts[2].pinned])
            .contains("1 of the 2 pieces")
    );
    assert_eq!(sh(&alone.scratch(""), "ls -A"), "home");
    assert!(alone.fails(&["get", &link]).contains("--peer"));
    assert!(alone.fails(&["get", &link[..60]]).contains("mistyped"));
    assert!(
        alone
            .fails(&["get", ABSENT, "--peer", hosts[2].address()])
            .contains("no host has")
    );
}

#[test]
fn a_folder_is_one_link_from_inside_the_drive_or_outside() {
    let home = Home::new();
    let (mount, scratch) = (home.mount(), home.scratch(""));
    fs::create_dir_all(home.scratch("tree/deep/empty")).unwrap();
    fs::write(home.scratch("tree/deep/big"), noise(2, 9 * MIB + 1)).unwrap();
    let fill = "cd tree; for n in $(seq 700); do echo $n > deep/$n; done; ln -s deep/7 link; : > 'no thing'";
    sh(
        &scratch,
        &format!("({fill}; zip -qr a.zip deep; tar cf a.tar deep); cp -a tree mnt/drive/"),
    );
    let (link, expected) = (
        home.ok(&["share", "mnt/drive/tree"]),
        sh(&home.scratch("tree"), DESCRIBE),
    );
    assert_eq!(home.ok(&["share", "tree/"]), link);

    let shared = mount.point.join(&link);
    assert_eq!(sh(&shared, DESCRIBE), expected);
    assert_eq!(
        sh(
            &shared,
            "tar tf a.tar | wc -l; unzip -l a.zip | grep -c deep/; cat deep/../link"
        ),
        "703\n703\n7"
    );
    assert_eq!(
        fs::create_dir(shared.join("new"))
            .unwrap_err()
            .raw_os_error(),
        Some(EROFS)
    );
    assert_eq!(
        home.ok(&["get", &link, "-o", "mnt/drive/copy"]),
        "mnt/drive/copy"
    );
    assert_eq!(sh(&mount.drive("copy"), DESCRIBE), expected);
    assert!(home.fails(&["get", &link]).contains("exists"));
    assert!(
        home.fails(&["get", &link, "-o", "tree", "--force"])
            .contains("`-o tree/`")
    );

    let again = home.ok(&["share", "mnt/sia/tree/deep/7", "--name", "tree"]);
    assert_eq!(
        sh(&mount.point, "ls sia; cat 'sia/tree (2)'"),
        "tree\ntree (2)\n7"
    );
    assert_eq!(
        home.ok(&["share", "--list"]).lines().last().unwrap(),
        format!("{again}  2  tree")
    );
    home.ok(&["unshare", &format!("\"{again}\"")]);
    assert_eq!(
        (
            errno(mount.point.join(&again)),
            &*sh(&mount.point, "ls sia")
        ),
        (ENOENT, "tree")
    );
    mount.unmount();
    assert_eq!(home.ok(&["get", &link, "-o", "unmounted"]), "unmounted");
    assert_eq!(sh(&home.scratch("unmounted"), DESCRIBE), expected);
}

#[test]
fn an_encrypted_link_needs_its_key_which_the_phrase_recovers() {
    let ((home, hosts), data, friend) = (on_hosts(1, "1-of-1"), noise(3, 5 * MIB), Home::new());
    assert!(
        failed(&home.run_with_input(&["share", "-", "--key", "team"], &data))
            .contains("`sectorfs key new team`")
    );
    home.ok(&["key", "new", "team"]);
    assert!(home.fails(&["key", "new", "team"]).contains("already"));
    let link = succeeded(&home.run_with_input(&["share", "-", "--key", "team"], &data));
    assert!(
        link.ends_with(".team")
            && friend
                .fails(&["get", &link, "--peer", hosts[0].address()])
                .contains("`team`")
    );

    let mount = friend.mount_with(&peers(&hosts));
    assert_eq!(errno(mount.point.join(&link)), ENOKEY);
    assert!(mount.process.log().contains("`team`"));
    friend.ok(&["key", "new", "other"]);
    assert_eq!(
        errno(mount.point.join(link.replace(".team", ".other"))),
        EKEYREJECTED
    );
    let key = home.ok(&["key", "export", "team"]);
    assert!(
        failed(&friend.run_with_input(&["key", "import", "team"], &key.as_bytes()[..40]))
            .contains("cut short")
    );
    succeeded(&friend.run_with_input(&["key", "import", "team"], format!("{key}\r\n").as_bytes()));
    assert!(fs::read(mount.point.join(&link)).unwrap() == data);
    assert!(
        friend
            .run_with_input(&["get", &link, "-o", "-"], b"")
            .stdout
            == data
    );

    let (recovered, phrase) = (Home::new(), home.ok(&["key", "phrase"]));
    succeeded(&recovered.run_with_input(
        &["init", "--recover", "--host", &hosts[0].pinned],
        phrase.as_bytes(),
    ));
    assert_eq!(
        recovered.ok(&["share", "--list"]),
        format!("{link}  {}  stdin", data.len())
    );
    assert_eq!(recovered.ok(&["get", &link]), "stdin");
    assert!(fs::read(recovered.scratch("stdin")).unwrap() == data);
}

#[test]
fn repair_rebuilds_a_damaged_share_from_its_private_clone() {
    let ((home, mut hosts), data) = (on_hosts(1, "1-of-1"), noise(4, 9 * MIB));
    let mount = home.mount();
    fs::write(mount.drive("f"), &data).unwrap();
    let link = home.ok(&["share", "mnt/drive/f"]);
    assert!(home.status()["stored"].as_u64().unwrap() < 11 << 20);
    fs::write(mount.drive("f"), "changed").unwrap();
    home.ok(&["gc"]);
    mount.unmount();
    damage(&mut hosts[0], &data);
    assert!(
        home.fails(&["check"])
            .contains(&format!("sia/{}", bare(&link)))
    );
    Home::new().fails(&["get", &link, "--peer", hosts[0].address()]);
    home.ok(&["repair"]);
    home.ok(&["check"]);
    assert!(fetch(&link, &hosts) == data);
    home.ok(&["unshare", &link]);
    home.ok(&["gc"]);
    assert!(home.status()["stored"].as_u64().unwrap() < 1 << 20);
}

#[test]
fn shares_follow_the_drive_to_new_hosts() {
    let (home, data) = (Home::new(), noise(5, 8 * MIB));
    let link = succeeded(&home.run_with_input(&["share", "-"], &data));
    let host = Host::start(&home);
    home.ok(&["host", "add", &host.pinned]);
    home.ok(&["host", "remove", "embedded"]);
    assert!(fetch(&link, [&host]) == data);

    let (home, mut hosts) = on_hosts(3, "2-of-3");
    let (_mount, new) = (home.mount(), Host::start(&home));
    let link = succeeded(&home.run_with_input(&["share", "-"], &data));
    hosts[0].kill();
    home.ok(&["host", "remove", hosts[0].address()]);
    assert!(home.fails(&["check"]).contains("has no host"));
    home.ok(&["host", "add", &new.pinned]);
    home.ok(&["check"]);
    assert!(freed(&home) == 0 && fetch(&link, [&new, &hosts[2]]) == data);
}

#[test]
fn gc_cleans_up_after_a_share_that_is_killed_or_whose_mount_is() {
    let home = Home::new();
    let (mut mount, kept) = (home.mount(), noise(6, 5 * MIB));
    let link = succeeded(&home.run_with_input(&["share", "-"], &kept));
    for mount_crashes in [false, true] {
        let before = sector_files(&home.path().join("host")).len();
        let mut share = home
            .command(&["share", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            .start();
        share
            .stdin
            .as_ref()
            .unwrap()
            .write_all(&noise(7, 24 * MIB))
            .unwrap();
        eventually("sectors arrive", || {
            sector_files(&home.path().join("host")).len() >= before + 3
        });
        if mount_crashes {
            drop(mount);
            assert!(!share.wait().success());
            mount = home.mount();
        } else {
            assert_eq!(freed(&home), 0);
            share.kill();
            share.wait();
        }
        eventually("they are freed", || freed(&home) > 0);
        assert_eq!(
            home.ok(&["share", "--list"]),
            format!("{link}  {}  stdin", kept.len())
        );
        // The host deletes files when it next empties its journal.
        mount = mount.remount();
        freed(&home);
        mount = mount.remount();
    }
    home.ok(&["check"]);
    assert!(fs::read(mount.point.join(&link)).unwrap() == kept);
    assert!(
        home.fails(&["share", "missing"])
            .contains("cannot read missing")
    );
}

#[test]
fn sharing_the_original_again_mends_its_sectors() {
    let ((home, mut hosts), data) = (on_hosts(1, "1-of-1"), noise(8, 9 * MIB));
    fs::write(home.scratch("f"), &data).unwrap();
    let link = home.ok(&["share", "f"]);
    damage(&mut hosts[0], &data);
    assert!(home.fails(&["check"]).contains("share the original again"));
    assert_eq!(home.ok(&["share", "f"]), link);
    home.ok(&["check"]);
    assert!(fetch(&link, &hosts) == data);
}

#[test]
fn the_home_and_mounts_are_never_shared() {
    let (home, reader) = (Home::new(), Home::new());
    let share_all = |name: &str| {
        let (output, copy) = (
            home.run_with_input(&["share", "."], b""),
            reader.scratch(name),
        );
        home.ok(&["get", &succeeded(&output), "-o", copy.to_str().unwrap()]);
        (
            sh(&copy, "ls -A"),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    fs::write(home.scratch("f"), "public").unwrap();
    let (names, notes) = share_all("from a new home");
    assert!(
        names == "f" && notes.contains("Left out ./home: "),
        "{names} {notes}"
    );

    let _mount = home.mount();
    sh(&home.scratch(""), "ln home/key twin; ln -s home alias");
    let (names, notes) = share_all("mounted");
    assert_eq!(names, "alias\nf\nmount.log");
    assert!(
        notes.contains("./mnt: it is a sectorfs mount") && notes.contains("./twin: "),
        "{notes}"
    );
    for path in ["home", "home/key", "alias/", "alias/host/sectors", "twin"] {
        assert!(
            home.fails(&["share", path]).contains("secret key"),
            "{path}"
        );
    }
    for path in ["mnt", "mnt/drive/..", "mnt/contracts"] {
        assert!(
            home.fails(&["share", path]).contains("share `drive/`"),
            "{path}"
        );
    }
    assert_eq!(home.ok(&["share", "--list"]).lines().count(), 2);
}

#[test]
fn a_trash_is_left_out_of_a_shared_folder() {
    let home = Home::new();
    let _mount = home.mount_with(&["--subdir", "drive"]);
    for (folder, copy) in [("mnt", "from-the-drive"), ("plain", "from-outside")] {
        sh(
            &home.scratch(""),
            &format!(
                "mkdir -p {folder}/.Trash-1000/files; cd {folder}; touch .Trash-1000/files/a .Trash-can"
            ),
        );
        let output = home.run_with_input(&["share", folder], b"");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(".Trash-1000: it holds deleted files")
        );
        home.ok(&["get", &succeeded(&output), "-o", copy]);
        assert_eq!(sh(&home.scratch(copy), "ls -A"), ".Trash-can");
    }
}

#[test]
fn a_get_from_remote_hosts_leaves_the_home_to_others() {
    let ((home, hosts), data) = (on_hosts(1, "1-of-1"), noise(9, 12 * MIB));
    let link = succeeded(&home.run_with_input(&["share", "-"], &data));
    let mut stalled = home
        .command(&["get", &link, "-o", "-"])
        .stdout(Stdio::piped())
        .start();
    stalled
        .stdout
        .as_mut()
        .unwrap()
        .read_exact(&mut [0])
        .unwrap();
    home.ok(&["get", &link]);
    home.mount().unmount();
    assert!(stalled.output().stdout == data[1..]);

    let command = format!("timeout 120 {SECTORFS} --home home");
    let pipe = format!("(sleep 0.5; {command} get {link} -o -) | {command} share - --name copy");
    assert!(fetch(&sh(&home.scratch(""), &pipe), &hosts) == data);
}

#[test]
fn an_unshare_without_a_quorum_can_be_run_again() {
    let (home, mut hosts) = on_hosts(2, "1-of-2");
    home.configure("write_timeout = 5");
    let _mount = home.mount();
    let link = succeeded(&home.run_with_input(&["share", "-"], b"regretted"));
    hosts[0].kill();
    assert!(home.fails(&["unshare", &link]).contains("still readable"));
    hosts[0].restart();
    eventually("it is unshared", || {
        home.run_with_input(&["unshare", &link], b"")
            .status
            .success()
    });
    assert!(
        Home::new()
            .fails(&[vec!["get", &link], peers(&hosts)].concat())
            .contains("no host has")
    );
}
