//! The records of the index's tree. A key's first byte gives its kind.
//!
//! A position's value is its [`Sector`], and [`roots`] has those keys. The other kinds all follow from the positions.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::merkle::RootTree;
use sectorfs_mdm::{Hash, SectorRoot, encode_struct};

use super::compact::{fullness, is_wasteful};
use super::header::NodeKey;
use super::index::Index;
use super::names::ObjectName;
use super::sector::Sector;
use crate::paged::{self, roots};

/// A root and a position that holds it give the number of the fold that wrote that.
const HOLDER: u8 = 2;
/// An object's name gives an [`ObjectUse`].
const OBJECT: u8 = 3;
/// The objects that are worth emptying, the emptiest first. Each gives its name, its length and its waste.
const WASTE: u8 = 4;

/// A contract's number, and a position in it.
pub(super) type At = (u32, u64);

/// What the tree's sectors need of one object.
#[derive(Default)]
pub(super) struct ObjectUse {
    pub(super) len: u64,
    /// With the bytes that each needs.
    pub(super) users: Vec<(At, u64)>,
}

encode_struct!(ObjectUse { len, users });

pub(super) fn position_key((contract, position): At) -> Vec<u8> {
    roots::key(contract, 0, position)
}

pub(super) fn decode_sector(value: &[u8]) -> io::Result<Sector> {
    Some(paged::decode(value)?)
        .filter(Sector::is_valid)
        .ok_or_else(paged::lost)
}

pub(super) fn holder_key(root: SectorRoot, (contract, position): At) -> Vec<u8> {
    [
        &[HOLDER][..],
        &root.0,
        &contract.to_be_bytes(),
        &(position as u32).to_be_bytes(),
    ]
    .concat()
}

pub(super) fn holder_keys(root: SectorRoot) -> Range<Vec<u8>> {
    holder_key(root, (0, 0))..holder_key(root, (u32::MAX, u32::MAX.into()))
}

pub(super) fn parse_holder_key(key: &[u8]) -> Option<At> {
    let (rest, position) = key.split_last_chunk()?;
    Some((
        u32::from_be_bytes(*rest.last_chunk()?),
        u32::from_be_bytes(*position).into(),
    ))
}

/// A term's objects are neighbours.
pub(super) fn object_key(name: ObjectName) -> Vec<u8> {
    let (epoch, writer) = (
        name.term.epoch.to_be_bytes(),
        name.term.writer.to_be_bytes(),
    );
    [
        &[OBJECT][..],
        &epoch,
        &writer,
        &name.role.to_bytes(),
        &name.number.to_be_bytes(),
    ]
    .concat()
}

pub(super) fn waste_keys() -> Range<&'static [u8]> {
    &[WASTE][..]..&[WASTE + 1][..]
}

impl ObjectUse {
    /// Bytes that two sectors share count as needed twice.
    pub(super) fn wasted(&self) -> u64 {
        self.users
            .iter()
            .fold(self.len, |left, &(_, needed)| left.saturating_sub(needed))
    }

    /// `None` unless the object is needed, and is worth emptying.
    pub(super) fn waste_record(&self, name: ObjectName) -> Option<(Vec<u8>, Vec<u8>)> {
        let (len, wasted) = (self.len, self.wasted());
        let key = [
            &[WASTE][..],
            &fullness(len, wasted).to_be_bytes(),
            &object_key(name),
        ]
        .concat();
        (!self.users.is_empty() && is_wasteful(len, wasted))
            .then(|| (key, (name, (len, wasted)).to_bytes()))
    }
}

/// The nodes of a contract's Merkle tree that cover `positions`, which are loaded. If its length has changed, so have
/// the nodes at its end that are not full.
pub(super) fn nodes_over(
    contract: u32,
    roots: &RootTree,
    positions: impl Iterator<Item = u64> + Clone,
    has_new_len: bool,
) -> impl Iterator<Item = (NodeKey, Hash)> {
    let of_level = move |level| {
        let is_end_cut = has_new_len && !roots.len().is_multiple_of(roots::width(level));
        let last = is_end_cut.then(|| roots.len() - 1);
        roots::records(contract, level, roots, positions.clone().chain(last))
    };
    let records = (0..roots::LEVELS).flat_map(of_level);
    records.filter_map(|(key, hash)| Some((key.try_into().ok()?, Hash(hash?.try_into().ok()?))))
}

/// The nodes above the sectors that the layers stand for. With no tree, that is all of them.
pub(super) fn upper_nodes(index: &Index) -> BTreeMap<NodeKey, Hash> {
    if index.tree.is_some() {
        return index.nodes.clone();
    }
    let mut nodes = BTreeMap::new();
    for held in index.contracts.values() {
        let roots = &held.contract.roots;
        let firsts = (0..roots.len()).step_by(RootTree::FANOUT as usize);
        nodes.extend(nodes_over(held.number, roots, firsts, false));
    }
    nodes.retain(|key, _| roots::parse_key(key).is_none());
    nodes
}

/// Takes `input` as each kind of value, and as a list of packs.
#[cfg(fuzzing)]
pub(super) fn check(input: &[u8]) {
    if let Ok(sector) = decode_sector(input) {
        sector
            .extents
            .iter()
            .for_each(|extent| _ = extent.hashes().range());
    }
    if let Ok((name, used)) = paged::decode::<(ObjectName, ObjectUse)>(input) {
        used.waste_record(name);
    }
    if let Ok(tree) = paged::decode::<paged::Tree<ObjectName>>(input) {
        tree.packs_to_empty(1, 1, |_| false);
    }
    parse_holder_key(input);
}
