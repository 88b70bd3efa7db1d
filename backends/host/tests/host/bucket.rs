//! A host on a bucket in memory that fails, loses its replies, and applies requests late.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use object_store::*;
use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_host::{Bucket, OpenError, Options};
use sectorfs_mdm::{Cause, Class, SECTOR};

use crate::flaky_bucket::{Flaky, URL};
use crate::harm::{self, Held, grow};
use crate::model::Model;
use crate::support::*;

fn files(disk: &SimulatedDisk) -> usize {
    disk.list("sectors").unwrap().len()
}

#[tokio::test(start_paused = true)]
async fn sectors_move_to_the_bucket_are_read_by_range_and_leave_it_when_dropped() {
    let (bucket, disk) = (Flaky::default(), SimulatedDisk::new(0));
    let (_, mut renter) = bucket.open(&disk, 3).await;
    renter.run([resize(1), write(0, "short")]).await.unwrap();
    for position in 1..10 {
        renter.run(append(position, position)).await.unwrap();
        assert!(files(&disk) <= 3);
    }
    tokio::time::sleep(Duration::from_secs(100)).await;
    assert_eq!(bucket.names().await.len(), 10);
    drop(renter);

    let puts = bucket.state.lock().puts;
    let (_, mut renter) = bucket.open(&disk.crash(), 3).await;
    bucket.state.lock().bytes_read = 0;
    assert_eq!(
        renter.read(SECTOR + 4096, 4096).await.unwrap(),
        noise(1, 8192).slice(4096..)
    );
    assert_eq!(bucket.state.lock().bytes_read, 4096 + (32 << 10));
    assert_eq!(renter.read(0, 9000).await.unwrap()[..6], *b"short\0");
    assert_eq!(renter.read(SECTOR - 9, 9).await.unwrap(), [0; 9][..]);
    tokio::time::sleep(Duration::from_secs(100)).await;
    assert_eq!(
        bucket.state.lock().puts,
        puts,
        "a restart uploads nothing again"
    );

    renter
        .run((2..10).rev().map(resize).chain([write(SECTOR + 1, "cold")]))
        .await
        .unwrap();
    tokio::time::sleep(Duration::from_secs(100)).await;
    assert_eq!(bucket.names().await.len(), 2);
    assert_eq!(renter.read(SECTOR + 1, 4).await.unwrap(), "cold");
}

