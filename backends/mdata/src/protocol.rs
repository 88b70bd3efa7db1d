//! What is asked of a host's vault, and what it answers.

use std::sync::Arc;

use sectorfs_mdm::{Hash, PublicKey, SecretKey, Signature, encode_enum, encode_struct};

use crate::{Entry, Error, Manifest, MutableData, Mutation, ObjectId};

const PURPOSE: &str = "mdata sponsor";

/// A request to a vault.
#[derive(Clone, Debug)]
#[allow(missing_docs, clippy::large_enum_variant)]
pub enum Request {
    /// The object, unless its digest is the one given. All of the RFC's reads are answered from it.
    Read { id: ObjectId, unless: Option<Hash> },
    /// The objects that a key owns, with their digests.
    List { owner: PublicKey },
    /// Only the ordering host takes it. It answers with the new state.
    Mutate { mutation: Mutation },
    /// Brings a copy up to date: first with no entries, then with those that the host asked for. With a
    /// sponsor it also makes the copy, which is the RFC's PutMData.
    Refresh { manifest: Manifest, entries: Vec<Entry>, sponsor: Option<Sponsor> },
}

/// A vault's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Answer {
    /// The host's state is the one that was named.
    Current,
    Object {
        object: Arc<MutableData>,
    },
    Objects {
        digests: Vec<(ObjectId, Hash)>,
    },
    Missing {
        hashes: Vec<Hash>,
    },
    Refused {
        error: Error,
    },
}

/// A key's wish that one host keep one state of an object.
#[derive(Clone, Copy, Debug)]
pub struct Sponsor {
    key: PublicKey,
    signature: Signature,
}

impl Sponsor {
    /// Signs the wish.
    pub fn new(key: &SecretKey, host: PublicKey, manifest: &Manifest) -> Self {
        Self { key: key.public(), signature: key.sign(PURPOSE, &(host, manifest.digest())) }
    }

    /// The key, if it signed this.
    pub fn key(&self, host: PublicKey, manifest: &Manifest) -> Option<PublicKey> {
        self.key.signed(PURPOSE, &(host, manifest.digest()), &self.signature).then_some(self.key)
    }
}

encode_struct!(Sponsor { key, signature });
encode_enum!(Request {
    0 => Read { id, unless }, 1 => List { owner }, 2 => Mutate { mutation },
    3 => Refresh { manifest, entries, sponsor },
});
encode_enum!(Answer {
    0 => Current, 1 => Object { object }, 2 => Objects { digests }, 3 => Missing { hashes }, 4 => Refused { error },
});
