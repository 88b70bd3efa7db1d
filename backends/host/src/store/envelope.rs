//! The start of the index, the key file and a sealed sector's record: a magic, a version and a checksum.
//!
//! The checksum is tested first, so damage is never taken for a later version.

use sectorfs_mdm::Hash;

pub(super) type Magic = [u8; 16];

/// Where the body starts.
pub(super) const HEADER: usize = 16 + 8 + 32;

pub(super) fn wrap(magic: &Magic, version: u64, body: &[u8]) -> Vec<u8> {
    [
        &magic[..],
        &version.to_le_bytes(),
        &checksum(version, body),
        body,
    ]
    .concat()
}

/// The version and the body, unless the file is damaged.
pub(super) fn unwrap<'a>(magic: &Magic, file: &'a [u8]) -> Option<(u64, &'a [u8])> {
    let (version, rest) = file.strip_prefix(magic)?.split_first_chunk()?;
    let (sum, body) = rest.split_first_chunk()?;
    let version = u64::from_le_bytes(*version);
    (*sum == checksum(version, body)).then_some((version, body))
}

/// Every version but the first is under its own checksum.
fn checksum(version: u64, body: &[u8]) -> [u8; 32] {
    match version {
        1 => Hash::of(&[body]).0,
        _ => Hash::of(&[&version.to_le_bytes(), body]).0,
    }
}
