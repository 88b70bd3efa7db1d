//! Machines that want the hosts at the same time each get their share. All times here are simulated.

use std::time::Duration;

use futures::future::join;
use sectorfs_drive::{Drive, Ino};
use sectorfs_renter::{Access, Progress};
use sectorfs_store::simulation::Link;
use tokio::time::{Instant, sleep};

use crate::for_seeds;
use crate::machines::Computer;
use crate::paths::{read, write};
use crate::world::{MIB, World, noise, wait};

/// The seed chooses hosts or a store, and a round trip of up to 20, 40 or 100 ms. The line takes 4 MiB a second.
async fn first_machine(seed: u64) -> Computer {
    let delay = Duration::from_millis([10, 20, 50][seed as usize % 3]);
    let rate = 4 * MIB as u64;
    let mut world = match seed % 2 {
        0 => World::new(seed, 1),
        _ => World::on_stores(seed, 1).await,
    };
    world.cramped = false;
    world.share_lines(rate, 0);
    for host in 0..world.sites.len() {
        world.weather(host).delay = delay;
    }
    for provider in &world.providers {
        let mut faults = provider.store.faults();
        (faults.delay, faults.up) = (delay, Link::new(rate, 64 << 10));
    }
    let computer = Computer::first(world, "1-of-1", false).await;
    write(&computer.drive, "first", b"x").await;
    computer.drive.sync().await.unwrap();
    computer
}

async fn pair(seed: u64) -> (Computer, Computer) {
    let mut desktop = first_machine(seed).await;
    let laptop = desktop.join("laptop", false).await;
    desktop.drive.exchange().await.unwrap();
    wait(10).await;
    (desktop, laptop)
}

/// Writes small files and syncs each, for so many seconds. Returns how many, and the longest that one took.
async fn sync_without_a_break(drive: &Drive, prefix: &str, seconds: u64) -> (u32, Duration) {
    let end = Instant::now() + Duration::from_secs(seconds);
    let (mut count, mut longest) = (0, Duration::ZERO);
    while Instant::now() < end {
        let start = Instant::now();
        write(drive, &format!("{prefix}{count}"), b"x").await;
        drive.sync().await.unwrap();
        (count, longest) = (count + 1, longest.max(start.elapsed()));
    }
    (count, longest)
}

async fn time_to_copy(drive: &Drive, prefix: &str, files: u64) -> Duration {
    let start = Instant::now();
    for number in 0..files {
        write(drive, &format!("{prefix}{number}"), &noise(number, 100_000)).await;
    }
    drive.sync().await.unwrap();
    start.elapsed()
}

#[test]
fn two_machines_that_sync_without_a_break_both_get_on() {
    for_seeds(6, async |seed| {
        let (desktop, laptop) = pair(seed).await;
        let (ours, theirs) = join(
            sync_without_a_break(&desktop.drive, "d", 20),
            sync_without_a_break(&laptop.drive, "l", 20),
        )
        .await;
        assert!(ours.0.max(theirs.0) < 5 * ours.0.min(theirs.0));
        assert!(ours.1.max(theirs.1) < Duration::from_secs(10));
    });
}

#[test]
fn two_copies_at_once_take_at_most_three_times_as_long_as_one() {
    for_seeds(12, async |seed| {
        let files = if seed % 12 < 6 { 50 } else { 200 };
        let (desktop, laptop) = pair(seed).await;
        laptop.world.cut_off(true);
        let alone = time_to_copy(&desktop.drive, "alone", files).await;
        laptop.world.cut_off(false);
        wait(15).await;
        let (ours, theirs) = join(
            time_to_copy(&desktop.drive, "d", files),
            time_to_copy(&laptop.drive, "l", files),
        )
        .await;
        // Changing turns takes some dozens of round trips, however little is copied.
        assert!(ours.max(theirs) < 3 * alone.max(Duration::from_secs(2)));
    });
}

#[test]
fn a_busy_machine_lets_another_see_its_changes_and_make_a_snapshot() {
    for_seeds(6, async |seed| {
        let (desktop, laptop) = pair(seed).await;
        let look_on = async {
            wait(1).await;
            let start = Instant::now();
            while read(&laptop.drive, "d2").await.is_err() {
                sleep(Duration::from_millis(100)).await;
            }
            let shown_after = start.elapsed();
            wait(2).await;
            let start = Instant::now();
            laptop.drive.create_snapshot(b"s").await.unwrap();
            (shown_after, start.elapsed())
        };
        let (_, waits) = join(sync_without_a_break(&desktop.drive, "d", 15), look_on).await;
        assert!(waits.0.max(waits.1) < Duration::from_secs(9));
    });
}

