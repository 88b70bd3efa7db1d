//! What both kinds of host need to make up a large contract, for tests and benchmarks. The contract's number is 0.

use sectorfs_mdm::merkle::{RootTree, root_of_nodes};
use sectorfs_mdm::{Hash, Revision, SECTOR, SecretKey, SectorRoot, SignedRevision};

use crate::paged::roots;

type Records = Vec<(Vec<u8>, Vec<u8>)>;

/// The records of the Merkle tree above the sectors, in order, and the contract's root.
pub(crate) fn upper_records(all: &[SectorRoot]) -> (Records, Hash) {
    let fanout = RootTree::FANOUT as usize;
    let root_of = |sectors: &[SectorRoot]| {
        root_of_nodes(&Vec::from_iter(sectors.iter().map(|&root| root.into())))
    };
    let mut hashes: Vec<Hash> = all.chunks(fanout).map(root_of).collect();
    let mut records = Vec::new();
    for level in 1..roots::LEVELS {
        for (hash, number) in hashes.iter().zip(0..) {
            records.push((
                roots::key(0, level, number * roots::width(level)),
                hash.0.to_vec(),
            ));
        }
        hashes = hashes.chunks(fanout).map(root_of_nodes).collect();
    }
    (records, hashes[0])
}

/// The positions, in the order of their roots.
pub(crate) fn by_root(all: &[SectorRoot]) -> impl Iterator<Item = usize> {
    let mut positions: Vec<usize> = (0..all.len()).collect();
    positions.sort_unstable_by_key(|&position| &all[position]);
    positions.into_iter()
}

/// The revision after `empty` that has all the sectors.
pub(crate) fn grown(
    empty: &Revision,
    all: &[SectorRoot],
    merkle_root: Hash,
    renter: &SecretKey,
    host: &SecretKey,
) -> SignedRevision {
    let revision = Revision {
        number: empty.number + 1,
        size: all.len() as u64 * SECTOR,
        merkle_root,
        ..empty.clone()
    };
    SignedRevision {
        renter_signature: revision.sign(renter),
        host_signature: revision.sign(host),
        revision,
    }
}
