//! Sharing, and reading links.

use sectorfs_library::{Address, Kind, Sectorfs, open_link};

use crate::support::{Host, Scratch, assert_fails, names, noise};

#[tokio::test]
async fn a_link_to_a_file_keeps_its_content_until_it_is_unshared() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("a.txt", "as it was").await.unwrap();
    let share = drive.share("a.txt").await.unwrap();
    assert_eq!(share.notes, "");
    drive.write("a.txt", "changed").await.unwrap();

    let listed = drive.shares().await.unwrap();
    assert_eq!(
        (&listed[0].link, &*listed[0].name, listed[0].size),
        (&share.link, "a.txt", 9)
    );
    let file = drive.open_link(&share.link, &[]).await.unwrap();
    assert_eq!(file.read("").await.unwrap(), b"as it was");
    assert_eq!(file.read_range("", 3..5).await.unwrap(), b"it");
    assert_fails!(file.list(""), NotFolder);
    assert_fails!(file.read("a.txt"), NotFolder);

    drive.unshare(&share.link).await.unwrap();
    assert_eq!(drive.shares().await.unwrap(), []);
    assert_fails!(drive.open_link(&share.link, &[]), NotFound);
    assert_fails!(drive.unshare(&share.link), Invalid);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_reads_a_shared_folder_from_its_hosts_and_nothing_outside_it() {
    let scratch = Scratch::new();
    let start = |name| Host::start(&scratch.path(name), &scratch.home());
    let hosts = ["one", "two", "three"].map(start);
    let peers = hosts.each_ref().map(|host| host.address.clone());
    let drive = Sectorfs::create_on(scratch.home(), &peers).await.unwrap();
    let photo = noise(2, 5 << 20);
    drive.create_folders("album/2026").await.unwrap();
    drive.create_folder("album/.Trash").await.unwrap();
    drive.write("album/2026/sea.jpg", &photo).await.unwrap();
    drive.write("private", "secret").await.unwrap();
    drive
        .create_symlink("album/best", "2026/sea.jpg")
        .await
        .unwrap();
    drive
        .create_symlink("album/leak", "../private")
        .await
        .unwrap();
    let share = drive.share("album").await.unwrap();
    assert!(
        share.notes.starts_with("Left out .Trash"),
        "{}",
        share.notes
    );
    drive.close().await.unwrap();

    let album = open_link(&share.link, &peers).await.unwrap();
    assert_eq!(names(&album, "").await, ["2026", "best", "leak"]);
    assert_eq!(album.stat("2026").await.unwrap().kind, Kind::Folder);
    assert!(album.read("best").await.unwrap() == photo);
    assert_fails!(album.read("leak"), Outside);
    assert_fails!(album.read("../private"), Outside);
    assert_fails!(album.read("private"), NotFound);

    let other = Sectorfs::open_or_create(scratch.path("other"))
        .await
        .unwrap();
    assert_fails!(other.open_link(&share.link, &[]), NotFound);
    let album = other.open_link(&share.link, &peers).await.unwrap();
    let tail = album.read_range("2026/sea.jpg", 5_000_000..).await.unwrap();
    assert!(tail == photo[5_000_000..]);

    assert_fails!(open_link(&share.link, &[]), Invalid);
    assert_fails!(open_link(&share.link, &[Address::Embedded]), Invalid);
    drop(hosts);
    assert_fails!(open_link(&share.link, &peers), OutOfReach);
}
