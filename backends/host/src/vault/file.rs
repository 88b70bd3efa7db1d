//! One MutableData object as stored bytes: two copies, each with the format's version and a checksum.

use std::io;
use std::sync::Arc;

use sectorfs_mdata::{MutableData, ObjectId};
use sectorfs_mdm::Hash;
use sectorfs_mdm::encoding::Encoding;

use crate::mend::{self, Recovered};

const VERSION: u64 = 1;

/// An object, and the digests of the latest mutations that this host applied to it.
pub(crate) type Record = (Arc<MutableData>, Vec<Hash>);

pub(crate) fn encode_file(record: &Record) -> Vec<u8> {
    let mut copy = VERSION.to_bytes();
    record.encode(&mut copy);
    copy.extend(Hash::of(&[&copy]).0);
    mend::twice(&copy)
}

/// Damage fails with [`io::ErrorKind::InvalidData`].
pub(crate) fn decode_file(id: ObjectId, file: &[u8]) -> io::Result<Recovered<Record>> {
    let damaged = || {
        let detail =
            format!("the object {id} is damaged; its owner's `sectorfs repair` replaces it");
        io::Error::new(io::ErrorKind::InvalidData, detail)
    };
    let checked = |copy: &[u8]| {
        let (content, sum) = copy.split_last_chunk()?;
        let (version, body) = content.split_first_chunk()?;
        (Hash::of(&[content]).0 == *sum).then(|| (u64::from_le_bytes(*version), body.to_vec()))
    };
    let Recovered {
        value: (version, body),
        is_whole,
    } = mend::from_either_copy(file, checked).ok_or_else(damaged)?;
    match version {
        VERSION => {
            let value = Record::from_bytes(body).map_err(|_| damaged())?;
            Ok(Recovered { value, is_whole })
        }
        other => {
            let detail = format!("the object {id} has format version {other}; upgrade sectorfs");
            Err(io::Error::new(io::ErrorKind::Unsupported, detail))
        }
    }
}
