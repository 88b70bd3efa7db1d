//! Crashes, and the faults of a store that pass.

use std::time::Duration;

use futures::future::join_all;
use sectorfs_store::simulation::Faults;
use tokio::time::{Instant, sleep, timeout};

use super::*;

fn weather(rng: &mut fastrand::Rng) -> Faults {
    Faults {
        throttled_until: Some(
            Instant::now() + Duration::from_millis(rng.u64(..2) * rng.u64(..8000)),
        ),
        delay: Duration::from_millis(rng.u64(1..200)),
        listing_lag: Duration::from_millis(rng.u64(..2) * rng.u64(..5000)),
        lose_one_in: rng.u32(..2) * rng.u32(8..30),
        ..Faults::default()
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_leaves_the_last_answered_program_or_the_one_after() {
    for (seed, conditions) in seeds(9).zip(ALL_CONDITIONS.into_iter().cycle()) {
        let mut site = Site::new(seed, conditions).await;
        let mut rng = site.rng.fork();
        let (mut answered, mut attempted) = (Model::default(), Model::default());
        for _ in 0..8 {
            *site.store.faults() = weather(&mut rng);
            let process = site.start();
            let mut renter = process.renter().await;
            // Taking over settles whether the last attempt counts.
            renter.run([]).await.ok();
            renter.revision = renter.latest().await;
            let found = Model(renter.contents().await);
            assert!(
                found.0 == answered.0 || found.0 == attempted.0,
                "seed {seed}"
            );
            (answered, attempted) = (found.clone(), found);

            let lifetime = Duration::from_millis(rng.u64(..6000));
            let work = async {
                for step in 0..30 {
                    let (program, _) = attempted.program(&mut rng, renter.revision.id);
                    renter.run(program).await.unwrap();
                    answered = attempted.clone();
                    if step % 8 == 7 {
                        process.host.reclaim().await.unwrap();
                    }
                }
            };
            let _ = timeout(lifetime, work).await;
            process.crash();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn programs_in_flight_share_commits_and_survive_time_outs() {
    for conditions in ALL_CONDITIONS {
        let mut site = Site::new(1, conditions).await;
        // With a fold's requests too, some request would hang at every attempt.
        site.options = Default::default();
        let process = site.start();
        let renter = process.renter().await;
        site.store.faults().delay = Duration::from_millis(40);
        site.store.faults().hang_one_in = 9;
        let programs = renter.pipeline(12, 1 << 20);
        let run = |(revision, program)| execute(&*process.host, presigned(revision), program);
        let outcomes = join_all(
            programs
                .iter()
                .rev()
                .map(|(revision, program)| run((revision, program))),
        )
        .await;
        for outcome in outcomes {
            outcome.unwrap();
        }
        process.crash();

        site.store.faults().hang_one_in = 0;
        let renter = site.start().renter().await;
        for position in 0..12 {
            assert!(
                renter.read(position * SECTOR, 1 << 20).await.unwrap() == noise(position, 1 << 20)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_write_backs_off_and_goes_on_once_it_is_allowed() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run([resize(1), write(0, "kept")]).await.unwrap();
    site.store.faults().is_read_only = true;
    let before = process.host.usage().requests.puts;
    for _ in 0..600 {
        let fault = renter.run([write(0, "next")]).await.unwrap_err();
        assert!(fault.detail.contains("read-only"), "{fault}");
        sleep(Duration::from_secs(1)).await;
    }
    assert!(process.host.usage().requests.puts - before < 60);
    assert_eq!(renter.read(0, 4).await.unwrap(), "kept");

    site.store.faults().is_read_only = false;
    sleep(Duration::from_secs(30)).await;
    renter.run([write(0, "next")]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_reader_follows_a_writer_that_deletes_what_it_was_about_to_read() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let (writer, follower) = (site.start(), site.start());
    let mut renter = writer.renter().await;
    renter
        .run([resize(1), write(0, noise(0, 300_000))])
        .await
        .unwrap();
    let reader = follower.renter().await;
    for seed in 1..1000 {
        renter.run([write(0, noise(seed, 300_000))]).await.unwrap();
        if seed % 333 == 0 {
            writer.host.reclaim().await.unwrap();
            assert!(reader.read(0, 300_000).await.unwrap() == noise(seed, 300_000));
        }
    }
}
