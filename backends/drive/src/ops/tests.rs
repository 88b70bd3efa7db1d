//! Limits that would take years of use to reach, tried by moving the counters next to them.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_host::LocalHost;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_mdm::SecretKey;
use sectorfs_renter::{Renter, Terms, Volume};

use super::snapshots::{Kept, list};
use crate::inode::{MAX_INODE_NUMBER, MAX_SNAPSHOT_ID};
use crate::store::{Step, Txn};
use crate::{Drive, Error, Ino, Kind, NewNode, Options, Snapshot};

async fn drive() -> Drive {
    let disk = |seed| Arc::new(SimulatedDisk::new(seed));
    let host = Arc::new(LocalHost::open(disk(0), [2; 32], Default::default()).unwrap());
    let renter = Renter::new(
        SecretKey::from_seed(&[1; 32]),
        Terms::default(),
        disk(1),
        None,
    )
    .unwrap();
    let clients = vec![renter.embedded(host.clone(), host.key().public())];
    let options = sectorfs_renter::Options::new(Duration::from_secs(1), 0);
    let volume = Volume::create(clients, "1-of-1".parse().unwrap(), options)
        .await
        .unwrap();
    Drive::open(volume, &[3; 32], Options::new(0))
        .await
        .unwrap()
}

async fn change(drive: &Drive, mut edit: impl FnMut(&mut Txn<'_>) -> Step<()>) {
    // Counters are kept only by a transaction that changes something.
    let edit = |txn: &mut Txn<'_>| {
        txn.set_inode(&txn.inode(Ino::ROOT)?);
        edit(txn)
    };
    drive.store.run(edit).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn inode_numbers_and_link_counts_never_wrap() {
    let drive = drive().await;
    let make = async |name: &[u8], kind| {
        drive
            .create(Ino::ROOT, name, NewNode::new(kind, 0o755, (0, 0)))
            .await
    };
    let file = make(b"file", Kind::File).await.unwrap().ino;
    let near_the_end = |txn: &mut Txn<'_>| {
        for ino in [file, Ino::ROOT] {
            let mut inode = txn.inode(ino)?;
            inode.attr.links = u32::MAX;
            txn.set_inode(&inode);
        }
        txn.counters.next_inode = MAX_INODE_NUMBER;
        Ok(())
    };
    change(&drive, near_the_end).await;
    assert_eq!(
        drive.link(file, Ino::ROOT, b"again").await,
        Err(Error::TooManyLinks)
    );
    assert_eq!(
        make(b"folder", Kind::Folder).await,
        Err(Error::TooManyLinks)
    );
    assert_eq!(
        make(b"last", Kind::File).await.unwrap().ino,
        Ino((1 << 40) - 1)
    );
    assert!(matches!(
        make(b"more", Kind::File).await,
        Err(Error::Limit(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn snapshots_are_counted_at_once_and_over_a_drives_life() {
    let drive = drive().await;
    drive.create_snapshot(b"1").await.unwrap();
    let all_but_one = |txn: &mut Txn<'_>| {
        let Kept { snapshot, tree } = list(txn)?.remove(0);
        for id in 2..4096 {
            let snapshot = Snapshot {
                name: id.to_string().into(),
                root: Ino::at(id, Ino::ROOT.0),
                ..snapshot
            };
            let kept = Kept { snapshot, tree };
            txn.set(kept.key(), Some(kept.encode()));
        }
        txn.counters.next_snapshot = MAX_SNAPSHOT_ID - 1;
        Ok(())
    };
    change(&drive, all_but_one).await;
    drive.create_snapshot(b"4096").await.unwrap();
    assert!(matches!(
        drive.create_snapshot(b"4097").await,
        Err(Error::Limit(_))
    ));
    for name in [b"2", b"3"] {
        drive.delete_snapshot(name).await.unwrap();
    }
    drive.create_snapshot(b"last id").await.unwrap();
    assert!(matches!(
        drive.create_snapshot(b"no id").await,
        Err(Error::Limit(_))
    ));
}
