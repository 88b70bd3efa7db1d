//! Bytes, round trips and disk. Time here is simulated, so a round trip can be counted by it.

use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use sectorfs_linkfile::Kind;
use tokio::time::{Instant, sleep};

use crate::deadline::Deadline;
use crate::support::*;

const TRIP: Duration = Duration::from_millis(100);

fn delay(world: &World) {
    world
        .remotes
        .iter()
        .for_each(|remote| remote.wire.lock().round_trip = TRIP);
}

#[tokio::test(start_paused = true)]
async fn a_small_link_takes_two_round_trips_and_little_disk() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("1-of-3", 6), noise(1, 1024));
    world.share("first", Kind::File, &noise(2, 1024)).await;
    world.remotes[0].flush();
    let (disk, sent) = (
        world.remotes[0].disk.used(),
        world.remotes[0].wire.lock().sent,
    );
    let link = world.share("f", Kind::File, &data).await;
    assert!(world.remotes[0].wire.lock().sent - sent < 8192);
    assert!(world.remotes[0].disk.used() - disk < 128 << 10);
    world.remotes[0].flush();
    assert!(world.remotes[0].disk.used() - disk < 128 << 10);

    delay(&world);
    let start = Instant::now();
    assert_eq!(
        world.read_at(&[5, 4, 3, 2, 1, 0], &link).await.unwrap(),
        data
    );
    assert_eq!(start.elapsed().as_millis() / TRIP.as_millis(), 2);
}

/// Mostly zeros, which take no time to hash and no room. Its roots need an index sector all the same.
#[tokio::test(start_paused = true)]
async fn four_kib_from_the_middle_of_ten_gib_moves_little() {
    let _deadline = Deadline::start();
    let (world, middle, zeros) = (
        World::new("1-of-10", 10),
        noise(3, MIB),
        Bytes::from(vec![0; MIB]),
    );
    let content = stream::iter((0..10 << 10).map(|mib| {
        Ok(if mib == 5 << 10 {
            middle.clone()
        } else {
            zeros.clone()
        })
    }));
    let link = world
        .try_share(&metadata("big", Kind::File), content, None)
        .await
        .unwrap()
        .link;
    assert_eq!(world.sectors().await, [3; 10]);
    world.received();
    let file = world.open(&link).await.unwrap();
    assert_eq!(file.top().size(), 10 << 30);
    assert_eq!(
        cursor(&file).read((5 << 30) + 999, 4096).await.unwrap(),
        middle[999..][..4096]
    );
    sleep(10 * TRIP).await;
    assert!(world.received().iter().sum::<u64>() < 80 << 10);
    assert_eq!(
        cursor(&file).read((10 << 30) - 5, 4096).await.unwrap(),
        [0; 5][..]
    );

    world.set(0).retain(|_| false).await.unwrap();
    assert!(world.repair(world.hosts()).await.is_empty());
    assert_eq!(
        cursor(&world.open_at(&[0], &link).await.unwrap())
            .read(5 << 30, MIB)
            .await
            .unwrap(),
        middle
    );
}

#[tokio::test(start_paused = true)]
async fn a_read_takes_its_rows_from_several_hosts() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("3-of-5", 5), noise(4, 8 * MIB));
    let link = world.share("f", Kind::File, &data).await;
    delay(&world);
    let file = world.open(&link).await.unwrap();
    sleep(TRIP).await;
    assert!(world.received().iter().all(|&bytes| bytes < 5000));
    cursor(&file).read(0, MIB).await.unwrap();
    assert!(
        world
            .received()
            .iter()
            .all(|&bytes| (100_000..300_000).contains(&bytes))
    );
    assert_eq!(
        cursor(&file).read(6 << 20, 4096).await.unwrap(),
        data[6 << 20..][..4096]
    );
    let received = world.received();
    assert!(
        received.iter().sum::<u64>() < 16 << 10
            && received.iter().filter(|&&bytes| bytes > 1300).count() >= 3
    );
}

#[tokio::test(start_paused = true)]
async fn a_stream_reads_ahead_and_a_seek_interrupts_that() {
    let _deadline = Deadline::start();
    let (world, data) = (World::new("2-of-3", 3), noise(5, 48 * MIB));
    let file = world
        .open(&world.share("f", Kind::File, &data).await)
        .await
        .unwrap();
    delay(&world);
    let stream = async |mib: usize| {
        let reader = cursor(&file);
        for offset in (0..mib * MIB).step_by(128 << 10) {
            assert!(
                reader.read(offset as u64, 128 << 10).await.unwrap() == data[offset..][..128 << 10]
            );
        }
        reader
    };
    world.received();
    let start = Instant::now();
    stream(48).await;
    assert!(
        start.elapsed() < 20 * TRIP,
        "384 reads took {:?}",
        start.elapsed()
    );
    assert!(world.received().iter().sum::<u64>() < 49 << 20);

    let mut after = Vec::new();
    for seeks in [false, true] {
        let reader = stream(8).await;
        tokio::task::yield_now().await;
        world.received();
        if seeks {
            reader.read(47 << 20, 100).await.unwrap();
        }
        sleep(10 * TRIP).await;
        after.push(world.received().iter().sum::<u64>());
    }
    assert!(after[0] > 4 << 20 && after[1] < 8 << 10, "{after:?}");
}
