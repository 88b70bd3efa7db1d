//! Requests, round trips and room.

use std::time::Duration;

use futures::future::join_all;
use sectorfs_mdm::Program;
use tokio::time::{Instant, sleep};

use super::*;

const MIB: u64 = 1 << 20;

/// Like an `fsync`: some bytes at the end of one sector, and a few at the start of another.
async fn append_a_little(renter: &mut Renter, step: u64) {
    let writes = [
        write(SECTOR + step * 4160, noise(step, 4160)),
        write(0, noise(renter.revision.number, 200)),
    ];
    let (receipt, _) = execute(&*renter.host, renter.locked(), &Program::of(writes, false))
        .await
        .unwrap();
    renter.revision = receipt.committed.unwrap().revision.clone();
}

#[tokio::test(start_paused = true)]
async fn a_small_commit_is_one_put_and_one_round_trip_and_an_idle_host_sends_nothing() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run([resize(1), resize(2)]).await.unwrap();
    // Each way takes between 10 and 20 ms, so two round trips take 40 or more.
    site.store.faults().delay = Duration::from_millis(20);
    let before = process.host.usage().requests;
    for step in 0..500 {
        sleep(Duration::from_secs(u64::from(step % 100 == 0) * 60)).await;
        let start = Instant::now();
        append_a_little(&mut renter, step).await;
        assert!(start.elapsed() <= Duration::from_millis(42), "step {step}");
    }
    let after = process.host.usage().requests;
    assert_eq!(after.puts - before.puts, 500);
    // Only the look that renews its lease, beside a put, reads anything.
    assert!(after.gets - before.gets < 15);

    sleep(Duration::from_secs(10)).await;
    let at_rest = process.host.usage().requests;
    sleep(Duration::from_secs(86_400)).await;
    assert_eq!(process.host.usage().requests, at_rest);
}

#[tokio::test(start_paused = true)]
async fn a_start_takes_few_requests_however_old_the_store_is() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    site.start()
        .renter()
        .await
        .run([resize(1), resize(2)])
        .await
        .unwrap();
    for run in 0..30 {
        let process = site.start();
        let mut renter = process.renter().await;
        // As a drive does, it reads the table in sector 0 and then writes there.
        renter.read(0, 4096).await.unwrap();
        renter.run([write(200, noise(run, 200))]).await.unwrap();
        let requests = process.host.usage().requests;
        assert!(requests.total() <= 16, "run {run}: {requests:?}");
        for step in 1..if run == 10 { 1000 } else { 20 } {
            append_a_little(&mut renter, step).await;
        }
        match run % 2 {
            0 => process.host.leave().await.unwrap(),
            _ => process.crash(),
        }
    }
    assert!(site.store.objects().len() < 100);
}

#[tokio::test(start_paused = true)]
async fn a_large_write_is_one_put_whether_or_not_others_are_in_flight() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let renter = process.renter().await;
    site.store.faults().delay = Duration::from_millis(20);
    let before = process.host.usage().requests.puts;
    let programs = renter.pipeline(20, MIB);
    for group in [
        &programs[..1],
        &programs[1..2],
        &programs[2..11],
        &programs[11..],
    ] {
        let runs = group
            .iter()
            .map(|(revision, program)| execute(&*process.host, presigned(revision), program));
        assert!(join_all(runs).await.iter().all(Result::is_ok));
    }
    assert_eq!(process.host.usage().requests.puts - before, 20);
}

#[tokio::test(start_paused = true)]
async fn room_comes_back_from_objects_that_are_mostly_dropped() {
    let mut site = Site::new(0, Conditions::Ignored).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run([resize(1), resize(2)]).await.unwrap();
    // Each commit holds a piece of sector 0, which stays, and a far larger one that the next overwrites.
    for step in 0..14 {
        let lasting = write(step * 280_000, noise(step, 280_000));
        renter
            .run([lasting, write(SECTOR, noise(step, 3 * MIB))])
            .await
            .unwrap();
    }
    renter.run([resize(1)]).await.unwrap();
    process.host.reclaim().await.unwrap();
    let used = site.store.used() as u64;
    assert!(used < 20 * MIB, "{used}");
    assert!(used.abs_diff(process.host.usage().stored) < 1000);
    process.crash();

    let renter = site.start().renter().await;
    for step in 0..14 {
        assert!(renter.read(step * 280_000, 280_000).await.unwrap() == noise(step, 280_000));
    }
}

#[tokio::test(start_paused = true)]
async fn what_a_crashed_writer_had_dropped_is_deleted_by_the_next() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let first = site.start();
    let mut renter = first.renter().await;
    for position in 0..3 {
        renter.run(append(position, position)).await.unwrap();
    }
    first.host.leave().await.unwrap();
    let second = site.start();
    let mut renter = second.renter().await;
    renter.run([resize(2), resize(1), resize(0)]).await.unwrap();
    second.crash();
    assert!(site.store.used() as u64 > 12 * MIB);

    let third = site.start();
    third.renter().await.run([resize(1)]).await.unwrap();
    third.host.leave().await.unwrap();
    assert!(site.store.used() < 10_000);
}