#[tokio::test(start_paused = true)]
async fn with_the_bucket_down_writes_stop_at_the_bound_and_nothing_is_lost() {
    let (bucket, disk) = (Flaky::default(), SimulatedDisk::new(0));
    let (_, mut renter) = bucket.open(&disk, 4).await;
    bucket.fail_one_in(1);
    for position in 0..4 {
        renter.run(append(position, position)).await.unwrap();
    }
    let fault = renter.run(append(4, 4)).await.unwrap_err().to_string();
    assert!(
        fault.starts_with("hosterr: the host cannot upload to its object store"),
        "{fault}"
    );
    assert_eq!(files(&disk), 4);

    let disk = disk.crash();
    let (_, mut renter) = bucket.open(&disk, 4).await;
    assert_eq!(renter.read(0, SECTOR).await.unwrap(), noise(0, SECTOR));
    bucket.fail_one_in(0);
    tokio::time::sleep(Duration::from_secs(5)).await;
    // More than the whole bound, in one program.
    renter
        .run((4..10).flat_map(|position| append(position, position)))
        .await
        .unwrap();
    assert!(
        renter.contents().await
            == (0..10)
                .map(|seed| noise(seed, SECTOR))
                .collect::<Vec<_>>()
                .concat()
    );
    tokio::time::sleep(Duration::from_secs(100)).await;
    assert_eq!(files(&disk), 4);
    bucket.fail_one_in(1);
    let fault = renter.read(0, 1).await.unwrap_err();
    assert!(
        fault.cause == Cause::Unreachable && !fault.detail.contains("it is down"),
        "{fault}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_late_delete_does_not_take_a_sector_that_was_stored_again() {
    let (bucket, mut disk) = (Flaky::default(), SimulatedDisk::new(0));
    let (host, mut renter) = bucket.open(&disk, 0).await;
    renter.run(append(0, 1)).await.unwrap();
    host.offload().await.unwrap();
    bucket.state.lock().spares_reads = true;
    bucket.fail_one_in(1);
    renter.run([resize(0)]).await.unwrap();
    tokio::time::sleep(Duration::from_secs(2)).await;
    drop((host, renter));
    bucket.fail_one_in(0);
    disk = disk.crash();
    let (host, mut renter) = bucket.open(&disk, 0).await;
    renter.run(append(0, 1)).await.unwrap();
    host.offload().await.unwrap();
    assert!(!bucket.state.lock().late.is_empty());
    bucket.apply_late_requests().await;
    assert_eq!((files(&disk), bucket.names().await.len()), (0, 1));
    renter.read(0, SECTOR).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn random_programs_survive_crashes_and_a_flaky_bucket() {
    for seed in seeds(5) {
        let (mut rng, bucket, mut disk) = (
            Rng::with_seed(seed),
            Flaky::default(),
            SimulatedDisk::new(seed),
        );
        bucket.state.lock().seed = seed;
        let (mut number, mut possible) = (0, vec![Model::default()]);
        for _ in 0..5 {
            let (host, mut renter) = bucket.open(&disk, rng.u64(..5)).await;
            let found = Model(renter.contents().await);
            let candidates = if renter.revision.number == number {
                &possible[..1]
            } else {
                &possible[1..]
            };
            assert!(
                candidates.iter().any(|model| model.0 == found.0),
                "seed {seed}"
            );
            if rng.bool() {
                host.offload().await.unwrap();
                let sectors = found
                    .0
                    .chunks(SECTOR as usize)
                    .filter(|sector| sector.iter().any(|&byte| byte != 0));
                assert_eq!(
                    bucket.names().await.len(),
                    sectors.collect::<std::collections::BTreeSet<_>>().len()
                );
            }
            found.check(&mut rng, &renter).await;
            (number, possible) = (renter.revision.number, vec![found]);

            bucket.fail_one_in([0, 5, 20][rng.usize(..3)]);
            disk.fail_one_in([0, 0, 40][rng.usize(..3)]);
            disk.power_off_after(rng.u64(..500));
            for _ in (0..12).take_while(|_| !disk.is_off()) {
                let mut next = possible[0].clone();
                match renter
                    .run(next.program(&mut rng, renter.revision.id).0)
                    .await
                {
                    Ok(_) if renter.revision.number == number => {}
                    Ok(_) => (number, possible) = (renter.revision.number, vec![next]),
                    Err(fault) if fault.class() == Class::Host => possible.push(next),
                    Err(fault) => panic!("seed {seed}: {fault}"),
                }
                tokio::time::sleep(Duration::from_millis([0, 1, 2000, 70_000][rng.usize(..4)]))
                    .await;
            }
            disk = disk.crash();
            bucket.fail_one_in(0);
            bucket.apply_late_requests().await;
            bucket.state.lock().draws += 1;
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn readers_and_writers_race_evictions_and_deletions() {
    let (bucket, disk) = (Flaky::default(), SimulatedDisk::new(0));
    let (host, _) = bucket.open(&disk, 1).await;
    let mut tasks = tokio::task::JoinSet::new();
    for label in 0..2 {
        let mut writer = Renter::form(host.clone(), label).await;
        writer.run([resize(1), resize(2)]).await.unwrap();
        let reader = writer.clone();
        tasks.spawn(async move {
            while reader.read(0, 5000).await.unwrap()[0] < 40 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        });
        tasks.spawn(async move {
            for value in 1..=40 {
                writer
                    .run([write(u64::from(value % 2) * SECTOR, vec![value; 5000])])
                    .await
                    .unwrap();
            }
        });
    }
    tasks.join_all().await;
    host.offload().await.unwrap();
    assert_eq!(bucket.names().await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_host_moves_to_a_bucket_that_works_and_then_needs_that_one() {
    let (bucket, disk) = (Flaky::default(), SimulatedDisk::new(0));
    Renter::form(open(&disk), 0)
        .await
        .run((0..3).flat_map(|at| append(at, at)))
        .await
        .unwrap();
    bucket.fail_one_in(1);
    assert!(matches!(
        bucket.try_open(&disk, "s3://typo", 1).await,
        Err(OpenError::Bucket(_))
    ));
    bucket.fail_one_in(0);
    let (host, renter) = bucket.open(&disk, 0).await;
    host.offload().await.unwrap();
    assert_eq!(files(&disk), 0);

    // Another host under the same prefix leaves these objects alone.
    bucket
        .open(&SimulatedDisk::new(1), 0)
        .await
        .0
        .offload()
        .await
        .unwrap();
    renter.read(0, SECTOR).await.unwrap();
    for wrong in [
        try_open(&disk, Options::default()),
        bucket.try_open(&disk, "s3://other", 1).await,
    ] {
        assert!(
            wrong
                .err()
                .unwrap()
                .to_string()
                .ends_with("pass `--store s3://test/sectors`")
        );
    }
    bucket
        .objects
        .delete(&bucket.names().await[0])
        .await
        .unwrap();
    assert_eq!(cause(renter.read(0, 1).await), Cause::Storage);
    renter.read(SECTOR, 1).await.unwrap();
}

/// A stopped host whose three sectors are all in the bucket, and only there.
async fn offloaded() -> (Flaky, SimulatedDisk, Held) {
    let (bucket, disk) = (Flaky::default(), SimulatedDisk::new(0));
    let (host, mut renter) = bucket.open(&disk, 0).await;
    for _ in 0..3 {
        grow(&mut renter).await;
    }
    host.offload().await.unwrap();
    assert_eq!(files(&disk), 0);
    (bucket, disk.backup(), Held::by(&renter).await)
}

#[tokio::test(start_paused = true)]
async fn objects_that_a_restored_backup_does_not_know_stay_until_they_are_discarded() {
    let (bucket, disk, _) = offloaded().await;
    let backup = disk.backup();
    let (host, mut renter) = bucket.open(&disk, 0).await;
    renter.run(append(3, 3)).await.unwrap();
    host.offload().await.unwrap();
    drop((host, renter));
    let before = bucket.names().await;

    let (host, mut renter) = bucket.open(&backup, 0).await;
    renter.run(append(3, 4)).await.unwrap();
    host.offload().await.unwrap();
    let after = bucket.names().await;
    assert!(after.len() == 5 && before.iter().all(|name| after.contains(name)));
    assert_eq!(
        (host.set_aside().count, host.set_aside().bytes),
        (1, SECTOR + (32 << 10))
    );
    host.discard_set_aside().await.unwrap();
    assert_eq!((host.set_aside().count, bucket.names().await.len()), (0, 4));
    assert_eq!(
        renter.read(3 * SECTOR, SECTOR).await.unwrap(),
        noise(4, SECTOR)
    );
}

#[tokio::test(start_paused = true)]
async fn a_backup_of_a_running_host_shares_no_object_name_with_other_bytes() {
    let (bucket, disk) = (Flaky::default(), SimulatedDisk::new(0));
    let (host, mut renter) = bucket.open(&disk, 4).await;
    renter.run(append(0, 1)).await.unwrap();
    let (backup, held) = (disk.backup(), Held::by(&renter).await);
    renter.run([write(0, "later")]).await.unwrap();
    host.flush().unwrap();
    host.offload().await.unwrap();
    drop((host, renter));

    let (host, renter) = bucket.open(&backup, 0).await;
    host.offload().await.unwrap();
    assert!(Held::by(&renter).await == held);
    assert_eq!(
        bucket.open(&disk, 0).await.1.read(0, 5).await.unwrap(),
        "later"
    );
}

#[tokio::test(start_paused = true)]
async fn another_service_with_the_same_bucket_name_gets_no_sector() {
    for is_of_first_release in [false, true] {
        let (bucket, disk, held) = offloaded().await;
        if is_of_first_release {
            harm::as_first_release(&disk);
            bucket
                .objects
                .delete(&bucket.mark().await.unwrap())
                .await
                .unwrap();
        }
        let other = Flaky::default();
        let refusal = other
            .try_open(&disk, URL, 4)
            .await
            .err()
            .unwrap()
            .to_string();
        assert!(
            refusal.contains("neither this host's mark nor its sectors"),
            "{refusal}"
        );

        // If it is down at the start, the host runs, and finds out later.
        other.fail_one_in(1);
        let copy = disk.backup();
        let (host, mut renter) = other.open(&copy, 4).await;
        other.fail_one_in(0);
        renter.run(append(3, 3)).await.unwrap();
        tokio::time::sleep(Duration::from_secs(100)).await;
        assert_eq!(cause(host.offload().await), Cause::Unreachable);
        assert_eq!(cause(renter.read(0, 1).await), Cause::Unreachable);
        assert_eq!(other.all_names().await, []);

        assert!(Held::by(&bucket.open(&disk, 4).await.1).await == held);
        assert!(bucket.mark().await.is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_has_rotted_does_not_replace_its_object() {
    let (bucket, disk) = (Flaky::default(), SimulatedDisk::new(0));
    let (host, mut renter) = bucket.open(&disk, 4).await;
    renter.run(append(0, 1)).await.unwrap();
    host.offload().await.unwrap();
    drop((host, renter));
    harm::flip_bit(&disk, &harm::files_in(&disk, "sectors")[0], 40_000);

    // The listing fails, so the host does not learn from it what is uploaded.
    bucket.fail_one_in(1);
    let (_, renter) = bucket.open(&disk, 0).await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    bucket.fail_one_in(0);
    tokio::time::sleep(Duration::from_secs(40)).await;
    assert_eq!(files(&disk), 0);
    assert_eq!(renter.read(0, SECTOR).await.unwrap(), noise(1, SECTOR));
}

#[tokio::test(start_paused = true)]
async fn a_mark_that_was_deleted_is_put_back() {
    let (bucket, disk, _) = offloaded().await;
    // This start pages the index.
    bucket.state.lock().seed = 1;
    bucket
        .objects
        .delete(&bucket.mark().await.unwrap())
        .await
        .unwrap();
    bucket.open(&disk, 0).await;
    assert!(bucket.mark().await.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_missing_bucket_is_not_called_damaged() {
    let (bucket, disk, held) = offloaded().await;
    let (_, mut renter) = bucket.open(&disk, 4).await;
    bucket.state.lock().is_missing = true;
    let fault = renter.read(0, 1).await.unwrap_err();
    assert!(
        fault.cause == Cause::Unreachable && fault.detail.contains("bucket is missing"),
        "{fault}"
    );
    assert_eq!(
        cause(renter.run([write(0, "cold")]).await),
        Cause::Unreachable
    );
    drop(renter);
    let (_, renter) = bucket.open(&disk, 4).await;
    bucket.state.lock().is_missing = false;
    assert!(Held::by(&renter).await == held);
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_in_the_stores_address_costs_nothing_and_is_put_right() {
    let (bucket, original, held) = offloaded().await;
    for is_of_first_release in [false, true] {
        if is_of_first_release {
            harm::as_first_release(&original);
        }
        for offset in 0..=URL.len() {
            let disk = original.backup();
            harm::flip_bit(&disk, "store", offset);
            assert!(
                Held::by(&bucket.open(&disk, 0).await.1).await == held,
                "at {offset}"
            );
            assert_eq!(harm::contents(&disk, "store").trim_ascii(), URL.as_bytes());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_rescue_finds_the_sectors_in_the_bucket() {
    let (bucket, disk, held) = offloaded().await;
    disk.remove("index").unwrap();
    harm::remove_copies(&disk, ".index");
    let rescue = async |objects: &Flaky| {
        let bucket = Bucket::simulated(URL, Arc::new(objects.clone()));
        sectorfs_host::rescue(Arc::new(disk.clone()), [9; 32], Some(bucket), &[]).await
    };
    assert!(rescue(&Flaky::default()).await.is_err());
    assert!(rescue(&bucket).await.unwrap().rebuilt);
    assert!(Held::by(&bucket.open(&disk, 0).await.1).await == held);
}

/// Settings are only parsed here. Nothing is sent.
#[test]
fn a_bucket_needs_a_sound_address_and_a_key() {
    let with = |url, name: &str, value: &str| {
        let base = [
            ("AWS_ACCESS_KEY_ID", "id"),
            ("AWS_SECRET_ACCESS_KEY", "key"),
            ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
        ];
        Bucket::from_variables(
            url,
            base.into_iter()
                .chain([(name, value)])
                .map(|(name, value)| (name.into(), value.into())),
        )
    };
    for (url, name, value, words) in [
        ("bucket/prefix", "", "", "s3://BUCKET/PREFIX"),
        ("s3://", "", "", "s3://BUCKET/PREFIX"),
        ("s3://a b/c", "", "", "s3://BUCKET/PREFIX"),
        ("s3://b/../c", "", "", "s3://BUCKET/PREFIX"),
        ("s3://b", "AWS_ACCESS_KEY_ID", "", "needs a key"),
        ("s3://b", "AWS_SESSION_TOKEN", "a\nb", "AWS_SESSION_TOKEN"),
        ("s3://b", "AWS_REGION", "us east", "AWS_REGION"),
        ("s3://b", "AWS_ENDPOINT_URL", "127.0.0.1:1", "https://HOST"),
        (
            "s3://b",
            "AWS_ENDPOINT_URL",
            "http://127.0.0.1:99999",
            "https://HOST",
        ),
    ] {
        let error = with(url, name, value).err().expect(words).to_string();
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(
        with("s3://b/p/q/", "AWS_SECRET_ACCESS_KEY", "key\n")
            .unwrap()
            .url(),
        "s3://b/p/q"
    );
    assert_eq!(with("s3://b/", "", "").unwrap().url(), "s3://b");
}
