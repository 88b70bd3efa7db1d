//! Lines that are far, thin, shared or gone.

use std::num::NonZeroU64;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use sectorfs_line::Line;
use sectorfs_mdm::{Fault, Mode, Program};
use sectorfs_store::simulation::Link;
use tokio::time::{Instant, sleep};

use super::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// 200 Mbit/s and 256 kbit/s, in bytes a second.
const FAST: u64 = 25_000_000;
const THIN: u64 = 32_000;
/// A round trip takes 40 ms on average.
const FAR: Duration = Duration::from_millis(27);

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let start = Instant::now();
    (work.await, start.elapsed())
}

/// Appends sectors with `len` bytes each, eight programs at a time, as a volume does.
async fn upload(renter: &Renter, count: u64, len: u64) {
    let programs = renter.pipeline(count, len);
    let runs = stream::iter(&programs)
        .map(|(revision, program)| execute(&*renter.host, presigned(revision), program));
    let outcomes: Vec<_> = runs.buffered(8).collect().await;
    for outcome in outcomes {
        outcome.unwrap();
    }
}

/// A store with `count` whole sectors, and a process that has read none of them.
async fn cold_start(count: u64) -> (Site, Process, Renter) {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let writer = site.start();
    upload(&writer.renter().await, count, SECTOR).await;
    writer.host.leave().await.unwrap();
    let process = site.start();
    let renter = process.renter().await;
    site.store.faults().delay = FAR;
    (site, process, renter)
}

/// Reads with no proof, as a drive does.
async fn read(renter: &Renter, offset: u64, len: u64) -> Result<Bytes, Fault> {
    let program = Program::of([renter.reading(offset, len)], false);
    let (_, mut outputs) = execute(&*renter.host, Mode::ReadOnly, &program).await?;
    Ok(outputs.remove(0).data)
}

/// Reads `total` bytes in pieces, all of which are asked for at once.
async fn read_at_once(renter: &Renter, total: u64, piece: u64) {
    let reads = (0..total / piece).map(|number| read(renter, number * piece, piece));
    let pieces: Result<Vec<_>, _> = join_all(reads).await.into_iter().collect();
    for (sector, position) in pieces.unwrap().concat().chunks(SECTOR as usize).zip(0..) {
        assert!(*sector == noise(position, SECTOR)[..sector.len()]);
    }
}

