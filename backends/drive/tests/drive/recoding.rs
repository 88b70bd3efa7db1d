//! Changing K-of-N: each kind of change by itself, and what is refused.

use std::time::Duration;

use sectorfs_drive::{Drive, Error, Ino};
use sectorfs_renter::{Access, Progress, Redundancy};

use crate::census::{self, Holding};
use crate::sectors::SectorFile;
use crate::view::View;
use crate::world::{MIB, World, assert_sound, get, noise, put, wait};
use crate::{for_seed, for_seeds};

/// What `sectorfs redundancy` does to the drive.
pub(crate) async fn recode(drive: &Drive, target: Redundancy) -> Result<(), Error> {
    let progress = Progress::default();
    if let Some(plan) = drive.plan_recoding(target).await? {
        plan.check_room(&Default::default())?;
        drive.recode(&plan, &progress).await?;
    }
    drive.volume().finish_recoding(&progress).await?;
    Ok(())
}

async fn recode_to(drive: &Drive, target: &str) -> Result<(), Error> {
    recode(drive, target.parse().unwrap()).await
}

/// Runs a recoding until its first slab has been moved, and drops it there.
async fn recode_partly(drive: &Drive, target: &str) {
    let has_moved_one = async {
        let volume = drive.volume();
        let is_moved = |first| volume.slabs().range(first..).next().is_some();
        while !volume.first_recoded_slab().is_some_and(is_moved) {
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        biased;
        () = has_moved_one => {}
        done = recode_to(drive, target) => panic!("it ran to its end: {done:?}"),
    }
}

/// What a machine with only the phrase sees, with these hosts alone.
async fn view_from(world: &mut World, hosts: &[usize]) -> View {
    let mut other = world.elsewhere();
    other.named = Some(hosts.to_vec());
    let drive = other.open(Access::Read).await.unwrap();
    View::of(&drive).await.unwrap()
}

/// The format version of each host's superblock, if it has one.
fn formats(world: &World) -> Vec<Option<u64>> {
    let format_on = |host| census::superblock_format(&world.weather(host).host);
    (0..world.sites.len()).map(format_on).collect()
}

#[test]
fn each_change_keeps_files_and_snapshots_and_frees_the_old_coding() {
    for_seed(0, async {
        let (mut world, drive) = World::with_drive(0, "1-of-1", 4).await;
        put(&drive, "kept", &noise(1, 14 * MIB)).await.unwrap();
        put(&drive, "old", &noise(2, 2 * MIB)).await.unwrap();
        drive.create_snapshot(b"then").await.unwrap();
        drive.unlink(Ino::ROOT, b"old").await.unwrap();
        drive.sync().await.unwrap();
        let view = View::of(&drive).await.unwrap();
        let empty = world.used(4);

        for target in [
            "1-of-2", "2-of-3", "2-of-5", "4-of-5", "2-of-4", "2-of-2", "1-of-1",
        ] {
            let coding: Redundancy = target.parse().unwrap();
            recode(&drive, coding).await.unwrap();
            let status = drive.volume().status().await;
            assert_eq!((status.redundancy, status.recoding), (coding, None));
            assert_eq!(status.can_lose as usize, coding.total() - coding.needed());
            assert_sound(&drive).await;

            let mut members = Vec::new();
            for host in 0..5 {
                let is_member = status.members().any(|it| it.key == world.key_of(host));
                let part = if is_member {
                    16 * MIB / coding.needed()
                } else {
                    0
                };
                let used = world.used(host).saturating_sub(empty);
                assert!(used < part + MIB, "{target}: host {host} has {used}");
                members.extend(is_member.then_some(host));
            }
            let last = &members[coding.total() - coding.needed()..];
            assert!(view_from(&mut world, last).await == view, "{target}");
        }
    });
}

#[test]
fn slabs_move_whole_and_a_change_of_n_alone_moves_none() {
    for_seed(0, async {
        let (world, drive) = World::with_drive(0, "1-of-2", 1).await;
        put(&drive, "file", &noise(1, 40 * MIB)).await.unwrap();
        drive.collect(&Progress::default()).await.unwrap();
        let slabs = drive.volume().slabs();
        recode_to(&drive, "1-of-3").await.unwrap();
        assert_eq!(drive.volume().slabs(), slabs);

        let programs = || (0..3).map(|host| world.weather(host).programs).sum::<u64>();
        let before = programs();
        recode_to(&drive, "2-of-3").await.unwrap();
        // Eleven slabs to read, six to write on each host, and a dozen small commits.
        let sent = programs() - before;
        assert!(sent < 100, "{sent} programs");
    });
}

#[test]
fn what_cannot_be_done_is_refused_and_changes_nothing() {
    for_seed(0, async {
        let (world, drive) = World::with_drive(0, "1-of-2", 1).await;
        put(&drive, "file", &noise(1, 8 * MIB)).await.unwrap();
        wait(10).await;
        let generation = drive.volume().generation();
        let refusal = async |target| recode_to(&drive, target).await.unwrap_err().to_string();

        assert!(
            refusal("2-of-4")
                .await
                .contains("needs 4 hosts, and the drive has 3")
        );
        world.only_off(&[1]);
        assert!(refusal("1-of-1").await.contains("host1 does not answer"));
        world.only_off(&[2]);
        assert!(refusal("2-of-3").await.contains("host2 does not answer"));
        world.calm();
        let disk = &world.sites[2].disk;
        disk.set_capacity(disk.used() + 10 * MIB as u64);
        assert!(
            refusal("1-of-3")
                .await
                .contains("host2 has too little room")
        );
        recode_to(&drive, "1-of-2").await.unwrap();

        assert_eq!(drive.volume().generation(), generation);
        assert_eq!(formats(&world), [Some(1), Some(1), None]);
    });
}

/// Release 0.1.0 refuses a drive if any host that it hears has a superblock of a version above 1.
#[test]
fn every_host_of_a_recoded_drive_has_a_later_format() {
    for_seed(0, async {
        let (world, drive) = World::with_drive(0, "1-of-3", 0).await;
        put(&drive, "file", &noise(1, 5 * MIB)).await.unwrap();
        recode_partly(&drive, "2-of-2").await;
        assert_eq!(formats(&world), [Some(3); 3]);
        recode_to(&drive, "2-of-2").await.unwrap();
        assert_eq!(formats(&world), [Some(3); 3]);
        assert!(matches!(
            Holding::of(&world.weather(2).host),
            Holding::Nothing
        ));
    });
}

#[test]
fn a_change_of_mind_finishes_the_recoding_that_is_under_way_first() {
    for_seed(0, async {
        let (mut world, drive) = World::with_drive(0, "1-of-1", 2).await;
        put(&drive, "file", &noise(1, 9 * MIB)).await.unwrap();
        recode_partly(&drive, "2-of-3").await;
        let drive = world.reopen(drive).await;
        let status = drive.volume().status().await;
        let recoding = status.recoding.unwrap();
        assert_eq!(
            format!("{} to {}", status.redundancy, recoding.to),
            "1-of-1 to 2-of-3"
        );
        assert!(recoding.left > 9 * MIB as u64);

        recode_to(&drive, "1-of-1").await.unwrap();
        assert!(view_from(&mut world, &[0]).await == View::of(&drive).await.unwrap());
    });
}

#[test]
fn writes_that_the_home_keeps_during_a_recoding_are_sent_later() {
    for_seed(0, async {
        let (mut world, drive) = World::with_drive(0, "1-of-1", 2).await;
        put(&drive, "file", &noise(1, 9 * MIB)).await.unwrap();
        recode_partly(&drive, "2-of-3").await;
        world.only_off(&[1, 2]);
        put(&drive, "late", &noise(2, MIB)).await.unwrap();
        assert!(drive.close().await.is_err());
        world.crash(drive);

        world.calm();
        let drive = world.open(Access::Write).await.unwrap();
        recode_to(&drive, "2-of-3").await.unwrap();
        assert!(get(&drive, "late").await.unwrap() == noise(2, MIB));
        assert_sound(&drive).await;
    });
}

#[test]
fn a_drive_that_has_lost_its_quorum_can_shrink_to_the_hosts_that_are_left() {
    for_seed(0, async {
        let (mut world, drive) = World::with_drive(0, "2-of-3", 0).await;
        put(&drive, "file", &noise(1, MIB)).await.unwrap();
        drive.close().await.unwrap();
        drop(drive);
        world.named = Some(vec![1, 2]);
        let drive = world.open(Access::Write).await.unwrap();
        assert!(drive.volume().writable().is_err());

        recode_to(&drive, "1-of-2").await.unwrap();
        put(&drive, "new", b"written").await.unwrap();
        drive.sync().await.unwrap();
        assert!(view_from(&mut world, &[2]).await == View::of(&drive).await.unwrap());
    });
}

#[test]
fn a_host_that_leaves_first_mends_those_that_stay() {
    for_seed(0, async {
        let (mut world, drive) = World::with_drive(0, "1-of-2", 0).await;
        put(&drive, "file", &noise(1, MIB)).await.unwrap();
        let drive = world.reopen(drive).await;
        let view = view_from(&mut world, &[0]).await;
        SectorFile::shards(&world, 0)[0].flip(500_000, 0);

        recode_to(&drive, "1-of-1").await.unwrap();
        assert!(view_from(&mut world, &[0]).await == view);
    });
}

#[test]
fn a_damaged_file_keeps_its_slab_until_it_is_deleted() {
    for_seed(0, async {
        let (mut world, drive) = World::with_drive(0, "1-of-1", 1).await;
        put(&drive, "damaged", &noise(1, MIB)).await.unwrap();
        put(&drive, "whole", &noise(2, MIB)).await.unwrap();
        let drive = world.reopen(drive).await;
        SectorFile::shards(&world, 0)[0].flip(500_000, 0);

        let error = recode_to(&drive, "2-of-2").await.unwrap_err().to_string();
        assert!(error.contains("damaged, and cannot be moved"), "{error}");
        drive.unlink(Ino::ROOT, b"damaged").await.unwrap();
        recode_to(&drive, "2-of-2").await.unwrap();
        assert!(get(&drive, "whole").await.unwrap() == noise(2, MIB));
        assert_sound(&drive).await;
    });
}

#[test]
fn a_reader_follows_the_drive_through_recodings() {
    for_seeds(3, async |seed| {
        let (mut world, drive) = World::with_drive(seed, "1-of-2", 2).await;
        let data = noise(seed, 300_000);
        put(&drive, "file", &data).await.unwrap();
        drive.sync().await.unwrap();
        for host in 0..4 {
            world.weather(host).delay = Duration::from_millis(world.rng.u64(20..200));
        }
        let reader = world.elsewhere().open(Access::Read).await.unwrap();
        let read_on = async {
            loop {
                assert!(get(&reader, "file").await.unwrap() == data);
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let change = async {
            for target in ["3-of-4", "2-of-3", "2-of-4", "1-of-1"] {
                recode_to(&drive, target).await.unwrap();
                put(&drive, target, b"").await.unwrap();
            }
            wait(10).await;
        };
        tokio::select! {
            () = change => {}
            () = read_on => {}
        }
        assert!(View::of(&reader).await.unwrap() == View::of(&drive).await.unwrap());
    });
}
