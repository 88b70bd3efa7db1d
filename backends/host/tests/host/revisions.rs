//! Forming contracts, locks, and the two ways to sign.

use futures::future::join_all;
use sectorfs_mdm::*;

use crate::support::*;

fn stranger() -> SecretKey {
    SecretKey::from_seed(&[9; 32])
}

#[tokio::test]
async fn only_a_sound_offer_forms_a_contract_and_only_once() {
    let renter = Renter::with_sectors(1).await;
    let offer = |host| Offer::new(&key(), host, Hash([5; 32]), FUNDS);
    let mut richer = offer(renter.revision.host_key);
    richer.revision.renter_funds += 1;
    for bad in [offer(stranger().public()), richer] {
        assert_eq!(cause(renter.host.form(bad).await), Cause::Unauthorized);
    }
    assert_eq!(
        Renter::form(renter.host.clone(), 0).await.revision,
        renter.revision
    );
    assert_eq!(
        renter.host.contracts(key().public()).await.unwrap(),
        [renter.revision.id]
    );
    assert_eq!(
        renter.host.contracts(stranger().public()).await.unwrap(),
        []
    );
}

#[tokio::test]
async fn a_lock_and_a_commit_each_need_the_renters_fresh_signature() {
    let mut renter = Renter::with_sectors(1).await;
    let (program, old) = (Program::of([write(0, "b")], false), renter.locked());
    renter.run([write(0, "a")]).await.unwrap();
    let forged = Mode::Locked {
        contract: renter.revision.id,
        signature: renter.revision.sign_lock(&stranger()),
    };
    for mode in [old, forged] {
        assert_eq!(
            cause(execute(&*renter.host, mode, &program).await),
            Cause::Unauthorized
        );
    }
    for (signer, expected) in [
        (None, Cause::Revision),
        (Some(stranger()), Cause::Unauthorized),
    ] {
        let mut caller = Plain {
            signer,
            ..Plain::new(&program)
        };
        let request = Request::new(renter.locked(), &program, FUNDS);
        assert_eq!(
            cause(renter.host.execute(request, &mut caller).await),
            expected
        );
    }
    // A program that changes nothing needs no revision.
    let before = renter.revision.clone();
    renter.run([write(0, "a")]).await.unwrap();
    assert_eq!(renter.latest().await, before);
}

#[tokio::test(start_paused = true)]
async fn a_held_lock_keeps_writers_out_and_lets_readers_in() {
    let mut renter = Renter::with_sectors(1).await;
    let holder = Steered::start(
        &renter.host,
        renter.locked(),
        &Program::of([write(0, "a")], false),
    );
    tokio::task::yield_now().await;
    assert_eq!(cause(renter.run([write(0, "b")]).await), Cause::Busy);
    renter.read(0, 1).await.unwrap();
    drop(holder);
    renter.run([write(0, "b")]).await.unwrap();
}

#[tokio::test]
async fn presigned_programs_commit_in_order_however_they_arrive() {
    let renter = Renter::with_sectors(0).await;
    let pipeline = renter.pipeline(8, 10_000);
    let runs = [5, 7, 1, 0, 6, 3, 2, 4]
        .map(|at| execute(&*renter.host, presigned(&pipeline[at].0), &pipeline[at].1));
    assert!(join_all(runs).await.iter().all(Result::is_ok));
    assert_eq!(renter.latest().await, pipeline[7].0);
    assert_eq!(
        renter.read(3 * SECTOR, 10_000).await.unwrap(),
        noise(3, 10_000)
    );
    for (revision, program) in [&pipeline[7], &pipeline[0]] {
        assert_eq!(
            cause(execute(&*renter.host, presigned(revision), program).await),
            Cause::Revision
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_presigned_revision_must_be_next_paid_for_and_true() {
    let renter = Renter::with_sectors(0).await;
    let (good, program) = renter.pipeline(1, 100).remove(0);
    let with = |change: fn(&mut Revision)| {
        let mut revision = good.clone();
        change(&mut revision);
        presigned(&revision)
    };
    for (mode, expected) in [
        (with(|revision| revision.number = 0), Cause::Revision),
        (with(|revision| revision.number = 2), Cause::Revision),
        (with(|revision| revision.host_funds -= 1), Cause::Budget),
        (with(|revision| revision.renter_funds -= 1), Cause::Revision),
        (
            with(|revision| revision.renter_funds = Currency::MAX),
            Cause::Revision,
        ),
        (with(|revision| revision.size = 0), Cause::Revision),
        (
            with(|revision| revision.merkle_root.0[0] ^= 1),
            Cause::Revision,
        ),
        (
            with(|revision| revision.renter_key = stranger().public()),
            Cause::Revision,
        ),
        (
            Mode::Presigned {
                revision: good.clone(),
                signature: good.sign(&stranger()),
            },
            Cause::Unauthorized,
        ),
    ] {
        assert_eq!(
            cause(execute(&*renter.host, mode, &program).await),
            expected
        );
        assert_eq!(renter.latest().await, renter.revision);
    }
    execute(
        &*renter.host,
        with(|revision| revision.renter_funds += FUNDS),
        &program,
    )
    .await
    .unwrap();
    assert_eq!(
        renter.latest().await.renter_funds,
        good.renter_funds + FUNDS
    );
}

#[tokio::test]
async fn a_contract_cannot_spend_more_than_its_funds() {
    let Renter { host, revision } = Renter::with_sectors(0).await;
    let offer = Offer::new(
        &key(),
        revision.host_key,
        Hash([1; 32]),
        SIACOIN / 1_000_000,
    );
    let mut poor = Renter {
        revision: host.form(offer).await.unwrap().revision.clone(),
        host,
    };
    assert_eq!(cause(poor.run([resize(1)]).await), Cause::Budget);
}
