//! What things cost on the host's disk, and that dead space comes back.

use sectorfs_drive::{Changes, Drive, Error, Ino, Privilege::Keep, Seek};
use sectorfs_renter::{Access, Error as VolumeError, Progress};

use crate::world::{MIB, World, assert_sound, get, noise, put, wait};

const FULL: Error = Error::Volume(VolumeError::Full);

async fn roomy() -> (World, Drive) {
    let mut world = World::new(1, 1);
    world.cramped = false;
    let drive = world.create("1-of-1").await;
    (world, drive)
}

/// The journal and the reserve take 12 MiB of the 32 that are allowed. Tests are too small for the
/// rest to hide anything, so they allow only 6.
fn assert_compact(world: &World, live: usize) {
    let used = world.used(0);
    assert!(
        used <= live * 5 / 4 + 18 * MIB,
        "{used} bytes on disk for {live} alive"
    );
}

#[tokio::test(start_paused = true)]
async fn deleted_files_give_their_space_back_unasked() {
    let (world, drive) = roomy().await;
    for number in 0..2000 {
        put(&drive, &number.to_string(), &noise(number, 40_000))
            .await
            .unwrap();
    }
    for number in (0..2000).filter(|number| number % 5 != 0) {
        drive
            .unlink(Ino::ROOT, number.to_string().as_bytes())
            .await
            .unwrap();
    }
    wait(10).await;
    assert_compact(&world, 400 * 40_000);
    for number in (0..2000).step_by(5) {
        assert!(get(&drive, &number.to_string()).await.unwrap() == noise(number, 40_000));
    }
    let programs = world.weather(0).programs;
    wait(3600).await;
    assert_eq!(
        world.weather(0).programs,
        programs,
        "an idle drive does nothing"
    );
}

#[tokio::test(start_paused = true)]
async fn random_overwrites_give_their_space_back_unasked() {
    let (mut world, drive) = roomy().await;
    let mut data = noise(1, 48 * MIB);
    let ino = put(&drive, "file", &data).await.unwrap();
    for number in 0..20_000 {
        let (offset, page) = (
            world.rng.usize(..data.len() / 4096) * 4096,
            noise(number, 4096),
        );
        drive.write(ino, offset as u64, &page, Keep).await.unwrap();
        data[offset..offset + 4096].copy_from_slice(&page);
    }
    wait(10).await;
    assert_compact(&world, data.len());
    assert!(get(&drive, "file").await.unwrap() == data);
    assert_sound(&drive).await;
}

