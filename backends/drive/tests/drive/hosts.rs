//! Hosts that are slow, gone, dishonest or replaced, and several machines on one drive.

use std::time::Duration;

use sectorfs_drive::{Drive, Error, Ino, Privilege};
use sectorfs_mdm::SIACOIN;
use sectorfs_renter::{Access, Condition, Error as VolumeError, Progress};
use tokio::time::Instant;

use crate::world::{MIB, World, assert_sound, get, noise, put, wait};

/// A drive with one file, which is in no cache.
async fn filled(redundancy: &str, spares: usize) -> (World, Drive, Vec<u8>) {
    let ((mut world, drive), data) = (
        World::with_drive(1, redundancy, spares).await,
        noise(1, 5 * MIB),
    );
    world.cramped = false;
    put(&drive, "file", &data).await.unwrap();
    let drive = world.reopen(drive).await;
    (world, drive, data)
}

async fn conditions(drive: &Drive) -> (Vec<Condition>, isize) {
    let status = drive.volume().status().await;
    (
        status.hosts.iter().map(|host| host.condition).collect(),
        status.can_lose,
    )
}

#[tokio::test(start_paused = true)]
async fn reads_go_around_a_frozen_and_a_lying_host() {
    let (world, drive, data) = filled("3-of-5", 0).await;
    assert_eq!(conditions(&drive).await, (vec![Condition::Ok; 5], 2));
    world.weather(0).frozen = true;
    world.weather(1).lying = true;
    let start = Instant::now();
    assert!(get(&drive, "file").await.unwrap() == data);
    assert!(
        start.elapsed() < Duration::from_secs(1),
        "in simulated time"
    );
    assert_eq!(
        conditions(&drive).await.0[..3],
        [Condition::Unreachable, Condition::Faulty, Condition::Ok]
    );
    world.weather(2).lying = true;
    let refused = drive
        .read(drive.lookup(Ino::ROOT, b"file").await.unwrap().ino, 0, 10)
        .await;
    assert!(
        matches!(refused, Err(Error::Volume(_))),
        "two honest hosts are too few"
    );
}

#[tokio::test(start_paused = true)]
async fn a_very_slow_host_does_not_set_the_pace() {
    let (world, drive, _) = filled("3-of-5", 0).await;
    world.weather(4).delay = Duration::from_secs(20);
    let start = Instant::now();
    put(&drive, "more", &noise(2, 100 * MIB)).await.unwrap();
    drive.sync().await.unwrap();
    assert!(
        start.elapsed() < Duration::from_secs(5),
        "in simulated time"
    );
    world.weather(4).delay = Duration::ZERO;
    wait(120).await;
    assert_eq!(conditions(&drive).await, (vec![Condition::Ok; 5], 2));
}

#[tokio::test(start_paused = true)]
async fn without_a_quorum_writes_are_kept_and_sent_later() {
    for crash in [false, true] {
        let (mut world, drive, data) = filled("3-of-5", 0).await;
        (0..2).for_each(|host| world.weather(host).cut = true);
        put(&drive, "late", b"accepted").await.unwrap();
        assert!(matches!(
            drive.sync().await,
            Err(Error::Volume(VolumeError::NoQuorum(_)))
        ));
        assert!(matches!(
            put(&drive, "later", b"refused").await,
            Err(Error::Volume(VolumeError::NoQuorum(_)))
        ));
        assert!(get(&drive, "file").await.unwrap() == data);
        if !crash {
            assert!(matches!(
                drive.close().await,
                Err(Error::Volume(VolumeError::Unsent(_)))
            ));
        }
        world.crash(drive);
        // The hosts that did take the commit are the ones that are now gone.
        world.calm();
        world.weather(4).cut = true;
        let drive = world.open(Access::Write).await.unwrap();
        drive.close().await.unwrap();
        let other = world.elsewhere().open(Access::Read).await.unwrap();
        assert_eq!(get(&other, "late").await.unwrap(), b"accepted");
    }
}

