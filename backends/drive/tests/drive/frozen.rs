//! Volumes that release 0.2.0 wrote, in states that take a large or a damaged drive to reach. The archive is never
//! made again: a change that fails here needs a migration.
//!
//! Each folder in it is a host's. The indexes were made with [`tiny_paging`], and every drive has the same files.

use std::fs;
use std::path::Path;
use std::process::Command;

use sectorfs_drive::Drive;
use sectorfs_host::disk::{Disk, SimulatedDisk};
use sectorfs_renter::{Access, Paging};

use crate::sectors::SectorFile;
use crate::world::{World, assert_sound, get, noise, put, tiny_paging};

const FILES: u64 = 20;
const ARCHIVE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/drive/fixtures/volumes-0.2.0.tar.xz"
);

fn content(number: u64) -> Vec<u8> {
    noise(number, 1000)
}

fn world_with(hosts: &[&str]) -> World {
    let unpacked = tempfile::tempdir().unwrap();
    let mut tar = Command::new("tar");
    tar.args(["-xf", ARCHIVE, "-C"]).arg(unpacked.path());
    assert!(tar.status().unwrap().success());
    let mut world = World::new(1, hosts.len());
    for (number, name) in hosts.iter().enumerate() {
        world.boot_from(number, disk_like(&unpacked.path().join(name)));
    }
    world
}

fn disk_like(top: &Path) -> SimulatedDisk {
    let disk = SimulatedDisk::new(1);
    for folder in ["", "copies", "sectors"] {
        for entry in fs::read_dir(top.join(folder)).unwrap() {
            let path = entry.unwrap().path();
            if path.is_file() {
                let name = path.strip_prefix(top).unwrap().to_str().unwrap();
                let file = disk.create(name).unwrap();
                file.write(0, &fs::read(&path).unwrap()).unwrap();
            }
        }
    }
    disk
}

async fn lost_files(drive: &Drive) -> Vec<u64> {
    let mut lost = Vec::new();
    for number in 0..FILES {
        match get(drive, &number.to_string()).await {
            Ok(data) => assert!(data == content(number)),
            Err(_) => lost.push(number),
        }
    }
    lost
}

#[tokio::test(start_paused = true)]
async fn volumes_with_an_index_open_whole_in_parts_and_at_once() {
    for (hosts, version) in [
        (&["indexed"][..], 4),
        (&["recoded0", "recoded1", "recoded2"], 5),
    ] {
        for paging in [tiny_paging(), Paging::default()] {
            let mut world = world_with(hosts);
            assert_eq!(SectorFile::table(&world, 0).unwrap().version(), version);
            world.paging = Some(paging);
            let drive = world.open(Access::Write).await.unwrap();
            assert_eq!(lost_files(&drive).await, [0; 0]);

            put(&drive, "new", b"new").await.unwrap();
            let drive = world.reopen(drive).await;
            assert_eq!(get(&drive, "new").await.unwrap(), b"new");
            assert_sound(&drive).await;
        }
    }
}

/// Its host was filled from another on which one file had rotted.
#[tokio::test(start_paused = true)]
async fn a_volume_with_guesses_has_all_but_the_damaged_file() {
    let mut world = world_with(&["guessed"]);
    assert_eq!(SectorFile::table(&world, 0).unwrap().version(), 2);
    let drive = world.open(Access::Write).await.unwrap();
    assert_eq!(lost_files(&drive).await, [9]);
}
