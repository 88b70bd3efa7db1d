//! Objects that rot or vanish.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::*;

/// Sectors with some bytes each, written by two processes. Their index has several layers.
const SECTORS: u64 = 40;
const LEN: u64 = 5000;

async fn filled_site() -> Site {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    for positions in [0..SECTORS / 2, SECTORS / 2..SECTORS] {
        let process = site.start();
        let mut renter = process.renter().await;
        for position in positions {
            let program = [
                resize(position + 1),
                write(position * SECTOR, noise(position, LEN)),
            ];
            renter.run(program).await.unwrap();
        }
        process.host.leave().await.unwrap();
    }
    site
}

/// How many sectors a new process cannot read. None may read wrongly, or be called unreachable.
async fn lost_sectors(site: &mut Site) -> usize {
    let renter = site.start().renter().await;
    assert_eq!(renter.revision.size, SECTORS * SECTOR);
    let mut lost = 0;
    for position in 0..SECTORS {
        match renter.read(position * SECTOR, LEN).await {
            Ok(bytes) => assert!(bytes == noise(position, LEN)),
            Err(fault) if matches!(fault.cause, Cause::Storage | Cause::Dishonest) => lost += 1,
            Err(fault) => panic!("{fault}"),
        }
    }
    lost
}

fn flipped(bytes: &Bytes, at: usize) -> Option<Bytes> {
    let mut damaged = bytes.to_vec();
    damaged[at] ^= 4;
    Some(damaged.into())
}

#[tokio::test(start_paused = true)]
async fn any_one_object_that_vanishes_or_has_a_bad_bit_costs_at_most_its_own_bytes() {
    let mut site = filled_site().await;
    for (name, bytes) in site.store.objects() {
        let places = [0, bytes.len() / 8, site.rng.usize(..bytes.len())];
        let damages = places.map(|at| flipped(&bytes, at));
        for damaged in damages.into_iter().chain([None]) {
            site.store.tamper(&name, damaged);
            let allowed = usize::from(name.starts_with("log/"));
            assert!(lost_sectors(&mut site).await <= allowed, "{name}");
            site.store.tamper(&name, Some(bytes.clone()));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_every_claim_gone_the_log_is_enough() {
    let mut site = filled_site().await;
    for name in site
        .store
        .objects()
        .keys()
        .filter(|name| name.starts_with("claims/"))
    {
        site.store.tamper(name, None);
    }
    let process = site.start();
    process
        .renter()
        .await
        .run([write(LEN, "more")])
        .await
        .unwrap();
    process.host.leave().await.unwrap();
    assert_eq!(lost_sectors(&mut site).await, 0);
    assert_eq!(
        site.start().renter().await.read(LEN, 4).await.unwrap(),
        "more"
    );
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_cannot_be_read_is_set_aside_and_never_deleted() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run([resize(1), write(0, "old")]).await.unwrap();
    renter.run([write(0, "new")]).await.unwrap();
    process.crash();
    let head = site.log().pop().unwrap();
    site.store.tamper(&head, Some(noise(0, 3000)));

    for _ in 0..3 {
        let process = site.start();
        let mut renter = process.renter().await;
        assert_eq!(renter.read(0, 3).await.unwrap(), "old");
        renter
            .run([write(9, noise(renter.revision.number, 9))])
            .await
            .unwrap();
        process.host.leave().await.unwrap();
        assert!(process.host.usage().set_aside >= 3000);
        assert!(site.store.objects()[&head] == noise(0, 3000));
    }
}

#[tokio::test(start_paused = true)]
async fn a_proof_asks_the_store_and_an_outage_is_not_damage() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run([resize(1), write(0, "bytes")]).await.unwrap();
    let objects = site.store.objects();
    for name in objects.keys() {
        site.store.tamper(name, None);
    }
    assert_eq!(cause(renter.read(0, 5).await), Cause::Unreachable);

    for (name, bytes) in &objects {
        site.store.tamper(name, Some(bytes.clone()));
    }
    assert_eq!(renter.read(0, 5).await.unwrap(), "bytes");
    let holder = site.log().pop().unwrap();
    renter.run([resize(2)]).await.unwrap();
    site.store.tamper(&holder, None);
    sleep(Duration::from_secs(3)).await;
    assert_eq!(cause(renter.read(0, 5).await), Cause::Storage);

    // Writing the sector whole mends it.
    let mut whole = b"bytes".to_vec();
    whole.resize(SECTOR as usize, 0);
    let program = sectorfs_mdm::Program::of([write(0, whole), resize(1)], false);
    execute(&*process.host, renter.locked(), &program)
        .await
        .unwrap();
    assert_eq!(renter.read(0, 5).await.unwrap(), "bytes");
}

#[tokio::test(start_paused = true)]
async fn a_running_writer_does_not_build_on_an_older_copy_of_its_store() {
    for conditions in ALL_CONDITIONS {
        let mut site = Site::new(0, conditions).await;
        let process = site.start();
        let mut renter = process.renter().await;
        renter.run([resize(1), write(0, "old")]).await.unwrap();
        let copy = site.store.objects();
        renter.run([write(3, noise(0, 100_000))]).await.unwrap();
        for name in site.store.objects().keys() {
            site.store.tamper(name, copy.get(name).cloned());
        }
        sleep(Duration::from_secs(4)).await;

        assert_eq!(
            cause(renter.run([write(SECTOR - 3, "new")]).await),
            Cause::Unreachable
        );
        assert!(site.store.objects() == copy);
        assert_eq!(renter.latest().await.number, renter.revision.number - 1);
        assert_eq!(
            site.start().renter().await.read(0, 4).await.unwrap(),
            "old\0"
        );
    }
}
