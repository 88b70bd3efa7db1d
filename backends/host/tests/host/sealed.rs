//! Sealed sectors of 2 KiB, which hold contract sectors that are zero after their first bytes.

use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, StreamExt};
use object_store::ObjectStore;
use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_host::{Bucket, LocalHost, Options, SealPlan};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Class, Fault, Instruction, SECTOR, SecretKey, SectorRoot, merkle};
use sectorfs_snap::Params;
use sectorfs_snap::protocol::{Answer, Ask, Deal, Request};
use tempfile::TempDir;

use crate::support::*;

const LEN: u64 = 677;

fn plan(sectors: u64) -> (SealPlan, TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    (
        SealPlan {
            sectors,
            params: Params::SMALL,
            scratch: scratch.path().into(),
        },
        scratch,
    )
}

fn root(seed: u64) -> SectorRoot {
    let mut tree = merkle::zero_sector().clone();
    tree.write(
        0,
        &[&noise(seed, LEN)[..], &[0; 4096 - LEN as usize]].concat(),
        None,
        |_| &[],
    );
    tree.root()
}

/// A contract whose sector `n`, of five, starts with `noise(n)`, on a host with `sectors` sealed.
async fn filled(host: &Arc<LocalHost>, sectors: u64) -> Renter {
    host.seal_now(&plan(sectors).0).unwrap();
    let mut renter = Renter::form(host.clone(), 0).await;
    renter
        .run((0..5).flat_map(|at| [resize(at + 1), write(at * SECTOR, noise(at, LEN))]))
        .await
        .unwrap();
    renter
}

async fn ask(renter: &Renter, signer: &SecretKey, ask: Ask) -> Result<Answer, Fault> {
    let request = Request::new(signer, renter.revision.id, ask).to_bytes();
    Ok(Answer::from_bytes(renter.host.snap(request.into()).await?).unwrap())
}

async fn deal(renter: &Renter, seeds: &[u64]) -> Result<Deal, Fault> {
    let wanted = Ask::Deal {
        params: Params::SMALL,
        roots: seeds.iter().copied().map(root).collect(),
    };
    for _ in 0..12_000 {
        match ask(renter, &key(), wanted.clone()).await? {
            Answer::Dealt { deal } => return Ok(deal),
            _ => tokio::time::sleep(std::time::Duration::from_millis(5)).await,
        }
    }
    panic!("no deal within a minute");
}

async fn audit(renter: &Renter, deal: &Deal) -> Result<(), Fault> {
    let answer = ask(
        renter,
        &key(),
        Ask::Audit {
            sector: deal.sector,
            seed: [5; 32],
        },
    )
    .await?;
    let Answer::Opened { proof } = answer else {
        panic!("not an audit's answer")
    };
    proof
        .verify(Params::SMALL, &deal.comm_r_new, &[5; 32])
        .unwrap();
    Ok(())
}

/// Reads the first `count` sectors by position and by root, with proofs.
async fn check(renter: &Renter, count: u64) {
    for at in 0..count {
        let expected = Bytes::from([&noise(at, LEN)[..], &[0; 8192]].concat());
        assert_eq!(
            renter.read(at * SECTOR, 8192).await.unwrap(),
            expected.slice(..8192)
        );
        let by_root = Instruction::ReadSector {
            root: root(at),
            offset: 192,
            length: 320,
        };
        assert_eq!(
            query(&*renter.host, by_root).await.unwrap().data,
            expected.slice(192..512)
        );
    }
}

fn files(disk: &SimulatedDisk, folder: &str) -> Vec<String> {
    let mut names = disk.list(folder).unwrap();
    names.sort();
    names
}

#[tokio::test]
async fn a_deal_replaces_the_plain_sectors() {
    let disk = SimulatedDisk::new(0);
    let renter = filled(&open(&disk), 2).await;
    let (first, second) = (
        deal(&renter, &[0, 1, 2]).await.unwrap(),
        deal(&renter, &[4, 3]).await.unwrap(),
    );
    assert!(files(&disk, "sectors").is_empty());
    check(&renter, 5).await;

    let renter = Renter::form(open(&disk.crash()), 0).await;
    check(&renter, 5).await;
    assert_eq!(
        renter.read(SECTOR, SECTOR).await.unwrap()[LEN as usize..],
        vec![0; (SECTOR - LEN) as usize]
    );
    audit(&renter, &second).await.unwrap();
    assert_eq!(deal(&renter, &[0, 1, 2]).await.unwrap(), first);
    assert_eq!(cause(deal(&renter, &[0]).await), Cause::Full);
}

