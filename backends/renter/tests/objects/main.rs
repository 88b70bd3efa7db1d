//! Shared objects on real vaults, with disks that crash and links that lose answers or lie.

#[path = "../../../../tests/support/deadline.rs"]
mod deadline;
mod files;
mod world;

use std::time::Duration;

use deadline::Deadline;
use sectorfs_mdata::protocol::{Answer, Request};
use sectorfs_mdata::{Action, EntryAction, Error, Mutation, ObjectId, User};
use sectorfs_mdm::Hash;
use sectorfs_renter::{ObjectError, Objects};
use world::{Site, Weather, key, objects};

async fn read(objects: &Objects, id: ObjectId, key: &str) -> Option<(u64, String)> {
    let object = objects.read(id, Duration::ZERO).await.unwrap();
    object.value(key.as_bytes()).ok().map(|value| {
        (
            value.version,
            String::from_utf8_lossy(&value.content).into(),
        )
    })
}

#[tokio::test(start_paused = true)]
async fn a_retried_request_applies_once_and_a_replay_is_refused() {
    let _deadline = Deadline::start();
    let site = Site::new(1);
    let owner = objects(1, &[&site], &[]);
    let id = owner.create(0).await.unwrap();
    site.set(Weather::LosesAnAnswer);
    owner.set(id, "k".into(), "v".into()).await.unwrap();
    assert_eq!(read(&owner, id, "k").await, Some((0, "v".into())));

    let insert = [("gone".into(), EntryAction::insert(None, "v".into()))];
    let request = Request::Mutate {
        mutation: Mutation::of_entries(&key(1), id, insert.into(), Hash::default()),
    };
    assert!(matches!(site.ask(&request).await, Answer::Object { .. }));
    owner
        .mutate_entries(
            id,
            [("gone".into(), EntryAction::Del { version: 1 })].into(),
        )
        .await
        .unwrap();
    site.crash();
    assert_eq!(
        site.ask(&request).await,
        Answer::Refused {
            error: Error::Replayed
        }
    );
    assert_eq!(read(&owner, id, "gone").await, None);
}

#[tokio::test(start_paused = true)]
async fn the_host_itself_checks_permissions() {
    let _deadline = Deadline::start();
    let site = Site::new(1);
    let id = objects(1, &[&site], &[]).create(0).await.unwrap();
    let insert = [("k".into(), EntryAction::insert(None, "v".into()))];
    let request = Request::Mutate {
        mutation: Mutation::of_entries(&key(2), id, insert.into(), Hash::default()),
    };
    assert_eq!(
        site.ask(&request).await,
        Answer::Refused {
            error: Error::AccessDenied
        }
    );
}

