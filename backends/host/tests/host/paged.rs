//! A host whose index is in pages: what its work costs, and that it survives all that a small one does.

use std::sync::Arc;

use fastrand::Rng;
use sectorfs_host::disk::{Disk, RealDisk, SimulatedDisk};
use sectorfs_host::{LocalHost, Options};
use sectorfs_mdm::Instruction::{Copy, HasSector, SectorRoots, Swap};
use sectorfs_mdm::{Cause, SECTOR, SectorRoot, merkle};

use crate::harm::{
    self, FILLED, Held, contents, files_in, flip_bit, grow, overwrite, remove_copies,
};
use crate::made_up::{self, Job, MadeUpDisk, Work, make_host};
use crate::support::*;

const PACK_FOLDERS: [&str; 2] = ["pages", "page-copies"];

async fn start(disk: &SimulatedDisk, run: u8) -> (Arc<LocalHost>, Renter) {
    let options = Options::default().always_paged();
    let host = Arc::new(LocalHost::open(Arc::new(disk.clone()), [run; 32], options).unwrap());
    (host.clone(), Renter::form(host, 0).await)
}

/// A killed host whose tree has several pages, and whose journal has commits. No guess finds its sectors' order.
async fn busy_host() -> (SimulatedDisk, Held) {
    let disk = SimulatedDisk::new(0);
    let (host, mut renter) = start(&disk, 1).await;
    let tag = |position| {
        [
            resize(position + 1),
            write(position * SECTOR, noise(position, 8)),
        ]
    };
    renter.run((0..40).flat_map(tag)).await.unwrap();
    host.flush().unwrap();
    let swap = |first| Swap {
        first: first * SECTOR,
        second: first * 7 % 40 * SECTOR,
        size: SECTOR,
    };
    renter.run((0..40).map(swap)).await.unwrap();
    host.flush().unwrap();
    grow(&mut renter).await;
    (disk.backup(), Held::by(&renter).await)
}

fn pack_files(disk: &SimulatedDisk) -> Vec<String> {
    PACK_FOLDERS
        .iter()
        .flat_map(|folder| files_in(disk, folder))
        .collect()
}

fn sector_files(disk: &SimulatedDisk) -> usize {
    files_in(disk, "sectors")
        .iter()
        .filter(|name| !name.starts_with("sectors/run"))
        .count()
}

fn assert_both_copies(disk: &SimulatedDisk) {
    let [first, second] = PACK_FOLDERS.map(|folder| {
        Vec::from_iter(
            files_in(disk, folder)
                .iter()
                .map(|name| contents(disk, name)),
        )
    });
    assert!(!first.is_empty() && first == second);
}

async fn rescue(disk: &SimulatedDisk) -> sectorfs_host::Rescue {
    sectorfs_host::rescue(Arc::new(disk.clone()), [77; 32], None, &[])
        .await
        .unwrap()
}

/// The work of a start, of each job on a host that has just started, and of a start after a kill.
async fn costs(sectors: u64) -> Vec<(String, Work)> {
    let simulated = Arc::new(SimulatedDisk::new(0));
    make_host(simulated.clone(), sectors).await;
    let (disk, mut rng) = (MadeUpDisk::new(simulated, sectors), Rng::with_seed(0));
    let start =
        |run| Arc::new(LocalHost::open(disk.clone(), [run; 32], Options::default()).unwrap());
    let mut costs = Vec::new();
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
        disk.take_work();
        let host = start(run);
        costs.push((format!("the start before {job:?}"), disk.take_work()));
        job.run(&mut Renter::form(host.clone(), 0).await, &mut rng)
            .await;
        costs.push((format!("{job:?}"), disk.take_work()));
        if !matches!(job, Job::Append) {
            host.flush().unwrap();
            costs.push((format!("the checkpoint after {job:?}"), disk.take_work()));
        }
    }
    costs
}

