//! What a collection costs, and how it gives way to the user.

use std::time::Duration;

use sectorfs_drive::{Drive, Ino, Privilege::Keep};
use sectorfs_renter::{Access, Progress};
use tokio::time::{Instant, sleep};

use crate::for_seeds;
use crate::world::{KEY, MIB, World, assert_sound, get, noise, put};

const FILE: usize = 4000;

/// Opens the drive with so little memory that a collection takes many windows and stretches.
async fn reopen_small(world: &mut World, drive: Drive) -> Drive {
    drive.close().await.unwrap();
    drop(drive);
    let mut options = world.drive_options();
    options.cache = 16 << 10;
    options.memtable = 32 << 10;
    let volume = world.volume(Access::Write).await.unwrap();
    Drive::open(volume, &KEY, options).await.unwrap()
}

fn name_of(number: u64) -> String {
    format!("{number:06}")
}

/// A drive that had `files` files, a hundred to a slab. Every fourth is left.
async fn thinned(seed: u64, files: u64) -> (World, Drive) {
    let mut world = World::new(seed, 1);
    world.cramped = false;
    let drive = world.create("1-of-1").await;
    for number in 0..files {
        put(&drive, &name_of(number), &noise(number, FILE))
            .await
            .unwrap();
        if number % 100 == 99 {
            drive.volume().close_slab();
        }
    }
    for number in (0..files).filter(|number| number % 4 != 0) {
        drive
            .unlink(Ino::ROOT, name_of(number).as_bytes())
            .await
            .unwrap();
    }
    let drive = reopen_small(&mut world, drive).await;
    (world, drive)
}

async fn assert_has_every_fourth(drive: &Drive, files: u64) {
    for number in (0..files).step_by(4) {
        assert!(get(drive, &name_of(number)).await.unwrap() == noise(number, FILE));
    }
    assert_sound(drive).await;
}

#[tokio::test(start_paused = true)]
async fn compacting_costs_in_proportion_to_the_drive_and_not_to_its_square() {
    let mut bytes_read = Vec::new();
    for files in [3000, 24_000] {
        let (world, drive) = thinned(1, files).await;
        world.weather(0).bytes_read = 0;
        drive.collect(&Progress::default()).await.unwrap();
        bytes_read.push(world.weather(0).bytes_read);

        let live = files / 4 * FILE as u64;
        let stored = drive.usage().stored;
        assert!(stored < live * 5 / 4 + MIB as u64, "{stored} for {live}");
        assert_has_every_fourth(&drive, files).await;
    }
    assert!(bytes_read[1] < 10 * bytes_read[0], "{bytes_read:?}");
}

#[tokio::test(start_paused = true)]
async fn clones_and_snapshots_stay_shared_across_stretches() {
    let (mut world, drive) = thinned(1, 2000).await;
    drive.create_snapshot(b"before the clones").await.unwrap();
    for number in (0..2000).step_by(4) {
        let name = name_of(number);
        let from = drive.lookup(Ino::ROOT, name.as_bytes()).await.unwrap().ino;
        let to = put(&drive, &format!("clone of {name}"), b"").await.unwrap();
        drive
            .clone_range((from, 0), (to, 0), u64::MAX, Keep)
            .await
            .unwrap();
    }
    drive.create_snapshot(b"with them").await.unwrap();
    let drive = reopen_small(&mut world, drive).await;

    assert!(drive.collect(&Progress::default()).await.unwrap() > 5 * MIB as u64);

    let stored = drive.usage().stored;
    assert!(stored < 500 * FILE as u64 * 3 / 2, "{stored}");
    for number in (0..2000).step_by(4) {
        let clone = get(&drive, &format!("clone of {}", name_of(number))).await;
        assert!(clone.unwrap() == noise(number, FILE));
    }
    assert_has_every_fourth(&drive, 2000).await;
}

/// Each clone puts a pointer that has not been moved under a key that the collection may have passed.
#[test]
fn a_block_that_is_cloned_behind_a_collection_is_not_freed() {
    for_seeds(4, |seed| async move {
        let (mut world, drive) = thinned(seed, 1200).await;
        world.weather(0).delay = Duration::from_millis(1);
        let (progress, mut rng) = (Progress::default(), world.rng.fork());
        let mut contents: Vec<u64> = (0..300).map(|index| index * 4).collect();
        let clone_backwards = async {
            for index in 0..150 {
                let source = 299 - index;
                let mut inos = Vec::new();
                for name in [name_of(source * 4), name_of(index * 4)] {
                    inos.push(drive.lookup(Ino::ROOT, name.as_bytes()).await.unwrap().ino);
                }
                drive
                    .clone_range((inos[0], 0), (inos[1], 0), u64::MAX, Keep)
                    .await
                    .unwrap();
                contents[index as usize] = source * 4;
                drive
                    .unlink(Ino::ROOT, name_of(source * 4).as_bytes())
                    .await
                    .unwrap();
                sleep(Duration::from_millis(rng.u64(..8))).await;
            }
        };
        let (freed, ()) = tokio::join!(drive.collect(&progress), clone_backwards);
        assert!(freed.unwrap() > MIB as u64);

        let drive = world.reopen(drive).await;
        for (index, content) in (0..150).zip(contents) {
            assert!(get(&drive, &name_of(index * 4)).await.unwrap() == noise(content, FILE));
        }
        assert_sound(&drive).await;
    });
}

/// What a user does while a collection runs by itself.
#[derive(Clone, Copy, PartialEq)]
enum User {
    Away,
    Busy,
    /// Busy, and waiting for a `check`, which waits for the collection.
    Waiting,
}

/// How long the collection of a drive that is a tenth dead takes, in simulated time.
async fn time_to_collect(user: User) -> Duration {
    let mut world = World::new(1, 1);
    world.cramped = false;
    let drive = world.create("1-of-1").await;
    for number in 0..1000 {
        put(&drive, &name_of(number), &noise(number, 50_000))
            .await
            .unwrap();
    }
    for number in (0..1000).step_by(10) {
        drive
            .unlink(Ino::ROOT, name_of(number).as_bytes())
            .await
            .unwrap();
    }
    drive.sync().await.unwrap();
    world.weather(0).delay = Duration::from_millis(20);
    let start = Instant::now();
    let work = async {
        while drive.usage().garbage > MIB as u64 {
            assert!(start.elapsed() < Duration::from_secs(600), "it never ends");
            if user != User::Away {
                drive.attr(Ino::ROOT).await.unwrap();
            }
            sleep(Duration::from_millis(10)).await;
        }
        start.elapsed()
    };
    let check = async {
        if user == User::Waiting {
            sleep(Duration::from_millis(2100)).await;
            assert_sound(&drive).await;
        }
    };
    tokio::join!(work, check).0
}

#[tokio::test(start_paused = true)]
async fn a_collection_rests_while_the_drive_is_in_use_unless_someone_waits_for_it() {
    let away = time_to_collect(User::Away).await;
    let busy = time_to_collect(User::Busy).await;
    let waiting = time_to_collect(User::Waiting).await;
    assert!(busy > 3 * away, "{busy:?} against {away:?}");
    assert!(waiting < 2 * away, "{waiting:?} against {away:?}");
}
