//! Small damage costs at most the files that it lies in, and never locks the drive.

use std::time::Duration;

use sectorfs_drive::{Drive, Ino};
use sectorfs_renter::{Access, Error as VolumeError, Progress};

use crate::for_seeds;
use crate::sectors::SectorFile;
use crate::world::{MIB, World, assert_sound, get, noise, put, tiny_paging, wait};

const FILES: u64 = 40;

/// A drive of forty files in one slab, none of them in any cache. Each has a thousand bytes in every shard.
async fn with_files(redundancy: &str, spares: usize) -> (World, Drive) {
    let (mut world, drive) = World::with_drive(1, redundancy, spares).await;
    let drive = world.reopen(drive).await;
    for number in 0..FILES {
        put(&drive, &number.to_string(), &content(&drive, number))
            .await
            .unwrap();
    }
    let drive = world.reopen(drive).await;
    (world, drive)
}

fn content(drive: &Drive, number: u64) -> Vec<u8> {
    noise(number, 1000 * drive.volume().redundancy().needed())
}

async fn lost_files(drive: &Drive) -> Vec<u64> {
    let mut lost = Vec::new();
    for number in 0..FILES {
        match get(drive, &number.to_string()).await {
            Ok(data) => assert!(data == content(drive, number)),
            Err(_) => lost.push(number),
        }
    }
    lost
}

/// Flips a bit in the middle of one of those files.
fn rot_file(world: &World, host: usize, number: u64) {
    SectorFile::shards(world, host)[0].flip(number * 1000 + 500, 0);
}

async fn remove(world: &World, drive: &Drive, host: usize) -> Result<(), VolumeError> {
    drive
        .volume()
        .remove_host(world.key_of(host), &Progress::default())
        .await
}

