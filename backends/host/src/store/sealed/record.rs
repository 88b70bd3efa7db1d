//! A sealed sector's record: a version, a checksum, and what the sector is.

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Hash, SectorRoot, encode_struct};
use sectorfs_snap::miner::SectorInfo;
use sectorfs_snap::{Node, Params};

use crate::OpenError;

const MAGIC: &[u8; 16] = b"sectorfs sealed\0";
/// Covers the key and the replica too.
const VERSION: u64 = 1;
pub(super) const DAMAGED: OpenError = OpenError::Damaged("sealed/*.record");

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

encode_struct!(Record { params, info, comm_c, key_sum, deal });
encode_struct!(Dealt { roots, comm_d, replica_sum });

impl Record {
    pub(super) fn file(&self) -> Vec<u8> {
        let body = self.to_bytes();
        [&MAGIC[..], &VERSION.to_le_bytes(), &Hash::of(&[&body]).0, &body].concat()
    }

    pub(super) fn parse(number: u64, file: &[u8]) -> Result<Self, OpenError> {
        let (version, rest) = file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or(DAMAGED)?;
        if u64::from_le_bytes(*version) != VERSION {
            return Err(OpenError::Version(u64::from_le_bytes(*version)));
        }
        let (_, body) =
            rest.split_first_chunk().filter(|(sum, body)| Hash::of(&[body]).0 == **sum).ok_or(DAMAGED)?;
        Self::from_bytes(body.to_vec()).ok().filter(|record| record.info.number == number).ok_or(DAMAGED)
    }
}