#[tokio::test]
async fn only_the_renter_of_a_contract_that_holds_the_sectors_makes_a_deal() {
    let disk = SimulatedDisk::new(0);
    let host = open(&disk);
    let renter = filled(&host, 1).await;
    let wanted = |roots: &[SectorRoot]| Ask::Deal {
        params: Params::SMALL,
        roots: roots.into(),
    };
    let stranger = SecretKey::from_seed(&[9; 32]);
    assert_eq!(
        cause(ask(&renter, &stranger, wanted(&[root(0)])).await),
        Cause::Unauthorized
    );
    assert_eq!(
        cause(deal(&Renter::form(host, 1).await, &[0]).await),
        Cause::Unauthorized
    );
    assert_eq!(cause(deal(&renter, &[0, 7]).await), Cause::Unauthorized);
    for seeds in [&[][..], &[0, 0], &[0, 1, 2, 3]] {
        assert_eq!(cause(deal(&renter, seeds).await), Cause::Malformed);
    }
    assert_eq!(
        cause(ask(&renter, &key(), wanted(&[merkle::zero_sector().root()])).await),
        Cause::Malformed
    );
    assert_eq!(
        cause(renter.host.snap(noise(0, 99)).await),
        Cause::Malformed
    );
    assert_eq!(
        cause(
            ask(
                &renter,
                &key(),
                Ask::Audit {
                    sector: 0,
                    seed: [0; 32]
                }
            )
            .await
        ),
        Cause::NotFound
    );
    assert_eq!(files(&disk, "sealed"), ["0.key", "0.record"]);
}

#[tokio::test]
async fn capacity_comes_back_once_all_three_sectors_are_rewritten_or_freed() {
    let disk = SimulatedDisk::new(0);
    let mut renter = filled(&open(&disk), 1).await;
    let first = deal(&renter, &[2, 3, 4]).await.unwrap();
    renter
        .run([write(2 * SECTOR + 64, noise(9, 64)), resize(4)])
        .await
        .unwrap();
    assert_eq!(cause(deal(&renter, &[0, 1]).await), Cause::Full);
    audit(&renter, &first).await.unwrap();
    renter.run([resize(3)]).await.unwrap();
    let second = deal(&renter, &[0, 1]).await.unwrap();
    assert_eq!(
        (second.sector, second.comm_r_old),
        (first.sector, first.comm_r_old)
    );

    let renter = Renter::form(open(&disk.crash()), 0).await;
    check(&renter, 2).await;
    let edited = [
        &noise(2, LEN)[..64],
        &noise(9, 64),
        &noise(2, LEN)[128..640],
    ]
    .concat();
    assert_eq!(renter.read(2 * SECTOR, 640).await.unwrap(), edited);
}

#[tokio::test]
async fn a_lost_or_damaged_key_is_made_again() {
    let disk = SimulatedDisk::new(0);
    let host = open(&disk);
    let mut renter = filled(&host, 1).await;
    deal(&renter, &[0, 1, 2]).await.unwrap();
    renter.run([write(2 * SECTOR, noise(9, 64))]).await.unwrap();
    let whole = || (&disk as &dyn Disk).read_whole("sealed/0.key").unwrap();
    let before = whole();
    disk.remove("sealed/0.key").unwrap();
    assert_eq!(cause(renter.read(0, 64).await), Cause::Storage);
    host.flush().unwrap();

    let (plan, _scratch) = plan(1);
    host.keep_sealed(plan).unwrap();
    until(|| whole() == before).await;
    check(&renter, 2).await;
    disk.open("sealed/0.key")
        .unwrap()
        .write(0, &[0xff; 64])
        .unwrap();
    // A read that meets the damage tells the sealer.
    until(|| renter.read(0, 64).now_or_never().unwrap().is_ok()).await;
    assert!(whole() == before);
}

#[tokio::test]
async fn a_write_never_copies_what_a_damaged_key_decodes_to() {
    let disk = SimulatedDisk::new(0);
    let host = open(&disk);
    let mut renter = filled(&host, 1).await;
    deal(&renter, &[0]).await.unwrap();
    // Some of these decode to well-padded nodes. The write is in another page, so it reads none of them.
    let file = disk.open("sealed/0.key").unwrap();
    let byte = file.read(0, 1).unwrap()[0];
    for flip in 1..16 {
        file.write(0, &[byte ^ flip]).unwrap();
        assert_eq!(
            cause(renter.run([write(8192, noise(9, 64))]).await),
            Cause::Storage
        );
    }
    host.seal_now(&plan(1).0).unwrap();
    renter.run([write(8192, noise(9, 64))]).await.unwrap();
    assert_eq!(renter.read(0, 640).await.unwrap(), noise(0, LEN)[..640]);
}

