//! `keep_snapshots`, `versions`, `restore` and the sizes in `snapshot list`. The rules are tested in the drive's simulation.

use std::fs;

use serde_json::Value;

use crate::harness::{Home, MIB, SECTORFS, eventually, noise, sh};

fn json(home: &Home, arguments: &[&str]) -> Value {
    serde_json::from_str(&home.ok(&[arguments, &["--json"]].concat())).unwrap()
}

#[test]
fn a_restore_shows_at_once_in_the_mount_and_keeps_what_it_replaces() {
    let home = Home::new();
    let mount = home.mount();
    let script = r#"
        s() { "$SECTORFS" --home "$SCRATCH/home" "$@" 2>>"$SCRATCH/notes"; }
        mkdir -p docs/deep; echo one >docs/deep/a.txt; echo b >docs/b; ln -s docs link; s snapshot create first
        s snapshot create same; echo second >docs/deep/a.txt; s snapshot create second
        echo unsaved >docs/deep/a.txt; exec 3<docs/deep/a.txt
        ls docs/deep; s versions link/deep/a.txt | cut -c22-
        s restore docs/deep/a.txt; cat docs/deep/a.txt - docs/deep/*restore* <&3
        (cd docs; s restore ./deep/../deep/a.txt --from first; cat deep/a.txt; ls deep | wc -l)
        rm -r docs link; test ! -e docs; test ! -L link; ls
        s versions docs/deep/a.txt | wc -l
        s restore docs/deep/a.txt; find docs -type f
        s restore ../snapshots/first/docs; diff -r docs ../snapshots/first/docs
        (cd docs/deep; s restore . --from second; cd "$PWD"; cat a.txt)
        s restore link; readlink link; ls | wc -l; stat -c %h .
    "#;
    let scratch = home.scratch("");
    let script = format!(
        "SECTORFS='{SECTORFS}' SCRATCH='{}'{script}",
        scratch.display()
    );
    let expected = [
        "a.txt",
        "      Size  Snapshot",
        "       4 B  first",
        "       7 B  second",
        "second\nunsaved\nunsaved",
        "one\n3",
        "3",
        "docs/deep/a.txt",
        "second",
        "docs\n3\n4",
    ];
    assert_eq!(sh(&mount.drive(""), &script), expected.join("\n"));
    let notes = fs::read_to_string(home.scratch("notes")).unwrap();
    assert!(
        notes.contains("kept as drive/docs/deep/a (before restore "),
        "{notes}"
    );
    assert!(
        notes.contains("It has been deleted or moved since."),
        "{notes}"
    );
    assert_eq!(notes.matches("Your shell is still in").count(), 1);
    assert!(
        home.fails(&["versions", "mnt/snapshots"])
            .contains("only the mount's drive/")
    );
    home.ok(&["check"]);
}

#[test]
fn an_unmounted_home_lists_measures_and_restores() {
    let home = Home::new();
    let disk = home.scratch("disk");
    fs::create_dir(&disk).unwrap();
    home.init_on(&[disk.to_str().unwrap()], "1-of-1");
    let mount = home.mount();
    fs::write(mount.drive("large"), noise(1, 3 * MIB)).unwrap();
    home.ok(&["snapshot", "create", "before"]);
    fs::remove_file(mount.drive("large")).unwrap();
    home.ok(&["snapshot", "create", "after"]);
    mount.unmount();

    assert_eq!(home.ok(&["snapshot", "list"]), "before\nafter");
    assert!(
        home.ok(&["snapshot", "list", "--long"])
            .contains("3.0 MiB  before\n")
    );
    let version = &json(&home, &["versions", "drive/large"])[0];
    assert_eq!(
        (&version["snapshot"], &version["size"]),
        (&"before".into(), &(3 * MIB).into())
    );
    for (arguments, why) in [
        (
            &["versions", "drive/never"][..],
            "neither the drive nor any snapshot",
        ),
        (&["restore", "drive/never"], "no snapshot has it"),
        (
            &["restore", "drive/large", "--from", "after"],
            "does not have it",
        ),
        (
            &["restore", "drive/large", "--from", "typo"],
            "there is no snapshot \"typo\"",
        ),
        (&["restore", "drive/../large"], "leads out of the drive"),
        (&["restore", "elsewhere"], "not in a sectorfs mount"),
    ] {
        assert!(home.fails(arguments).contains(why), "{arguments:?}");
    }
    let reader = home.mount_with(&["--read-only"]);
    assert!(
        home.fails(&["restore", "drive/large"])
            .contains("mounted read-only")
    );
    reader.unmount();

    home.ok(&["restore", "drive/large"]);
    home.ok(&["restore", "drive/large"]);
    assert!(
        json(&home, &["snapshot", "list"])[0]["frees"]
            .as_u64()
            .unwrap()
            < 10_000
    );
    let mount = home.mount();
    assert_eq!(sh(&mount.drive(""), "ls"), "large");
    assert!(fs::read(mount.drive("large")).unwrap() == noise(1, 3 * MIB));
}

#[test]
fn a_first_mount_gives_a_hint_and_a_mount_with_a_rule_takes_snapshots() {
    let home = Home::new();
    let mount = home.mount();
    fs::write(mount.drive("file"), "kept").unwrap();
    mount.unmount();
    home.configure("keep_snapshots = \"24 hourly, 30 dayly\"");
    assert!(
        home.fails(&["mount", "mnt"])
            .contains("line 1: `keep_snapshots`: 30 must be followed by")
    );
    fs::write(
        home.path().join("config.toml"),
        "keep_snapshots = \"24 hourly\"",
    )
    .unwrap();

    let mount = home.mount();
    eventually("it takes one", || {
        !home.ok(&["snapshot", "list"]).is_empty()
    });
    assert_eq!(json(&home, &["snapshot", "list"])[0]["automatic"], true);
    assert_eq!(sh(&mount.point, "cat snapshots/auto-*Z/file"), "kept");
    let log = mount.process.log();
    let is_hint = |line: &&str| line.contains("key protect") && line.contains("keep_snapshots");
    assert_eq!(log.lines().filter(is_hint).count(), 1, "{log}");
}
