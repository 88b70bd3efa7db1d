//! A host whose index has a tree: what its work costs, that its room comes back, and that it survives damage.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use sectorfs_mdm::Instruction::{Copy, HasSector, SectorRoots, Swap};
use sectorfs_mdm::{SectorRoot, merkle};
use sectorfs_store::Store;
use tokio::time::{sleep, timeout};

use super::*;
use crate::made_up::{self, Job, Work, make_store, open_store, work_of};

/// With an odd seed, a site has a tree from its first sector on.
const PAGED: u64 = 1;
const MIB: u64 = 1 << 20;

/// The work of a start, and of each job on a host that has just started.
async fn costs(sectors: u64) -> Vec<(String, Work)> {
    let simulated = SimulatedStore::new(0);
    let connect = || simulated.connect(Conditions::Obeyed, Arc::default());
    make_store(connect(), sectors).await;
    let (mut rng, mut costs) = (Rng::with_seed(0), Vec::new());
    let jobs = [
        Job::Read,
        Job::ReadSector,
        Job::HasSector,
        Job::Roots(1024),
        Job::SmallCommit,
        Job::Append,
        Job::DropSector,
    ];
    for (job, run) in jobs.into_iter().zip(10..) {
        let (store, host) = open_store(connect(), run);
        let mut renter = Renter::form(host.clone(), 0).await;
        let start = work_of(&store);
        costs.push((format!("the start before {job:?}"), start));
        job.run(&mut renter, &mut rng).await;
        host.reclaim().await.unwrap();
        costs.push((format!("{job:?}"), work_of(&store).since(start)));

        let at_rest = store.requests();
        sleep(Duration::from_secs(86_400)).await;
        assert_eq!(store.requests(), at_rest, "an idle host sends nothing");
        host.leave().await.unwrap();
    }
    costs
}

