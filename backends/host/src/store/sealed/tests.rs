//! The sealed files of a host that cannot seal. The records are made up, and nothing reads the replicas.

use std::sync::Arc;

use sectorfs_mdm::{Hash, Offer, SecretKey, SectorRoot};
use sectorfs_snap::Params;
use sectorfs_snap::miner::SectorInfo;

use super::record::{Dealt, Record};
use crate::disk::{Disk, SimulatedDisk};
use crate::store::Store;
use crate::store::slot::Slot;

const RECORD: &str = "sealed/0.record";
const REPLICA: &str = "sealed/0.replica";

fn open(disk: &SimulatedDisk) -> Store {
    Store::open(
        Arc::new(disk.clone()),
        [1; 32],
        &crate::Options::default(),
        None,
    )
    .unwrap()
}

fn contents(disk: &SimulatedDisk, name: &str) -> Option<Vec<u8>> {
    <dyn Disk>::read_whole(disk, name).unwrap()
}

/// A host with a deal that its index has never heard of.
fn with_unknown_deal() -> SimulatedDisk {
    let disk = SimulatedDisk::new(0);
    open(&disk);
    let replica_sum = Hash::of(&[b"replica"]);
    let record = Record {
        params: Params::SMALL,
        info: SectorInfo::default(),
        comm_c: Default::default(),
        key_sum: Hash::default(),
        deal: Some(Dealt {
            roots: vec![SectorRoot([1; 32])],
            comm_d: Default::default(),
            replica_sum,
        }),
    };
    <dyn Disk>::replace(&disk, RECORD, &record.file()).unwrap();
    <dyn Disk>::replace(&disk, REPLICA, b"replica").unwrap();
    disk
}

#[test]
fn a_flipped_bit_in_a_record_costs_nothing_and_is_put_right() {
    let original = with_unknown_deal();
    let whole = contents(&original, RECORD).unwrap();
    // The first release wrote one copy.
    for stored in [&whole[..], &whole[..whole.len() / 2]] {
        for offset in (0..stored.len()).filter(|offset| *offset < 24 || offset % 13 == 0) {
            let (disk, mut damaged) = (original.backup(), stored.to_vec());
            damaged[offset] ^= 1 << (offset % 7);
            <dyn Disk>::replace(&disk, RECORD, &damaged).unwrap();
            assert!(open(&disk).slots.shelf.has_deal(0), "at {offset}");
            assert_eq!(contents(&disk, RECORD).unwrap(), whole);
        }
    }
}

#[test]
fn a_record_beyond_mending_locks_nothing_and_keeps_its_number() {
    let disk = with_unknown_deal();
    <dyn Disk>::replace(&disk, RECORD, b"rot").unwrap();
    let store = open(&disk);
    assert!(!store.slots.shelf.is_vacant(0));
    assert_eq!(store.aside.total().count, 2);
}

#[test]
fn a_deal_that_the_index_does_not_know_ends_only_when_it_is_discarded() {
    let disk = with_unknown_deal();
    let store = open(&disk);
    store.reclaim().unwrap();
    assert!(contents(&disk, REPLICA).is_some() && store.aside.total().count == 1);
    store.discard_files().unwrap();
    assert!(contents(&disk, REPLICA).is_none() && store.aside.total().count == 0);
    assert!(!open(&disk).slots.shelf.has_deal(0));
}

#[test]
fn a_replica_without_a_record_makes_way_and_is_kept() {
    let disk = with_unknown_deal();
    disk.remove(RECORD).unwrap();
    open(&disk)
        .make_way_for_replica(0, Hash::of(&[b"another"]))
        .unwrap();
    let kept = disk.list("sealed").unwrap().remove(0);
    assert!(kept.ends_with(".aside"));
    assert_eq!(
        contents(&disk, &format!("sealed/{kept}")).unwrap(),
        b"replica"
    );
    assert_eq!(open(&disk).aside.total().count, 1);
}

#[test]
fn a_paged_index_knows_who_holds_a_sector_and_which_replica_it_has_moved_to() {
    let (disk, renter) = (SimulatedDisk::new(0), SecretKey::from_seed(&[1; 32]));
    let empty = Offer::new(&renter, renter.public(), Hash::default(), 0).revision;
    let (held, other) = (SectorRoot([1; 32]), SectorRoot([2; 32]));
    open(&disk).make_up(&renter, &empty, &[held]).unwrap();
    let moves = [held, other]
        .into_iter()
        .zip([Slot::in_replica(0, 0), Slot::in_replica(1, 0)]);
    open(&disk).relocate(moves.collect()).unwrap();

    let store = open(&disk.crash());
    assert!(store.is_sealed(held).unwrap() && store.reads_from(0) && !store.reads_from(1));
    let holds = |root| store.catalog.read().holds(empty.id, root).unwrap();
    assert!(holds(held) && !holds(other));
}
