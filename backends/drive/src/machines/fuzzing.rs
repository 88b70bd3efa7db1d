//! The parsers of what machines store, for `fuzz/`.

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_renter::{Address, SlabId};

use super::land::Sent;
use super::record::Record;
use super::table::{Member, SlabSet, Table};
use crate::log::Pointer;

/// The same bytes are tried as the table, as a machine's record, and as its lists of what it has sent and lost.
pub(crate) fn check(input: &[u8]) {
    let bytes = Bytes::copy_from_slice(input);
    if let Ok(table) = Table::from_bytes(bytes.clone()) {
        assert!(Table::from_bytes(table.to_bytes()).is_ok_and(|again| again == table));
        table.free_name("laptop");
    }
    if let Ok(record) = Record::from_bytes(bytes.clone()) {
        assert!(Record::from_bytes(record.to_bytes()).is_ok_and(|again| again == record));
    }
    let _ = super::lost::List::from_bytes(bytes);
    let sent = Sent::decode(input.to_vec(), 1);
    sent.find(Address {
        slab: SlabId(1),
        offset: 100,
    });
}

pub(crate) fn seeds(base: Pointer) -> Vec<Vec<u8>> {
    let member = Member {
        name: "laptop".into(),
        bases: vec![base],
        slabs: SlabSet::default().with(&[SlabId(1), SlabId(5)].into()),
        ..Member::default()
    };
    let table = Table {
        machines: vec![member],
        added_hosts: vec!["/disk".into()],
        ..Table::default()
    };
    let record = Record {
        head: Bytes::from_static(b"head"),
        tie: Default::default(),
        unused_slab: 3,
    };
    let sent = (1u64, vec![((1u64, 0u32), (900u32, (2u64, 64u32)))]);
    vec![table.to_bytes(), record.to_bytes(), sent.to_bytes()]
}