#[tokio::test]
async fn a_host_sixteen_times_as_large_does_no_more_than_twice_the_work() {
    for ((what, small), (_, large)) in costs(8192).await.into_iter().zip(costs(131_072).await) {
        assert!(
            large.is_within_twice(small),
            "{what}: {small:?} and {large:?}"
        );
    }
}

#[tokio::test]
async fn a_host_turns_to_pages_as_it_grows_and_keeps_its_roots_through_any_change() {
    let (disk, mut rng) = (SimulatedDisk::new(0), Rng::with_seed(0));
    let mut model: Vec<SectorRoot> = Vec::new();
    for (run, target) in (1..).zip([1000, 4200, 4096, 4090, 4097, 64, 0, 65]) {
        let (host, mut renter) = harm::start(&disk, run).await;
        let mut program = Vec::new();
        while model.len() != target {
            model.resize(
                if model.len() < target {
                    model.len() + 1
                } else {
                    model.len() - 1
                },
                merkle::zero_sector().root(),
            );
            program.push(resize(model.len() as u64));
        }
        renter.run(program).await.unwrap();
        for step in (0..30).filter(|_| target > 0) {
            let (a, b) = (rng.usize(..target), target - 1 - rng.usize(..3));
            let (first, second) = (a as u64 * SECTOR, b as u64 * SECTOR);
            let mut tree = merkle::zero_sector().clone();
            tree.write(0, &[step + 1; 64], None, |_| &[]);
            let mut program = vec![write(second, vec![step + 1; 64])];
            model[b] = tree.root();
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
            renter.run(program).await.unwrap();
            if rng.u8(..8) == 0 {
                host.flush().unwrap();
            }
        }
        let all = SectorRoots {
            contract: renter.revision.id,
            first: 0,
            count: target as u64,
        };
        assert!(
            query(&*host, all).await.unwrap().data
                == Vec::from_iter(model.iter().flat_map(|root| root.0))
        );
        host.flush().unwrap();
        assert_eq!(pack_files(&disk).is_empty(), run == 1);
        let distinct: std::collections::BTreeSet<_> = model
            .iter()
            .filter(|root| **root != merkle::zero_sector().root())
            .collect();
        assert_eq!(sector_files(&disk), distinct.len());
    }
}

#[tokio::test]
async fn a_small_write_that_makes_a_sector_which_another_contract_holds_shares_it() {
    for is_flushed in [false, true] {
        let disk = SimulatedDisk::new(0);
        let (host, mut first) = start(&disk, 1).await;
        first.run([resize(1), write(0, "same")]).await.unwrap();
        host.flush().unwrap();
        let mut second = Renter::form(host.clone(), 1).await;
        second.run([resize(1), write(0, "same")]).await.unwrap();
        if is_flushed {
            host.flush().unwrap();
        }
        first.run([resize(0)]).await.unwrap();

        let disk = disk.crash();
        let mut second = Renter::form(start(&disk, 2).await.0, 1).await;
        assert_eq!(second.read(0, 4).await.unwrap(), "same");
        assert_eq!(sector_files(&disk), 1);
        let root = SectorRoot(second.revision.merkle_root.0);
        second.run([resize(0)]).await.unwrap();
        assert_eq!(
            query(&*second.host, HasSector { root }).await.unwrap().data[..],
            [0]
        );
        assert_eq!(sector_files(&disk), 0);
    }
}

#[tokio::test]
async fn a_flat_index_of_either_release_survives_a_power_cut_at_every_call_of_its_paging() {
    let original = SimulatedDisk::new(0);
    let (host, mut renter) = harm::start(&original, 1).await;
    grow(&mut renter).await;
    grow(&mut renter).await;
    let held = Held::by(&renter).await;
    let with_frames = original.backup();
    host.flush().unwrap();
    harm::as_first_release(&original);
    for original in [with_frames, original] {
        for calls in 0.. {
            let disk = original.backup();
            disk.power_off_after(calls);
            let _ = try_open(&disk, Options::default().always_paged());
            let was_cut_short = disk.is_off();
            let disk = disk.crash();
            let (host, renter) = start(&disk, 3).await;
            assert!(Held::by(&renter).await == held, "after {calls} calls");
            assert_eq!(
                (contents(&disk, "index")[16], host.set_aside().count),
                (5, 0),
                "after {calls} calls"
            );
            assert_eq!(pack_files(&disk).len(), 2, "after {calls} calls");
            if !was_cut_short {
                break;
            }
        }
    }
}