#[test]
fn a_machine_that_dies_in_its_turn_holds_the_other_up_for_seconds() {
    for_seeds(6, async |seed| {
        let (desktop, mut laptop) = pair(seed).await;
        let die = async {
            let busy = sync_without_a_break(&laptop.drive, "l", 60);
            let _ = tokio::time::timeout(Duration::from_millis(3000 + 700 * seed), busy).await;
            laptop.world.cut_power();
        };
        let ((_, longest), ()) = join(sync_without_a_break(&desktop.drive, "d", 12), die).await;
        assert!(longest < Duration::from_secs(12));
    });
}

#[tokio::test(start_paused = true)]
async fn sync_fails_within_seconds_once_the_hosts_are_gone() {
    let (desktop, _laptop) = pair(0).await;
    write(&desktop.drive, "a", b"x").await;
    desktop.drive.sync().await.unwrap();
    desktop.world.cut_off(true);
    let start = Instant::now();
    assert!(desktop.drive.exchange().await.is_err());
    assert!(start.elapsed() < Duration::from_secs(10));
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_slept_through_a_collection_blames_no_host() {
    let (mut world, sleeper) = World::with_drive(1, "1-of-1", 0).await;
    for name in ["deleted", "kept"] {
        write(&sleeper, name, &noise(1, 6 * MIB)).await;
    }
    let sleeper = world.reopen(sleeper).await;
    wait(10).await;
    let other = world.elsewhere().open(Access::Write).await.unwrap();
    other.unlink(Ino::ROOT, b"deleted").await.unwrap();
    other.collect(&Progress::default()).await.unwrap();

    assert!(read(&sleeper, "deleted").await.is_err());
    let status = format!("{:?}", sleeper.volume().status().await);
    assert!(
        !status.contains("damaged") && !status.contains("wrong bytes"),
        "{status}"
    );
}

/// Two machines on a drive of which a fifth is dead, in slabs that take the line many seconds to empty.
async fn pair_with_garbage(seed: u64) -> (Computer, Computer) {
    let (desktop, laptop) = pair(seed).await;
    for number in 0..100 {
        write(
            &desktop.drive,
            &format!("f{number}"),
            &noise(number, 200_000),
        )
        .await;
    }
    desktop.drive.sync().await.unwrap();
    for number in (0..100).step_by(4) {
        let name = format!("f{number}");
        desktop
            .drive
            .unlink(Ino::ROOT, name.as_bytes())
            .await
            .unwrap();
    }
    wait(1).await;
    desktop.drive.exchange().await.unwrap();
    laptop.drive.exchange().await.unwrap();
    desktop.world.share_lines(256 << 10, 0);
    (desktop, laptop)
}

#[test]
fn a_collection_in_the_background_gives_way_to_both_machines_and_is_finished_later() {
    for_seeds(2, async |seed| {
        let (desktop, laptop) = pair_with_garbage(2 * seed).await;
        let before = desktop.drive.usage().stored;
        for (number, (writer, reader)) in [(&desktop, &laptop), (&laptop, &desktop)]
            .iter()
            .enumerate()
        {
            let used = desktop.world.used(0);
            while desktop.world.used(0) < used + MIB {
                wait(1).await;
            }
            let (name, start) = (format!("note{number}"), Instant::now());
            write(&writer.drive, &name, b"x").await;
            writer.drive.sync().await.unwrap();
            while read(&reader.drive, &name).await.is_err() {
                sleep(Duration::from_millis(100)).await;
            }
            assert!(
                start.elapsed() < Duration::from_secs(10),
                "{:?}",
                start.elapsed()
            );
        }
        wait(900).await;
        assert!(desktop.drive.usage().stored < before - 4 * MIB as u64);
    });
}

#[test]
fn a_lone_machine_that_learns_of_a_join_only_as_it_closes_lands_its_changes() {
    for_seeds(2, async |seed| {
        let mut desktop = first_machine(seed).await;
        let laptop = desktop.join("laptop", false).await;
        write(&desktop.drive, "last", b"x").await;
        desktop.drive.close().await.unwrap();
        laptop.drive.exchange().await.unwrap();
        assert_eq!(read(&laptop.drive, "last").await.unwrap(), b"x");
    });
}
