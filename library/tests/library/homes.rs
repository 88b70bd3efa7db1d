//! Opening and closing homes.

use std::error::Error as _;
use std::fs;

use sectorfs_library::Sectorfs;

use crate::support::{Host, Scratch, assert_fails, names};

#[tokio::test]
async fn opening_makes_no_home_unless_asked_to() {
    let scratch = Scratch::new();
    assert_fails!(Sectorfs::open(scratch.home()), NoDrive);
    assert_fails!(Sectorfs::open_read_only(scratch.home()), NoDrive);
    assert!(!scratch.home().exists());
    fs::create_dir(scratch.home()).unwrap();
    assert_fails!(Sectorfs::open(scratch.home()), NoDrive);
    assert!(!scratch.home().join("key").exists());
}

#[tokio::test]
async fn a_home_is_in_use_until_it_is_closed_and_its_last_reader_is_dropped() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("a", "one").await.unwrap();
    assert_fails!(Sectorfs::open(scratch.home()), HomeInUse);
    let reader = drive.reader("a").await.unwrap();
    let mut writer = drive.writer("b").await.unwrap();
    drive.close().await.unwrap();
    assert_fails!(writer.append(b"late"), ReadOnly);
    assert_fails!(Sectorfs::open(scratch.home()), HomeInUse);
    drop((reader, writer));

    let drive = Sectorfs::open(scratch.home()).await.unwrap();
    assert_eq!(names(&drive, "").await, ["a"]);
    assert_eq!(drive.recovery_phrase().unwrap().split(' ').count(), 12);
    drive.close().await.unwrap();
    assert_fails!(Sectorfs::create_on(scratch.home(), &[]), Exists);
}

#[tokio::test]
async fn what_was_synced_outlives_a_drop_and_an_unfinished_write_leaves_nothing() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("a", "old").await.unwrap();
    let mut writer = drive.writer("a").await.unwrap();
    writer.append(b"half of the n").await.unwrap();
    drive.sync().await.unwrap();
    drop((drive, writer));

    let drive = scratch.open().await;
    assert_eq!(names(&drive, "").await, ["a"]);
    assert_eq!(drive.read("a").await.unwrap(), b"old");
}

#[tokio::test]
async fn a_drive_that_is_open_for_reading_refuses_every_change() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("a", "one").await.unwrap();
    let link = drive.share("a").await.unwrap().link;
    drive.close().await.unwrap();

    let drive = Sectorfs::open_read_only(scratch.home()).await.unwrap();
    assert_fails!(drive.write("a", "two"), ReadOnly);
    assert_fails!(drive.create_folders("b/c"), ReadOnly);
    assert_fails!(drive.rename("a", "b"), ReadOnly);
    assert_fails!(drive.remove_all("a"), ReadOnly);
    assert_fails!(drive.create_snapshot("s"), ReadOnly);
    assert_fails!(drive.share("a"), ReadOnly);
    assert_fails!(drive.unshare(&link), ReadOnly);
    assert_eq!(drive.read("a").await.unwrap(), b"one");
    drive.close().await.unwrap();
}

#[tokio::test]
async fn an_error_says_what_was_being_done_and_has_its_cause_as_a_source() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    let error = drive.read("no\nsuch").await.unwrap_err();
    assert_eq!(error.to_string(), r#"cannot read "no\nsuch""#);
    let cause = error.source().unwrap().downcast_ref();
    assert_eq!(cause, Some(&sectorfs_drive::Error::NotFound));
    drive.close().await.unwrap();

    fs::write(scratch.home().join("config.toml"), "\ncache = 1").unwrap();
    let error = Sectorfs::open(scratch.home()).await.err().unwrap();
    let chain = format!("{:#}", anyhow::Error::from(error));
    assert!(
        chain.contains("config.toml: line 2: `cache` must be"),
        "{chain}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_on_a_host_is_taken_over_by_a_second_home_and_out_of_reach_without_the_host() {
    let scratch = Scratch::new();
    let host = Host::start(&scratch.path("host"), &scratch.home());
    let hosts = [host.address.clone()];
    let first = Sectorfs::create_on(scratch.home(), &hosts).await.unwrap();
    first.write("a", "one").await.unwrap();
    first.sync().await.unwrap();

    let other = scratch.path("other");
    fs::create_dir(&other).unwrap();
    for file in ["key", "config.toml"] {
        fs::copy(scratch.home().join(file), other.join(file)).unwrap();
    }
    let second = Sectorfs::open(&other).await.unwrap();
    assert_eq!(second.read("a").await.unwrap(), b"one");
    second.close().await.unwrap();
    let late_write = async {
        first.write("a", "two").await?;
        first.sync().await
    };
    assert_fails!(late_write, TakenOver);

    drop(host);
    assert_fails!(Sectorfs::open_read_only(&other), OutOfReach);
}

/// A server answers each request in a task, which takes futures that are `Send`.
#[tokio::test(flavor = "multi_thread")]
async fn a_whole_session_runs_in_a_spawned_task() {
    let scratch = Scratch::new();
    let home = scratch.home();
    let session = tokio::spawn(async move {
        let drive = Sectorfs::open_or_create(home).await?;
        drive.create_folders("a/b").await?;
        drive.rename("a/b", "a/c").await?;
        drive.create_snapshot("s").await?;
        let link = drive.share("a").await?.link;
        drive.remove_all("a").await?;
        let shared = drive.open_link(&link, &[]).await?.stat("c").await?;
        let kept = drive.open_snapshot("s").await?.stat("a/c").await?;
        drive.unshare(&link).await?;
        drive.close().await?;
        sectorfs_library::Result::<_>::Ok((shared, kept))
    });
    let (shared, kept) = session.await.unwrap().unwrap();
    assert_eq!(shared, kept);
}

/// The fixture is never made again: if this fails, the code is wrong.
#[tokio::test]
async fn a_protected_key_of_version_1_opens_with_its_passphrase_alone() {
    let scratch = Scratch::new();
    let words = "legal winner thank year wave sausage worth useful legal winner thank yellow";
    fs::create_dir(scratch.home()).unwrap();
    fs::write(scratch.home().join("key"), words).unwrap();
    let drive = scratch.open().await;
    drive.write("a", "one").await.unwrap();
    drive.close().await.unwrap();

    let protected = include_str!("fixtures/protected-key-1");
    fs::write(scratch.home().join("key"), protected).unwrap();
    assert_fails!(Sectorfs::open(scratch.home()), Passphrase);
    assert_fails!(
        Sectorfs::open_with_passphrase(scratch.home(), "cafe au lait"),
        Passphrase
    );
    for passphrase in ["caf\u{e9} au lait", "cafe\u{301} au lait\r\n"] {
        let opened = Sectorfs::open_with_passphrase(scratch.home(), passphrase).await;
        let drive = opened.unwrap();
        assert_eq!(drive.read("a").await.unwrap(), b"one");
        assert_eq!(*drive.recovery_phrase().unwrap(), words);
        drive.close().await.unwrap();
    }
}
