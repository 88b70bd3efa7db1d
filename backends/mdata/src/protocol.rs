//! What is asked of a host's vault, and what it answers.

use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::{Hash, PublicKey, SecretKey, Signature, encode_enum, encode_struct};

use crate::{Entry, EntryAction, Error, Manifest, MutableData, Mutation, ObjectId};

const SPONSOR: &str = "mdata sponsor";
const RESERVE: &str = "mdata reservation";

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
    Refresh {
        manifest: Manifest,
        entries: Vec<Entry>,
        sponsor: Option<Sponsor>,
    },
    /// The RFC's pending write: keeps others off a key for a moment, for an Ins that is being prepared.
    Reserve { reservation: Reservation },
}

/// A vault's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The host's state is the one that was named, or the key is reserved.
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
        Self {
            key: key.public(),
            signature: key.sign(SPONSOR, &(host, manifest.digest())),
        }
    }

    /// The key, if it signed this.
    pub fn key(&self, host: PublicKey, manifest: &Manifest) -> Option<PublicKey> {
        self.key
            .signed(SPONSOR, &(host, manifest.digest()), &self.signature)
            .then_some(self.key)
    }
}

/// A requester's word that it is about to insert `key`.
#[derive(Clone, Debug)]
pub struct Reservation {
    pub id: ObjectId,
    pub key: Bytes,
    requester: PublicKey,
    signature: Signature,
}

impl Reservation {
    /// Signs it.
    pub fn new(requester: &SecretKey, id: ObjectId, key: Bytes) -> Self {
        Self {
            signature: requester.sign(RESERVE, &(id, key.clone())),
            requester: requester.public(),
            id,
            key,
        }
    }

    /// The requester, if it signed this and could insert the key into `object` now.
    pub fn check(&self, object: &MutableData) -> Result<PublicKey, Error> {
        if !self.requester.signed(
            RESERVE,
            &(object.shell().id(), self.key.clone()),
            &self.signature,
        ) {
            return Err(Error::InvalidSignature);
        }
        let insert = EntryAction::insert(object.entry_state(&self.key), Bytes::new());
        object
            .check(self.requester, &[(self.key.clone(), insert)].into())
            .map(|()| self.requester)
    }
}

encode_struct!(Reservation {
    id,
    key,
    requester,
    signature
});
encode_struct!(Sponsor { key, signature });
encode_enum!(Request {
    0 => Read { id, unless }, 1 => List { owner }, 2 => Mutate { mutation },
    3 => Refresh { manifest, entries, sponsor }, 4 => Reserve { reservation },
});
encode_enum!(Answer {
    0 => Current, 1 => Object { object }, 2 => Objects { digests }, 3 => Missing { hashes }, 4 => Refused { error },
});
