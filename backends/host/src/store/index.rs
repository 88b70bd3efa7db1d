//! The index file: the host's key and every contract as of the last checkpoint. It is replaced whole.

use std::io;
use std::sync::Arc;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Hash, SectorRoot, SignedRevision, encode_struct};

use super::OpenError;
use super::journal::Salt;
use super::slots::Slot;
use crate::disk::Disk;

pub(super) const NAME: &str = "index";
const MAGIC: &[u8; 16] = b"sectorfs host\0\0\0";
/// Covers the journal and the sector files too.
const VERSION: u64 = 1;

/// A contract's sectors in order. The zero sector has no slot.
pub(super) type Sectors = Vec<(SectorRoot, Option<Slot>)>;

pub(super) struct Index {
    pub(super) key_seed: [u8; 32],
    pub(super) salt: Salt,
    pub(super) contracts: Vec<(Arc<SignedRevision>, Sectors)>,
}

encode_struct!(Index { key_seed, salt, contracts });

impl Index {
    /// Also returns the file's length.
    pub(super) fn read(disk: &(dyn Disk + 'static)) -> Result<Option<(Self, u64)>, OpenError> {
        let Some(file) = disk.read_whole(NAME)? else { return Ok(None) };
        let damaged = || OpenError::Damaged(NAME);
        let (version, rest) =
            file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(damaged)?;
        if u64::from_le_bytes(*version) != VERSION {
            return Err(OpenError::Version(u64::from_le_bytes(*version)));
        }
        let (sum, body) = rest.split_first_chunk().ok_or_else(damaged)?;
        if Hash::of(&[body]).0 != *sum {
            return Err(damaged());
        }
        Ok(Some((Self::from_bytes(body.to_vec()).map_err(|_| damaged())?, file.len() as u64)))
    }

    /// Writes it beside the current index, and returns its length.
    pub(super) fn stage(&self, disk: &(dyn Disk + 'static)) -> io::Result<u64> {
        let body = self.to_bytes();
        let file = [&MAGIC[..], &VERSION.to_le_bytes(), &Hash::of(&[&body]).0, &body].concat();
        disk.stage(NAME, &file)?;
        Ok(file.len() as u64)
    }
}
