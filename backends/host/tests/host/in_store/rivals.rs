//! Two writers never both commit.

use std::time::Duration;

use sectorfs_mdm::Program;
use tokio::time::sleep;

use super::*;

/// Writes its letter into the next free byte, again and again. Returns where it was told that it had.
async fn compete(process: &Process, letter: u8, mut rng: fastrand::Rng) -> Vec<u64> {
    let mut renter = process.renter().await;
    let mut won = Vec::new();
    for _ in 0..40 {
        sleep(Duration::from_millis(rng.u64(..3) * rng.u64(..3000))).await;
        // A stale revision is tried on purpose.
        if rng.bool() {
            let Ok(latest) = renter.host.revision(renter.revision.id).await else {
                continue;
            };
            renter.revision = latest.revision.clone();
        }
        let at = renter.revision.number;
        let program = Program::of([write(at, vec![letter])], false);
        if let Ok((receipt, _)) = execute(&*renter.host, renter.locked(), &program).await {
            renter.revision = receipt.committed.unwrap().revision.clone();
            won.push(at);
        }
        if rng.u8(..8) == 0 {
            let _ = process.host.reclaim().await;
        }
    }
    won
}

#[tokio::test(start_paused = true)]
async fn every_answered_commit_of_three_rivals_is_in_one_history() {
    for seed in seeds(60) {
        let mut site = Site::new(seed, Conditions::Obeyed).await;
        site.start().renter().await.run([resize(1)]).await.unwrap();
        // A third of the seeds mix the kinds, as when one machine goes through a proxy.
        let mut kinds = [ALL_CONDITIONS[seed as usize % 3]; 3];
        if seed % 9 >= 6 {
            kinds = [Conditions::Obeyed, Conditions::Ignored, kinds[0]];
        }
        // Only a store that lacks conditions shows objects in part.
        if kinds[2] == Conditions::Lacking && kinds[0] != kinds[2] {
            kinds[2] = Conditions::Obeyed;
        }
        site.store.faults().delay = Duration::from_millis(site.rng.u64(1..400));
        site.store.faults().listing_lag =
            Duration::from_millis(site.rng.u64(..2) * site.rng.u64(..3000));
        site.store.faults().lose_one_in = site.rng.u32(..2) * 20;
        let [a, b, c] = kinds.map(|kind| site.start_with(kind, SECRET));
        let won = tokio::join!(
            compete(&a, b'a', site.rng.fork()),
            compete(&b, b'b', site.rng.fork()),
            compete(&c, b'c', site.rng.fork()),
        );

        sleep(Duration::from_secs(5)).await;
        let reader = site.start_with(kinds[0], SECRET);
        let history = reader.renter().await.read(0, 200).await.unwrap();
        for (letter, won) in [(b'a', &won.0), (b'b', &won.1), (b'c', &won.2)] {
            assert!(
                !won.is_empty(),
                "seed {seed}: {} never got a turn",
                letter as char
            );
            for &at in won {
                assert_eq!(history[at as usize], letter, "seed {seed}, revision {at}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_slept_through_a_takeover_and_its_tidying_cannot_commit() {
    for conditions in ALL_CONDITIONS {
        for pause in [0, 1, 3600] {
            let mut site = Site::new(0, conditions).await;
            let sleeper = site.start();
            let mut stale = sleeper.renter().await;
            stale.run([resize(1), write(0, "first")]).await.unwrap();

            let rival = site.start();
            let mut renter = rival.renter().await;
            for _ in 0..5 {
                renter.run([write(0, "rival")]).await.unwrap();
            }
            rival.host.leave().await.unwrap();
            sleep(Duration::from_secs(pause)).await;

            assert_eq!(cause(stale.run([write(0, "stale")]).await), Cause::Busy);
            assert_eq!(stale.read(0, 5).await.unwrap(), "rival");
            assert_eq!(
                site.start().renter().await.read(0, 5).await.unwrap(),
                "rival"
            );
        }
    }
}
