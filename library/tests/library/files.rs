//! Reading, replacing and snapshots.

use std::sync::Arc;

use sectorfs_drive::{Changes, Ino, Privilege, SetMode};
use sectorfs_library::internal::{Home, Opening, Service};
use sectorfs_library::{Kind, MAX_READ};
use sectorfs_renter::{Access, Progress};

use crate::support::{Scratch, assert_fails, names, noise};

/// Runs `work` on the closed home's drive, to set or see what only a mount could. Then checks the drive.
async fn as_a_mount(scratch: &Scratch, work: impl AsyncFnOnce(&Service)) {
    let home = Home::at(&scratch.home()).unwrap();
    let lock = home.try_lock().unwrap().unwrap();
    let opening = Opening::own(&home, &lock, false, None, |_| {}).unwrap();
    let service = opening.open_own(Access::Write, false).await.unwrap();
    work(&service).await;
    let checked = service.check(&Progress::default()).await.unwrap();
    assert_eq!(checked.problem_count, 0);
    service.close().await.unwrap();
}

#[tokio::test]
async fn a_file_goes_in_piece_by_piece_and_any_range_of_it_comes_out() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    let content = noise(1, (5 << 20) + 3);
    let size = content.len() as u64;
    let mut writer = drive.writer("big").await.unwrap();
    for piece in content.chunks(700_001) {
        writer.append(piece).await.unwrap();
    }
    assert_fails!(drive.stat("big"), NotFound);
    writer.finish().await.unwrap();

    let stat = drive.stat("big").await.unwrap();
    assert_eq!(
        (stat.kind, stat.size, stat.permissions),
        (Kind::File, size, 0o644)
    );
    assert!(drive.read("big").await.unwrap() == content);
    let reader = drive.reader("big").await.unwrap();
    assert_eq!(
        reader.read(65_530..=65_540).await.unwrap(),
        content[65_530..=65_540]
    );
    assert_eq!(
        reader.read(size - 2..=u64::MAX).await.unwrap(),
        content[content.len() - 2..]
    );
    assert_eq!(reader.read(size..).await.unwrap(), b"");
    assert_eq!(reader.read(u64::MAX..).await.unwrap(), b"");
    assert_eq!(reader.read(size..1).await.unwrap(), b"");
}

#[tokio::test(flavor = "multi_thread")]
async fn while_tasks_replace_a_file_readers_get_one_whole_version() {
    let version = |byte: u8| vec![byte; 70_000 + usize::from(byte)];
    let scratch = Scratch::new();
    let drive = Arc::new(scratch.open().await);
    drive.write("a", version(0)).await.unwrap();
    // The drive's own name for a file on its way in is the user's to have.
    drive.write(".incoming", "mine").await.unwrap();
    let first = drive.reader("a").await.unwrap();

    let mut tasks = tokio::task::JoinSet::new();
    for _ in 0..3 {
        let (writing, reading) = (drive.clone(), drive.clone());
        tasks.spawn(async move {
            for byte in 1..=100 {
                writing.write("a", version(byte)).await.unwrap();
            }
        });
        tasks.spawn(async move {
            for _ in 0..300 {
                let content = reading.read("a").await.unwrap();
                assert!(content == version(content[0]));
                assert_eq!(names(&reading, "").await, [".incoming", "a"]);
            }
        });
    }
    tasks.join_all().await;
    assert!(drive.read("a").await.unwrap() == version(100));
    assert!(first.read(..).await.unwrap() == version(0));
    assert_eq!(drive.read(".incoming").await.unwrap(), b"mine");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_file_keeps_its_owner_permissions_and_xattrs_but_not_setuid() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("secret", "one").await.unwrap();
    drive.close().await.unwrap();
    as_a_mount(&scratch, async |Service { drive, .. }| {
        let ino = drive.lookup(Ino::ROOT, b"secret").await.unwrap().ino;
        let mut changes = Changes::default();
        changes.permissions = Some(0o4700);
        changes.uid = Some(1234);
        drive.set_attr(ino, changes).await.unwrap();
        let set = drive.set_xattr(ino, b"user.tag", b"red", SetMode::Any, Privilege::Keep);
        set.await.unwrap();
    })
    .await;

    let drive = scratch.open().await;
    drive.write("secret", "three").await.unwrap();
    drive.close().await.unwrap();
    as_a_mount(&scratch, async |Service { drive, .. }| {
        let attr = drive.lookup(Ino::ROOT, b"secret").await.unwrap();
        assert_eq!((attr.size, attr.permissions, attr.uid), (5, 0o700, 1234));
        assert_eq!(drive.xattr(attr.ino, b"user.tag").await.unwrap(), b"red");
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_huge_file_is_read_only_in_ranges() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("sparse", "start").await.unwrap();
    drive.close().await.unwrap();
    as_a_mount(&scratch, async |Service { drive, .. }| {
        let ino = drive.lookup(Ino::ROOT, b"sparse").await.unwrap().ino;
        let mut changes = Changes::default();
        changes.size = Some(MAX_READ + 1);
        drive.set_attr(ino, changes).await.unwrap();
    })
    .await;

    let drive = scratch.open().await;
    assert_fails!(drive.read("sparse"), TooLarge);
    assert_eq!(drive.read_range("sparse", ..6).await.unwrap(), b"start\0");
    assert_eq!(drive.read_range("sparse", MAX_READ..).await.unwrap(), [0]);
}

#[tokio::test]
async fn a_write_whose_folder_goes_or_whose_name_becomes_a_folder_fails() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.create_folder("gone").await.unwrap();
    let orphan = drive.writer("gone/a").await.unwrap();
    let beaten = drive.writer("taken").await.unwrap();
    drive.remove("gone").await.unwrap();
    drive.create_folder("taken").await.unwrap();
    assert_fails!(orphan.finish(), NotFound);
    assert_fails!(beaten.finish(), IsFolder);
    assert_eq!(names(&drive, "").await, ["taken"]);
}

#[tokio::test]
async fn a_wide_and_deep_folder_is_listed_and_removed() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.create_folders("d/".repeat(2000)).await.unwrap();
    for number in 0..1100 {
        drive.write(format!("d/{number}"), "").await.unwrap();
    }
    assert_eq!(drive.list("d").await.unwrap().len(), 1101);
    drive.remove_all("d").await.unwrap();
    assert_eq!(drive.list("").await.unwrap(), []);
}

#[tokio::test]
async fn a_snapshot_keeps_what_was_there_until_it_is_deleted() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("a", "old").await.unwrap();
    drive.create_snapshot("z").await.unwrap();
    drive.write("a", "new").await.unwrap();
    drive.create_snapshot("y").await.unwrap();
    drive.remove("a").await.unwrap();
    assert_fails!(drive.create_snapshot("z"), Exists);
    assert_fails!(drive.create_snapshot("a/b"), Invalid);

    let listed = drive.snapshots().await.unwrap();
    assert_eq!(
        Vec::from_iter(listed.iter().map(|kept| &kept.name)),
        ["z", "y"]
    );
    let old = drive.open_snapshot("z").await.unwrap();
    assert_eq!(old.read("a").await.unwrap(), b"old");
    assert_fails!(old.list(".."), Outside);

    drive.delete_snapshot("z").await.unwrap();
    assert_fails!(old.read("a"), NotFound);
    assert_fails!(drive.open_snapshot("z"), NotFound);
    assert_fails!(drive.delete_snapshot("z"), NotFound);
}
