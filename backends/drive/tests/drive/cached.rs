//! The disk cache, pins and reading offline. The cache is on a real disk, and the hosts are simulated.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sectorfs_drive::{Drive, Error, Ino, Kind, Privilege};
use sectorfs_mdm::HostProfile;
use sectorfs_renter::{Access, Error as VolumeError, Progress};
use tempfile::TempDir;
use tokio::time::Instant;

use crate::for_seeds;
use crate::paths::{find, make, read, rename, split, write};
use crate::world::{MIB, World, assert_sound, get, noise, put, wait};

/// A machine with a cache, and a new drive on far hosts.
async fn laptop(
    seed: u64,
    redundancy: &str,
    hosts: usize,
    limit: usize,
) -> (TempDir, World, Drive) {
    let home = tempfile::tempdir().unwrap();
    let mut world = World::new(seed, hosts);
    world.profile = HostProfile::FAR;
    world.disk_cache = Some((home.path().join("cache"), limit as u64));
    let drive = world.create(redundancy).await;
    (home, world, drive)
}

/// The bytes that hosts have sent since this was last called.
pub(crate) fn fetched(world: &World) -> usize {
    let take = |host| std::mem::take(&mut world.weather(host).bytes_read) as usize;
    (0..world.sites.len()).map(take).sum()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten() {
        match entry.unwrap().path() {
            path if path.is_dir() => files.extend(files_in(&path)),
            path => files.push(path),
        }
    }
    files.sort();
    files
}

fn bytes_in(folder: &Path) -> usize {
    let sizes = files_in(folder).into_iter();
    sizes
        .map(|file| file.metadata().unwrap().len() as usize)
        .sum()
}

async fn pin(drive: &Drive, path: &str) {
    drive
        .pin(&[path.into()], &Progress::default())
        .await
        .unwrap();
}

async fn close(drive: Drive) {
    drive.close().await.unwrap();
}

async fn open_offline(world: &mut World) -> Drive {
    world.only_off(&Vec::from_iter(0..world.sites.len()));
    let drive = world.open(Access::Write).await.unwrap();
    assert!(drive.volume().is_offline());
    drive
}