#[tokio::test(start_paused = true)]
async fn a_reservation_takes_the_right_to_insert_and_lapses() {
    let _deadline = Deadline::start();
    let site = Site::new(1);
    let (owner, first, second) = (
        objects(1, &[&site], &[]),
        objects(2, &[], &[&site]),
        objects(3, &[], &[&site]),
    );
    let id = owner.create(0).await.unwrap();
    assert_eq!(
        first.reserve(id, "k".into()).await,
        Err(Error::AccessDenied.into())
    );
    owner
        .edit_permissions(id, User::Anyone, |set| set.with(Action::Insert, true))
        .await
        .unwrap();
    let start = tokio::time::Instant::now();
    first.reserve(id, "k".into()).await.unwrap();
    second.set(id, "k".into(), "v".into()).await.unwrap();
    assert_eq!(start.elapsed().as_secs(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_crash_keeps_every_answered_batch_and_no_part_of_one() {
    let _deadline = Deadline::start();
    for seed in 0..60 {
        let site = Site::new(seed);
        let owner = objects(1, &[&site], &[]);
        let (id, mut answered) = (owner.create(0).await.unwrap(), None);
        site.disk().power_off_after(seed % 30);
        let both = |object: &sectorfs_mdata::MutableData| {
            Ok(["a", "b"]
                .map(|key| {
                    (
                        key.into(),
                        EntryAction::put(object.entry_state(key.as_bytes()), "v".into()),
                    )
                })
                .into())
        };
        while let Ok(object) = owner.edit(id, both).await {
            answered = Some(object.value(b"a").unwrap().version);
        }
        site.crash();
        let reader = objects(2, &[], &[&site]);
        let (a, b) = (read(&reader, id, "a").await, read(&reader, id, "b").await);
        assert!(
            a == b && a.map(|(version, _)| version) >= answered,
            "seed {seed}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_lying_or_silent_host_is_passed_over() {
    let _deadline = Deadline::start();
    let sites = [1, 2].map(Site::new);
    let owner = objects(1, &sites.each_ref(), &[]);
    let id = owner.create(0).await.unwrap();
    owner.set(id, "k".into(), "truth".into()).await.unwrap();
    for weather in [Weather::Silent, Weather::Lies] {
        sites[0].set(weather);
        assert_eq!(
            read(&objects(2, &[], &sites.each_ref()), id, "k").await,
            Some((0, "truth".into()))
        );
    }
    let fooled = objects(2, &[], &[&sites[0]]).read(id, Duration::ZERO).await;
    assert!(
        fooled
            .unwrap_err()
            .to_string()
            .contains("a signature is wrong")
    );
}

#[tokio::test(start_paused = true)]
async fn repair_moves_the_ordering_role_and_the_old_host_steps_down() {
    let _deadline = Deadline::start();
    let sites = [1, 2, 3].map(Site::new);
    let (owner, guest) = (
        objects(1, &sites.each_ref(), &[]),
        objects(2, &[], &[&sites[0]]),
    );
    let id = owner.create(0).await.unwrap();
    owner
        .edit_permissions(id, User::Anyone, |set| set.with(Action::Insert, true))
        .await
        .unwrap();
    guest.set(id, "k".into(), "guest".into()).await.unwrap();
    owner.level().await;
    sites[0].set(Weather::Down);
    assert_eq!(
        read(&objects(3, &[], &[&sites[2]]), id, "k").await,
        Some((0, "guest".into()))
    );
    assert!(matches!(
        owner.set(id, "k".into(), "x".into()).await,
        Err(ObjectError::OrdererAway(_))
    ));
    assert!(owner.repair().await.stranded.is_empty());
    owner.set(id, "k".into(), "moved".into()).await.unwrap();
    sites[0].set(Weather::Fine);
    assert!(owner.repair().await.stale.is_empty());
    assert_eq!(read(&guest, id, "k").await, Some((1, "moved".into())));
    assert!(matches!(
        guest.set(id, "l".into(), "x".into()).await,
        Err(ObjectError::OrdererAway(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_sends_the_shell_and_then_only_what_is_missing() {
    let _deadline = Deadline::start();
    let sites = [1, 2].map(Site::new);
    let owner = objects(1, &sites.each_ref(), &[]);
    let id = owner.create(0).await.unwrap();
    owner.set(id, "old".into(), "v".into()).await.unwrap();
    sites[1].set(Weather::Down);
    for key in ["a", "b", "a"] {
        owner.set(id, key.into(), "v".into()).await.unwrap();
    }
    sites[1].set(Weather::Fine);
    sites[1].take_refreshes();
    owner.repair().await;
    assert_eq!(sites[1].take_refreshes(), [0, 2]);
    assert_eq!(
        read(&objects(2, &[], &[&sites[1]]), id, "a").await,
        Some((1, "v".into()))
    );
}

#[tokio::test(start_paused = true)]
async fn repair_mends_an_ordering_host_that_was_damaged_or_went_back() {
    let _deadline = Deadline::start();
    let sites = [1, 2].map(Site::new);
    let owner = || objects(1, &sites.each_ref(), &[]);
    let id = owner().create(0).await.unwrap();
    let name = format!("mdata/{id}");
    let backup = sites[0].file(&name);
    owner().set(id, "before".into(), "v".into()).await.unwrap();
    sites[0].overwrite(&name, &backup);
    objects(1, &[&sites[0]], &[])
        .set(id, "after".into(), "v".into())
        .await
        .unwrap();
    owner().level().await;
    for _ in 0..2 {
        let left = owner().repair().await;
        assert!(
            left.stale.is_empty() && left.stranded.is_empty(),
            "{left:?}"
        );
        for site in &sites {
            assert_eq!(
                objects(2, &[], &[site])
                    .read(id, Duration::ZERO)
                    .await
                    .unwrap()
                    .keys()
                    .count(),
                2
            );
        }
        sites[0].overwrite(&name, b"rot");
    }
}