async fn assert_repaired(drive: &Drive) {
    assert_eq!(drive.repair(&Progress::default()).await, Ok(0));
    assert_sound(drive).await;
    assert_eq!(lost_files(drive).await, [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_anywhere_in_the_log_costs_one_file_at_most() {
    // A crash leaves intent records as well as nodes.
    let (mut world, drive) = with_files("1-of-1", 0).await;
    for number in FILES - 3..FILES {
        drive
            .unlink(Ino::ROOT, number.to_string().as_bytes())
            .await
            .unwrap();
        put(&drive, &number.to_string(), &content(&drive, number))
            .await
            .unwrap();
        drive.sync().await.unwrap();
    }
    world.crash(drive);
    let mut flips = 0;
    for shard in SectorFile::shards(&world, 0) {
        let used = shard.used();
        // The files come first, and need fewer tries.
        for offset in (0..used)
            .step_by(41)
            .filter(|offset| offset + 6000 > used || offset % 50 == 0)
        {
            shard.flip(offset, (offset % 8) as u8);
            let lost = lost_files(&world.open(Access::Read).await.unwrap()).await;
            assert!(
                lost.len() <= 1,
                "a bit at {offset} of {used} costs {lost:?}"
            );
            shard.flip(offset, (offset % 8) as u8);
            flips += 1;
        }
    }
    assert!(flips > 200);
}

#[tokio::test(start_paused = true)]
async fn repair_moves_a_rotten_root_node_to_a_sound_place() {
    let (mut world, drive) = with_files("1-of-1", 0).await;
    drop(drive);
    let shard = SectorFile::shards(&world, 0).remove(0);
    // The root is the last block, and its parity follows it.
    shard.flip(shard.used() - 80, 3);
    let drive = world.open(Access::Write).await.unwrap();
    assert_eq!(
        drive
            .check(&Progress::default())
            .await
            .unwrap()
            .problems
            .len(),
        1
    );
    assert_repaired(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_in_a_table_costs_nothing_and_is_mended() {
    // The magic, the version, the fence, the head, padding, an entry's id, its length, and padding again.
    for offset in [0, 16, 33, 300, 1900, 2072, 2088, 4000] {
        for redundancy in ["1-of-1", "2-of-3"] {
            let (mut world, drive) = with_files(redundancy, 0).await;
            drop(drive);
            SectorFile::table(&world, 0).unwrap().flip(offset, 0);
            let reader = world.open(Access::Read).await.unwrap();
            assert_eq!(lost_files(&reader).await, [0; 0]);
            assert_eq!(
                reader
                    .check(&Progress::default())
                    .await
                    .unwrap()
                    .problems
                    .len(),
                1
            );
            let drive = world.open(Access::Write).await.unwrap();
            assert_sound(&drive).await;

            SectorFile::table(&world, 0).unwrap().flip(offset, 1);
            put(&drive, "written beside the damage", b"").await.unwrap();
            let _ = drive.sync().await;
            wait(15).await;
            drive.sync().await.unwrap();
            assert_sound(&drive).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_table_that_is_wiped_is_made_anew_from_the_other_hosts_or_from_memory() {
    for (redundancy, is_mounted) in [
        ("2-of-3", false),
        ("1-of-2", false),
        ("2-of-3", true),
        ("1-of-1", true),
    ] {
        let (mut world, mut drive) = with_files(redundancy, 0).await;
        SectorFile::table(&world, 0)
            .unwrap()
            .overwrite(0, &[0; 4096]);
        if !is_mounted {
            drop(drive);
            drive = world.open(Access::Write).await.unwrap();
        }
        assert_repaired(&drive).await;
        put(&drive, "more", b"").await.unwrap();
        let drive = world.reopen(drive).await;
        world.weather(world.sites.len() - 1).cut = world.sites.len() > 1;
        assert_eq!(lost_files(&drive).await, [0; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn rot_at_different_places_of_one_slab_is_mended_and_stalls_no_replacement() {
    for (redundancy, hosts) in [("1-of-2", 2), ("2-of-3", 3), ("3-of-5", 5)] {
        for replaces in [false, true] {
            let (world, drive) = with_files(redundancy, 1).await;
            (0..hosts).for_each(|host| rot_file(&world, host, 7 * host as u64));
            assert_eq!(lost_files(&drive).await, [0; 0]);
            if replaces {
                remove(&world, &drive, 0).await.unwrap();
            }
            assert_repaired(&drive).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn rot_in_one_page_on_every_host_costs_no_file_that_one_of_them_has_whole() {
    let (world, drive) = with_files("1-of-2", 0).await;
    rot_file(&world, 0, 1);
    rot_file(&world, 1, 2);
    assert_eq!(lost_files(&drive).await, [0; 0]);
    assert!(matches!(
        remove(&world, &drive, 1).await,
        Err(VolumeError::Refused(_))
    ));
    assert_repaired(&drive).await;
    remove(&world, &drive, 1).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn with_no_redundancy_left_a_replacement_fills_and_loses_only_the_rotten_file() {
    for (redundancy, spare) in [("1-of-2", 2), ("2-of-3", 3)] {
        let (mut world, drive) = with_files(redundancy, 1).await;
        drop(drive);
        world.only_off(&[0]);
        rot_file(&world, 1, 9);
        let drive = world.open(Access::Write).await.unwrap();
        remove(&world, &drive, 0).await.unwrap();
        world.named = Some((1..=spare).collect());
        let drive = world.reopen(drive).await;
        assert_eq!(lost_files(&drive).await, [9]);
        assert_eq!(drive.repair(&Progress::default()).await, Ok(1));

        drive.unlink(Ino::ROOT, b"9").await.unwrap();
        put(&drive, "9", &content(&drive, 9)).await.unwrap();
        assert_repaired(&drive).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_guess_gives_way_to_the_true_bytes_when_their_host_returns() {
    let (mut world, drive) = with_files("1-of-3", 1).await;
    world.only_off(&[0, 1]);
    rot_file(&world, 2, 9);
    remove(&world, &drive, 0).await.unwrap();
    assert_eq!(lost_files(&drive).await, [9]);
    world.only_off(&[0]);
    world.named = Some(vec![1, 2, 3]);
    let drive = world.reopen(drive).await;
    wait(5).await;
    assert_eq!(lost_files(&drive).await, [0; 0]);
    assert_repaired(&drive).await;
    world.only_off(&[0, 1, 2]);
    assert_eq!(
        lost_files(&world.open(Access::Read).await.unwrap()).await,
        [0; 0]
    );
}

#[tokio::test(start_paused = true)]
async fn a_host_is_let_go_only_after_the_others_are_proved_and_mended() {
    let (world, drive) = with_files("1-of-2", 0).await;
    rot_file(&world, 1, 9);
    remove(&world, &drive, 0).await.unwrap();
    world.only_off(&[0]);
    assert_eq!(lost_files(&drive).await, [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn rot_at_the_end_of_the_open_slab_does_not_stop_commits() {
    let (mut world, drive) = World::with_drive(1, "1-of-1", 0).await;
    put(&drive, "first", &noise(1, 10_000)).await.unwrap();
    drive.sync().await.unwrap();
    let shard = SectorFile::shards(&world, 0).remove(0);
    shard.flip(shard.used() - 1, 0);
    put(&drive, "second", b"2").await.unwrap();
    let _ = drive.sync().await;
    wait(15).await;
    let drive = world.reopen(drive).await;
    assert_sound(&drive).await;
    assert_eq!(get(&drive, "second").await.unwrap(), b"2");
}

#[test]
fn files_are_written_deleted_and_collected_while_a_host_catches_up() {
    for_seeds(6, async |seed| {
        let (mut world, drive) = World::with_drive(seed, "1-of-3", 0).await;
        world.only_off(&[2]);
        for number in 0..30 {
            put(&drive, &format!("kept{number}"), &noise(number, 20_000))
                .await
                .unwrap();
            drive.volume().close_slab();
        }
        put(&drive, "passing", &noise(1, MIB)).await.unwrap();
        drive.sync().await.unwrap();
        world.weather(2).delay = Duration::from_millis(300);
        world.only_off(&[]);
        tokio::time::sleep(Duration::from_millis(world.rng.u64(2500..4000))).await;
        put(&drive, "after it in the same slab", &noise(2, MIB))
            .await
            .unwrap();
        drive.sync().await.unwrap();
        drive.unlink(Ino::ROOT, b"passing").await.unwrap();
        drive
            .unlink(Ino::ROOT, b"after it in the same slab")
            .await
            .unwrap();
        drive.collect(&Progress::default()).await.unwrap();
        wait(120).await;
        assert_sound(&drive).await;
    });
}

#[tokio::test(start_paused = true)]
async fn a_kept_write_outlives_rot_on_the_only_hosts_that_took_it() {
    let (mut world, drive) = World::with_drive(1, "2-of-3", 0).await;
    let drive = world.reopen(drive).await;
    world.only_off(&[2]);
    put(&drive, "kept", &noise(1, 80_000)).await.unwrap();
    assert!(drive.close().await.is_err());
    drop(drive);
    rot_file(&world, 0, 5);

    world.only_off(&[]);
    let drive = world.open(Access::Write).await.unwrap();
    let drive = world.reopen(drive).await;
    assert!(get(&drive, "kept").await.unwrap() == noise(1, 80_000));
}

#[tokio::test(start_paused = true)]
async fn a_host_stays_while_its_part_and_a_silent_ones_are_the_only_intact_pair() {
    let (mut world, drive) = with_files("2-of-4", 0).await;
    remove(&world, &drive, 3).await.unwrap();
    rot_file(&world, 0, 7);
    world.only_off(&[2]);
    world.boot_from(3, sectorfs_host::disk::SimulatedDisk::new(9));
    drive.volume().enlist(world.clients().swap_remove(3));
    drive
        .volume()
        .fill_vacancies(&Progress::default())
        .await
        .unwrap();

    let refusal = remove(&world, &drive, 1).await.unwrap_err().to_string();
    assert!(refusal.contains("host2"), "{refusal}");
    world.only_off(&[]);
    wait(10).await;
    assert_eq!(drive.repair(&Progress::default()).await, Ok(0));
    assert_eq!(lost_files(&drive).await, [0; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_wiped_table_of_a_contract_with_an_index_is_made_anew_from_the_other_hosts() {
    for is_mounted in [false, true] {
        let (mut world, drive) = with_files("2-of-3", 0).await;
        world.paging = Some(tiny_paging());
        let drive = world.reopen(drive).await;
        wait(1).await;
        let mut drive = world.reopen(drive).await;
        let table = SectorFile::table(&world, 0).unwrap();
        table.overwrite(0, &[0; 4096]);
        if !is_mounted {
            drop(drive);
            drive = world.open(Access::Write).await.unwrap();
        }
        assert_repaired(&drive).await;
        let drive = world.reopen(drive).await;
        world.only_off(&[2]);
        assert_eq!(lost_files(&drive).await, [0; 0]);
    }
}
