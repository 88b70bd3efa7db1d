//! What lies on the disk: how much, for how long, and what happens when it is damaged.

use sectorfs_host::Options;
use sectorfs_host::disk::{Disk, RealDisk, SimulatedDisk};
use sectorfs_mdm::Instruction::*;
use sectorfs_mdm::{Cause, SECTOR, SECTOR_SIZE, merkle};

use crate::support::*;

/// Where a sector's bytes start in its file.
const DATA_START: u64 = 32 << 10;

fn sector_files(disk: &SimulatedDisk) -> Vec<String> {
    disk.list("sectors")
        .unwrap()
        .iter()
        .map(|name| format!("sectors/{name}"))
        .collect()
}

fn flip(disk: &SimulatedDisk, name: &str, offset: u64) {
    let file = disk.open(name).unwrap();
    file.write(offset, &[file.read(offset, 1).unwrap()[0] ^ 2])
        .unwrap();
}

#[tokio::test]
async fn zeros_take_no_disk() {
    let disk = SimulatedDisk::new(0);
    let host = open(&disk);
    let mut renter = Renter::form(host.clone(), 0).await;
    let empty = disk.used();
    let mut sparse = vec![0; SECTOR_SIZE];
    sparse[SECTOR_SIZE / 2] = 1;
    let writes = [
        write(0, sparse),
        write(SECTOR, vec![0; SECTOR_SIZE]),
        write(2 * SECTOR, noise(0, 1 << 20)),
    ];
    renter
        .run((1..=50).map(resize).chain(writes))
        .await
        .unwrap();
    renter
        .run([write(2 * SECTOR + 4096, vec![0; (1 << 20) - 4096])])
        .await
        .unwrap();
    host.flush().unwrap();
    assert!(disk.used() - empty <= 8 * 4096, "{}", disk.used() - empty);
}

#[tokio::test]
async fn a_sector_is_stored_once_and_goes_with_its_last_reference() {
    let disk = SimulatedDisk::new(0);
    let host = open(&disk);
    let (mut first, mut second) = (
        Renter::form(host.clone(), 0).await,
        Renter::form(host, 1).await,
    );
    first.run(append(0, 1)).await.unwrap();
    second.run(append(0, 1)).await.unwrap();
    second
        .run([
            resize(2),
            Copy {
                dest: SECTOR,
                source: 0,
                size: SECTOR,
            },
        ])
        .await
        .unwrap();
    assert_eq!(sector_files(&disk).len(), 1);
    first.run([resize(0)]).await.unwrap();

    let mut second = Renter::form(open(&disk), 1).await;
    second.run([resize(1)]).await.unwrap();
    assert_eq!(second.read(0, SECTOR).await.unwrap(), noise(1, SECTOR));
    second.run([resize(0)]).await.unwrap();
    let root = merkle::sector_root(&noise(1, SECTOR));
    assert_eq!(
        query(&*second.host, HasSector { root }).await.unwrap().data,
        [0][..]
    );
    assert!(sector_files(&disk).is_empty());
}

#[tokio::test]
async fn one_program_may_store_a_sector_again_and_patch_its_old_copy() {
    let mut renter = Renter::with_sectors(2).await;
    renter.run([write(SECTOR, noise(1, SECTOR))]).await.unwrap();
    renter
        .run([write(0, noise(1, SECTOR)), write(SECTOR, "patch")])
        .await
        .unwrap();
    assert_eq!(
        renter.read(SECTOR + 5, 100).await.unwrap(),
        noise(1, SECTOR).slice(5..105)
    );
}

