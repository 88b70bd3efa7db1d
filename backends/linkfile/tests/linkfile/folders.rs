//! Folders, honest and not, and what `get` makes of them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use sectorfs_linkfile::*;

use crate::deadline::Deadline;
use crate::support::*;

async fn get(world: &World, link: &Link, target: Target, replace: bool) -> Result<PathBuf, Error> {
    let (mut export, mut extractor) = (
        Export::new(world.open(link).await?),
        Extractor::new(target, replace),
    );
    while let Some(batch) = export.next().await? {
        extractor.feed(batch)?;
    }
    Ok(extractor.finish()?.unwrap())
}

fn packed(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    pack_folder(path, &mut bytes, &mut |_, _| false).unwrap();
    bytes
}

/// A folder with these entries, in this order, each claiming a size.
fn folder(entries: &[(&str, Kind, &[u8], u64)]) -> Vec<u8> {
    let mut writer = FolderWriter::new(None, std::iter::empty()).unwrap();
    for &(name, kind, _, size) in entries {
        writer
            .push(name.as_bytes(), Attributes::new(kind, 0o755, 0, 0), size)
            .unwrap();
    }
    [
        entries.iter().flat_map(|entry| entry.2).copied().collect(),
        writer.finish(),
    ]
    .concat()
}

fn names(folder: &Path) -> Vec<String> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_tree_comes_back_as_it_was() {
    let _deadline = Deadline::start();
    let (world, scratch) = (World::new("2-of-3", 3), tempfile::tempdir().unwrap());
    let tree = scratch.path().join("tree");
    fs::create_dir_all(tree.join("a/b/empty")).unwrap();
    fs::write(tree.join("a/b/big"), noise(1, 5 * MIB)).unwrap();
    fs::write(tree.join("a/nothing"), "").unwrap();
    fs::write(tree.join("é\n run"), "#!/bin/sh").unwrap();
    fs::set_permissions(tree.join("é\n run"), fs::Permissions::from_mode(0o4700)).unwrap();
    nix::unistd::mkfifo(&tree.join("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_eq!(
        pack_folder(&tree, &mut Vec::new(), &mut |_, _| false).unwrap(),
        [tree.join("pipe")]
    );
    let bytes = packed(&tree);
    let link = world
        .share("copy", Kind::Folder, &bytes.clone().into())
        .await;
    let copy = get(&world, &link, Target::Inside(scratch.path().into()), false)
        .await
        .unwrap();
    assert!(copy == scratch.path().join("copy") && packed(&copy) == bytes);
    assert_eq!(
        fs::metadata(copy.join("é\n run"))
            .unwrap()
            .permissions()
            .mode()
            & 0o7777,
        0o700
    );
    assert!(get(&world, &link, Target::Path(copy), true).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_hundred_thousand_files_are_one_link() {
    let _deadline = Deadline::start();
    let names: Vec<String> = (0..100_000)
        .map(|number| format!("file-{number:06}"))
        .collect();
    let entries: Vec<_> = names
        .iter()
        .map(|name| (&**name, Kind::File, name.as_bytes(), 11))
        .collect();
    let world = World::new("1-of-1", 1);
    let file = world
        .open(
            &world
                .share("many", Kind::Folder, &folder(&entries).into())
                .await,
        )
        .await
        .unwrap();
    let listing = file.listing(&file.top()).await.unwrap();
    assert!(listing.find(b"file-100000").is_none() && listing.get(100_000).is_none());
    for name in &names {
        let entry = listing.get(listing.find(name.as_bytes()).unwrap()).unwrap();
        assert_eq!(
            Cursor::new(file.clone(), &entry).read(0, 99).await.unwrap(),
            name.as_bytes()
        );
    }
    assert!(world.received()[0] < 6 << 20);
}

#[tokio::test(start_paused = true)]
async fn a_malformed_folder_leaves_nothing_anywhere() {
    let _deadline = Deadline::start();
    let (world, scratch) = (World::new("1-of-1", 1), tempfile::tempdir().unwrap());
    let (outside, inner) = (
        scratch.path().to_str().unwrap(),
        folder(&[("planted", Kind::File, b"x", 1)]),
    );
    let nest = |bytes: Vec<u8>| folder(&[("d", Kind::Folder, &bytes, bytes.len() as u64)]);
    let way_out = ("a", Kind::Symlink, outside.as_bytes(), outside.len() as u64);
    let mut trees = vec![
        folder(&[way_out, ("a", Kind::Folder, &inner, inner.len() as u64)]),
        folder(&[way_out, ("a/planted", Kind::File, b"x", 1)]),
        folder(&[
            ("a", Kind::File, b"x", u64::MAX),
            ("b", Kind::File, b"x", 3),
        ]),
        folder(&[("a", Kind::File, b"xx", 1)]),
        // The nearest thing to a loop: a folder that claims to be all of its parent.
        folder(&[("a", Kind::Folder, b"", 33)]),
        folder(&[("a", Kind::Folder, b"", 0)]),
        folder(&[("a", Kind::Symlink, b"", 0)]),
        folder(&[("a", Kind::Symlink, &[b'a'; 4096], 4096)]),
        (0..256).fold(inner.clone(), |bytes, _| nest(bytes)),
        [
            vec![0; 64 * MIB + 1],
            (64u64 << 20 | 1).to_le_bytes().into(),
        ]
        .concat(),
        u64::MAX.to_le_bytes().into(),
        Vec::new(),
    ];
    let bad_names = ["..", ".", "", "../planted", "a\0b", outside];
    trees.extend(bad_names.map(|name| nest(folder(&[(name, Kind::File, b"x", 1)]))));
    for (number, tree) in trees.into_iter().enumerate() {
        let link = world.share("out", Kind::Folder, &tree.into()).await;
        let outcome = get(&world, &link, Target::Inside(scratch.path().into()), false).await;
        assert!(
            matches!(outcome, Err(Error::Malformed(_))),
            "tree {number}: {outcome:?}"
        );
        assert_eq!(names(scratch.path()), [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn any_damage_to_a_folder_gives_a_tree_or_an_error() {
    let _deadline = Deadline::start();
    let (world, mut rng) = (World::new("1-of-1", 1), fastrand::Rng::with_seed(7));
    let inner = folder(&[
        ("f", Kind::File, b"hello", 5),
        ("s", Kind::Symlink, b"f", 1),
    ]);
    let whole = folder(&[
        ("a", Kind::Folder, &inner, inner.len() as u64),
        ("b", Kind::File, b"", 0),
    ]);
    for _ in 0..200 {
        let (mut bytes, scratch) = (whole.clone(), tempfile::tempdir().unwrap());
        bytes[rng.usize(..whole.len())] = rng.choice([0, 1, 2, 3, b'.', b'/', 255]).unwrap();
        let link = world.share("out", Kind::Folder, &bytes.into()).await;
        let outcome = get(&world, &link, Target::Inside(scratch.path().into()), false).await;
        assert_eq!(
            names(scratch.path()),
            ["out"][..usize::from(outcome.is_ok())]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_gets_a_harmless_name_and_replaces_nothing_unasked() {
    let _deadline = Deadline::start();
    let (world, scratch) = (World::new("1-of-1", 1), tempfile::tempdir().unwrap());
    let (inside, data) = (|| Target::Inside(scratch.path().into()), noise(1, 10));
    for name in ["../up", "/abs", "..", "", "a\nb"] {
        let link = world.share(name, Kind::File, &data).await;
        assert_eq!(
            get(&world, &link, inside(), false).await.unwrap(),
            scratch.path().join(link.file_name())
        );
    }
    let (link, path) = (
        world.share(".profile", Kind::File, &data).await,
        scratch.path().join("_.profile"),
    );
    symlink("victim", &path).unwrap();
    assert!(matches!(
        get(&world, &link, inside(), false).await,
        Err(Error::Refused(_))
    ));
    assert_eq!(get(&world, &link, inside(), true).await.unwrap(), path);
    assert!(fs::read(&path).unwrap() == data && !scratch.path().join("victim").exists());

    let huge = world
        .forge(header("{}", 1 << 62, [8, 2, 1, 0]), 1 << 62, [8, 2])
        .await;
    assert!(
        matches!(get(&world, &huge, inside(), false).await, Err(Error::Refused(why)) if why.contains("room"))
    );
    let short = world
        .forge(header("{}", 9 << 20, [8, 2, 1, 0]), 9 << 20, [8, 2])
        .await;
    assert!(matches!(
        get(&world, &short, inside(), false).await,
        Err(Error::Unavailable(_))
    ));
    assert_eq!(names(scratch.path()).len(), 6);
}
