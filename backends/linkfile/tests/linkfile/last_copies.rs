//! A copy of a share is given up only once the others have been proved.

use sectorfs_linkfile::{Catalog, Error, Kind, Shelf};
use sectorfs_renter::Progress;

use crate::deadline::Deadline;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_host_is_not_emptied_on_the_word_of_one_that_proves_nothing() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("1-of-2", 2), noise(1, 5 * MIB));
    let link = world.share("f", Kind::File, &data).await;
    world.remotes[1].wire.lock().lies = true;
    let left = world
        .shares
        .evacuate(&world.clients[0], &world.pick(&[1]), &Progress::default())
        .await;
    assert!(matches!(left, Err(Error::Refused(_))));
    assert_eq!(world.read_at(&[0], &link).await.unwrap(), data);
}

#[tokio::test(start_paused = true)]
async fn a_former_host_keeps_its_copy_until_the_present_one_is_whole() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("1-of-1", 2), noise(2, 5 * MIB));
    let link = world.share("f", Kind::File, &data).await;
    assert!(world.repair(&world.pick(&[1])).await.is_empty());
    world.set(1).retain(|_| false).await.unwrap();

    let swept = world.shares.sweep(&world.clients).await.unwrap();
    assert_eq!((swept.sectors, swept.left_alone.len()), (0, 1));
    assert!(world.repair(&world.pick(&[1])).await.is_empty());
    assert_eq!(world.shares.sweep(&world.clients).await.unwrap().sectors, 2);
    assert_eq!(world.read_at(&[1], &link).await.unwrap(), data);
}

#[tokio::test(start_paused = true)]
async fn a_repair_that_fails_after_dropping_the_only_damaged_sector_loses_nothing() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("1-of-1", 1), noise(3, MIB));
    let link = world.share("f", Kind::File, &data).await;
    // The leading sector has parity of its own, so it can be rebuilt from what is left of itself.
    world.remotes[0].rot(&data[..32]);
    world.remotes[0].wire.lock().writes_left = Some(1);
    assert!(world.repair(world.hosts()).await[0].is_unreadable);
    world.remotes[0].wire.lock().is_down = false;
    assert_eq!(world.sectors().await, [0]);

    world.shares.sweep(world.hosts()).await.unwrap();
    assert!(world.repair(world.hosts()).await.is_empty());
    assert_eq!(world.read_at(&[0], &link).await.unwrap(), data);
    assert!(world.catalog.names(Shelf::Clones).await.unwrap().is_empty());
}
