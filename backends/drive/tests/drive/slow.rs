//! Lines that are thin, shared and lopsided, and hosts that restart. All times are simulated.

use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use sectorfs_drive::{Drive, Error, Ino, Kind, NewNode, Privilege};
use sectorfs_mdm::HostProfile;
use sectorfs_renter::{Access, Condition, Error as VolumeError, Redundancy};
use tokio::time::{Instant, sleep};

use crate::link::line;
use crate::world::{MIB, World, assert_sound, get, noise, put, wait};

/// 256 kbit/s, in bytes a second.
const THIN: u64 = 32_000;
const KIB: usize = 1 << 10;

/// A drive on hosts 30 ms away, with a file `old` that is in no cache.
async fn far_drive(redundancy: &str, old_len: usize) -> (World, Drive) {
    let hosts = redundancy.parse::<Redundancy>().unwrap().total();
    let mut world = World::new(1, hosts);
    world.profile = HostProfile::FAR;
    world.cramped = false;
    let drive = world.create(redundancy).await;
    put(&drive, "old", &noise(1, old_len)).await.unwrap();
    let drive = world.reopen(drive).await;
    (0..hosts).for_each(|host| world.weather(host).delay = Duration::from_millis(15));
    (world, drive)
}

/// Writes as `cp` does.
async fn copy(drive: &Drive, name: &str, data: &[u8]) -> Result<(), Error> {
    let ino = put(drive, name, b"").await?;
    for (part, offset) in data.chunks(128 * KIB).zip((0..).step_by(128 * KIB)) {
        drive.write(ino, offset, part, Privilege::Keep).await?;
    }
    Ok(())
}

/// Reads a file eight parts at a time, from its end, so that nothing is read ahead.
async fn read_backwards(drive: &Drive, name: &str, len: usize) -> Vec<u8> {
    let ino = drive.lookup(Ino::ROOT, name.as_bytes()).await.unwrap().ino;
    let offsets = (0..len).step_by(512 * KIB).rev();
    let reads = stream::iter(offsets).map(|offset| drive.read(ino, offset as u64, 512 * KIB));
    let parts: Vec<_> = reads.buffered(8).try_collect().await.unwrap();
    parts.into_iter().rev().flatten().collect()
}

async fn seconds<T>(work: impl Future<Output = Result<T, Error>>) -> f64 {
    let start = Instant::now();
    work.await.unwrap();
    start.elapsed().as_secs_f64()
}

async fn seconds_to_fail<T>(work: impl Future<Output = Result<T, Error>>) -> f64 {
    let start = Instant::now();
    assert!(work.await.is_err());
    start.elapsed().as_secs_f64()
}

fn downloaded(world: &World) -> u64 {
    let hosts = 0..world.sites.len();
    hosts.map(|host| world.weather(host).bytes_read).sum()
}

#[tokio::test(start_paused = true)]
async fn a_copy_keeps_any_uplink_full_and_never_fails() {
    for (redundancy, growth, rate, len) in [
        ("1-of-1", 1.0, THIN, 6 * MIB),
        ("3-of-5", 5.0 / 3.0, THIN, 6 * MIB),
        ("1-of-5", 5.0, 600_000, 10 * MIB),
        ("1-of-1", 1.0, 25_000_000, 100 * MIB),
    ] {
        let ((mut world, drive), data) = (far_drive(redundancy, 0).await, noise(2, len));
        world.share_lines(rate, 0);
        let took = seconds(async {
            copy(&drive, "big", &data).await?;
            drive.close().await
        })
        .await;
        let least = len as f64 * growth / rate as f64;
        assert!(took < 1.15 * least, "{redundancy}: {took} s, not {least}");
        drop(drive);
        world.share_lines(0, 0);
        let drive = world.open(Access::Read).await.unwrap();
        assert!(get(&drive, "big").await.unwrap() == data);
    }
}