#[tokio::test]
async fn what_a_power_cut_leaves_behind_is_reclaimed_without_a_listing() {
    let original = SimulatedDisk::new(0);
    let (host, mut renter) = start(&original, 1).await;
    for _ in 0..3 {
        grow(&mut renter).await;
    }
    host.flush().unwrap();
    for calls in 0.. {
        let disk = original.backup();
        let (host, mut renter) = start(&disk, 2).await;
        disk.power_off_after(calls);
        let program = [
            resize(2),
            resize(1),
            resize(2),
            write(SECTOR, noise(9, FILLED)),
            write(0, "small"),
        ];
        let answered = renter.run(program).await.is_ok();
        let _ = host.flush();
        let was_cut_short = disk.is_off();
        let disk = disk.crash();
        let (host, renter) = start(&disk, 3).await;
        let Held(revision, ..) = Held::by(&renter).await;
        assert!(revision.size == 2 * SECTOR || !answered);
        let left = (
            sector_files(&disk) as u64,
            pack_files(&disk).len(),
            host.set_aside().count,
        );
        assert_eq!(left, (revision.size / SECTOR, 2, 0), "{calls} calls");
        if !was_cut_short {
            break;
        }
    }
}

#[tokio::test]
async fn damage_to_one_copy_of_a_pack_costs_nothing_and_is_put_right() {
    let (original, held) = busy_host().await;
    for name in pack_files(&original) {
        let len = contents(&original, &name).len();
        for harm in 0..5 {
            let disk = original.backup();
            match harm {
                0 => disk.remove(&name).unwrap(),
                1 => overwrite(&disk, &name, &contents(&disk, &name)[..100]),
                _ => flip_bit(&disk, &name, [21, len / 2, len - 1][harm - 2]),
            }
            let (host, renter) = start(&disk, 2).await;
            assert!(Held::by(&renter).await == held, "{name} {harm}");
            assert_eq!(host.count_set_aside().await.unwrap().count, 0);
            assert_both_copies(&disk);
        }
    }
}

#[tokio::test]
async fn a_page_that_is_lost_in_both_copies_is_not_called_lost_data_and_a_rescue_does_without_it() {
    let (disk, held) = busy_host().await;
    start(&disk, 2).await;
    let mut first_sector = vec![0; SECTOR as usize];
    first_sector[..8192].copy_from_slice(&start(&disk, 2).await.1.read(0, 8192).await.unwrap());
    let key = [&[2][..], &merkle::sector_root(&first_sector).0].concat();
    for name in pack_files(&disk) {
        let bytes = contents(&disk, &name);
        for (offset, _) in bytes
            .windows(key.len())
            .enumerate()
            .filter(|(_, at)| *at == key)
        {
            flip_bit(&disk, &name, offset);
        }
    }
    let fault = start(&disk, 3).await.1.read(0, 1).await.unwrap_err();
    assert!(
        fault.cause == Cause::Unreachable && fault.detail.contains("host rescue"),
        "{fault}"
    );
    let rescued = rescue(&disk).await;
    assert!(
        rescued.rebuilt && rescued.contracts[0].is_whole(),
        "{rescued:?}"
    );
    let (host, _) = start(&disk, 4).await;
    host.discard_set_aside().await.unwrap();
    assert!(Held::by(&start(&disk.crash(), 5).await.1).await == held);
}