#[tokio::test(start_paused = true)]
async fn a_host_eight_times_as_large_does_no_more_than_twice_the_work() {
    for ((what, small), (_, large)) in costs(16_384).await.into_iter().zip(costs(131_072).await) {
        assert!(
            large.is_within_twice(small),
            "{what}: {small:?} and {large:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn above_a_tree_a_small_commit_is_still_one_put() {
    let simulated = SimulatedStore::new(0);
    make_store(simulated.connect(Conditions::Obeyed, Arc::default()), 5000).await;
    let (store, host) = open_store(simulated.connect(Conditions::Obeyed, Arc::default()), 2);
    let (mut renter, mut rng) = (Renter::form(host, 0).await, Rng::with_seed(0));
    renter
        .run([
            resize(5001),
            write(5000 * SECTOR, "last"),
            write(0, noise(0, 4096)),
        ])
        .await
        .unwrap();
    let before = store.requests();
    for step in 0..100 {
        renter
            .run([
                write(5000 * SECTOR + step * 4096, noise(rng.u64(..), 4096)),
                write(0, noise(step, 200)),
            ])
            .await
            .unwrap();
    }
    let after = store.requests();
    assert!(
        after.puts - before.puts == 100 && after.gets - before.gets < 5,
        "{before:?} {after:?}"
    );
}

fn tagged(tag: u8) -> SectorRoot {
    let mut tree = merkle::zero_sector().clone();
    tree.write(0, &[tag; 64], None, |_| &[]);
    tree.root()
}

/// Changes a few sectors, and the length on the way to `target`. The model moves on past it.
fn random_program(
    model: &mut Vec<SectorRoot>,
    target: usize,
    rng: &mut Rng,
) -> Vec<sectorfs_mdm::Instruction> {
    let mut program = Vec::new();
    for _ in 0..model.len().abs_diff(target).min(rng.usize(1..700)) {
        let len = if model.len() < target {
            model.len() + 1
        } else {
            model.len() - 1
        };
        model.resize(len, merkle::zero_sector().root());
        program.push(resize(len as u64));
    }
    for _ in 0..model.len().min(3) {
        let (a, b, tag) = (
            rng.usize(..model.len()),
            model.len() - 1 - rng.usize(..model.len().min(3)),
            rng.u8(1..30),
        );
        let (first, second) = (a as u64 * SECTOR, b as u64 * SECTOR);
        program.push(write(second, vec![tag; 64]));
        model[b] = tagged(tag);
        if rng.bool() {
            program.push(Swap {
                first,
                second,
                size: SECTOR,
            });
            model.swap(a, b);
        } else {
            program.push(Copy {
                dest: first,
                source: second,
                size: SECTOR,
            });
            model[a] = model[b];
        }
    }
    program
}

async fn roots_of(renter: &Renter) -> Vec<SectorRoot> {
    let (contract, count) = (renter.revision.id, renter.latest().await.size / SECTOR);
    let output = query(
        &*renter.host,
        SectorRoots {
            contract,
            first: 0,
            count,
        },
    )
    .await
    .unwrap();
    output
        .data
        .as_chunks()
        .0
        .iter()
        .map(|root| SectorRoot(*root))
        .collect()
}

/// Every sector that is not zeros can be read, and no other is found by its root.
async fn check(renter: &Renter, model: &[SectorRoot]) {
    for (position, _) in (0..)
        .zip(model)
        .filter(|(_, root)| **root != merkle::zero_sector().root())
    {
        renter.read(position * SECTOR, 64).await.unwrap();
    }
    let held: BTreeSet<&SectorRoot> = model.iter().collect();
    for root in (1..30).map(tagged) {
        assert_eq!(
            query(&*renter.host, HasSector { root }).await.unwrap().data[0] == 1,
            held.contains(&root)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn commits_go_on_beside_folds_and_a_crash_at_any_time_loses_and_leaks_nothing() {
    for (seed, conditions) in seeds(3).zip(ALL_CONDITIONS.into_iter().cycle()) {
        let mut site = Site::new(seed, conditions).await;
        let mut rng = site.rng.fork();
        site.store.faults().delay = Duration::from_millis(20);
        let (mut answered, mut attempted) = (Vec::new(), Vec::new());
        for target in [1100, 1100, 1024, 4100, 4096, 64, 65, 3] {
            let process = site.start();
            let mut renter = process.renter().await;
            renter.run([]).await.ok();
            renter.revision = renter.latest().await;
            let found = roots_of(&renter).await;
            assert!(found == answered || found == attempted, "seed {seed}");
            check(&renter, &found).await;
            (answered, attempted) = (found.clone(), found);

            let lifetime = Duration::from_millis(rng.u64(300..2000));
            let work = async {
                for _ in 0..12 {
                    renter
                        .run(random_program(&mut attempted, target, &mut rng))
                        .await
                        .unwrap();
                    answered = attempted.clone();
                }
                process.host.reclaim().await.unwrap();
            };
            let _ = timeout(lifetime, work).await;
            process.crash();
        }

        let process = site.start();
        let mut renter = process.renter().await;
        renter.run([]).await.ok();
        renter.revision = renter.latest().await;
        renter
            .run(
                (1..renter.revision.size / SECTOR)
                    .rev()
                    .take(4000)
                    .map(resize),
            )
            .await
            .unwrap();
        renter.run([write(0, "last")]).await.unwrap();
        process.host.reclaim().await.unwrap();
        let (used, counted) = (site.store.used() as u64, process.host.usage().stored);
        assert!(
            used <= counted + 2000,
            "seed {seed}: {used} bytes, of which {counted} are needed"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn programs_in_flight_build_on_each_other_above_a_tree() {
    let mut site = Site::new(PAGED, Conditions::Obeyed).await;
    let process = site.start();
    let mut renter = process.renter().await;
    site.store.faults().delay = Duration::from_millis(20);
    let programs = renter.pipeline(200, 100);
    for group in programs.chunks(70) {
        let runs = group
            .iter()
            .map(|(revision, program)| execute(&*process.host, presigned(revision), program));
        assert!(join_all(runs).await.iter().all(Result::is_ok));
        sleep(Duration::from_millis(150)).await;
    }
    renter.host = site.start().host;
    assert_eq!(roots_of(&renter).await.len(), 200);
    assert!(renter.read(199 * SECTOR, 100).await.unwrap() == noise(199, 100));
}

#[tokio::test(start_paused = true)]
async fn room_comes_back_from_the_trees_objects_that_are_mostly_dropped() {
    let mut site = Site::new(PAGED, Conditions::Obeyed).await;
    let process = site.start();
    let mut renter = process.renter().await;
    renter.run((1..=24).map(resize)).await.unwrap();
    // Each commit holds a small sector that stays, and far larger ones that go.
    for step in 0..12 {
        let large = (0..3).map(|part| {
            write(
                (12 + step) * SECTOR + part * MIB,
                noise(step + part, MIB - 1),
            )
        });
        renter
            .run(large.chain([write(step * SECTOR, noise(step, 9000))]))
            .await
            .unwrap();
    }
    process.host.reclaim().await.unwrap();
    assert!(site.store.used() as u64 > 36 * MIB);
    renter.run((12..24).rev().map(resize)).await.unwrap();
    process.host.reclaim().await.unwrap();
    assert!(
        (site.store.used() as u64) < 16 * MIB,
        "{}",
        site.store.used()
    );
    process.crash();

    let renter = site.start().renter().await;
    for step in 0..12 {
        assert!(renter.read(step * SECTOR, 9000).await.unwrap() == noise(step, 9000));
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_a_pack_may_vanish_or_rot_and_the_next_fold_mends_that() {
    let original = SimulatedStore::new(0);
    make_store(original.connect(Conditions::Obeyed, Arc::default()), 300).await;
    let is_pack = |name: &&String| name.contains("-p0");
    let packs: Vec<String> = original.objects().keys().filter(is_pack).cloned().collect();
    assert_eq!(packs.len(), 4, "a pack and the list of packs, each twice");
    let damaged = |harms: &[(&String, bool)]| {
        let copy = SimulatedStore::new(0);
        for (name, bytes) in original.objects() {
            let left = match harms.iter().find(|(harmed, _)| **harmed == name) {
                Some((_, is_gone)) => (!is_gone).then(|| noise(0, bytes.len() as u64)),
                None => Some(bytes),
            };
            copy.tamper(&name, left);
        }
        (
            open_store(copy.connect(Conditions::Obeyed, Arc::default()), 2).1,
            copy,
        )
    };
    for (name, is_gone) in packs.iter().zip([false, true, true, false]) {
        let (host, store) = damaged(&[(name, is_gone)]);
        made_up::assert_whole(Renter::form(host.clone(), 0).await, 300).await;
        host.reclaim().await.unwrap();
        assert!(!store.objects().contains_key(&packs[0]) || *name != packs[0]);
    }
    let (host, _) = damaged(&[(&packs[0], true), (&packs[1], false)]);
    assert_eq!(
        cause(Renter::form(host, 0).await.read(0, 1).await),
        Cause::Unreachable
    );
}

#[tokio::test(start_paused = true)]
async fn a_reader_follows_a_writer_that_deletes_the_pages_it_was_about_to_read() {
    let mut site = Site::new(PAGED, Conditions::Obeyed).await;
    let writer = site.start();
    let mut renter = writer.renter().await;
    renter
        .run([resize(1), resize(2), write(0, "kept")])
        .await
        .unwrap();
    writer.host.reclaim().await.unwrap();
    let reader = site.start().renter().await;
    renter.run([write(SECTOR, "new")]).await.unwrap();
    writer.host.reclaim().await.unwrap();
    assert_eq!(reader.read(0, 4).await.unwrap(), "kept");
}

#[tokio::test(start_paused = true)]
async fn a_reclaim_that_is_given_up_at_any_time_leaves_the_next_one_nothing_to_trip_over() {
    let mut site = Site::new(0, Conditions::Obeyed).await;
    let process = site.start();
    let (mut renter, mut rng, mut model) = (process.renter().await, Rng::with_seed(0), Vec::new());
    while model.len() < 1100 {
        renter
            .run(random_program(&mut model, 1100, &mut rng))
            .await
            .unwrap();
    }
    site.store.faults().delay = Duration::from_millis(20);
    for patience in (0..160).step_by(8) {
        renter
            .run(random_program(&mut model, 1100, &mut rng))
            .await
            .unwrap();
        let _ = timeout(Duration::from_millis(patience), process.host.reclaim()).await;
        let _ = process.host.reclaim().await;
        assert!(roots_of(&renter).await == model, "after {patience} ms");
    }
    check(&site.start().renter().await, &model).await;
}

#[tokio::test(start_paused = true)]
async fn many_roots_take_few_round_trips() {
    let simulated = SimulatedStore::new(0);
    make_store(
        simulated.connect(Conditions::Obeyed, Arc::default()),
        16_384,
    )
    .await;
    let renter = Renter::form(
        open_store(simulated.connect(Conditions::Obeyed, Arc::default()), 2).1,
        0,
    )
    .await;
    simulated.faults().delay = Duration::from_millis(20);
    let start = tokio::time::Instant::now();
    assert!(roots_of(&renter).await == made_up::roots(16_384));
    assert!(
        start.elapsed() < Duration::from_millis(1000),
        "{:?}",
        start.elapsed()
    );
}

/// The archive has a made-up host of 200 sectors. It is never made again.
#[tokio::test]
async fn a_frozen_store_with_a_tree_opens_whole() {
    let folder = unpack("paged-store.tar.xz");
    let store = Store::open(&folder.path().to_str().unwrap().parse().unwrap()).unwrap();
    made_up::assert_whole(Renter::form(open_store(store, 2).1, 0).await, 200).await;
}