#[tokio::test]
async fn a_damaged_replica_fails_its_audit_until_its_sectors_are_stored_and_dealt_again() {
    let disk = SimulatedDisk::new(0);
    let mut renter = filled(&open(&disk), 1).await;
    let made = deal(&renter, &[0]).await.unwrap();
    disk.open("sealed/0.replica")
        .unwrap()
        .write(100, &[1, 2, 3])
        .unwrap();
    assert_eq!(cause(audit(&renter, &made).await), Cause::Storage);
    assert_eq!(cause(deal(&renter, &[0]).await), Cause::Storage);
    let whole = [&noise(0, LEN)[..], &vec![0; (SECTOR - LEN) as usize]].concat();
    renter
        .run([resize(6), write(5 * SECTOR, whole)])
        .await
        .unwrap();
    assert_eq!(deal(&renter, &[0]).await.unwrap(), made);
    audit(&renter, &made).await.unwrap();
    check(&renter, 5).await;

    disk.open("sealed/0.record")
        .unwrap()
        .write(60, &[0xee; 4])
        .unwrap();
    check(&Renter::form(open(&disk), 0).await, 5).await;
}

#[tokio::test]
async fn sealing_resumes_after_a_power_cut_and_follows_a_new_plan() {
    let mut disk = SimulatedDisk::new(0);
    for calls in [3, 8, 12, 16] {
        let host = open(&disk);
        disk.power_off_after(calls);
        assert_eq!(cause(host.seal_now(&plan(3).0)), Cause::Storage);
        disk = disk.crash();
    }
    let (host, (three, _scratch)) = (open(&disk), plan(3));
    let renter = filled(&host, 1).await;
    host.keep_sealed(three).unwrap();
    for seed in 0..3 {
        assert_eq!(deal(&renter, &[seed]).await.unwrap().sector, seed);
    }
    let disk = disk.crash();
    let host = open(&disk);
    Renter::form(host.clone(), 0)
        .await
        .run((1..5).rev().map(resize))
        .await
        .unwrap();
    host.seal_now(&plan(0).0).unwrap();
    assert_eq!(files(&disk, "sealed"), ["0.key", "0.record", "0.replica"]);
}

/// Makes a deal that takes over the capacity of an earlier one, under `trouble`. Says whether it was made.
async fn survives(seed: u64, key_files: &SimulatedDisk, trouble: impl Fn(&SimulatedDisk)) -> bool {
    let disk = SimulatedDisk::new(seed);
    let host = open(&disk);
    for name in ["sealed/0.key", "sealed/0.record"] {
        let bytes = (key_files as &dyn Disk).read_whole(name).unwrap().unwrap();
        disk.create(name)
            .and_then(|file| file.write(0, &bytes).and_then(|()| file.sync()))
            .unwrap();
    }
    drop(host);
    let mut renter = filled(&open(&disk), 1).await;
    deal(&renter, &[3, 4]).await.unwrap();
    renter.run([resize(4), resize(3)]).await.unwrap();

    trouble(&disk);
    let made = deal(&renter, &[0, 1, 2]).await;
    assert!(
        made.as_ref()
            .err()
            .is_none_or(|fault| fault.class() == Class::Host),
        "seed {seed}"
    );
    if !disk.is_off() && made.is_err() {
        disk.fail_one_in(0);
        check(&renter, 3).await;
    }
    let disk = disk.crash();
    let renter = Renter::form(open(&disk), 0).await;
    check(&renter, 3).await;
    if let Ok(made) = &made {
        audit(&renter, made).await.unwrap();
    }
    deal(&renter, &[0, 1, 2]).await.unwrap();
    check(&renter, 3).await;
    assert!(files(&disk, "sectors").is_empty(), "seed {seed}");
    made.is_ok()
}

#[tokio::test]
async fn a_power_cut_or_a_failure_at_any_step_of_a_deal_leaves_the_data_readable() {
    let key_files = SimulatedDisk::new(0);
    open(&key_files).seal_now(&plan(1).0).unwrap();
    let mut calls = 0;
    while !survives(calls, &key_files, |disk| disk.power_off_after(calls)).await {
        calls += 1;
    }
    assert!(calls > 20);
    for seed in seeds(20) {
        survives(seed, &key_files, |disk| disk.fail_one_in(30)).await;
    }
}

#[tokio::test]
async fn sealed_sectors_leave_the_bucket() {
    let (disk, objects) = (
        SimulatedDisk::new(0),
        Arc::new(object_store::memory::InMemory::new()),
    );
    let (bucket, mut options) = (
        Bucket::simulated("s3://test/sealed", objects.clone()),
        Options::default(),
    );
    options.cache_size = 0;
    let host = Arc::new(
        LocalHost::open_with_bucket(Arc::new(disk), [2; 32], options, bucket)
            .await
            .unwrap(),
    );
    let mut renter = filled(&host, 1).await;
    host.offload().await.unwrap();
    assert_eq!(
        objects.list(None).count().await,
        5 + 1,
        "the sectors and the mark"
    );
    deal(&renter, &[0, 1, 2]).await.unwrap();
    host.offload().await.unwrap();
    assert_eq!(objects.list(None).count().await, 2 + 1);
    check(&renter, 5).await;
    renter.run([write(640, noise(9, 64))]).await.unwrap();
    assert_eq!(
        renter.read(0, 704).await.unwrap(),
        [&noise(0, LEN)[..640], &noise(9, 64)].concat()
    );
}
