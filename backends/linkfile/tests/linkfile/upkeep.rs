//! Unsharing, sweeping, checking and repairing, with failures at each step.

use std::time::Duration;

use futures::{StreamExt, stream};
use sectorfs_linkfile::{Catalog, Error, Kind, LinkKey, Shelf};
use sectorfs_renter::Progress;

use crate::deadline::Deadline;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn unsharing_frees_what_no_other_link_uses() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("2-of-3", 3), noise(1, 13 * MIB));
    let (one, twin) = tokio::join!(
        world.share("one", Kind::File, &data),
        world.share("twin", Kind::File, &data)
    );
    let other = world.share("other", Kind::File, &noise(2, 4 * MIB)).await;
    assert_eq!(world.sectors().await, [6; 3]);
    world.shares.links().open(&one, None).await.unwrap();
    assert_eq!(
        world
            .shares
            .unshare(&one, world.hosts())
            .await
            .unwrap()
            .sectors,
        3
    );
    assert_eq!(
        world.shares.links().open(&one, None).await.err(),
        Some(Error::NotFound)
    );
    assert!(world.shares.unshare(&one, world.hosts()).await.is_err());
    assert_eq!(world.read_at(&[0, 2], &twin).await.unwrap(), data);

    world.remotes[1].wire.lock().is_down = true;
    assert_eq!(
        world
            .shares
            .unshare(&twin, world.hosts())
            .await
            .unwrap()
            .failures
            .len(),
        1
    );
    world.remotes[1].wire.lock().is_down = false;
    assert_eq!(world.shares.sweep(world.hosts()).await.unwrap().sectors, 3);
    assert_eq!(world.sectors().await, [2; 3]);
    assert_eq!(
        world
            .shares
            .list()
            .await
            .unwrap()
            .iter()
            .map(|share| &share.link)
            .collect::<Vec<_>>(),
        [&other]
    );
    assert!(world.check(world.hosts()).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_share_that_is_cut_short_is_swept_and_one_under_way_is_not() {
    let _deadline = Deadline::start();
    let (world, data, about) = (
        World::new("1-of-2", 2),
        noise(3, 12 * MIB),
        metadata("f", Kind::File),
    );
    let broken = in_parts(&data).chain(stream::iter([Err(Error::Io("gone".into()))]));
    assert!(world.try_share(&about, broken, None).await.is_err());
    let stalled = world.try_share(&about, in_parts(&data).chain(stream::pending()), None);
    assert!(
        tokio::time::timeout(Duration::from_secs(60), stalled)
            .await
            .is_err()
    );
    assert!(world.shares.list().await.unwrap().is_empty());

    *world.catalog.is_stale.lock() = true;
    assert_eq!(
        world
            .shares
            .sweep(world.hosts())
            .await
            .unwrap()
            .failures
            .len(),
        2
    );
    *world.catalog.is_stale.lock() = false;
    assert_eq!(world.shares.sweep(world.hosts()).await.unwrap().sectors, 4);

    let pause = stream::once(async {
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_eq!(world.sectors().await, [2; 2]);
        assert_eq!(world.shares.sweep(world.hosts()).await.unwrap().sectors, 0);
        Ok(Default::default())
    });
    let link = world
        .try_share(&about, Box::pin(in_parts(&data).chain(pause)), None)
        .await
        .unwrap()
        .link;
    assert_eq!(world.read_at(&[1], &link).await.unwrap(), data);
}

#[tokio::test(start_paused = true)]
async fn a_host_may_fail_at_any_step_of_a_share() {
    let _deadline = Deadline::start();
    let (data, about) = (noise(4, 12 * MIB), metadata("f", Kind::File));
    for step in 0..4 {
        let world = World::new("1-of-3", 3);
        world.remotes[1].wire.lock().writes_left = Some(step);
        let published = world
            .try_share(&about, in_parts(&data), None)
            .await
            .unwrap();
        assert_eq!(
            (
                published.failures.len(),
                world.repair(world.hosts()).await.len()
            ),
            (1, 1)
        );
        world.remotes[2].wire.lock().writes_left = Some(0);
        assert!(matches!(
            world.try_share(&about, in_parts(&noise(5, 9)), None).await,
            Err(Error::Unavailable(_))
        ));
        world
            .remotes
            .iter()
            .for_each(|remote| remote.wire.lock().is_down = false);
        assert_eq!(world.check(world.hosts()).await.len(), 1);
        assert!(world.repair(world.hosts()).await.is_empty());
        world.shares.sweep(world.hosts()).await.unwrap();
        assert_eq!(world.sectors().await, [4; 3]);
        assert_eq!(world.read_at(&[1], &published.link).await.unwrap(), data);
    }
}

#[tokio::test(start_paused = true)]
async fn repair_needs_k_hosts_or_the_private_clone() {
    let _deadline = Deadline::start();
    let (world, data, name) = (
        World::new("2-of-3", 3),
        noise(6, 12 * MIB),
        "team".parse().unwrap(),
    );
    world
        .shares
        .add_key(&name, &LinkKey::generate())
        .await
        .unwrap();
    let link = world
        .try_share(&metadata("f", Kind::File), in_parts(&data), Some(&name))
        .await
        .unwrap()
        .link;
    let wipe = async |host| world.set(host).retain(|_| false).await.unwrap();
    wipe(0).await;
    assert!(
        matches!(&world.check(world.hosts()).await[..], [found] if found.detail.contains("h0") && !found.is_unreadable)
    );
    assert!(world.repair(world.hosts()).await.is_empty());
    assert_eq!(world.read_at(&[0, 1], &link).await.unwrap(), data);

    futures::future::join_all([0, 1, 2].map(wipe)).await;
    assert!(world.repair(world.hosts()).await[0].is_unreadable);
    world
        .catalog
        .write(Shelf::Clones, &link.file_name(), &noise(7, 12 * MIB))
        .await
        .unwrap();
    assert!(
        world.repair(world.hosts()).await[0]
            .detail
            .contains("clone")
    );
    assert_eq!(world.sectors().await, [0; 3]);
    world
        .catalog
        .write(Shelf::Clones, &link.file_name(), &data)
        .await
        .unwrap();
    assert!(world.repair(world.hosts()).await.is_empty());
    assert_eq!(world.read_at(&[2, 0], &link).await.unwrap(), data);
    world.shares.unshare(&link, world.hosts()).await.unwrap();
    assert!(world.catalog.names(Shelf::Clones).await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_host_is_left_only_when_its_shares_can_do_without_it() {
    let _deadline = Deadline::start();
    let (world, data, progress) = (
        World::new("2-of-2", 3),
        noise(8, 5 * MIB),
        Progress::default(),
    );
    let link = world.share("f", Kind::File, &data).await;
    let leave = async |hosts| {
        world
            .shares
            .evacuate(&world.clients[0], &world.pick(hosts), &progress)
            .await
    };
    assert!(matches!(leave(&[1]).await, Err(Error::Refused(_))));
    world.remotes[2].wire.lock().writes_left = Some(1);
    assert!(matches!(leave(&[1, 2]).await, Err(Error::Refused(_))));
    world.remotes[2].wire.lock().is_down = false;
    world.shares.sweep(&world.clients).await.unwrap();
    assert_eq!(world.sectors().await, [2, 2, 0]);
    leave(&[1, 2]).await.unwrap();
    world.shares.sweep(&world.clients).await.unwrap();
    assert_eq!(world.sectors().await, [0, 2, 2]);
    assert_eq!(world.read_at(&[1, 2], &link).await.unwrap(), data);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_manifest_frees_nothing_until_it_is_unshared() {
    let _deadline = Deadline::start();
    let world = World::new("1-of-1", 1);
    let link = world.share("f", Kind::File, &noise(9, 100)).await;
    world
        .catalog
        .write(
            Shelf::Manifests,
            &link.file_name(),
            &[1, 0, 0, 0, 0, 0, 0, 0, 9],
        )
        .await
        .unwrap();
    assert!(world.shares.sweep(world.hosts()).await.is_err());
    assert!(
        world.check(world.hosts()).await[0]
            .detail
            .contains("manifest")
    );
    assert_eq!(
        world
            .shares
            .unshare(&link, world.hosts())
            .await
            .unwrap()
            .sectors,
        1
    );
}

#[tokio::test(start_paused = true)]
async fn an_unshare_that_fails_says_so_and_is_finished_by_the_next() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("1-of-2", 2), noise(10, 100));
    let (link, kept) = (
        world.share("f", Kind::File, &data).await,
        world.share("g", Kind::File, &data).await,
    );
    let refusal = async |link| {
        world
            .shares
            .unshare(link, world.hosts())
            .await
            .unwrap_err()
            .to_string()
    };
    *world.catalog.is_stale.lock() = true;
    for _ in 0..2 {
        assert!(
            refusal(&link)
                .await
                .contains("still readable until `sectorfs unshare` or `sectorfs gc`")
        );
    }
    *world.catalog.is_stale.lock() = false;
    let root = world.shares.sectors(&kept).await.unwrap()[0].1[0];
    let mistyped = link_text(root, 101, [8, 2]).parse().unwrap();
    assert!(refusal(&mistyped).await.contains("not one of your shares"));
    assert_eq!(world.read_at(&[0], &link).await.unwrap(), data);

    world.remotes[1].wire.lock().is_down = true;
    assert_eq!(
        world
            .shares
            .unshare(&link, world.hosts())
            .await
            .unwrap()
            .sectors,
        1
    );
    assert!(refusal(&link).await.contains("reaches host h1"));
    world.remotes[1].wire.lock().is_down = false;
    assert_eq!(
        world
            .shares
            .unshare(&link, world.hosts())
            .await
            .unwrap()
            .sectors,
        1
    );
    assert_eq!(world.open(&link).await.err(), Some(Error::NotFound));
    assert!(refusal(&link).await.ends_with("shows"));
    assert_eq!(world.read_at(&[1], &kept).await.unwrap(), data);
}
