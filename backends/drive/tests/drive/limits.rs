//! The limits that the kernel checks first, so that no mount reaches them, and those on waiting and nesting.

use std::time::Duration;

use futures::FutureExt;
use sectorfs_drive::{Error, Ino, Kind, NewNode, Privilege::Keep, Rename, SetMode};
use sectorfs_renter::Access;

use crate::world::{World, assert_sound, put};

#[tokio::test(start_paused = true)]
async fn targets_xattrs_and_offsets_stop_at_their_limits() {
    let (_world, drive) = World::with_drive(1, "1-of-1", 0).await;
    let symlink = async |len| {
        let (target, mut new) = (vec![b't'; len], NewNode::new(Kind::Symlink, 0o777, (0, 0)));
        new.target = &target;
        drive.create(Ino::ROOT, b"link", new).await.map(drop)
    };
    assert_eq!(
        (symlink(4096).await, symlink(4095).await),
        (Err(Error::NameTooLong), Ok(()))
    );

    let ino = put(&drive, "file", b"").await.unwrap();
    let end = i64::MAX as u64;
    assert_eq!(
        drive.write(ino, end - 1, b"xy", Keep).await.err(),
        Some(Error::TooLarge)
    );
    drive.write(ino, end - 1, b"x", Keep).await.unwrap();
    assert_eq!(drive.read(ino, end - 2, 9).await.unwrap(), b"\0x");

    let set = async |ino, name: &str, len| {
        drive
            .set_xattr(
                ino,
                format!("trusted.{name}").as_bytes(),
                &vec![1; len],
                SetMode::Any,
                Keep,
            )
            .await
    };
    assert_eq!(set(ino, &"n".repeat(248), 0).await, Err(Error::NameTooLong));
    assert!(matches!(set(ino, "n", 65_537).await, Err(Error::Limit(_))));
    for (ino, most, len) in [(ino, 100, 0), (Ino::ROOT, 15, 65_536)] {
        for number in 0..most {
            set(ino, &format!("{number:0247}"), len).await.unwrap();
        }
        assert!(matches!(set(ino, "more", len).await, Err(Error::Limit(_))));
        assert_eq!(drive.xattr_names(ino).await.unwrap().len(), most);
    }
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn folders_nest_without_a_limit() {
    let mut world = World::new(1, 1);
    world.cramped = false;
    let (drive, mut folder) = (world.create("1-of-1").await, Ino::ROOT);
    for _ in 0..10_000 {
        folder = drive
            .create(folder, b"d", NewNode::new(Kind::Folder, 0o755, (0, 0)))
            .await
            .unwrap()
            .ino;
    }
    let into_itself = drive
        .rename((Ino::ROOT, b"d"), (folder, b"loop"), Rename::Replace)
        .await;
    assert!(matches!(into_itself, Err(Error::Invalid(_))));
    assert_sound(&world.reopen(drive).await).await;
}

#[tokio::test(start_paused = true)]
async fn a_host_that_is_alive_and_never_answers_is_given_up() {
    let (mut world, drive) = World::with_drive(1, "1-of-2", 0).await;
    world.crash(drive);
    (0..2).for_each(|host| world.weather(host).delay = Duration::from_secs(250));
    let error = world.open(Access::Read).await.err().unwrap();
    assert!(error.to_string().contains("no answer in 120 s"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn small_commits_do_not_queue_without_end() {
    let mut world = World::new(1, 1);
    world.cramped = false;
    let drive = world.create("1-of-1").await;
    let ino = put(&drive, "file", b"").await.unwrap();
    drive.sync().await.unwrap();
    // Nothing here yields, so no commit reaches this slow host meanwhile.
    world.weather(0).delay = Duration::from_millis(1);
    let commit = |offset: &u64| {
        let written = drive.write(ino, *offset, b"x", Keep).now_or_never();
        written.map(Result::unwrap).is_some() && drive.sync().now_or_never().is_none()
    };
    assert_eq!(
        tokio::task::unconstrained(async { (0..5000).take_while(commit).count() }).await,
        4096
    );
    drive.write(ino, 4096, b"x", Keep).await.unwrap();
    assert_eq!(
        world.reopen(drive).await.read(ino, 0, 5000).await.unwrap(),
        [b'x'; 4097]
    );
}
