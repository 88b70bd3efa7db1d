//! Rebuilding an index when its copy is lost too.

use std::sync::Arc;

use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_host::{Rescue, RescueError};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Host, Instruction, SECTOR};

use crate::harm::*;
use crate::support::*;

/// Also checks that no sector file was changed or removed.
async fn try_rescue(disk: &SimulatedDisk, hints: &[Vec<u8>]) -> Result<Rescue, RescueError> {
    let before = disk.backup();
    let rescue = sectorfs_host::rescue(Arc::new(disk.clone()), [77; 32], None, hints).await;
    for name in files_in(&before, "sectors") {
        assert!(
            contents(&disk.backup(), &name) == contents(&before, &name),
            "{name}"
        );
    }
    rescue
}

async fn assert_rescued(disk: &SimulatedDisk, hints: &[Vec<u8>], held: &Held) {
    let rescue = try_rescue(disk, hints).await.unwrap();
    assert!(
        rescue.contracts.len() == 1 && rescue.contracts[0].is_whole(),
        "{rescue:?}"
    );
    let disk = disk.crash();
    let (host, mut renter) = start(&disk, 50).await;
    assert!(Held::by(&renter).await == *held);
    host.discard_set_aside().await.unwrap();
    assert!(Held::by(&start(&disk.backup(), 51).await.1).await == *held);
    grow(&mut renter).await;
}

/// A host that has run three times, and its index after the first. It ends with a flush, or is killed.
async fn aged_host(is_flushed: bool) -> (SimulatedDisk, Vec<u8>, Held) {
    let disk = SimulatedDisk::new(0);
    let mut old_index = Vec::new();
    for run in 1..3 {
        let (host, mut renter) = start(&disk, run).await;
        grow(&mut renter).await;
        grow(&mut renter).await;
        host.flush().unwrap();
        if run == 1 {
            old_index = contents(&disk, "index");
        }
    }
    let (host, mut renter) = start(&disk, 3).await;
    grow(&mut renter).await;
    if is_flushed {
        host.flush().unwrap();
    }
    (disk.backup(), old_index, Held::by(&renter).await)
}

#[tokio::test]
async fn a_sound_host_is_left_as_it_is() {
    let (disk, _, held) = aged_host(false).await;
    disk.take_traffic();
    assert!(!try_rescue(&disk, &[]).await.unwrap().rebuilt);
    assert_eq!(disk.take_traffic().written, 0);
    assert_rescued(&disk, &[], &held).await;
}

#[tokio::test]
async fn a_host_comes_back_with_no_index_at_all() {
    for is_flushed in [false, true] {
        let (disk, _, held) = aged_host(is_flushed).await;
        disk.remove("index").unwrap();
        remove_copies(&disk, ".index");
        assert_rescued(&disk, &[], &held).await;
    }
}

#[tokio::test]
async fn a_host_comes_back_from_an_old_index_also_after_it_has_been_started() {
    for is_flushed in [false, true] {
        let (disk, old_index, held) = aged_host(is_flushed).await;
        overwrite(&disk, "index", &old_index);
        remove_copies(&disk, ".index");
        let (host, renter) = start(&disk, 4).await;
        assert!(renter.revision.number < held.0.number && host.set_aside().count >= 4);
        assert_rescued(&disk, &[], &held).await;
    }
}

#[tokio::test]
async fn the_renters_latest_revision_stands_in_for_a_lost_journal() {
    let (disk, old_index, held) = aged_host(true).await;
    let signed = open(&disk.backup())
        .revision(held.0.id)
        .await
        .unwrap()
        .to_bytes();
    overwrite(&disk, "index", &old_index);
    disk.remove("journal").unwrap();
    remove_copies(&disk, "");
    assert_rescued(
        &disk,
        &[[b"anything before it", &signed[..]].concat()],
        &held,
    )
    .await;
}

#[tokio::test]
async fn what_is_legible_in_a_damaged_index_of_the_first_release_is_used() {
    let disk = SimulatedDisk::new(0);
    let (host, mut renter) = start(&disk, 1).await;
    for _ in 0..4 {
        grow(&mut renter).await;
    }
    renter
        .run([Instruction::Swap {
            first: SECTOR,
            second: 3 * SECTOR,
            size: SECTOR,
        }])
        .await
        .unwrap();
    host.flush().unwrap();
    let held = Held::by(&renter).await;
    as_first_release(&disk);
    disk.remove("journal").unwrap();
    // The checksum, the key, the last sector's root, and the slot of the one before.
    let len = contents(&disk, "index").len();
    for offset in [30, 60, len - 20, len - 47] {
        flip_bit(&disk, "index", offset);
    }
    assert_rescued(&disk, &[], &held).await;
}

#[tokio::test]
async fn a_rescue_that_is_cut_short_can_be_run_again() {
    let (original, _, held) = aged_host(false).await;
    original.remove("index").unwrap();
    remove_copies(&original, ".index");
    for calls in (0..).step_by(3) {
        let disk = original.backup();
        disk.power_off_after(calls);
        let _ = try_rescue(&disk, &[]).await;
        let was_cut_short = disk.is_off();
        assert_rescued(&disk.crash(), &[], &held).await;
        if !was_cut_short {
            break;
        }
    }
}

#[tokio::test]
async fn a_rescue_says_what_it_could_not_get_back() {
    let (disk, _, _) = aged_host(true).await;
    disk.remove(&files_in(&disk, "sectors")[0]).unwrap();
    let contract = try_rescue(&disk, &[]).await.unwrap().contracts.remove(0);
    assert_eq!(
        (
            contract.sectors,
            contract.missing_sectors,
            contract.is_whole()
        ),
        (5, 1, false)
    );
    assert_eq!(
        cause(start(&disk, 4).await.1.read(SECTOR, 1).await),
        Cause::Storage
    );

    disk.remove("index").unwrap();
    disk.remove("journal").unwrap();
    remove_copies(&disk, ".index");
    let rescue = try_rescue(&disk, &[]).await.unwrap();
    assert!(!rescue.rebuilt && !rescue.opens_as_it_is);
    remove_copies(&disk, "key");
    assert!(matches!(
        try_rescue(&disk, &[]).await,
        Err(RescueError::NoKey)
    ));
    assert!(matches!(
        try_rescue(&SimulatedDisk::new(0), &[]).await,
        Err(RescueError::NoHost)
    ));
}
