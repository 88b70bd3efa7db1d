//! What a commit object starts with. The latest header alone leads to all that the host holds, so a start
//! replays nothing.
//!
//! The index is a stack of *layers*, each a sorted list of records that override those below. A commit holds the
//! top layer itself, and says where the others are. A large host also has a *tree*, which lies under all the layers and is
//! read a page at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdata::ObjectId;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{ContractId, Hash, PublicKey, SignedRevision, encode_enum, encode_struct};

use super::envelope;
use super::names::{ObjectName, Term};
use super::sector::{Place, Sector};
use crate::paged::Pointer;

/// Stands in the place of a writer's next commit, so that the writer's conditional put fails. It is never deleted.
pub(super) const STOP: &[u8] = b"sectorfs stop\n";

#[derive(Clone)]
pub(super) struct Header {
    pub(super) host: PublicKey,
    /// This commit's object, with no bytes of it.
    pub(super) own: Place,
    /// The commit before this one. It is kept in case this one vanishes.
    pub(super) previous: Option<Place>,
    /// Its writer may count the next commit as made without looking for a rival first.
    pub(super) has_lease: bool,
    /// Its writer has left, and adds nothing to this term.
    pub(super) is_last: bool,
    /// Terms whose folders may hold objects that nothing needs. With each goes the number of its last commit
    /// that can be accounted for.
    pub(super) untidy: Vec<(Term, u64)>,
    /// Terms with commits that cannot be accounted for, each with the bytes that are kept for that reason.
    pub(super) set_aside: Vec<(Term, u64)>,
    /// `None` while the layers have every sector.
    pub(super) tree: Option<StoredTree>,
    /// The lowest first.
    pub(super) lower_layers: Vec<StoredLayer>,
    /// The records of the top layer. This field must be the last.
    pub(super) top_layer: Bytes,
}

#[derive(Clone)]
pub(super) struct StoredLayer {
    pub(super) hash: Hash,
    /// A lower layer is in two objects, so that either may vanish.
    pub(super) copies: Vec<Place>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct StoredTree {
    pub(super) root: Option<Pointer<ObjectName>>,
    /// The object with the list of its packs, which only a writer reads. It has a copy, as a pack does.
    pub(super) table: Place,
    pub(super) table_hash: Hash,
    /// How many folds have made it.
    pub(super) folds: u64,
    /// The sizes of its packs, and of the objects that its sectors lie in.
    pub(super) stored: u64,
    /// The bytes in the latter that its sectors do not need.
    pub(super) wasted: u64,
}

/// The key that a node of a contract's Merkle tree has in the index's tree.
pub(super) type NodeKey = [u8; 10];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Contract {
        id: ContractId,
    },
    Position {
        contract: ContractId,
        position: u64,
    },
    Vault {
        id: ObjectId,
    },
    /// Only above a tree, where no one has all of a contract's roots in memory.
    Node {
        key: NodeKey,
    },
}

#[derive(Clone)]
pub(super) enum Value {
    Contract {
        signed: Arc<SignedRevision>,
        /// Stands for the contract in the tree. Contracts are numbered from 0.
        number: u32,
    },
    Sector {
        sector: Arc<Sector>,
    },
    Vault {
        entry: VaultEntry,
    },
    /// For a position past the end of its contract.
    Nothing,
    Node {
        hash: Hash,
    },
}

/// One MutableData object.
#[derive(Clone, Copy)]
pub(super) struct VaultEntry {
    pub(super) owner: PublicKey,
    pub(super) digest: Hash,
    /// Its file, as [`crate::vault`] writes it.
    pub(super) file: Place,
}

pub(super) type Records = BTreeMap<Key, Value>;

encode_struct!(Header {
    host,
    own,
    previous,
    has_lease,
    is_last,
    untidy,
    set_aside,
    tree,
    lower_layers,
    top_layer
});
encode_struct!(StoredTree {
    root,
    table,
    table_hash,
    folds,
    stored,
    wasted
});
encode_struct!(StoredLayer { hash, copies });
encode_struct!(VaultEntry {
    owner,
    digest,
    file
});
encode_enum!(Key { 0 => Contract { id }, 1 => Position { contract, position }, 2 => Vault { id }, 3 => Node { key } });
encode_enum!(Value { 0 => Contract { signed, number }, 1 => Sector { sector }, 2 => Vault { entry }, 3 => Nothing, 4 => Node { hash } });

impl Header {
    /// `None` if `content` is not a header for the object `name`.
    pub(super) fn parse(name: ObjectName, content: Bytes) -> Option<Self> {
        let len = envelope::wrapped_len(content.len());
        let header = Self::from_bytes(content).ok()?;
        let is_valid = header.own.object == name
            && header.own.object_len >= len
            && header.places().all(Place::is_valid);
        is_valid.then_some(header)
    }

    fn places(&self) -> impl Iterator<Item = &Place> {
        let copies = self.lower_layers.iter().flat_map(|layer| &layer.copies);
        let table = self.tree.iter().map(|tree| &tree.table);
        copies.chain(table).chain(&self.previous).chain([&self.own])
    }

    pub(super) fn name(&self) -> ObjectName {
        self.own.object
    }

    /// Every layer, the lowest first.
    pub(super) fn layers(&self) -> Vec<StoredLayer> {
        let len = self.top_layer.len() as u64;
        let ends = envelope::content_ends(self.to_bytes().len());
        let copy = |end: u64| Place {
            offset: end - len,
            len,
            ..self.own
        };
        let top = StoredLayer {
            hash: Hash::of(&[&self.top_layer]),
            copies: ends.map(copy).into(),
        };
        self.lower_layers.iter().cloned().chain([top]).collect()
    }
}

pub(super) fn encode_layer(records: impl Iterator<Item = (Key, Value)>) -> Bytes {
    records.collect::<Vec<_>>().to_bytes().into()
}

/// `None` unless each record is well formed.
pub(super) fn decode_layer(bytes: Bytes) -> Option<Records> {
    let records = Vec::<(Key, Value)>::from_bytes(bytes).ok()?;
    let is_valid = |record: &(Key, Value)| match record {
        (Key::Contract { id }, Value::Contract { signed, .. }) => signed.revision.id == *id,
        (Key::Position { .. }, Value::Sector { sector }) => sector.is_valid(),
        (Key::Position { .. }, Value::Nothing) | (Key::Node { .. }, Value::Node { .. }) => true,
        (Key::Vault { .. }, Value::Vault { entry }) => entry.file.is_valid(),
        _ => false,
    };
    records
        .iter()
        .all(is_valid)
        .then(|| records.into_iter().collect())
}

/// Takes `input` as an object's name and envelope, a marker, a header, a layer, and each kind of value in a tree.
#[cfg(fuzzing)]
pub fn check(input: &[u8]) {
    let bytes = Bytes::copy_from_slice(input);
    let name = String::from_utf8_lossy(input);
    assert!(ObjectName::parse(&name).is_none_or(|parsed| parsed.path().ends_with(&*name)));
    let _ = envelope::unwrap(&bytes);
    let _ = super::marker::Marker::from_bytes(bytes.clone());
    if let Ok(header) = Header::from_bytes(bytes.clone()) {
        Header::parse(header.name(), bytes.clone()).map(|header| header.layers());
    }
    if let Some(records) = decode_layer(bytes) {
        assert!(decode_layer(encode_layer(records.into_iter())).is_some());
    }
    super::records::check(input);
}
