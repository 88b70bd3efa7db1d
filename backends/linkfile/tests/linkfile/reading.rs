//! Any range of any size, through hosts that fail.

use std::time::Duration;

use sectorfs_linkfile::{Error, Kind};
use tokio::time::Instant;

use crate::deadline::Deadline;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn every_range_matches_at_each_boundary() {
    let _deadline = Deadline::start();
    for (redundancy, chunk) in [("1-of-2", 4 * MIB), ("3-of-4", 12 * MIB)] {
        let (world, mut rng) = (World::new(redundancy, 4), fastrand::Rng::with_seed(1));
        for size in [
            0,
            1,
            511,
            513,
            LEADING,
            LEADING + 1,
            LEADING + chunk,
            LEADING + chunk + 100,
        ] {
            let mut data = noise(size as u64, size).to_vec();
            data[size / 3..size / 2].fill(0);
            let data = data.into();
            let reader = cursor(
                &world
                    .open(&world.share("f", Kind::File, &data).await)
                    .await
                    .unwrap(),
            );
            let mut offset = 0;
            for _ in 0..150 {
                let near = rng
                    .choice([0, LEADING, LEADING + chunk, size, offset])
                    .unwrap();
                offset = if rng.u8(..8) == 0 {
                    (near + rng.usize(..600_000)).saturating_sub(300_000)
                } else {
                    offset
                };
                let len = rng.usize(..300_000) >> rng.choice([0, 0, 12]).unwrap();
                let expected = &data[offset.min(size)..(offset + len).min(size)];
                assert!(
                    reader.read(offset as u64, len).await.unwrap() == expected,
                    "{size} {offset} {len}"
                );
                offset += len;
            }
            assert!(reader.read(u64::MAX, 9).await.unwrap().is_empty());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_host_serves_the_leading_sector_and_any_k_the_rest() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("2-of-4", 5), noise(2, 6 * MIB));
    let link = world.share("f", Kind::File, &data).await;
    for first in 0..4 {
        let alone = cursor(&world.open_at(&[first, 4], &link).await.unwrap());
        assert_eq!(alone.read(0, LEADING).await.unwrap(), data[..LEADING]);
        assert!(matches!(
            alone.read(LEADING as u64, 1).await,
            Err(Error::Unavailable(_))
        ));
        for second in 0..first {
            assert_eq!(
                world.read_at(&[4, first, second], &link).await.unwrap(),
                data
            );
        }
    }
    assert_eq!(
        world.open_at(&[4], &link).await.err(),
        Some(Error::NotFound)
    );
    world.remotes[0].wire.lock().is_down = true;
    assert!(
        matches!(world.open_at(&[4, 0], &link).await, Err(Error::Unavailable(why)) if why.contains("h0"))
    );
}

#[tokio::test(start_paused = true)]
async fn hosts_that_lie_or_freeze_are_read_around() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("2-of-4", 4), noise(3, 12 * MIB));
    let link = world.share("f", Kind::File, &data).await;
    let reader = cursor(&world.open(&link).await.unwrap());
    assert_eq!(reader.read(0, 5 * MIB).await.unwrap(), data[..5 * MIB]);
    world.remotes[0].wire.lock().lies = true;
    world.remotes[1].wire.lock().round_trip = Duration::from_secs(3600);
    let start = Instant::now();
    assert_eq!(reader.read(0, 12 * MIB).await.unwrap(), data);
    assert_eq!(world.read_at(&[0, 1, 2, 3], &link).await.unwrap(), data);
    assert!(
        start.elapsed() < Duration::from_secs(5),
        "{:?} on the simulated clock",
        start.elapsed()
    );
    assert!(
        matches!(world.read_at(&[0, 2], &link).await, Err(Error::Unavailable(why)) if why.contains("proof"))
    );
    assert!(matches!(
        world.open_at(&[0], &link).await,
        Err(Error::Unavailable(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn a_restart_of_two_seconds_fails_no_read() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("2-of-3", 3), noise(4, 6 * MIB));
    let link = world.share("f", Kind::File, &data).await;
    let switch_off = |is_down| {
        for remote in &world.remotes {
            remote.wire.lock().is_down = is_down;
        }
    };
    let restart = async || {
        switch_off(true);
        tokio::time::sleep(Duration::from_secs(2)).await;
        switch_off(false);
    };
    let ((), file) = tokio::join!(biased; restart(), world.open(&link));
    let reader = cursor(&file.unwrap());
    let ((), read) = tokio::join!(biased; restart(), reader.read(0, 6 * MIB));
    assert_eq!(read.unwrap(), data);
}

#[tokio::test(start_paused = true)]
async fn hosts_that_are_all_late_are_seldom_raced() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("1-of-4", 4), noise(5, 3 * MIB));
    let link = world.share("f", Kind::File, &data).await;
    let file = world.open(&link).await.unwrap();
    let each_wire = || world.remotes.iter().map(|remote| remote.wire.lock());
    for mut wire in each_wire() {
        wire.round_trip = Duration::from_secs(3);
    }
    let calls_before: u64 = each_wire().map(|wire| wire.calls).sum();
    for offset in (0..3 * MIB).step_by(MIB) {
        let read = async |part: usize| {
            let start = offset + part * MIB / 8;
            let bytes = cursor(&file).read(start as u64, MIB / 8).await.unwrap();
            assert!(bytes == data[start..start + MIB / 8]);
        };
        futures::future::join_all((0..8).map(read)).await;
    }
    let calls = each_wire().map(|wire| wire.calls).sum::<u64>() - calls_before;
    // Each read takes eight pieces of the leading sector.
    assert!(
        (192..240).contains(&calls),
        "{calls} requests for 192 pieces"
    );
}