#[tokio::test]
async fn small_work_stays_small() {
    let disk = SimulatedDisk::new(0);
    let mut renter = Renter::form(open(&disk), 0).await;
    disk.take_traffic();
    renter
        .run(append(0, 0).into_iter().chain(append(1, 1)))
        .await
        .unwrap();
    assert!(
        disk.take_traffic().written < 2 * SECTOR + (80 << 10),
        "bulk data is written once"
    );

    let host = open(&disk);
    let mut renter = Renter::form(host.clone(), 0).await;
    // The first checkpoint of a run copies the sectors that it changes.
    renter.run([write(SECTOR, "first")]).await.unwrap();
    host.flush().unwrap();
    let swap = Swap {
        first: 0,
        second: SECTOR,
        size: SECTOR,
    };
    for (instruction, syncs) in [
        (renter.reading(100, 4096), 0),
        (write(SECTOR + 100, noise(2, 4096)), 1),
        (swap, 1),
    ] {
        disk.take_traffic();
        renter.run([instruction]).await.unwrap();
        let traffic = disk.take_traffic();
        assert!(
            traffic.read <= 64 << 10 && traffic.written <= 10 << 10 && traffic.syncs == syncs,
            "{traffic:?}"
        );
    }
    host.flush().unwrap();
    let traffic = disk.take_traffic();
    assert!(traffic.read + traffic.written <= 32 << 10, "{traffic:?}");
}

#[tokio::test]
async fn capacity_counts_all_contracts() {
    let mut options = Options::default();
    options.capacity = 3 * SECTOR;
    let host = try_open(&SimulatedDisk::new(0), options).unwrap();
    let (mut first, mut second) = (
        Renter::form(host.clone(), 0).await,
        Renter::form(host, 1).await,
    );
    first.run([resize(1), resize(2)]).await.unwrap();
    assert_eq!(first.host.info().await.unwrap().free, SECTOR);
    let fault = second.run([resize(1), resize(2)]).await.unwrap_err();
    assert_eq!(
        fault.to_string(),
        "hosterr: the host's capacity of 12582912 bytes is used up"
    );
    first.run([resize(1)]).await.unwrap();
    second.run([resize(1), resize(2)]).await.unwrap();
}

#[tokio::test]
async fn a_damaged_page_costs_only_itself_is_never_signed_for_and_can_be_healed() {
    let disk = SimulatedDisk::new(0);
    Renter::form(open(&disk), 0)
        .await
        .run(append(0, 1))
        .await
        .unwrap();
    let file = sector_files(&disk).remove(0);
    flip(&disk, &file, 40);
    Renter::form(open(&disk), 0)
        .await
        .read(4096, 100)
        .await
        .expect("kept hashes are rebuilt");
    flip(&disk, &file, 40);

    flip(&disk, &file, DATA_START + 5000);
    let mut renter = Renter::form(open(&disk), 0).await;
    assert_eq!(cause(renter.read(4096, 100).await), Cause::Dishonest);
    renter.read(8192, 100).await.unwrap();
    for touching in [
        write(4100, "a"),
        Copy {
            dest: 0,
            source: 4096,
            size: 4096,
        },
    ] {
        assert_eq!(cause(renter.run([touching]).await), Cause::Storage);
    }
    let mut other = Renter::form(renter.host.clone(), 1).await;
    other.run(append(0, 1)).await.unwrap();
    renter.read(4096, 100).await.unwrap();
}

#[test]
fn a_folder_has_one_user() {
    let folder = tempfile::tempdir().unwrap();
    let _first = RealDisk::open(folder.path()).unwrap();
    assert_eq!(
        RealDisk::open(folder.path()).err().unwrap().kind(),
        std::io::ErrorKind::WouldBlock
    );
}

#[test]
fn a_lock_on_the_file_alone_or_on_the_folder_alone_keeps_others_out() {
    let folder = tempfile::tempdir().unwrap();
    drop(RealDisk::open(folder.path()).unwrap());
    for path in [folder.path().join("lock"), folder.path().into()] {
        let held = std::fs::File::open(path).unwrap();
        held.lock().unwrap();
        assert_eq!(
            RealDisk::open(folder.path()).err().unwrap().kind(),
            std::io::ErrorKind::WouldBlock
        );
    }
}