#[tokio::test(start_paused = true)]
async fn snapshots_and_clones_share_their_blocks_through_compaction() {
    let ((world, drive), progress) = (roomy().await, Progress::default());
    let (data, kept) = (noise(1, 24 * MIB), put(&drive, "kept", b"").await.unwrap());
    let junk = put(&drive, "junk", b"").await.unwrap();
    for (offset, part) in (0..).step_by(MIB).zip(data.chunks(MIB)) {
        drive.write(kept, offset, part, Keep).await.unwrap();
        drive.write(junk, offset, part, Keep).await.unwrap();
    }
    drive.unlink(Ino::ROOT, b"junk").await.unwrap();
    let clone = put(&drive, "clone", b"").await.unwrap();
    assert_eq!(
        drive
            .clone_range((kept, 0), (clone, 0), u64::MAX, Keep)
            .await,
        Ok(data.len() as u64)
    );
    let snapshot = drive.create_snapshot(b"before").await.unwrap();
    drive.unlink(Ino::ROOT, b"kept").await.unwrap();
    assert!(drive.collect(&progress).await.unwrap() > 20 * MIB as u64);
    assert_compact(&world, data.len());

    let frozen = drive.lookup(snapshot.root, b"kept").await.unwrap().ino;
    assert!(
        drive.read(frozen, 0, data.len()).await.unwrap() == data
            && get(&drive, "clone").await.unwrap() == data
    );
    assert_eq!(
        drive.write(frozen, 0, b"x", Keep).await,
        Err(Error::ReadOnly)
    );
    drive.unlink(Ino::ROOT, b"clone").await.unwrap();
    drive.delete_snapshot(b"before").await.unwrap();
    wait(10).await;
    assert_compact(&world, 0);
    assert_eq!(drive.attr(frozen).await, Err(Error::Stale));
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_refuses_writes_and_deleting_frees_it() {
    for filled_from_outside in [false, true] {
        let (mut world, drive) = roomy().await;
        world.sites[0].disk.set_capacity(70 * MIB as u64);
        wait(1).await;
        let mut files = 0;
        while files < 80 && (!filled_from_outside || files < 30) {
            match put(&drive, &files.to_string(), &noise(files, MIB)).await {
                Ok(_) => files += 1,
                Err(FULL) => break,
                Err(error) => panic!("{error}"),
            }
        }
        drive.sync().await.unwrap();
        assert!((30..60).contains(&files), "{files}");
        if filled_from_outside {
            world.sites[0].disk.set_capacity(world.sites[0].disk.used());
            wait(1).await;
            assert_eq!(put(&drive, "more", &noise(0, MIB)).await, Err(FULL));
        }
        let drive = world.reopen(drive).await;
        for number in 0..files {
            assert!(get(&drive, &number.to_string()).await.unwrap() == noise(number, MIB));
            if number % 10 != 0 {
                drive
                    .unlink(Ino::ROOT, number.to_string().as_bytes())
                    .await
                    .unwrap();
            }
        }
        put(&drive, "after", &noise(0, 2 * MIB)).await.unwrap();
        drive.sync().await.unwrap();
        assert_sound(&drive).await;
    }
}

#[tokio::test(start_paused = true)]
async fn small_work_stays_small() {
    let (mut world, drive) = roomy().await;
    let big = put(&drive, "big", &noise(1, 40 * MIB)).await.unwrap();
    for number in 0..5000 {
        put(&drive, &number.to_string(), b"small files share sectors")
            .await
            .unwrap();
    }
    drive.close().await.unwrap();
    assert!(world.used(0) < 54 * MIB);
    drop(drive);
    world.weather(0).bytes_read = 0;
    let drive = world.open(Access::Write).await.unwrap();
    assert!(
        world.weather(0).bytes_read < 32 << 10,
        "opening does not scan"
    );
    drive.read(big, 20 * MIB as u64, 4096).await.unwrap();
    assert!(world.weather(0).bytes_read < 128 << 10);
    world.weather(0).bytes_read = 0;
    drive
        .read(big, 20 * MIB as u64 + (96 << 10), 4096)
        .await
        .unwrap();
    assert!(
        world.weather(0).bytes_read < 17 << 10,
        "a read takes one small block"
    );

    world.sites[0].disk.take_traffic();
    for page in 0..10 {
        drive
            .write(big, page * 4096, &noise(page, 4096), Keep)
            .await
            .unwrap();
        drive.sync().await.unwrap();
    }
    let traffic = world.sites[0].disk.take_traffic();
    // Each commit goes to the journal, and unsynced to its copy.
    assert!(
        traffic.written < 20 * (8 << 10) && traffic.read < 10 * (32 << 10),
        "{traffic:?}"
    );
    assert_eq!(traffic.syncs, 10);
}

#[tokio::test(start_paused = true)]
async fn writers_wait_for_a_slow_host_and_unsynced_writes_are_committed_in_time() {
    let (mut world, drive) = roomy().await;
    world.weather(0).delay = std::time::Duration::from_millis(200);
    let (ino, data) = (put(&drive, "file", b"").await.unwrap(), noise(1, MIB));
    for number in 0..100 {
        drive
            .write(ino, number * MIB as u64, &data, Keep)
            .await
            .unwrap();
        assert!(
            drive.usage().stored - drive.volume().slabs().values().sum::<u64>() < 66 * MIB as u64
        );
    }
    drive.sync().await.unwrap();
    wait(60).await;
    drive.write(ino, 0, b"unsynced", Keep).await.unwrap();
    wait(5).await;
    world.crash(drive);
    world.reboot(0);
    assert_eq!(
        world
            .open(Access::Write)
            .await
            .unwrap()
            .read(ino, 0, 8)
            .await
            .unwrap(),
        b"unsynced"
    );
}

/// A file with one byte in each of 3,000 chunks, which takes several transactions to remove.
async fn scattered(drive: &Drive, name: &str) -> Ino {
    let ino = put(drive, name, b"").await.unwrap();
    for chunk in 0..3000 {
        drive.write(ino, chunk << 16, b"x", Keep).await.unwrap();
    }
    ino
}

#[tokio::test(start_paused = true)]
async fn a_crash_in_the_middle_of_a_long_truncate_or_delete_is_finished_later() {
    let (mut world, drive) = roomy().await;
    let (cut, open) = (
        scattered(&drive, "cut").await,
        scattered(&drive, "open").await,
    );
    drive.hold(open);
    drive.unlink(Ino::ROOT, b"open").await.unwrap();
    assert_eq!(drive.read(open, 1 << 16, 1).await.unwrap(), b"x");
    let mut changes = Changes::default();
    changes.size = Some(1);
    assert!(
        futures::FutureExt::now_or_never(drive.set_attr(cut, changes)).is_none(),
        "it takes more than one step"
    );
    drive.sync().await.unwrap();
    world.crash(drive);

    let drive = world.open(Access::Write).await.unwrap();
    changes.size = Some(3000 << 16);
    assert_eq!(drive.set_attr(cut, changes).await.unwrap().filled, 1);
    assert_eq!(drive.seek(cut, 1, Seek::Data).await, Err(Error::PastEnd));
    wait(1).await;
    assert_eq!(
        (drive.attr(open).await, drive.usage().inodes),
        (Err(Error::Stale), 3)
    );
    assert_sound(&drive).await;
}
