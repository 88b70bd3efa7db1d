//! An older state never replaces a newer one by itself, and writes that were accepted are never dropped.

use sectorfs_drive::{Drive, Error};
use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_renter::{Access, Error as VolumeError, Progress, SET_ASIDE_FILE};

use crate::world::{World, assert_sound, get, put, wait};

async fn close(drive: Drive) {
    drive.close().await.unwrap();
}

async fn remove(world: &World, drive: &Drive, host: usize) -> Result<(), VolumeError> {
    drive
        .volume()
        .remove_host(world.key_of(host), &Progress::default())
        .await
}

/// A drive whose file `new` was synced while the hosts in `behind` were switched off. It has two spares.
async fn with_hosts_behind(redundancy: &str, behind: &[usize]) -> World {
    let (world, drive) = World::with_drive(1, redundancy, 2).await;
    put(&drive, "old", b"on every host").await.unwrap();
    drive.sync().await.unwrap();
    wait(5).await;
    world.only_off(behind);
    put(&drive, "new", b"synced").await.unwrap();
    close(drive).await;
    world
}

fn set_aside(world: &World) -> Vec<String> {
    let mut names = world.state.list("").unwrap();
    names.retain(|name| name.starts_with(SET_ASIDE_FILE));
    names
}

#[tokio::test(start_paused = true)]
async fn no_host_is_replaced_while_a_silent_one_may_hold_a_later_commit() {
    for has_new_home in [false, true] {
        let mut world = with_hosts_behind("1-of-3", &[2]).await;
        if has_new_home {
            world = world.elsewhere();
        }
        world.only_off(&[0, 1]);
        let drive = world.open(Access::Write).await.unwrap();
        let refusal = remove(&world, &drive, 0).await.unwrap_err().to_string();
        assert!(refusal.contains("--accept-older-state"), "{refusal}");
        assert!(put(&drive, "more", b"").await.is_err());
        assert!(
            drive.check(&Progress::default()).await.unwrap().problems[0]
                .detail
                .contains("older state")
        );
        close(drive).await;

        world.only_off(&[0]);
        let drive = world.open(Access::Write).await.unwrap();
        remove(&world, &drive, 0).await.unwrap();
        assert_eq!(get(&drive, "new").await.unwrap(), b"synced");
        assert_sound(&drive).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_persons_word_lets_the_drive_go_on_from_an_older_state_in_a_later_mount() {
    let mut world = with_hosts_behind("1-of-3", &[2]).await;
    world.only_off(&[0, 1]);
    let drive = world.open(Access::Write).await.unwrap();
    assert_eq!(drive.volume().accept_older_state().await, Ok(true));
    let drive = world.reopen(drive).await;
    remove(&world, &drive, 0).await.unwrap();
    remove(&world, &drive, 1).await.unwrap();
    put(&drive, "more", b"").await.unwrap();
    assert_eq!(get(&drive, "new").await, Err(Error::NotFound));
    assert_eq!(get(&drive, "old").await.unwrap(), b"on every host");
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn the_word_is_void_if_the_later_commit_comes_back_before_anything_is_written() {
    let mut world = with_hosts_behind("1-of-3", &[2]).await;
    world.only_off(&[0, 1]);
    let drive = world.open(Access::Write).await.unwrap();
    drive.volume().accept_older_state().await.unwrap();
    world.only_off(&[0]);
    wait(30).await;
    assert_eq!(drive.volume().writable(), Err(VolumeError::Superseded));
    drop(drive);
    assert_eq!(
        get(&world.open(Access::Write).await.unwrap(), "new")
            .await
            .unwrap(),
        b"synced"
    );
}

#[tokio::test(start_paused = true)]
async fn two_dead_hosts_of_three_are_replaced_by_removing_both_if_the_third_is_current() {
    let mut world = with_hosts_behind("1-of-3", &[]).await;
    world.only_off(&[0, 1]);
    let drive = world.open(Access::Write).await.unwrap();
    remove(&world, &drive, 0).await.unwrap();
    assert!(
        drive.volume().writable().is_err(),
        "the other silent host may still hold later commits"
    );
    world.named = Some(vec![1, 2, 3, 4]);
    let drive = world.reopen(drive).await;
    remove(&world, &drive, 1).await.unwrap();
    assert_eq!(get(&drive, "new").await.unwrap(), b"synced");
    assert_eq!(drive.volume().status().await.can_lose, 2);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_has_lost_its_disk_is_no_witness() {
    let (mut world, drive) = World::with_drive(1, "1-of-3", 0).await;
    let blank = World::new(1, 3).sites[0].disk.backup();
    world.only_off(&[2]);
    put(&drive, "new", b"synced").await.unwrap();
    close(drive).await;
    world.boot_from(0, blank);
    world.only_off(&[1]);
    let mut other = world.elsewhere();
    let drive = other.open(Access::Write).await.unwrap();
    wait(30).await;
    assert!(drive.volume().writable().is_err());
    drop(drive);
    world.only_off(&[]);
    assert_eq!(
        get(&other.open(Access::Write).await.unwrap(), "new")
            .await
            .unwrap(),
        b"synced"
    );
}

#[tokio::test(start_paused = true)]
async fn a_backup_restored_under_a_mount_is_not_taken_for_the_drive_by_the_next() {
    let (mut world, drive) = World::with_drive(1, "1-of-1", 0).await;
    let backup = world.sites[0].disk.backup();
    put(&drive, "new", b"synced").await.unwrap();
    drive.volume().close_slab();
    world.cramped = false;
    let drive = world.reopen(drive).await;
    get(&drive, "new").await.unwrap();
    world.boot_from(0, backup);
    put(&drive, "more", b"").await.unwrap();
    drive.close().await.unwrap_err();
    drop(drive);
    assert!(world.open(Access::Write).await.is_err());

    world.accept_older_state = true;
    let drive = world.open(Access::Write).await.unwrap();
    put(&drive, "again", b"").await.unwrap();
    assert_eq!(set_aside(&world), [SET_ASIDE_FILE]);
    let drive = world.reopen(drive).await;
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn another_drive_on_a_spare_neither_locks_this_one_nor_passes_for_it() {
    let (mut world, drive) = World::with_drive(1, "1-of-1", 1).await;
    put(&drive, "ours", b"").await.unwrap();
    close(drive).await;
    let mut other = world.elsewhere();
    other.named = Some(vec![1]);
    close(other.create("1-of-1").await).await;

    let drive = world.open(Access::Write).await.unwrap();
    assert_eq!(get(&drive, "ours").await.unwrap(), b"");
    assert!(
        remove(&world, &drive, 0)
            .await
            .unwrap_err()
            .to_string()
            .contains("another drive")
    );
    close(drive).await;
    world.only_off(&[0]);
    assert!(matches!(
        world.open(Access::Write).await,
        Err(Error::Volume(VolumeError::Unavailable(_)))
    ));
}

/// A 1-of-2 drive that kept two writes: `first` reached host 0, and `second` reached none.
async fn with_unsent_writes() -> World {
    let (world, drive) = World::with_drive(1, "1-of-2", 0).await;
    world.only_off(&[1]);
    put(&drive, "first", b"1").await.unwrap();
    wait(5).await;
    world.only_off(&[0, 1]);
    put(&drive, "second", b"2").await.unwrap();
    drive.close().await.unwrap_err();
    world
}

async fn assert_both_writes_arrive(world: &mut World) {
    world.only_off(&[]);
    close(world.open(Access::Write).await.unwrap()).await;
    let other = world.elsewhere().open(Access::Read).await.unwrap();
    assert_eq!(get(&other, "first").await.unwrap(), b"1");
    assert_eq!(get(&other, "second").await.unwrap(), b"2");
    assert_eq!(set_aside(world), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn unsent_writes_outlast_mounts_with_either_host_alone() {
    for alone in [&[1][..], &[0], &[1, 0, 1], &[0, 1, 0]] {
        let mut world = with_unsent_writes().await;
        for &host in alone {
            world.only_off(&[1 - host]);
            let drive = world.open(Access::Write).await.unwrap();
            assert_eq!(get(&drive, "second").await.unwrap(), b"2");
            wait(5).await;
            drive.close().await.unwrap_err();
        }
        assert_both_writes_arrive(&mut world).await;
    }
}

#[tokio::test(start_paused = true)]
async fn unsent_writes_win_over_what_an_earlier_crash_left_on_one_host() {
    let (mut world, drive) = World::with_drive(1, "1-of-3", 0).await;
    wait(10).await;
    world.only_off(&[1, 2]);
    put(&drive, "leftover", b"never counted").await.unwrap();
    let _ = tokio::time::timeout(std::time::Duration::from_millis(100), drive.sync()).await;
    world.crash(drive);
    world.only_off(&[0]);
    world.cramped = false;
    let drive = world.open(Access::Write).await.unwrap();
    assert_eq!(get(&drive, "leftover").await, Err(Error::NotFound));
    world.only_off(&[0, 1, 2]);
    put(&drive, "first", b"1").await.unwrap();
    put(&drive, "second", b"2").await.unwrap();
    drive.close().await.unwrap_err();
    drop(drive);
    assert_both_writes_arrive(&mut world).await;
}

#[tokio::test(start_paused = true)]
async fn each_takeover_sets_its_writes_aside_in_a_file_of_their_own() {
    let (mut world, drive) = World::with_drive(1, "1-of-1", 0).await;
    let mut other = world.elsewhere();
    let mut first = drive;
    for round in 0..3 {
        let second = other.open(Access::Write).await.unwrap();
        put(&second, &format!("theirs{round}"), b"").await.unwrap();
        close(second).await;
        put(&first, "ours", b"").await.unwrap();
        first.close().await.unwrap_err();
        drop(first);
        first = world.open(Access::Write).await.unwrap();
    }
    assert_eq!(
        set_aside(&world),
        [
            "unsent.superseded",
            "unsent.superseded.2",
            "unsent.superseded.3"
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_in_any_file_of_the_state_folder_costs_nothing() {
    let names = with_unsent_writes().await.state.list("").unwrap();
    assert_eq!(names, ["last-commit", "revisions", "unsent"]);
    for name in names {
        // The version, the checksum, and places all through the rest.
        for place in 0..12 {
            let mut world = with_unsent_writes().await;
            let file = world.state.open(&name).unwrap();
            let offset = [0, 7, 20]
                .get(place)
                .copied()
                .unwrap_or(file.size().unwrap() * place as u64 / 12);
            file.write(offset, &[file.read(offset, 1).unwrap()[0] ^ 2])
                .unwrap();
            assert_both_writes_arrive(&mut world).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_state_file_of_a_later_release_is_refused_and_left_as_it_is() {
    let mut world = with_unsent_writes().await;
    let (version, body) = (3u64.to_le_bytes(), b"unknown");
    let later = [
        &version[..],
        &sectorfs_mdm::Hash::of(&[&version, body]).0,
        body,
    ]
    .concat()
    .repeat(2);
    let state: std::sync::Arc<dyn Disk> = std::sync::Arc::new(SimulatedDisk::clone(&world.state));
    state.replace("unsent", &later).unwrap();
    world.only_off(&[]);
    assert_eq!(
        world.open(Access::Write).await.err(),
        Some(VolumeError::Version("unsent", 3).into())
    );
    assert_eq!(state.read_whole("unsent").unwrap(), Some(later));
}

#[tokio::test(start_paused = true)]
async fn accepting_an_older_state_does_not_choose_between_two_histories() {
    let (mut world, drive) = World::with_drive(1, "1-of-3", 0).await;
    close(drive).await;
    let backups = [1, 2].map(|host| (host, world.sites[host].disk.backup()));
    let drive = world.open(Access::Write).await.unwrap();
    put(&drive, "ours", b"synced").await.unwrap();
    close(drive).await;

    for (host, backup) in backups {
        world.boot_from(host, backup);
    }
    world.only_off(&[0]);
    let drive = world.elsewhere().open(Access::Write).await.unwrap();
    put(&drive, "theirs", b"synced too").await.unwrap();
    close(drive).await;

    world.only_off(&[]);
    world.accept_older_state = true;
    let refusal = world.open(Access::Write).await.err().unwrap().to_string();
    assert!(refusal.contains("two histories"), "{refusal}");
    let reader = world.open(Access::Read).await.unwrap();
    assert_eq!(get(&reader, "ours").await.unwrap(), b"synced");
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_leaves_no_quorum_leaves_nothing_unsent() {
    let (mut world, drive) = World::with_drive(1, "1-of-2", 0).await;
    put(&drive, "file", b"in an intent record").await.unwrap();
    drive.sync().await.unwrap();
    world.crash(drive);
    let drive = world.open(Access::Write).await.unwrap();
    remove(&world, &drive, 0).await.unwrap();
    close(drive).await;
}
