//! Seeded runs against the model: with no fault, with a failing disk, and with failing hosts.

use std::time::Duration;

use sectorfs_drive::Drive;
use sectorfs_renter::{Access, Progress};

use crate::for_seeds;
use crate::view::View;
use crate::workload::Workload;
use crate::world::{MIB, World, assert_sound, get, put, wait};

#[test]
fn the_drive_matches_the_model_across_remounts_and_collections() {
    for_seeds(12, async |seed| {
        let ((mut world, mut drive), mut workload) = (
            World::with_drive(seed, "1-of-1", 0).await,
            Workload::new(seed),
        );
        for _ in 0..6 {
            let steps = async {
                for _ in 0..250 {
                    workload.step(&drive).await.unwrap();
                    tokio::task::yield_now().await;
                }
            };
            // A collection runs beside the operations, and not only between them.
            let progress = Progress::default();
            tokio::join!(steps, drive.collect(&progress)).1.unwrap();
            assert_eq!(
                workload.now().difference(&View::of(&drive).await.unwrap()),
                None
            );
            drive = world.reopen(drive).await;
            workload.all_is_durable();
            workload.resume(&drive).await;
        }
        assert_sound(&drive).await;
    });
}

/// Runs until something is in doubt, or the disk has lost its power.
async fn live(
    world: &mut World,
    workload: &mut Workload,
    drive: &Drive,
    mut trouble: impl FnMut(&mut World),
) {
    for _ in 0..world.rng.usize(..80) {
        trouble(world);
        let _ = workload.step(drive).await;
        if workload.in_doubt || world.sites.iter().all(|site| site.disk.is_off()) {
            return;
        }
        if world.rng.bool() {
            tokio::task::yield_now().await;
        }
    }
}

#[test]
fn a_crash_leaves_a_state_that_the_drive_passed_through() {
    for_seeds(300, async |seed| {
        let ((mut world, mut drive), mut workload) = (
            World::with_drive(seed, "1-of-1", 0).await,
            Workload::new(seed),
        );
        for _ in 0..3 {
            let disk = world.sites[0].disk.clone();
            match world.rng.u8(..5) {
                0 => disk.fail_one_in(world.rng.u32(5..100)),
                1 => disk.set_capacity(disk.used() + world.rng.u64(..24 * MIB as u64)),
                _ => disk.power_off_after(world.rng.u64(..300)),
            }
            let fill_up = |world: &mut World| {
                if world.rng.u32(..200) == 0 {
                    disk.set_capacity(0);
                }
            };
            live(&mut world, &mut workload, &drive, fill_up).await;
            if !workload.in_doubt && world.rng.u8(..5) == 0 && drive.close().await.is_ok() {
                workload.all_is_durable();
            }
            world.crash(drive);
            world.calm();
            world.reboot(0);
            drive = world.open(Access::Write).await.unwrap();
            workload.resume(&drive).await;
            drive.sync().await.unwrap();
        }
        assert_sound(&drive).await;
    });
}

/// Now and then changes the fortunes of one host.
fn storm(world: &mut World) {
    let (host, odds) = (world.rng.usize(..world.sites.len()), world.rng.u32(3..30));
    match world.rng.u32(..90) {
        0 | 1 => world.weather(host).cut = true,
        2 => world.weather(host).frozen = true,
        3 | 4 => world.weather(host).lose_one_in = odds,
        5 => world.sites[host].disk.power_off_after(odds.into()),
        6 => world.sites[host].disk.fail_one_in(odds),
        7 | 8 => world.reboot(host),
        9..14 => world.weather(host).delay = Duration::from_millis(u64::from(odds * odds)),
        14..18 => world.calm(),
        _ => {}
    }
}

#[test]
fn k_of_n_loses_nothing_that_was_synced_through_partitions_and_lost_replies() {
    for_seeds(120, async |seed| {
        let redundancy =
            ["3-of-5", "2-of-3", "1-of-3", "2-of-5", "1-of-2", "2-of-4"][seed as usize % 6];
        let ((mut world, mut drive), mut workload) = (
            World::with_drive(seed, redundancy, 0).await,
            Workload::new(seed),
        );
        let (hosts, coding) = (world.sites.len(), drive.volume().redundancy());
        for _ in 0..4 {
            live(&mut world, &mut workload, &drive, storm).await;
            if !workload.in_doubt && world.rng.u8(..4) == 0 && drive.close().await.is_ok() {
                workload.all_is_durable();
            }
            world.crash(drive);
            world.calm();
            (0..hosts).for_each(|host| world.reboot(host));
            // Any quorum must do. One that cannot tell what was committed waits for the others.
            for _ in 0..hosts - coding.quorum() {
                let host = world.rng.usize(..hosts);
                world.weather(host).cut = true;
            }
            let opened = world
                .open(Access::Write)
                .await
                .ok()
                .filter(|drive| drive.volume().writable().is_ok());
            drive = match opened {
                Some(drive) => drive,
                None => {
                    world.calm();
                    world.open(Access::Write).await.unwrap()
                }
            };
            workload.resume(&drive).await;
            drive.sync().await.unwrap();
        }
        world.calm();
        wait(120).await;
        assert_sound(&drive).await;
        drive.close().await.unwrap();
        drop(drive);
        // Every host has caught up by itself, so any K hold the whole drive.
        let mut lost: Vec<usize> = (0..hosts).collect();
        world.rng.shuffle(&mut lost);
        lost[coding.needed()..]
            .iter()
            .for_each(|&host| world.weather(host).cut = true);
        workload
            .resume(&world.elsewhere().open(Access::Read).await.unwrap())
            .await;
    });
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_never_counted_does_not_come_back_after_a_sync_without_it() {
    let (mut world, drive) = World::with_drive(1, "1-of-3", 0).await;
    world.only_off(&[1, 2]);
    put(&drive, "unsynced", b"x").await.unwrap();
    let _ = tokio::time::timeout(Duration::from_millis(100), drive.sync()).await;
    world.crash(drive);

    for off in [0, 1] {
        world.only_off(&[off]);
        let drive = world.open(Access::Write).await.unwrap();
        assert!(get(&drive, "unsynced").await.is_err());
        drive.sync().await.unwrap();
        world.crash(drive);
    }
}
