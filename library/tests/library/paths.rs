//! Odd paths, bad paths and symlinks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use sectorfs_library::{Kind, MAX_PATH, MAX_SYMLINKS};

use crate::support::{Scratch, assert_fails, names};

#[tokio::test]
async fn one_file_has_many_spellings_and_a_name_has_any_bytes() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.create_folders("a/./b/").await.unwrap();
    drive.write("a/f", "one").await.unwrap();
    for path in ["/a/f", "a//f", "./a/./f", "a/b/../f", "a/../a/f"] {
        assert_eq!(drive.read(path).await.unwrap(), b"one", "{path}");
    }
    assert_fails!(drive.read("a/f/../f"), NotFolder);
    assert_fails!(drive.read("a/missing/../f"), NotFound);
    assert_fails!(drive.create_folders("new/../../x"), NotFound);
    assert_eq!(names(&drive, "/").await, ["a"]);

    let odd = OsStr::from_bytes(b"\xff\n\\..");
    drive
        .write(Path::new("a/b").join(odd), "two")
        .await
        .unwrap();
    assert_eq!(drive.list("a/b").await.unwrap()[0].name, odd);
}

#[tokio::test]
async fn every_call_refuses_a_bad_path_and_changes_nothing() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.create_folder("a").await.unwrap();
    drive.write("f", "one").await.unwrap();
    drive.create_symlink("up", "..").await.unwrap();
    drive.create_symlink("absolute", "/a").await.unwrap();
    drive.create_symlink("loop", "loop").await.unwrap();

    macro_rules! assert_all_fail {
        ($path:expr, $variant:ident) => {
            assert_fails!(drive.read($path), $variant);
            assert_fails!(drive.stat($path), $variant);
            assert_fails!(drive.list($path), $variant);
            assert_fails!(drive.read_symlink($path), $variant);
            assert_fails!(drive.write($path, "two"), $variant);
            assert_fails!(drive.create_folder($path), $variant);
            assert_fails!(drive.create_folders($path), $variant);
            assert_fails!(drive.create_symlink($path, "f"), $variant);
            assert_fails!(drive.rename($path, "g"), $variant);
            assert_fails!(drive.rename("f", $path), $variant);
            assert_fails!(drive.remove($path), $variant);
            assert_fails!(drive.remove_all($path), $variant);
            assert_fails!(drive.share($path), $variant);
        };
    }
    for path in ["..", "/../f", "a/../../f", "up/f", "absolute/x"] {
        assert_all_fail!(path, Outside);
    }
    let long_name = format!("new/{}", "n".repeat(256));
    let long_path = "a/../".repeat(MAX_PATH / 5) + "ff";
    for path in ["new/a\0b", "loop/x", &long_name, &long_path] {
        assert_all_fail!(path, Invalid);
    }
    assert_all_fail!("f/x", NotFolder);
    for nameless in ["", "/", ".", "a/.", "a/.."] {
        assert_fails!(drive.remove_all(nameless), Invalid);
        assert_fails!(drive.rename(nameless, "g"), Invalid);
        assert_fails!(drive.write(nameless, "two"), IsFolder);
        assert_fails!(drive.create_folder(nameless), Exists);
    }
    assert_fails!(drive.create_symlink("empty", ""), Invalid);

    assert_eq!(
        names(&drive, "").await,
        ["a", "absolute", "f", "loop", "up"]
    );
    assert_eq!(drive.list("a").await.unwrap(), []);
    assert_eq!(drive.read("f").await.unwrap(), b"one");
}

#[tokio::test]
async fn reads_and_writes_follow_a_symlink_and_renames_and_removals_do_not() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.create_folders("a/b").await.unwrap();
    drive.create_folder("links").await.unwrap();
    drive
        .create_symlink("links/folder", "../a/b")
        .await
        .unwrap();
    drive
        .create_symlink("links/file", "folder/../f")
        .await
        .unwrap();

    // `..` leads to the folder above the target, as on a mount.
    drive.write("links/file", "one").await.unwrap();
    drive.write("links/file", "two").await.unwrap();
    assert_eq!(drive.read("a/f").await.unwrap(), b"two");
    assert_eq!(drive.stat("links/folder").await.unwrap().kind, Kind::Folder);
    assert_eq!(drive.list("links").await.unwrap()[0].kind, Kind::Symlink);

    drive.rename("links/file", "links/moved").await.unwrap();
    let target = drive.read_symlink("links/moved").await.unwrap();
    assert_eq!(target, Path::new("folder/../f"));
    drive.write("links/folder/kept", "").await.unwrap();
    drive.remove_all("links/folder/").await.unwrap();
    drive.remove_all("links").await.unwrap();
    assert_eq!(names(&drive, "a").await, ["b", "f"]);
    assert_eq!(names(&drive, "a/b").await, ["kept"]);
}

#[tokio::test]
async fn a_chain_of_symlinks_is_followed_up_to_the_limit() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.write("0", "end").await.unwrap();
    for depth in 0..=MAX_SYMLINKS {
        let next = (depth + 1).to_string();
        drive.create_symlink(next, depth.to_string()).await.unwrap();
    }
    assert_eq!(drive.read(MAX_SYMLINKS.to_string()).await.unwrap(), b"end");
    assert_fails!(drive.read((MAX_SYMLINKS + 1).to_string()), Invalid);
}

#[tokio::test]
async fn a_folder_moves_neither_into_itself_nor_over_its_parent() {
    let scratch = Scratch::new();
    let drive = scratch.open().await;
    drive.create_folders("a/b").await.unwrap();
    assert_fails!(drive.rename("a", "a/b/c"), Invalid);
    assert_fails!(drive.rename("a/b", "a"), NotEmpty);
    assert_eq!(names(&drive, "a").await, ["b"]);
}