#[tokio::test(start_paused = true)]
async fn reads_keep_a_far_line_full_with_one_get_each_and_no_spare_byte() {
    for piece in [64 * KIB, MIB] {
        let (site, process, renter) = cold_start(8).await;
        let down = Link::new(FAST, 0);
        site.store.faults().down = down.clone();
        let before = process.host.usage().requests.total();
        let ((), took) = timed(read_at_once(&renter, 32 * MIB, piece)).await;

        assert_eq!(
            process.host.usage().requests.total() - before,
            32 * MIB / piece
        );
        assert_eq!(down.carried(), 32 * MIB);
        let line_alone = (32 * MIB) as f64 / FAST as f64;
        assert!(took.as_secs_f64() < line_alone + 0.1, "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn writes_keep_a_far_line_full_with_one_put_a_sector() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let renter = process.renter().await;
    site.store.faults().delay = FAR;
    site.store.faults().up = Link::new(FAST, 0);
    let before = process.host.usage().requests.puts;
    let ((), took) = timed(upload(&renter, 24, SECTOR)).await;

    assert_eq!(process.host.usage().requests.puts - before, 24);
    let line_alone = (24 * SECTOR) as f64 / FAST as f64;
    assert!(took.as_secs_f64() < line_alone * 1.1, "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn reads_on_a_thin_line_are_fetched_once_and_a_small_one_passes_them() {
    let (site, _process, renter) = cold_start(3).await;
    let down = Link::new(THIN, 0);
    site.store.faults().down = down.clone();
    let small_read = async {
        sleep(seconds(200)).await;
        timed(read(&renter, 2 * SECTOR, 16 * KIB)).await
    };
    let ((), (small, took)) = tokio::join!(read_at_once(&renter, 8 * MIB, MIB), small_read);
    assert!(small.is_ok() && took < seconds(3), "{took:?}");
    assert_eq!(down.carried(), 8 * MIB + 16 * KIB);
}

/// With a large buffer, a sector leaves the process at once, and nothing is seen of it for minutes.
#[tokio::test(start_paused = true)]
async fn stores_that_share_a_thin_uplink_send_each_sector_once_and_show_progress() {
    for buffer in [64 << 10, 8 << 20] {
        let up = Link::new(THIN, buffer);
        let fill_store = async |conditions| {
            let mut site = Site::new(0, conditions).await;
            let process = site.start();
            let renter = process.renter().await;
            site.store.faults().delay = FAR;
            site.store.faults().up = up.clone();
            let watch_progress = async {
                loop {
                    let before = process.host.moved().unwrap().sent;
                    sleep(seconds(20)).await;
                    assert!(
                        process.host.moved().unwrap().sent >= before + 4 * KIB,
                        "{buffer}"
                    );
                }
            };
            tokio::select! {
                () = upload(&renter, 3, SECTOR) => {}
                () = watch_progress => {}
            }
        };
        tokio::join!(
            fill_store(Conditions::Obeyed),
            fill_store(Conditions::Lacking)
        );
        assert!(up.carried() < 6 * SECTOR + MIB, "{}", up.carried());
    }
}

/// A volume cuts its commits to a few seconds of the line.
#[tokio::test(start_paused = true)]
async fn a_copy_in_small_commits_goes_up_a_thin_line_once() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run([resize(1)]).await.unwrap();
    let up = Link::new(THIN, 0);
    site.store.faults().up = up.clone();
    let data = noise(0, SECTOR);
    for (piece, number) in data.chunks(128 << 10).zip(0..) {
        let append = write(number * 128 * KIB, data.slice_ref(piece));
        renter.run([append]).await.unwrap();
    }
    process.host.leave().await.unwrap();
    assert!(up.carried() < SECTOR * 11 / 10, "{}", up.carried());
    read_at_once(&site.start().renter().await, SECTOR, MIB).await;
}

#[tokio::test(start_paused = true)]
async fn a_line_that_turns_thin_fails_no_write() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    site.store.faults().delay = FAR;
    for (label, rate) in [(0, FAST), (1, THIN)] {
        site.store.faults().up = Link::new(rate, 8 << 20);
        upload(&Renter::form(process.host.clone(), label).await, 8, SECTOR).await;
    }
}

#[tokio::test(start_paused = true)]
async fn reads_and_small_commits_pass_a_long_upload() {
    let (mut site, process, mut small) = cold_start(1).await;
    let large = Renter::form(process.host.clone(), 1).await;
    site.store.faults().up = Link::new(THIN, 64 << 10);
    // The first transfer shows that the line is thin.
    small.run([write(0, noise(0, 300 * KIB))]).await.unwrap();
    let meanwhile = async {
        for step in 0..20 {
            sleep(seconds(20)).await;
            let (read, took) = timed(small.read(MIB + step * 64 * KIB, 64 * KIB)).await;
            assert!(read.is_ok() && took < seconds(1), "{took:?}");
            let (written, took) = timed(small.run([write(step, "x")])).await;
            assert!(written.is_ok() && took < seconds(5), "{took:?}");
        }
    };
    tokio::join!(upload(&large, 4, SECTOR), meanwhile);
    process.crash();

    let host = site.start().host;
    let (small, large) = (
        Renter::form(host.clone(), 0).await,
        Renter::form(host, 1).await,
    );
    assert_eq!(small.read(0, 20).await.unwrap(), "x".repeat(20));
    read_at_once(&large, 4 * SECTOR, SECTOR).await;
}

#[tokio::test(start_paused = true)]
async fn stores_share_the_upload_limit() {
    let line = Line::new(NonZeroU64::new(MIB / 32));
    let fill_store = async |seed| {
        let site = Site::new(seed, Conditions::Obeyed).await;
        let store = site.store.connect(site.conditions, Arc::default());
        let store = store.on_line(line.clone());
        let host = StoreHost::open(store, None, SECRET, [1; 32], Default::default());
        upload(&Renter::form(Arc::new(host), 0).await, 2, 2 * MIB).await;
    };
    let (_, took) = timed(join_all([0, 1].map(fill_store))).await;
    assert!((seconds(256)..seconds(262)).contains(&took), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_away_for_two_seconds_fails_nothing() {
    let (site, process, mut renter) = cold_start(1).await;
    for step in 0..4 {
        site.store.faults().is_down = true;
        let come_back = async {
            sleep(seconds(2)).await;
            site.store.faults().is_down = false;
        };
        let reader = process.host.clone();
        let read = query(&*reader, renter.reading(step * MIB + 1, 64 * KIB));
        let (read, written, ()) = tokio::join!(
            read,
            renter.run([write(0, [step as u8].to_vec())]),
            come_back
        );
        read.unwrap();
        written.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_out_of_reach_is_soon_known_to_be_and_is_used_again_when_it_returns() {
    for is_silent in [false, true] {
        let (mut site, _, _) = cold_start(1).await;
        let store = site.store.clone();
        let set_away = |is_away: bool| match is_silent {
            true => store.faults().is_silent = is_away,
            false => store.faults().is_down = is_away,
        };
        set_away(true);
        let process = site.start();
        let (opened, took) = timed(process.host.info()).await;
        assert!(
            cause(opened) == Cause::Unreachable && took < seconds(5),
            "{took:?}"
        );
        set_away(false);
        sleep(seconds(2)).await;
        let mut renter = process.renter().await;
        renter.run([write(0, "before")]).await.unwrap();

        // It goes in the middle of an upload, whose bytes have all left the process.
        site.store.faults().up = Link::new(THIN, 8 << 20);
        let go_away = async {
            sleep(seconds(if is_silent { 30 } else { 125 })).await;
            set_away(true);
            Instant::now()
        };
        let (written, gone_at) =
            tokio::join!(renter.run([write(6, noise(1, SECTOR - 6))]), go_away);
        assert_eq!(cause(written), Cause::Unreachable);
        assert!(gone_at.elapsed() <= seconds(26), "{:?}", gone_at.elapsed());
        for _ in 0..20 {
            let (read, took) = timed(renter.read(MIB, 64 * KIB)).await;
            assert!(
                cause(read) == Cause::Unreachable && took <= seconds(1),
                "{took:?}"
            );
            sleep(Duration::from_millis(700)).await;
        }
        let at_rest = process.host.usage().requests;
        sleep(seconds(3600)).await;
        assert_eq!(process.host.usage().requests, at_rest);

        set_away(false);
        assert_eq!(renter.read(0, 6).await.unwrap(), "before");
        renter.run([write(0, "after")]).await.unwrap();
    }
}