#[tokio::test]
async fn the_packs_give_a_rescue_the_order_of_the_sectors_when_the_index_is_lost_or_old() {
    let (original, _) = busy_host().await;
    let old_index = contents(&original, "index");
    let (host, mut renter) = start(&original, 2).await;
    grow(&mut renter).await;
    host.flush().unwrap();
    let held = Held::by(&renter).await;
    assert!(!rescue(&original).await.rebuilt);
    for has_old_index in [false, true] {
        let disk = original.backup();
        remove_copies(&disk, ".index");
        disk.remove("journal").unwrap();
        match has_old_index {
            true => overwrite(&disk, "index", &old_index),
            false => disk.remove("index").unwrap(),
        }
        let packs = pack_files(&disk);
        let _ = try_open(&disk, Options::default());
        assert!(packs.iter().all(|name| disk.open(name).is_ok()));
        assert!(rescue(&disk).await.contracts[0].is_whole());
        assert!(Held::by(&start(&disk.crash(), 4).await.1).await == held);
    }
}

#[tokio::test]
async fn a_backup_that_is_copied_over_the_folder_replaces_nothing_newer() {
    let (disk, _) = busy_host().await;
    let backup = disk.backup();
    let (host, mut renter) = start(&disk, 4).await;
    renter.run((30..41).rev().map(resize)).await.unwrap();
    grow(&mut renter).await;
    host.flush().unwrap();
    let held = Held::by(&renter).await;
    for folder in ["", "copies", "sectors"].into_iter().chain(PACK_FOLDERS) {
        for name in files_in(&backup, folder) {
            overwrite(&disk, &name, &contents(&backup, &name));
        }
    }
    assert!(Held::by(&start(&disk, 5).await.1).await == held);
    assert_eq!(sector_files(&disk), 31);
}

#[tokio::test]
async fn sectors_that_a_restored_index_does_not_know_are_kept_and_counted_at_each_start() {
    let (disk, _) = busy_host().await;
    start(&disk, 2).await;
    let restored = disk.backup();
    grow(&mut start(&disk, 3).await.1).await;
    for name in files_in(&disk, "sectors") {
        overwrite(&restored, &name, &contents(&disk, &name));
    }
    for run in 4..7 {
        let (host, mut renter) = start(&restored, run).await;
        assert_eq!(host.set_aside().count, 1);
        grow(&mut renter).await;
    }
    start(&restored, 7)
        .await
        .0
        .discard_set_aside()
        .await
        .unwrap();
    overwrite(&restored, "sectors/00000000000000bb", b"put there by hand");
    assert_eq!(
        start(&restored, 8)
            .await
            .0
            .count_set_aside()
            .await
            .unwrap()
            .count,
        1
    );
}

#[tokio::test]
async fn a_full_disk_keeps_a_flat_index_and_lets_a_paged_host_be_emptied() {
    for is_paged in [false, true] {
        let disk = SimulatedDisk::new(0);
        disk.set_capacity(10 << 20);
        let (host, mut renter) = if is_paged {
            start(&disk, 1).await
        } else {
            harm::start(&disk, 1).await
        };
        for _ in 0..6 {
            grow(&mut renter).await;
        }
        host.flush().unwrap();
        grow(&mut renter).await;
        let (held, disk) = (Held::by(&renter).await, disk.crash());
        disk.set_capacity(disk.used());
        let (host, mut renter) = start(&disk, 2).await;
        assert!(Held::by(&renter).await == held);
        renter.run((2..7).rev().map(resize)).await.unwrap();
        grow(&mut renter).await;
        host.flush().unwrap();
        assert_both_copies(&disk);
    }
}

/// The archive has a made-up host of 200 sectors, in version 5. It is never made again.
#[tokio::test]
async fn a_frozen_paged_index_opens_whole() {
    let folder = unpack("paged-host.tar.xz");
    let disk = MadeUpDisk::new(Arc::new(RealDisk::open(folder.path()).unwrap()), 200);
    let host = Arc::new(LocalHost::open(disk, [3; 32], Options::default()).unwrap());
    made_up::assert_whole(Renter::form(host.clone(), 0).await, 200).await;
    assert_eq!(host.count_set_aside().await.unwrap().count, 0);
}