#[tokio::test(start_paused = true)]
async fn what_was_written_or_read_is_not_fetched_again_even_after_it_has_moved() {
    let (home, mut world, drive) = laptop(1, "2-of-3", 3, 256 * MIB).await;
    let data = noise(1, 6 * MIB);
    put(&drive, "dead", &noise(2, MIB)).await.unwrap();
    put(&drive, "kept", &data).await.unwrap();
    let drive = world.reopen(drive).await;
    fetched(&world);
    assert_eq!(get(&drive, "kept").await.unwrap(), data);
    assert_eq!(fetched(&world), 0);

    close(drive).await;
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    let drive = world.open(Access::Write).await.unwrap();
    assert_eq!(get(&drive, "kept").await.unwrap(), data);
    drive.unlink(Ino::ROOT, b"dead").await.unwrap();
    assert!(drive.collect(&Progress::default()).await.unwrap() > 0);
    let drive = world.reopen(drive).await;
    fetched(&world);
    assert_eq!(get(&drive, "kept").await.unwrap(), data);
    assert_eq!(fetched(&world), 0);
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn a_host_on_this_machine_bypasses_the_cache() {
    let home = tempfile::tempdir().unwrap();
    let mut world = World::new(1, 1);
    world.disk_cache = Some((home.path().join("cache"), 1 << 30));
    let drive = world.create("1-of-1").await;
    put(&drive, "file", &noise(1, MIB)).await.unwrap();
    pin(&drive, "file").await;
    let drive = world.reopen(drive).await;
    assert_eq!(get(&drive, "file").await.unwrap(), noise(1, MIB));
    close(drive).await;
    assert!(!home.path().join("cache").exists());
}

#[tokio::test(start_paused = true)]
async fn one_pass_over_a_large_file_leaves_the_working_set() {
    let (home, mut world, drive) = laptop(1, "1-of-1", 1, 16 * MIB).await;
    put(&drive, "work", &noise(1, MIB)).await.unwrap();
    for number in 0..20 {
        put(&drive, &number.to_string(), &noise(number, MIB / 2))
            .await
            .unwrap();
    }
    put(&drive, "film", &noise(2, 48 * MIB)).await.unwrap();
    let drive = world.reopen(drive).await;
    assert_eq!(get(&drive, "film").await.unwrap(), noise(2, 48 * MIB));
    let drive = world.reopen(drive).await;
    fetched(&world);
    assert_eq!(get(&drive, "work").await.unwrap(), noise(1, MIB));
    assert_eq!(get(&drive, "7").await.unwrap(), noise(7, MIB / 2));
    assert_eq!(fetched(&world), 0);
    assert!(bytes_in(home.path()) <= 16 * MIB + 4096);
}

#[test]
fn a_damaged_cache_costs_only_speed() {
    for_seeds(6, |seed| async move {
        let (home, mut world, drive) = laptop(seed, "1-of-1", 1, 64 * MIB).await;
        let content = |number: u64| noise(number, 1 + number as usize * 20_000);
        for number in 0..20 {
            put(&drive, &number.to_string(), &content(number))
                .await
                .unwrap();
        }
        pin(&drive, "19").await;
        let drive = world.reopen(drive).await;
        let files = files_in(home.path());
        for file in &files {
            let mut bytes = fs::read(file).unwrap();
            let at = world.rng.usize(..bytes.len());
            match world.rng.u8(..4) {
                0 => bytes.truncate(at),
                1 => bytes[at] ^= 1,
                2 => world.rng.fill(&mut bytes[at..]),
                _ => bytes = fs::read(&files[at % files.len()]).unwrap(),
            }
            fs::write(file, bytes).unwrap();
        }
        for number in 0..20 {
            assert_eq!(
                get(&drive, &number.to_string()).await.unwrap(),
                content(number)
            );
        }
        let drive = world.reopen(drive).await;
        fetched(&world);
        for number in 0..20 {
            assert_eq!(
                get(&drive, &number.to_string()).await.unwrap(),
                content(number)
            );
        }
        assert_eq!(fetched(&world), 0, "good copies have replaced the bad ones");
    });
}

#[tokio::test(start_paused = true)]
async fn offline_what_is_here_reads_and_the_drive_goes_on_when_the_hosts_return() {
    let (home, mut world, drive) = laptop(1, "2-of-3", 3, 64 * MIB).await;
    put(&drive, "far", &noise(1, MIB)).await.unwrap();
    put(&drive, "near", &noise(2, MIB)).await.unwrap();
    close(drive).await;
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    world.only_off(&[0, 1, 2]);
    assert!(world.open(Access::Write).await.is_err(), "nothing is here");
    world.calm();
    let drive = world.open(Access::Write).await.unwrap();
    get(&drive, "near").await.unwrap();
    close(drive).await;

    let mut desktop = world.elsewhere();
    let other = desktop.open(Access::Write).await.unwrap();
    put(&other, "news", b"from the desktop").await.unwrap();
    close(other).await;

    let drive = open_offline(&mut world).await;
    assert_eq!(get(&drive, "near").await.unwrap(), noise(2, MIB));
    let start = Instant::now();
    let error = get(&drive, "far").await.unwrap_err().to_string();
    assert!(
        error.contains("offline") && error.contains("sectorfs pin"),
        "{error}"
    );
    assert!(start.elapsed() < Duration::from_secs(1));
    let refusal = put(&drive, "new", b"x").await.unwrap_err();
    assert!(matches!(refusal, Error::Volume(VolumeError::Unclaimed(_))));

    wait(60).await;
    world.calm();
    wait(3).await;
    assert_eq!(get(&drive, "far").await.unwrap(), noise(1, MIB));
    assert_eq!(get(&drive, "news").await.unwrap(), b"from the desktop");
    put(&drive, "new", b"x").await.unwrap();
    wait(3).await;
    world.crash(drive);
    let drive = world.open(Access::Write).await.unwrap();
    assert_eq!(get(&drive, "new").await.unwrap(), b"x");
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn writes_that_the_home_keeps_show_offline_and_land_later() {
    for is_overtaken in [false, true] {
        let (_home, mut world, drive) = laptop(1, "1-of-1", 1, 64 * MIB).await;
        world.only_off(&[0]);
        put(&drive, "late", b"written on the train").await.unwrap();
        assert!(drive.close().await.is_err());
        drop(drive);
        if is_overtaken {
            world.calm();
            let other = world.elsewhere().open(Access::Write).await.unwrap();
            put(&other, "rival", b"has the same inode number")
                .await
                .unwrap();
            close(other).await;
        }

        let drive = open_offline(&mut world).await;
        let late = find(&drive, "late").await.unwrap();
        world.calm();
        wait(10).await;
        assert_eq!(drive.volume().is_offline(), is_overtaken);
        assert_eq!(
            drive.read(late, 0, 99).await.unwrap(),
            b"written on the train"
        );
        let drive = world.reopen(drive).await;
        assert_eq!(get(&drive, "late").await.is_ok(), !is_overtaken);
    }
}

#[tokio::test(start_paused = true)]
async fn a_pin_follows_renames_and_an_editors_save_and_unpinning_frees_its_space() {
    let (home, mut world, drive) = laptop(1, "1-of-1", 1, 0).await;
    for folder in ["a", "a/photos", "b"] {
        make(&drive, folder, Kind::Folder).await;
    }
    write(&drive, "a/photos/one", &noise(1, 3 * MIB)).await;
    write(&drive, "b/notes", b"first").await;
    write(&drive, "b/other", &noise(2, MIB)).await;
    pin(&drive, "a/photos").await;
    pin(&drive, "b/notes").await;
    let missing = drive
        .pin(&["b/other".into(), "nowhere".into()], &Progress::default())
        .await;
    assert_eq!(missing, Err(Error::NotFound));

    fetched(&world);
    rename(&drive, "a/photos", "b/pictures").await;
    write(&drive, "b/pictures/two", &noise(3, 2 * MIB)).await;
    rename(&drive, "b/notes", "b/notes~").await;
    write(&drive, "b/notes", b"second").await;
    let b = find(&drive, "b").await.unwrap();
    drive.unlink(b, b"notes~").await.unwrap();
    close(drive).await;
    assert!(
        fetched(&world) < 100_000,
        "what was written here is not fetched back"
    );

    let drive = open_offline(&mut world).await;
    let listed = drive.pinned_paths().await.unwrap();
    assert_eq!(listed, [Path::new("b/notes"), Path::new("b/pictures")]);
    assert_eq!(
        read(&drive, "b/pictures/one").await.unwrap(),
        noise(1, 3 * MIB)
    );
    assert_eq!(
        read(&drive, "b/pictures/two").await.unwrap(),
        noise(3, 2 * MIB)
    );
    assert_eq!(read(&drive, "b/notes").await.unwrap(), b"second");
    assert!(read(&drive, "b/other").await.is_err());

    drive.unpin(&["b/pictures".into()]).await.unwrap();
    assert!(bytes_in(home.path()) < 100_000);
    assert_eq!(read(&drive, "b/notes").await.unwrap(), b"second");
}

#[tokio::test(start_paused = true)]
async fn pins_take_in_another_machines_changes_and_come_back_to_an_emptied_cache() {
    let (home, mut world, drive) = laptop(1, "1-of-1", 1, 0).await;
    make(&drive, "work", Kind::Folder).await;
    write(&drive, "work/old", &noise(1, MIB)).await;
    pin(&drive, "work").await;
    close(drive).await;
    let other = world.elsewhere().open(Access::Write).await.unwrap();
    rename(&other, "work", "job").await;
    write(&other, "job/new", &noise(2, MIB)).await;
    close(other).await;

    // A short look at the drive must not cost the head under which the pins are whole.
    close(world.open(Access::Read).await.unwrap()).await;
    let drive = open_offline(&mut world).await;
    assert_eq!(read(&drive, "work/old").await.unwrap(), noise(1, MIB));
    close(drive).await;

    world.calm();
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    let drive = world.open(Access::Write).await.unwrap();
    wait(5).await;
    world.crash(drive);
    let drive = open_offline(&mut world).await;
    assert_eq!(read(&drive, "job/old").await.unwrap(), noise(1, MIB));
    assert_eq!(read(&drive, "job/new").await.unwrap(), noise(2, MIB));
}

/// Changes, collections and outages at random. Whenever the drive is then opened offline, the pinned folder is whole.
#[test]
fn a_pinned_folder_is_whole_offline_whatever_came_before() {
    for_seeds(8, |seed| async move {
        let limit = [0, MIB, 64 * MIB][seed as usize % 3];
        let (_home, mut world, mut drive) = laptop(seed, "2-of-3", 3, limit).await;
        make(&drive, "in", Kind::Folder).await;
        make(&drive, "out", Kind::Folder).await;
        pin(&drive, "in").await;
        let mut rng = world.rng.fork();
        let mut files: Vec<(String, Vec<u8>)> = Vec::new();
        for step in 0..60 {
            let folder = ["in", "out"][rng.usize(..2)];
            let data = noise(rng.u64(..), rng.usize(1..200_000));
            let chosen = rng.usize(..files.len().max(1));
            match rng.u8(..10) {
                0 if !files.is_empty() => {
                    let (path, content) = &mut files[chosen];
                    let offset = rng.usize(..content.len());
                    let ino = find(&drive, path).await.unwrap();
                    drive
                        .write(ino, offset as u64, &data, Privilege::Keep)
                        .await
                        .unwrap();
                    content.resize(content.len().max(offset + data.len()), 0);
                    content[offset..][..data.len()].copy_from_slice(&data);
                }
                1 if !files.is_empty() => {
                    let new_path = format!("{folder}/{step}");
                    rename(&drive, &files[chosen].0, &new_path).await;
                    files[chosen].0 = new_path;
                    // What is moved in may have to be fetched first.
                    wait(5).await;
                }
                2 if !files.is_empty() => {
                    let (path, _) = files.swap_remove(chosen);
                    let (folder, name) = split(&drive, &path).await;
                    drive.unlink(folder, name).await.unwrap();
                }
                3 => drop(drive.collect(&Progress::default()).await.unwrap()),
                4 => wait(rng.u64(..4)).await,
                5 => {
                    if rng.bool() {
                        close(drive).await;
                    } else {
                        wait(8).await;
                        world.crash(drive);
                    }
                    drive = open_offline(&mut world).await;
                    for (path, content) in files.iter().filter(|it| it.0.starts_with("in/")) {
                        assert!(read(&drive, path).await.unwrap() == *content, "{path}");
                    }
                    world.calm();
                    wait(3).await;
                }
                _ => {
                    let path = format!("{folder}/{step}");
                    write(&drive, &path, &data).await;
                    files.push((path, data));
                }
            }
        }
        assert_sound(&drive).await;
    });
}

#[tokio::test(start_paused = true)]
async fn a_pin_that_was_interrupted_shows_what_is_missing_until_it_has_arrived() {
    let (_home, world, drive) = laptop(1, "1-of-1", 1, 0).await;
    write(&drive, "film", &noise(1, 30 * MIB)).await;
    drive.sync().await.unwrap();
    wait(5).await;
    world.weather(0).delay = Duration::from_secs(1);
    let interrupted = tokio::time::timeout(Duration::from_secs(3), pin(&drive, "film"));
    assert!(interrupted.await.is_err());
    let mut most_missing = 0;
    while !drive.pin_status().is_complete {
        most_missing = most_missing.max(drive.pin_status().missing);
        wait(1).await;
    }
    assert!(most_missing > 10 * MIB as u64);
    let status = drive.pin_status();
    assert!(status.is_complete && status.missing == 0, "{status:?}");
}

#[tokio::test(start_paused = true)]
async fn the_old_files_of_a_pinned_log_that_is_rotated_are_not_pinned() {
    let (_home, _world, drive) = laptop(1, "1-of-1", 1, 0).await;
    write(&drive, "log", b"first").await;
    pin(&drive, "log").await;
    for number in 0..3 {
        rename(&drive, "log", &format!("log.{number}")).await;
        write(&drive, "log", b"next").await;
        wait(5).await;
    }
    assert_eq!(drive.pinned_paths().await.unwrap(), [Path::new("log")]);
}
