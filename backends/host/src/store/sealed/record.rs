//! A sealed sector's record: a version, a checksum, and what the sector is. Its file holds it twice.

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Hash, SectorRoot, encode_struct};
use sectorfs_snap::miner::SectorInfo;
use sectorfs_snap::{Node, Params};

use crate::OpenError;
use crate::mend::{self, Recovered};
use crate::store::envelope::{self, Magic};

const MAGIC: &Magic = b"sectorfs sealed\0";
/// Covers the key and the replica too.
const VERSION: u64 = 1;

#[derive(Clone)]
pub(super) struct Record {
    pub(super) params: Params,
    pub(super) info: SectorInfo,
    pub(super) comm_c: Node,
    pub(super) key_sum: Hash,
    pub(super) deal: Option<Dealt>,
}

#[derive(Clone)]
pub(super) struct Dealt {
    /// The sector in each piece.
    pub(super) roots: Vec<SectorRoot>,
    pub(super) comm_d: Node,
    pub(super) replica_sum: Hash,
}

encode_struct!(Record {
    params,
    info,
    comm_c,
    key_sum,
    deal
});
encode_struct!(Dealt {
    roots,
    comm_d,
    replica_sum
});

impl Record {
    pub(super) fn file(&self) -> Vec<u8> {
        mend::twice(&envelope::wrap(MAGIC, VERSION, &self.to_bytes()))
    }

    /// `None` if both copies are damaged.
    pub(super) fn parse(number: u64, file: &[u8]) -> Result<Option<Recovered<Self>>, OpenError> {
        let unwrap = |copy: &[u8]| {
            envelope::unwrap(MAGIC, copy).map(|(version, body)| (version, body.to_vec()))
        };
        let Some(Recovered {
            value: (version, body),
            is_whole,
        }) = mend::from_either_copy(file, unwrap)
        else {
            return Ok(None);
        };
        if version != VERSION {
            return Err(OpenError::Version(version));
        }
        let record = Self::from_bytes(body)
            .ok()
            .filter(|record| record.info.number == number);
        Ok(record.map(|value| Recovered { value, is_whole }))
    }
}