#[tokio::test(start_paused = true)]
async fn writes_resume_when_the_hosts_return() {
    let (world, drive, _) = filled("2-of-3", 0).await;
    put(&drive, "late", b"accepted").await.unwrap();
    (0..3).for_each(|host| world.weather(host).frozen = true);
    drive.sync().await.unwrap_err();
    world.calm();
    wait(10).await;
    put(&drive, "later", b"too").await.unwrap();
    drive.sync().await.unwrap();
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn k_hosts_are_read_only_until_a_quorum_is_there() {
    let (mut world, drive, data) = filled("3-of-5", 0).await;
    world.crash(drive);
    (0..2).for_each(|host| world.weather(host).cut = true);
    let drive = world.elsewhere().open(Access::Write).await.unwrap();
    assert!(get(&drive, "file").await.unwrap() == data);
    assert!(matches!(
        put(&drive, "new", b"").await,
        Err(Error::Volume(VolumeError::Unclaimed(_)))
    ));
    world.weather(0).cut = false;
    wait(5).await;
    put(&drive, "new", b"").await.unwrap();
    drive.sync().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_host_that_rolls_back_is_caught() {
    for redundancy in ["1-of-1", "2-of-4"] {
        let (mut world, drive, _) = filled(redundancy, 0).await;
        let backup = world.sites[0].disk.crash();
        world.reboot(0);
        put(&drive, "new", b"signed for").await.unwrap();
        drive.close().await.unwrap();
        drop(drive);
        world.boot_from(0, backup);
        match world.open(Access::Write).await {
            Err(error) => {
                assert!(
                    redundancy == "1-of-1" && error.to_string().contains("rolled back"),
                    "{error}"
                )
            }
            Ok(drive) => {
                assert_eq!(get(&drive, "new").await.unwrap(), b"signed for");
                wait(5).await;
                assert_eq!(conditions(&drive).await.0[0], Condition::Faulty);
                assert_sound(&drive).await;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_writer_fences_the_first() {
    let (mut world, first, _) = filled("2-of-3", 0).await;
    let second = world.elsewhere().open(Access::Write).await.unwrap();
    put(&first, "stale", b"never stored").await.unwrap();
    assert_eq!(first.sync().await, Err(VolumeError::Superseded.into()));
    assert_eq!(
        put(&first, "more", b"").await,
        Err(VolumeError::Superseded.into())
    );
    put(&second, "fresh", b"stored").await.unwrap();
    second.close().await.unwrap();
    first.close().await.unwrap_err();
    drop((first, second));
    let again = world.open(Access::Write).await.unwrap();
    assert_eq!(get(&again, "stale").await, Err(Error::NotFound));
    assert_eq!(get(&again, "fresh").await.unwrap(), b"stored");
}

#[tokio::test(start_paused = true)]
async fn a_reader_follows_the_writer_through_compaction() {
    let (mut world, writer, data) = filled("2-of-3", 0).await;
    let reader = world.elsewhere().open(Access::Read).await.unwrap();
    let junk = put(&writer, "junk", &noise(2, 20 * MIB)).await.unwrap();
    put(&writer, "kept", &data[..MIB]).await.unwrap();
    wait(3).await;
    assert!(get(&reader, "kept").await.unwrap() == data[..MIB]);
    writer.unlink(Ino::ROOT, b"junk").await.unwrap();
    writer.collect(&Progress::default()).await.unwrap();
    // No time has passed, so the reader still has the old tree and the old table.
    assert!(get(&reader, "kept").await.unwrap() == data[..MIB]);
    assert_eq!(reader.read(junk, 0, 10).await, Err(Error::Stale));
    assert_eq!(conditions(&reader).await.0, [Condition::Ok; 3]);
    assert_eq!(
        reader.write(junk, 0, b"x", Privilege::Keep).await,
        Err(VolumeError::ReadOnly.into())
    );
}

#[tokio::test(start_paused = true)]
async fn the_only_host_is_replaced_by_a_spare() {
    let (mut world, drive, data) = filled("1-of-1", 1).await;
    let (old, progress) = (drive.volume().clients()[0].key(), Progress::default());
    drive.volume().remove_host(old, &progress).await.unwrap();
    put(&drive, "new", b"on the spare").await.unwrap();
    let last = drive.volume().clients()[0].key();
    assert!(matches!(
        drive.volume().remove_host(last, &progress).await,
        Err(VolumeError::Refused(_))
    ));
    world.sites.remove(0);
    let drive = world.reopen(drive).await;
    assert!(get(&drive, "file").await.unwrap() == data);
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn two_lost_hosts_of_five_are_replaced_without_a_quorum() {
    let (mut world, drive, data) = filled("3-of-5", 2).await;
    world.crash(drive);
    (0..2).for_each(|host| world.weather(host).cut = true);
    let drive = world.open(Access::Write).await.unwrap();
    for lost in &world.clients()[..2] {
        drive
            .volume()
            .remove_host(lost.key(), &Progress::default())
            .await
            .unwrap();
    }
    assert_eq!(conditions(&drive).await, (vec![Condition::Ok; 5], 2));
    world.crash(drive);
    (2..4).for_each(|host| world.weather(host).cut = true);
    assert!(
        get(&world.elsewhere().open(Access::Read).await.unwrap(), "file")
            .await
            .unwrap()
            == data
    );
}

#[tokio::test(start_paused = true)]
async fn sequential_reads_run_ahead_and_random_ones_do_not() {
    let (mut world, drive, _) = filled("2-of-3", 0).await;
    let big = put(&drive, "big", &noise(2, 64 * MIB)).await.unwrap();
    let drive = world.reopen(drive).await;
    (0..3).for_each(|host| world.weather(host).delay = Duration::from_millis(25));
    let moved = || {
        (0..3)
            .map(|host| std::mem::take(&mut world.weather(host).bytes_read))
            .sum::<u64>()
    };
    moved();
    for step in 0..20 {
        drive
            .read(big, step * 7 % 20 * 3 * MIB as u64, 4096)
            .await
            .unwrap();
    }
    assert!(moved() < 20 * (80 << 10));
    let start = Instant::now();
    assert_eq!(get(&drive, "big").await.unwrap().len(), 64 * MIB);
    assert!(
        start.elapsed() < Duration::from_millis(25 * 2 * 12),
        "a dozen round trips, in simulated time"
    );
    assert!(moved() < 70 * MIB as u64);
}

#[tokio::test(start_paused = true)]
async fn fetching_nodes_does_not_undo_the_read_ahead_of_a_long_file() {
    let (mut world, drive, _) = filled("1-of-1", 0).await;
    let big = put(&drive, "big", &noise(2, 160 * MIB)).await.unwrap();
    let drive = world.reopen(drive).await;
    (world.weather(0).delay, world.weather(0).bytes_read) = (Duration::from_millis(25), 0);
    for offset in (0..160 * MIB as u64).step_by(MIB) {
        drive.read(big, offset, MIB).await.unwrap();
    }
    let moved = world.weather(0).bytes_read;
    assert!(moved < 170 * MIB as u64, "{} MiB", moved >> 20);
}

#[tokio::test(start_paused = true)]
async fn funds_are_topped_up_as_far_as_the_limit() {
    let mut world = World::new(1, 1);
    (world.terms.deposit, world.terms.spending_limit) = (SIACOIN / 10_000, SIACOIN / 1000);
    let drive = world.create("1-of-1").await;
    let mut commits = 0;
    let refusal = loop {
        put(&drive, &commits.to_string(), b"x").await.unwrap();
        match drive.sync().await {
            Ok(()) => commits += 1,
            Err(error) => break error,
        }
    };
    let spent = drive.volume().status().await.hosts[0].spent;
    assert!(refusal.to_string().contains("spending_limit"), "{refusal}");
    assert!(
        (9 * world.terms.deposit..=world.terms.spending_limit).contains(&spent),
        "{spent}"
    );
    world.terms.spending_limit *= 2;
    drive.close().await.unwrap_err();
    drop(drive);
    let drive = world.open(Access::Write).await.unwrap();
    drive.sync().await.unwrap();
    assert_eq!(get(&drive, &commits.to_string()).await.unwrap(), b"x");
}

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_point_of_a_replacement_leaves_a_drive_that_opens() {
    for millis in (0..400).step_by(20) {
        let (mut world, drive, data) = filled("1-of-1", 1).await;
        // The old host takes no more commits, so the new one gets ahead of it.
        world.sites[0].disk.set_capacity(0);
        world.weather(1).delay = Duration::from_millis(20);
        let _ = put(&drive, "late", &noise(2, 13 * MIB)).await;
        let (old, progress) = (drive.volume().clients()[0].key(), Progress::default());
        let _ = tokio::time::timeout(
            Duration::from_millis(millis),
            drive.volume().remove_host(old, &progress),
        )
        .await;
        world.crash(drive);
        world.calm();
        let drive = world.open(Access::Write).await.unwrap();
        assert!(get(&drive, "file").await.unwrap() == data);
        drive.volume().remove_host(old, &progress).await.unwrap();
        assert_sound(&drive).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_host_costs_no_traffic_and_catches_up_once_the_drive_shrinks() {
    let (world, drive, _) = filled("1-of-3", 0).await;
    world.sites[2]
        .disk
        .set_capacity(world.sites[2].disk.used() + 8 * MIB as u64);
    put(&drive, "big", &noise(2, 60 * MIB)).await.unwrap();
    wait(30).await;
    let read = world.weather(0).bytes_read;
    wait(300).await;
    assert_eq!(conditions(&drive).await.0[2], Condition::Refusing);
    assert_eq!(world.weather(0).bytes_read, read);
    assert!(
        drive
            .repair(&Progress::default())
            .await
            .unwrap_err()
            .to_string()
            .contains("no room")
    );
    drive.unlink(Ino::ROOT, b"big").await.unwrap();
    wait(60).await;
    assert_eq!(conditions(&drive).await, (vec![Condition::Ok; 3], 2));
}
