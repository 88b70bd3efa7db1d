//! What release 0.1.0 stored.
//!
//! `home-0.1.0` has `home/`, on the embedded host and killed just after an `fsync`, so that its journal and
//! intent records are in use; and `spread/`, 2-of-3 on `host0/` to `host2/`, with a commit that no quorum
//! took. Beside them lie plain copies of what was stored, and the ids that were printed.

use super::{DIFFERENCES, serve, unpack};
use crate::harness::{Home, sh};
use crate::xattrs::TOOLS;

pub(crate) fn unpacked() -> Home {
    unpack("home-0.1.0.tar.xz")
}

#[test]
fn the_first_releases_home_opens_whole() {
    let home = unpacked();
    let run = |script: &str| sh(&home.scratch(""), &format!("{TOOLS}{DIFFERENCES}{script}"));
    let is_whole = || {
        assert_eq!(
            run("differences files/ mnt/drive/; differences then/ mnt/snapshots/then/"),
            ""
        );
        assert_eq!(run("get sectorfs.entry-version.plain mnt/drive/text"), "1");
        let links =
            "cmp film mnt/$(<film.link); diff -r --no-dereference public mnt/$(<public.link)
            cat mnt/$(<note.link); ls mnt/sia | xargs";
        assert_eq!(run(links), "hello\nfilm note public");
        let item = "cat mnt/data/$(<item.id); grep -o text/plain mnt/headers/$(<item.id)";
        assert_eq!(run(item), "for friends\ntext/plain");
        let object = "cd mnt/mdata/$(<mdata.id); stat -c %a .; ls; get title .; get sectorfs.entry-version.title .";
        assert_eq!(run(object), "1777\ntitle\nsecond\n1");
        assert_eq!(run("head -c 5 mnt/contracts/$(<contract.id)/data"), "hello");
        assert_eq!(run("cat mnt/.Trash/0/files/old"), "deleted");
        assert!(home.ok(&["item", "list"]).starts_with(&run("cat item.id")));
        home.ok(&["check"]);
    };
    let mount = home.mount();
    is_whole();

    run("echo new > mnt/drive/new; sync mnt/drive/new; rm mnt/drive/new; touch -r files mnt/drive");
    home.ok(&["gc"]);
    let _mount = mount.remount();
    is_whole();
}

#[test]
fn the_first_releases_hosts_serve_its_drive_and_take_what_was_unsent() {
    let home = unpacked();
    let mut hosts = ["host0", "host1", "host2"].map(|folder| serve(&home, folder, &[]));
    sh(
        &home.scratch(""),
        "rm -r home; mv spread home; rm home/config.toml",
    );
    home.configure(&format!(
        "hosts = {:?}",
        hosts.each_ref().map(|host| &host.pinned)
    ));
    assert_eq!(home.status()["unsent"], true);
    home.mount().unmount();
    home.ok(&["check"]);

    hosts[0].kill();
    let _mount = home.mount_with(&["--read-only"]);
    let script = "cmp files/text mnt/drive/text; cmp film mnt/$(<spread.link); cat mnt/drive/late";
    assert_eq!(sh(&home.scratch(""), script), "accepted");
}
