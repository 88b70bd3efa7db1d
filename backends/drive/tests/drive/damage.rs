//! Bytes that rot on a host's disk, and what the host can see.

use std::collections::BTreeSet;

use sectorfs_drive::{Drive, Error, Ino, Kind, NewNode, Privilege};
use sectorfs_host::disk::Disk;
use sectorfs_renter::{Access, Progress};

use crate::for_seeds;
use crate::world::{MIB, World, assert_sound, get, noise, put};

/// Flips a bit of the host's largest sector file, `share` of the way through its data.
fn rot(world: &World, host: usize, share: f64) {
    world.weather(host).host.flush().unwrap();
    let disk = &world.sites[host].disk;
    let files = disk
        .list("sectors")
        .unwrap()
        .into_iter()
        .map(|name| disk.open(&format!("sectors/{name}")).unwrap());
    let file = files.max_by_key(|file| file.size().unwrap()).unwrap();
    let offset = (32 << 10) + ((file.size().unwrap() - (32 << 10)) as f64 * share) as u64;
    file.write(offset, &[file.read(offset, 1).unwrap()[0] ^ 1])
        .unwrap();
}

async fn damaged_paths(drive: &Drive) -> BTreeSet<String> {
    let problems = drive.check(&Progress::default()).await.unwrap().problems;
    assert!(!problems.is_empty(), "every stored byte is checked");
    problems
        .iter()
        .filter_map(|problem| Some(problem.path.as_ref()?.to_str()?.to_owned()))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_damaged_block_costs_one_file_and_check_names_it() {
    let (mut world, drive) = World::with_drive(1, "1-of-1", 0).await;
    for number in 0..30 {
        put(&drive, &number.to_string(), &noise(number, 100_000))
            .await
            .unwrap();
    }
    drive.create_snapshot(b"old").await.unwrap();
    let drive = world.reopen(drive).await;
    rot(&world, 0, 0.45);
    let mut lost = Vec::new();
    for number in 0..30 {
        match get(&drive, &number.to_string()).await {
            Ok(data) => assert!(data == noise(number, 100_000)),
            Err(_) => lost.push(number.to_string()),
        }
    }
    let [lost] = &lost[..] else {
        panic!("{lost:?}")
    };
    assert_eq!(
        damaged_paths(&drive).await,
        [format!("drive/{lost}"), format!("snapshots/old/{lost}")].into()
    );
    assert_eq!(drive.repair(&Progress::default()).await, Ok(1));
    drive.unlink(Ino::ROOT, lost.as_bytes()).await.unwrap();
    drive.delete_snapshot(b"old").await.unwrap();
    assert_eq!(drive.repair(&Progress::default()).await, Ok(0));
    assert_sound(&drive).await;
}

#[test]
fn damage_anywhere_is_an_error_and_never_a_wrong_byte() {
    for_seeds(25, async |seed| {
        let (mut world, drive) = World::with_drive(seed, "1-of-1", 0).await;
        for number in 0..400 {
            put(&drive, &number.to_string(), &noise(number, 100))
                .await
                .unwrap();
        }
        let drive = world.reopen(drive).await;
        let share = world.rng.f64() * 0.9;
        rot(&world, 0, share);
        drop(drive);
        let drive = world.open(Access::Write).await.unwrap();
        let named = damaged_paths(&drive).await;
        for number in 0..400 {
            match get(&drive, &number.to_string()).await {
                Ok(data) => assert_eq!(data, noise(number, 100)),
                Err(Error::Volume(_)) => {
                    assert!(named.contains("drive") || named.contains(&format!("drive/{number}")))
                }
                Err(error) => panic!("{error}"),
            }
        }
    });
}

#[tokio::test(start_paused = true)]
async fn damage_on_one_host_of_several_is_read_around_and_repaired() {
    let ((mut world, drive), data) = (World::with_drive(1, "2-of-3", 0).await, noise(1, 10 * MIB));
    put(&drive, "file", &data).await.unwrap();
    let drive = world.reopen(drive).await;
    rot(&world, 0, 0.5);
    assert!(get(&drive, "file").await.unwrap() == data);
    assert_eq!(damaged_paths(&drive).await, BTreeSet::new());
    assert_eq!(drive.repair(&Progress::default()).await, Ok(0));
    assert_sound(&drive).await;
    world.weather(1).cut = true;
    assert!(
        get(&world.elsewhere().open(Access::Read).await.unwrap(), "file")
            .await
            .unwrap()
            == data
    );
}

#[tokio::test(start_paused = true)]
async fn no_disk_holds_a_name_or_any_content() {
    let (mut world, drive) = World::with_drive(1, "1-of-1", 0).await;
    let secret = "a secret, which no host may see";
    let ino = put(&drive, secret, secret.as_bytes()).await.unwrap();
    drive
        .set_xattr(
            ino,
            b"user.note",
            secret.as_bytes(),
            sectorfs_drive::SetMode::Any,
            Privilege::Keep,
        )
        .await
        .unwrap();
    drive.create_snapshot(secret.as_bytes()).await.unwrap();
    world.weather(0).cut = true;
    let mut symlink = NewNode::new(Kind::Symlink, 0, (0, 0));
    symlink.target = secret.as_bytes();
    drive.create(Ino::ROOT, b"unsent", symlink).await.unwrap();
    drive.close().await.unwrap_err();
    assert!(world.state.list("").unwrap().contains(&"unsent".into()));
    for (disk, folder) in [
        (&world.state, ""),
        (&world.sites[0].disk, ""),
        (&world.sites[0].disk, "sectors"),
    ] {
        for name in disk.list(folder).unwrap() {
            let file = disk
                .open(format!("{folder}/{name}").trim_start_matches('/'))
                .unwrap();
            assert!(
                !file
                    .read(0, 8 * MIB)
                    .unwrap()
                    .windows(8)
                    .any(|bytes| bytes == b"a secret"),
                "{name}"
            );
        }
    }
    drop(drive);
    world.calm();
    let wrong = Drive::open(
        world.volume(Access::Read).await.unwrap(),
        &[8; 32],
        world.drive_options(),
    )
    .await;
    assert_eq!(wrong.err(), Some(Error::WrongKey));
}

#[tokio::test(start_paused = true)]
async fn what_is_intact_can_leave_a_failing_host() {
    let (mut world, drive) = World::with_drive(1, "1-of-1", 1).await;
    put(&drive, "lost", &noise(1, 2 * MIB)).await.unwrap();
    put(&drive, "intact", &noise(2, MIB)).await.unwrap();
    let drive = world.reopen(drive).await;
    rot(&world, 0, 0.3);
    drive
        .volume()
        .remove_host(drive.volume().clients()[0].key(), &Progress::default())
        .await
        .unwrap();
    assert!(get(&drive, "intact").await.unwrap() == noise(2, MIB));
    assert_eq!(damaged_paths(&drive).await, ["drive/lost".into()].into());
}
