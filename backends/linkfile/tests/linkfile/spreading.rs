//! Placing shares anew for another K-of-N, under the links that they have.

use sectorfs_linkfile::{Finding, Kind};
use sectorfs_renter::{Progress, Redundancy};

use crate::deadline::Deadline;
use crate::support::*;

/// Spreads the shares over the first N hosts, and sweeps all hosts.
async fn spread(world: &mut World, redundancy: &str) -> Vec<Finding> {
    world.redundancy = redundancy.parse().unwrap();
    let progress = Progress::default();
    let spread = world
        .shares
        .spread(world.hosts(), world.redundancy, &progress);
    let findings = spread.await.unwrap();
    world.shares.sweep(&world.clients).await.unwrap();
    findings
}

#[tokio::test(start_paused = true)]
async fn any_k_of_the_new_hosts_give_a_share_back() {
    let _deadline = Deadline::start();
    for first in ["1-of-1", "2-of-3"] {
        let (mut world, data) = (World::new(first, 4), noise(1, 8 * MIB));
        let link = world.share("film", Kind::File, &data).await;
        for text in ["1-of-2", "2-of-4", "1-of-1", "2-of-3"] {
            assert!(spread(&mut world, text).await.is_empty());
            let coding: Redundancy = text.parse().unwrap();
            let sets = (0..1u32 << coding.total())
                .filter(|set| set.count_ones() as usize == coding.needed());
            for set in sets {
                let hosts: Vec<usize> = (0..4).filter(|host| set >> host & 1 == 1).collect();
                let read = world.read_at(&hosts, &link).await;
                assert!(read.unwrap() == data, "{first} as {text}, from {hosts:?}");
            }
            let sectors = world.sectors().await;
            assert!(sectors[coding.total()..].iter().all(|&count| count == 0));
            let room = world.shares.room_to_spread(world.hosts(), coding).await;
            assert!(room.unwrap().is_empty());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_share_that_cannot_be_placed_whole_stays_as_it_was() {
    let _deadline = Deadline::start();
    let (mut world, data) = (World::new("2-of-3", 3), noise(1, 20 * MIB));
    let link = world.share("film", Kind::File, &data).await;
    let before = world.shares.sectors(&link).await.unwrap();
    world.remotes[0].wire.lock().writes_left = Some(1);

    assert!(!spread(&mut world, "1-of-1").await.is_empty());
    assert_eq!(world.shares.sectors(&link).await.unwrap(), before);
    assert!(world.read_at(&[1, 2], &link).await.unwrap() == data);
}

#[tokio::test(start_paused = true)]
async fn a_host_with_several_columns_is_replaced_by_one_other() {
    let _deadline = Deadline::start();
    let (mut world, data) = (World::new("2-of-3", 3), noise(1, 8 * MIB));
    let link = world.share("film", Kind::File, &data).await;
    spread(&mut world, "1-of-1").await;

    let (successor, progress) = (world.pick(&[2]), Progress::default());
    let moved = world
        .shares
        .evacuate(&world.clients[0], &successor, &progress);
    moved.await.unwrap();
    assert_eq!(world.sectors().await, [0, 0, 3]);
    assert!(world.read_at(&[2], &link).await.unwrap() == data);
    let findings = world.shares.check(&successor, &progress).await.unwrap();
    assert!(findings.is_empty());
}
