//! Read-ahead from a far host: what it fetches, in how many requests and round trips.

use std::time::Duration;

use sectorfs_drive::{Drive, Ino, Privilege};
use sectorfs_mdm::HostProfile;
use tokio::time::Instant;

use crate::cached::fetched;
use crate::world::{MIB, World, get, noise, put, wait};

/// Each way takes between half of this and all of it.
const DELAY: Duration = Duration::from_millis(20);

async fn far_drive() -> (World, Drive) {
    let mut world = World::new(1, 1);
    world.profile = HostProfile::FAR;
    world.cramped = false;
    let drive = world.create("1-of-1").await;
    (world, drive)
}

/// Opens the drive again, with nothing in memory and the host far away.
async fn cold(world: &mut World, drive: Drive) -> Drive {
    let drive = world.reopen(drive).await;
    wait(1).await;
    world.weather(0).delay = DELAY;
    world.weather(0).programs = 0;
    fetched(world);
    drive
}

fn round_trips_since(start: Instant) -> u32 {
    start.elapsed().div_duration_f32(DELAY * 3 / 2) as u32
}

#[tokio::test(start_paused = true)]
async fn one_of_several_files_that_were_written_side_by_side_is_fetched_alone() {
    let (mut world, drive) = far_drive().await;
    let mut files = Vec::new();
    for number in 0..4 {
        let ino = put(&drive, &number.to_string(), &[]).await.unwrap();
        files.push((ino, noise(number, 12 * MIB)));
    }
    for at in (0..12 * MIB).step_by(128 << 10) {
        for (ino, data) in &files {
            let part = &data[at..][..128 << 10];
            drive
                .write(*ino, at as u64, part, Privilege::Keep)
                .await
                .unwrap();
        }
    }
    let drive = cold(&mut world, drive).await;
    let start = Instant::now();
    assert!(get(&drive, "1").await.unwrap() == files[1].1);
    assert!(
        round_trips_since(start) <= 14,
        "{}",
        round_trips_since(start)
    );
    wait(10).await;
    assert!(fetched(&world) < 13 * MIB);
}

#[tokio::test(start_paused = true)]
async fn the_pieces_of_a_file_that_was_written_out_of_order_are_joined() {
    const PIECE: usize = 16 << 10;
    let (mut world, drive) = far_drive().await;
    let data = noise(1, 16 * MIB);
    let ino = put(&drive, "download", &[]).await.unwrap();
    let mut offsets: Vec<usize> = (0..data.len()).step_by(PIECE).collect();
    world.rng.shuffle(&mut offsets);
    for &at in &offsets {
        let part = &data[at..][..PIECE];
        drive
            .write(ino, at as u64, part, Privilege::Keep)
            .await
            .unwrap();
    }
    let drive = cold(&mut world, drive).await;
    let start = Instant::now();
    assert!(get(&drive, "download").await.unwrap() == data);
    assert!(
        round_trips_since(start) <= 16,
        "{}",
        round_trips_since(start)
    );
    assert!(fetched(&world) < 17 * MIB);
    let programs = world.weather(0).programs;
    assert!(programs < offsets.len() as u64 / 3, "{programs}");
}

#[tokio::test(start_paused = true)]
async fn a_tree_of_small_files_takes_few_round_trips_in_any_order() {
    for is_shuffled in [false, true] {
        let (mut world, drive) = far_drive().await;
        let mut numbers: Vec<u64> = (0..800).collect();
        for &number in &numbers {
            put(&drive, &number.to_string(), &noise(number, 5000))
                .await
                .unwrap();
        }
        put(&drive, "a large file after them", &noise(1, 9 * MIB))
            .await
            .unwrap();
        if is_shuffled {
            world.rng.shuffle(&mut numbers);
        }
        let drive = cold(&mut world, drive).await;
        let start = Instant::now();
        assert_eq!(
            drive.list(Ino::ROOT, 0, 1000, true).await.unwrap().len(),
            801
        );
        assert!(
            round_trips_since(start) <= 6,
            "{}",
            round_trips_since(start)
        );

        let start = Instant::now();
        for &number in &numbers {
            assert_eq!(
                get(&drive, &number.to_string()).await.unwrap(),
                noise(number, 5000)
            );
        }
        let most = if is_shuffled { 50 } else { 10 };
        assert!(
            round_trips_since(start) <= most,
            "{}",
            round_trips_since(start)
        );
        assert!(fetched(&world) < 5 * MIB);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_of_first_pages_or_of_one_file_fetches_no_others() {
    let (mut world, drive) = far_drive().await;
    let mut photos = Vec::new();
    for number in 0..12 {
        photos.push(
            put(&drive, &number.to_string(), &noise(number, 2 * MIB))
                .await
                .unwrap(),
        );
    }
    let drive = cold(&mut world, drive).await;
    for &ino in &photos {
        drive.read(ino, 0, 32 << 10).await.unwrap();
    }
    wait(10).await;
    assert!(fetched(&world) < MIB);

    get(&drive, "3").await.unwrap();
    wait(10).await;
    assert!(fetched(&world) < 2 * MIB + MIB / 8);

    let start = Instant::now();
    for number in 0..12 {
        assert!(get(&drive, &number.to_string()).await.unwrap() == noise(number, 2 * MIB));
    }
    assert!(
        round_trips_since(start) <= 12,
        "the next files are fetched ahead too"
    );
}

#[tokio::test(start_paused = true)]
async fn files_that_are_read_in_another_order_than_they_were_written_are_fetched_about_once() {
    let (mut world, drive) = far_drive().await;
    let mut numbers: Vec<u64> = (0..20).collect();
    for &number in &numbers {
        put(&drive, &number.to_string(), &noise(number, MIB))
            .await
            .unwrap();
    }
    world.rng.shuffle(&mut numbers);
    let drive = cold(&mut world, drive).await;
    for number in numbers {
        assert!(get(&drive, &number.to_string()).await.unwrap() == noise(number, MIB));
    }
    wait(10).await;
    let fetched = fetched(&world);
    assert!(fetched < 25 * MIB, "{} MiB", fetched / MIB);
}
