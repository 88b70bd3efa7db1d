//! The seeded crash simulation, on hosts that live in stores with the faults of real ones.

use std::time::Duration;

use sectorfs_drive::Drive;
use sectorfs_renter::{Access, Progress, Redundancy};
use tokio::time::Instant;

use crate::for_seeds;
use crate::workload::Workload;
use crate::world::{World, assert_sound, wait};

const CODINGS: [&str; 4] = ["1-of-1", "1-of-2", "2-of-3", "1-of-1"];

/// A writer may take a while to be let in, if it must wait for the lease of the one before.
async fn open_for_writing(world: &mut World) -> Drive {
    let drive = world.open(Access::Write).await.unwrap();
    for _ in 0..60 {
        if drive.volume().writable().is_err() {
            wait(1).await;
        }
    }
    drive
}

/// Now and then changes the fortunes of one store.
fn storm(world: &mut World) {
    let rng = &mut world.rng;
    let provider = &world.providers[rng.usize(..world.providers.len())];
    let faults = || provider.store.faults();
    let odds = rng.u32(3..30);
    match rng.u32(..60) {
        0 => faults().is_down = true,
        1 => faults().is_read_only = true,
        2 | 3 => {
            faults().throttled_until = Some(Instant::now() + Duration::from_millis(rng.u64(..9000)))
        }
        4 => faults().hang_one_in = odds,
        5 | 6 => faults().lose_one_in = odds,
        7 | 8 => faults().listing_lag = Duration::from_millis(rng.u64(..4000)),
        9..13 => faults().delay = Duration::from_millis(u64::from(odds * odds)),
        13..18 => provider.end_outages(),
        _ => {}
    }
}

/// Damages one object of the first store.
fn damage(world: &mut World) {
    let store = &world.providers[0].store;
    let objects = store.objects().into_iter();
    let log: Vec<_> = objects
        .filter(|(name, bytes)| name.starts_with("log/") && !bytes.is_empty())
        .collect();
    let (name, bytes) = world.rng.choice(log).unwrap();
    let mut rotten = bytes.to_vec();
    rotten[world.rng.usize(..bytes.len())] ^= 1;
    store.tamper(&name, world.rng.bool().then(|| rotten.into()));
}

#[test]
fn a_drive_in_stores_loses_nothing_that_was_synced() {
    for_seeds(100, async |seed| {
        let name = CODINGS[seed as usize % CODINGS.len()];
        let coding: Redundancy = name.parse().unwrap();
        let mut world = World::on_stores(seed, coding.total()).await;
        let mut workload = Workload::new(seed);
        let mut drive = world.create(name).await;
        for _ in 0..4 {
            for _ in 0..world.rng.usize(..80) {
                storm(&mut world);
                let _ = workload.step(&drive).await;
                if workload.in_doubt {
                    break;
                }
                tokio::task::yield_now().await;
            }
            if !workload.in_doubt && world.rng.u8(..3) == 0 && drive.close().await.is_ok() {
                workload.all_is_durable();
                for host in &world.store_hosts {
                    let _ = host.leave().await;
                }
            }
            world.crash(drive);
            world.calm();
            drive = open_for_writing(&mut world).await;
            workload.resume(&drive).await;
            drive.sync().await.unwrap();
        }

        // With redundancy, an object that rots or vanishes costs nothing.
        wait(120).await;
        drive.close().await.unwrap();
        world.crash(drive);
        if coding.total() > 1 {
            damage(&mut world);
        }
        let drive = open_for_writing(&mut world).await;
        workload.resume(&drive).await;
        assert_eq!(drive.repair(&Progress::default()).await, Ok(0));
        assert_sound(&drive).await;
        drive.close().await.unwrap();
        world.crash(drive);

        // The phrase and the first K stores are then enough.
        let mut world = world.elsewhere();
        world.providers.truncate(coding.needed());
        workload
            .resume(&world.open(Access::Read).await.unwrap())
            .await;
    });
}
