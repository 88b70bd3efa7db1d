//! A contract's Merkle tree as records: the hash of each sector, of each 64 sectors, of each 64 of those, and so on.
//!
//! So any subtree's hash follows from at most 64 neighbouring records. A contract is known here by a small number.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use sectorfs_mdm::Hash;
use sectorfs_mdm::merkle::RootTree;

use super::{Visit, lost};

/// The first byte of these keys.
pub(crate) const TAG: u8 = 1;
/// Enough for the largest contract.
pub(crate) const LEVELS: u8 = 4;

/// The sectors under a record of this level.
pub(crate) fn width(level: u8) -> u64 {
    RootTree::FANOUT.pow(level.into())
}

/// The key of the record that covers sector `position`. Its value starts with the hash.
pub(crate) fn key(contract: u32, level: u8, position: u64) -> Vec<u8> {
    let number = (position / width(level)) as u32;
    [
        &[TAG][..],
        &contract.to_be_bytes(),
        &[level],
        &number.to_be_bytes(),
    ]
    .concat()
}

/// The contract and the position, if this is the key of one sector's record.
pub(crate) fn parse_key(key: &[u8]) -> Option<(u32, u64)> {
    let (contract, rest) = key.strip_prefix(&[TAG])?.split_first_chunk()?;
    let position = rest.strip_prefix(&[0])?.try_into().ok()?;
    Some((
        u32::from_be_bytes(*contract),
        u32::from_be_bytes(position).into(),
    ))
}

/// Loads `sectors` in a contract's tree. `scan` visits the records in a range of keys.
pub(crate) fn load(
    contract: u32,
    roots: &mut RootTree,
    sectors: Range<u64>,
    scan: impl Fn(Range<&[u8]>, &mut Visit) -> io::Result<()>,
) -> io::Result<()> {
    let subtrees = |gap: Range<u64>, width: u64| {
        let level = width.ilog(RootTree::FANOUT) as u8;
        let first = key(contract, level, gap.start);
        let end = key(contract, level, gap.end.next_multiple_of(width));
        let mut hashes = Vec::new();
        scan(&first[..]..&end[..], &mut |_, value| {
            hashes.push(Hash(*value.first_chunk().ok_or_else(lost)?));
            Ok(())
        })?;
        Ok::<_, io::Error>(hashes)
    };
    match roots.load(sectors, subtrees)? {
        true => Ok(()),
        false => Err(lost()),
    }
}

/// The records of `level` that cover `positions`, as they are in `roots`. Those past its end have no value.
///
/// The positions must be loaded, where they exist. If the contract's length has changed, the last must be among them.
pub(crate) fn records(
    contract: u32,
    level: u8,
    roots: &RootTree,
    positions: impl Iterator<Item = u64>,
) -> impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)> {
    let width = width(level);
    let starts: BTreeSet<u64> = positions.map(|position| position / width * width).collect();
    starts.into_iter().map(move |start| {
        let end = roots.len().min(start + width);
        let hash = (start < end).then(|| roots.subtree(start..end).0.to_vec());
        (key(contract, level, start), hash)
    })
}