#[tokio::test(start_paused = true)]
async fn small_work_goes_on_during_a_long_copy_of_one_file_or_of_many() {
    for file_len in [60 * MIB, 100 * KIB] {
        let (world, drive) = far_drive("2-of-3", 600_000).await;
        world.share_lines(600_000, 6_000_000);
        let long_copy = async {
            for number in 0.. {
                let data = noise(number, file_len);
                copy(&drive, &number.to_string(), &data).await.unwrap();
            }
        };
        let small_work = async {
            wait(20).await;
            let folder = NewNode::new(Kind::Folder, 0o755, (0, 0));
            assert!(seconds(get(&drive, "old")).await < 1.0);
            assert!(seconds(drive.create(Ino::ROOT, b"new", folder)).await < 1.0);
            assert!(seconds(drive.unlink(Ino::ROOT, b"old")).await < 1.0);
            assert!(seconds(put(&drive, "note", b"saved")).await < 3.0);
            assert!(seconds(drive.sync()).await < 6.0);
        };
        tokio::select! {
            () = long_copy => unreachable!(),
            () = small_work => {}
        }
    }
}

#[tokio::test(start_paused = true)]
async fn after_an_outage_a_thin_line_takes_the_backlog_and_status_says_how_long() {
    let (world, drive) = far_drive("3-of-5", 0).await;
    world.share_lines(THIN, 0);
    // A change needs the nodes that it touches.
    drive.lookup(Ino::ROOT, b"old").await.unwrap();
    world.only_off(&[0, 1, 2, 3, 4]);
    put(&drive, "first", b"finds the hosts gone").await.unwrap();
    wait(2).await;
    copy(&drive, "big", &noise(2, 13 * MIB)).await.unwrap();
    drive.sync().await.unwrap_err();
    put(&drive, "refused", b"").await.unwrap_err();
    assert_eq!(drive.volume().upload().time, None);
    let queued = drive.volume().upload().left;

    world.calm();
    wait(20).await;
    let status = drive.volume().status().await;
    assert_eq!(status.blocked, None);
    assert!(status.hosts.iter().all(|host| host.detail.is_none()));
    let (left, estimate) = (status.upload.left as f64, status.upload.time.unwrap());
    assert!(seconds(put(&drive, "note", b"accepted")).await < 1.0);
    let took = seconds(drive.volume().flush().map_err(Error::from)).await;
    assert!((0.9..1.1).contains(&(left / THIN as f64 / took)), "{left}");
    let error = estimate.as_secs_f64() / took;
    assert!((0.7..1.4).contains(&error), "{estimate:?}, not {took} s");
    wait(10).await;
    assert_eq!(drive.volume().upload().left, 0);
    assert!(queued > 21 * MIB as u64);
    // No program is so large that a host of the first release would end it for its time.
    assert!(world.weather(0).largest_upload < 2 * MIB as u64);
}

#[tokio::test(start_paused = true)]
async fn fsync_waits_for_a_host_that_catches_up_over_thin_lines() {
    let (world, drive) = far_drive("1-of-3", 0).await;
    world.only_off(&[2]);
    copy(&drive, "missed", &noise(2, 9 * MIB)).await.unwrap();
    drive.sync().await.unwrap();
    world.share_lines(THIN, THIN);
    world.only_off(&[0]);
    put(&drive, "note", b"needs host 2").await.unwrap();
    assert!(seconds(drive.sync()).await > 300.0);
    world.share_lines(0, 0);
    world.calm();
    wait(30).await;
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn data_that_moves_and_leads_to_no_commit_is_no_reason_to_wait() {
    // Too few hosts take it.
    let (world, drive) = far_drive("3-of-5", 0).await;
    world.share_lines(THIN, 0);
    world.only_off(&[0, 1]);
    put(&drive, "file", &noise(2, MIB)).await.unwrap();
    assert!(seconds_to_fail(drive.sync()).await < 32.0);

    // The host takes it all, and then fails, every time.
    let (world, drive) = far_drive("1-of-1", 0).await;
    world.share_lines(THIN, 0);
    world.weather(0).drops_commits = true;
    put(&drive, "file", &noise(2, 200 * KIB)).await.unwrap();
    assert!(seconds_to_fail(drive.sync()).await < 60.0);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_never_answered_is_given_up_while_others_are_served() {
    let (world, drive) = far_drive("1-of-1", 2 * MIB).await;
    let old = drive.lookup(Ino::ROOT, b"old").await.unwrap().ino;
    drive.read(old, 0, 1).await.unwrap();
    world.weather(0).ignores_programs = 1;
    let other_reads = async {
        for offset in [MIB as u64, 0].into_iter().cycle() {
            wait(1).await;
            drive.read(old, offset, 512 * KIB).await.unwrap();
        }
    };
    tokio::select! {
        () = other_reads => unreachable!(),
        took = seconds(drive.read(old, 3 * MIB as u64 / 2, 1)) => assert!((120.0..200.0).contains(&took), "{took}"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_thin_downlink_is_not_swamped_by_races_and_its_hosts_are_not_blamed() {
    for (redundancy, rate) in [("1-of-5", THIN), ("3-of-5", THIN), ("3-of-5", 600_000)] {
        let len = 16 * MIB;
        let (world, drive) = far_drive(redundancy, len).await;
        world.share_lines(0, rate);
        let before = downloaded(&world);
        let status = async {
            wait(15).await;
            drive.volume().status().await
        };
        let (read, status) = tokio::join!(read_backwards(&drive, "old", len), status);
        assert!(read == noise(1, len));
        assert_eq!(status.can_lose, 5 - status.redundancy.needed() as isize);
        let ratio = (downloaded(&world) - before) as f64 / len as f64;
        assert!(ratio < 1.15, "{redundancy} at {rate}: {ratio} of the file");
    }
}

#[tokio::test(start_paused = true)]
async fn reading_ahead_on_a_thin_downlink_fetches_little_twice() {
    let len = 6 * MIB;
    let (world, drive) = far_drive("3-of-5", len).await;
    world.share_lines(0, THIN);
    let took = seconds(get(&drive, "old")).await;
    assert!(took < 1.2 * len as f64 / THIN as f64, "{took} s");
}

#[tokio::test(start_paused = true)]
async fn a_host_behind_a_thin_line_of_its_own_is_outrun() {
    let (world, drive) = far_drive("2-of-4", 30 * MIB).await;
    world.weather(0).downlink = line(THIN);
    world.weather(0).uplink = line(THIN);
    assert!(seconds(get(&drive, "old")).await < 3.0);
    let status = drive.volume().status().await;
    assert_eq!(status.hosts[0].condition, Condition::Slow);
    assert!(seconds(copy(&drive, "new", &noise(2, 30 * MIB))).await < 3.0);
    assert!(seconds(drive.sync()).await < 1.0);
}

#[tokio::test(start_paused = true)]
async fn a_restart_of_two_seconds_fails_no_read_and_no_write() {
    for (redundancy, hosts) in [("1-of-1", &[0][..]), ("2-of-3", &[0, 1, 2])] {
        let (world, drive) = far_drive(redundancy, MIB).await;
        let restart = async {
            sleep(Duration::from_millis(20)).await;
            world.only_off(hosts);
            wait(2).await;
            world.calm();
        };
        let save = async {
            put(&drive, "note", b"saved").await?;
            drive.sync().await
        };
        let ((), read, saved) = tokio::join!(restart, get(&drive, "old"), save);
        assert!(read.unwrap() == noise(1, MIB));
        saved.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn reads_fail_quickly_once_a_host_has_stayed_away_and_work_when_it_returns() {
    for is_silent in [false, true] {
        let (world, drive) = far_drive("1-of-1", MIB).await;
        let old = drive.lookup(Ino::ROOT, b"old").await.unwrap().ino;
        world.weather(0).cut = !is_silent;
        world.weather(0).frozen = is_silent;
        assert!(seconds_to_fail(drive.read(old, 0, 1)).await < 9.0);
        for _ in 0..10 {
            let reads = (0..5).map(|_| seconds_to_fail(drive.read(old, 0, 1)));
            assert!(join_all(reads).await.iter().all(|&took| took < 2.0));
            wait(2).await;
        }
        let failed = drive.read(old, 0, 1).await;
        assert!(matches!(
            failed,
            Err(Error::Volume(VolumeError::Unavailable(_)))
        ));
        world.calm();
        wait(5).await;
        assert!(get(&drive, "old").await.unwrap() == noise(1, MIB));
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_that_is_cut_short_on_a_slow_line_loses_nothing() {
    let mut world = World::new(1, 1);
    world.profile = HostProfile::FAR;
    let drive = world.create("1-of-1").await;
    world.share_lines(100_000, 0);
    let data = noise(1, MIB);
    put(&drive, "file", &data).await.unwrap();
    let close = tokio::time::timeout(Duration::from_millis(1500), drive.close());
    assert!(close.await.is_err());
    world.crash(drive);

    let drive = world.open(Access::Write).await.unwrap();
    assert!(get(&drive, "file").await.unwrap() == data);
}
