//! A shared object: a shell and its entries, endorsed together by the host that orders its mutations.
//!
//! Authors' signatures keep a host from inventing an entry. The endorsement keeps an author from slipping one
//! into a copy past the ordering host, and keeps a copy from showing half a batch.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{Hash, PublicKey, SecretKey, Signature, encode_struct};

use crate::shell::SignedChange;
use crate::{
    Batch, Change, Entry, EntryState, Error, MAX_KEY, MAX_SIZE, ObjectId, Shell, Value, check_batch,
};

/// Most bytes in any state. Only a merge of copies that have diverged passes [`MAX_SIZE`].
const MAX_MERGED_SIZE: usize = 4 * MAX_SIZE;

/// The purpose that an endorsement is signed for. Its text is part of the stored format.
const ENDORSEMENT: &str = "mdata seal";
const MUTATION: &str = "mdata mutation";

/// A signed request to change an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mutation {
    id: ObjectId,
    change: Option<SignedChange>,
    entries: Vec<Entry>,
    /// The RFC's message id. It tells a retry from another request to do the same.
    nonce: Hash,
    requester: PublicKey,
    signature: Signature,
}

impl Mutation {
    /// The RFC's MutateMDataEntries.
    pub fn of_entries(requester: &SecretKey, id: ObjectId, batch: Batch, nonce: Hash) -> Self {
        let entries = batch
            .into_iter()
            .map(|(key, action)| Entry::new(requester, id, key, action));
        Self::new(requester, id, None, entries.collect(), nonce)
    }

    /// The RFC's SetMDataUserPermissions, DelMDataUserPermissions or ChangeMDataOwner. `version` is the
    /// object's plus one.
    pub fn of_shell(
        requester: &SecretKey,
        id: ObjectId,
        change: Change,
        version: u64,
        nonce: Hash,
    ) -> Self {
        Self::new(
            requester,
            id,
            Some(SignedChange::new(requester, id, version, change)),
            Vec::new(),
            nonce,
        )
    }

    fn new(
        key: &SecretKey,
        id: ObjectId,
        change: Option<SignedChange>,
        entries: Vec<Entry>,
        nonce: Hash,
    ) -> Self {
        let unsigned = Self {
            id,
            change,
            entries,
            nonce,
            requester: key.public(),
            signature: Signature([0; 64]),
        };
        Self {
            signature: key.sign(MUTATION, &unsigned.digest()),
            ..unsigned
        }
    }

    /// The object that it is for.
    pub fn id(&self) -> ObjectId {
        self.id
    }

    /// Who it says that it is from. [`MutableData::apply`] checks that.
    pub fn requester(&self) -> PublicKey {
        self.requester
    }

    /// The keys that it changes.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.entries.iter().map(|entry| &entry.key)
    }

    /// Tells it from every other request.
    pub fn digest(&self) -> Hash {
        let (id, change) = (self.id.to_bytes(), self.change.to_bytes());
        Hash::of(&[
            &id,
            &change,
            &self.entries.to_bytes(),
            &self.nonce.0,
            &self.requester.0,
        ])
    }
}

/// An object with its entries given by hash, as a refresh first sends it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    shell: Shell,
    /// Counts mutations of both kinds.
    serial: u64,
    hashes: Vec<Hash>,
    endorser: PublicKey,
    endorsement: Signature,
}

impl Manifest {
    /// The object's name and tag.
    pub fn id(&self) -> ObjectId {
        self.shell.id()
    }

    /// Is the same for two copies only if they hold the same.
    pub fn digest(&self) -> Hash {
        Hash::of(&[
            &self.shell.to_bytes(),
            &self.serial.to_bytes(),
            &self.hashes.to_bytes(),
        ])
    }

    /// Whether this is a later state of the same object.
    pub fn supersedes(&self, other: &Self) -> bool {
        let rank = |state: &Self| (state.shell.title().len(), state.shell.term(), state.serial);
        self.id() == other.id()
            && self.shell.title().starts_with(other.shell.title())
            && rank(self) > rank(other)
    }

    /// Makes the object out of `entries`, or says which are missing. It is still to be verified.
    pub fn assemble<'a>(
        self,
        entries: impl IntoIterator<Item = &'a Entry>,
    ) -> Result<MutableData, Vec<Hash>> {
        let at_hand: HashMap<Hash, &Entry> = entries
            .into_iter()
            .map(|entry| (entry.hash(), entry))
            .collect();
        let missing: Vec<Hash> = self
            .hashes
            .iter()
            .filter(|hash| !at_hand.contains_key(hash))
            .copied()
            .collect();
        if !missing.is_empty() {
            return Err(missing);
        }
        let entries = by_key(self.hashes.iter().map(|hash| at_hand[hash].clone()));
        Ok(MutableData {
            manifest: Self {
                hashes: hashes(&entries),
                ..self
            },
            entries,
        })
    }
}

fn by_key(entries: impl IntoIterator<Item = Entry>) -> BTreeMap<Bytes, Entry> {
    entries
        .into_iter()
        .map(|entry| (entry.key.clone(), entry))
        .collect()
}

fn hashes(entries: &BTreeMap<Bytes, Entry>) -> Vec<Hash> {
    entries.values().map(Entry::hash).collect()
}

/// One state of an object. One that was decoded says nothing until [`Self::verify`] has passed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MutableData {
    manifest: Manifest,
    entries: BTreeMap<Bytes, Entry>,
}

impl MutableData {
    /// An empty object that only `owner` may change, and whose mutations `host` orders.
    pub fn new(owner: &SecretKey, nonce: Hash, tag: u64, host: PublicKey) -> Self {
        Self::endorsed(
            Shell::new(owner, nonce, tag, host),
            0,
            BTreeMap::new(),
            owner,
        )
    }

    fn endorsed(
        shell: Shell,
        serial: u64,
        entries: BTreeMap<Bytes, Entry>,
        key: &SecretKey,
    ) -> Self {
        let (hashes, endorser) = (hashes(&entries), key.public());
        let mut manifest = Manifest {
            shell,
            serial,
            hashes,
            endorser,
            endorsement: Signature([0; 64]),
        };
        manifest.endorsement = key.sign(ENDORSEMENT, &manifest.digest());
        Self { manifest, entries }
    }

    /// Its owner, permissions and version.
    pub fn shell(&self) -> &Shell {
        &self.manifest.shell
    }

    /// Its shell, and its entries' hashes.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The RFC's ListMDataEntries.
    pub fn entries(&self) -> impl Iterator<Item = (&Bytes, &Value)> {
        self.entries
            .iter()
            .filter_map(|(key, entry)| Some((key, entry.action.value()?)))
    }

    /// The RFC's ListMDataKeys.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.entries().map(|(key, _)| key)
    }

    /// The RFC's ListMDataValues.
    pub fn values(&self) -> impl Iterator<Item = &Value> {
        self.entries().map(|(_, value)| value)
    }

    /// The RFC's GetMDataValue.
    pub fn value(&self, key: &[u8]) -> Result<&Value, Error> {
        self.entries
            .get(key)
            .and_then(|entry| entry.action.value())
            .ok_or(Error::NoSuchEntry)
    }

    /// The latest action on each key, with its author. Deletions are among them.
    pub fn signed_entries(&self) -> &BTreeMap<Bytes, Entry> {
        &self.entries
    }

    /// The state of a key, if it was ever used.
    pub fn entry_state(&self, key: &[u8]) -> Option<EntryState> {
        self.entries
            .get(key)
            .map(|entry| entry.action.entry_state())
    }

    /// The name that [`Self::entry_state`] had in release 0.1.0.
    #[doc(hidden)]
    pub fn slot(&self, key: &[u8]) -> Option<EntryState> {
        self.entry_state(key)
    }

    /// Whether `author` could apply `batch` now.
    pub fn check(&self, author: PublicKey, batch: &Batch) -> Result<(), Error> {
        if !batch
            .values()
            .all(|action| self.shell().allows(author, action.needs()))
        {
            return Err(Error::AccessDenied);
        }
        check_batch(
            self.entries
                .iter()
                .map(|(key, entry)| (&key[..], entry.action.entry_state())),
            batch,
        )
    }

    /// The state after `mutation`, as the ordering `host` makes it.
    pub fn apply(&self, mutation: &Mutation, host: &SecretKey) -> Result<Self, Error> {
        let (id, requester, mut shell) =
            (self.shell().id(), mutation.requester, self.shell().clone());
        if shell.orderer() != host.public() {
            return Err(Error::NotOrderer);
        }
        if mutation.id != id || !requester.signed(MUTATION, &mutation.digest(), &mutation.signature)
        {
            return Err(Error::InvalidSignature);
        }
        let batch: Batch = mutation
            .entries
            .iter()
            .map(|entry| (entry.key.clone(), entry.action.clone()))
            .collect();
        self.check(requester, &batch)?;
        let is_own = |entry: &Entry| entry.author == requester && entry.is_signed(id);
        if !mutation.entries.iter().all(is_own)
            || mutation.change.is_some_and(|change| !change.is_signed(id))
        {
            return Err(Error::InvalidSignature);
        }
        match mutation.change {
            Some(change) => shell.push(change)?,
            // It takes no permission, so it must take no turn either.
            None if batch.is_empty() => return Ok(self.clone()),
            None => {}
        }
        let entries = by_key(self.entries.values().chain(&mutation.entries).cloned());
        Ok(Self::endorsed(
            shell,
            self.manifest.serial.saturating_add(1),
            entries,
            host,
        ))
    }

    /// Checks that this is the object `id`: the endorsement, each change, and that each entry was signed by a
    /// key that has had the right to. What it shares with the verified state `known` is not checked again.
    pub fn verify(&self, id: ObjectId, known: Option<&Self>) -> Result<(), Error> {
        self.check_size()?;
        let (
            Manifest {
                shell,
                endorser,
                endorsement,
                ..
            },
            known,
        ) = (
            &self.manifest,
            known.filter(|known| known.shell().id() == id),
        );
        let seen =
            |entry: &Entry| known.is_some_and(|known| known.entries.get(&entry.key) == Some(entry));
        let is_sound = shell.id() == id
            && shell.may_endorse(*endorser)
            && endorser.signed(ENDORSEMENT, &self.manifest.digest(), endorsement)
            && shell.is_signed(known.map(Self::shell))
            && shell.ever_allowed(
                self.entries
                    .values()
                    .map(|entry| (entry.author, entry.action.needs()))
                    .collect(),
            )
            && self
                .entries
                .values()
                .all(|entry| seen(entry) || entry.is_signed(id));
        if is_sound {
            Ok(())
        } else {
            Err(Error::InvalidSignature)
        }
    }

    /// Whoever endorses a state can put anything in it, so this bound does not rest on [`Self::apply`].
    fn check_size(&self) -> Result<(), Error> {
        let weight = |(key, entry): (&Bytes, &Entry)| entry.action.entry_state().weight(key);
        match self.entries.iter().map(weight).sum::<usize>() {
            _ if self.entries.keys().any(|key| key.len() > MAX_KEY) => Err(Error::KeyTooLong),
            size if size > MAX_MERGED_SIZE => Err(Error::DataTooLarge),
            _ => Ok(()),
        }
    }

    /// The entries of `other` that have a higher version than here. Only a host that went back to a backup
    /// leaves any in a state that is not later. What a replaced ordering host went on to accept does not count.
    pub fn lacks<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Entry> {
        let same_term = self.shell().term() == other.shell().term()
            && self.shell().title() == other.shell().title();
        other.entries.values().filter(move |entry| {
            same_term
                && self
                    .entry_state(&entry.key)
                    .is_none_or(|state| state.version < entry.action.entry_state().version)
                && self
                    .shell()
                    .ever_allowed([(entry.author, entry.action.needs())].into())
        })
    }

    /// The state with which the owner makes `host` the ordering one, without the word of the one before.
    /// For each entry, the highest version among this and the verified `copies` wins.
    pub fn hand_over<'a>(
        &self,
        owner: &SecretKey,
        host: PublicKey,
        copies: impl IntoIterator<Item = &'a Self>,
    ) -> Result<Self, Error> {
        let mut merged = self.clone();
        for copy in copies {
            let newer = by_key(merged.lacks(copy).cloned());
            merged.entries.extend(newer);
        }
        merged.check_size()?;
        let mut shell = merged.manifest.shell;
        shell.push(SignedChange::new(
            owner,
            shell.id(),
            shell.version() + 1,
            Change::Order { host },
        ))?;
        Ok(Self::endorsed(
            shell,
            self.manifest.serial.saturating_add(1),
            merged.entries,
            owner,
        ))
    }
}

encode_struct!(Mutation {
    id,
    change,
    entries,
    nonce,
    requester,
    signature
});
encode_struct!(Manifest {
    shell,
    serial,
    hashes,
    endorser,
    endorsement
});

impl Encoding for MutableData {
    fn encode(&self, out: &mut Vec<u8>) {
        let Manifest {
            shell,
            serial,
            endorser,
            endorsement,
            ..
        } = &self.manifest;
        shell.encode(out);
        ((*serial, *endorser), (*endorsement, self.entries.len())).encode(out);
        self.entries.values().for_each(|entry| entry.encode(out));
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let (shell, serial, endorser, endorsement) =
            (reader.get()?, reader.get()?, reader.get()?, reader.get()?);
        let entries = by_key(reader.get::<Vec<Entry>>()?);
        Ok(Self {
            manifest: Manifest {
                shell,
                serial,
                hashes: hashes(&entries),
                endorser,
                endorsement,
            },
            entries,
        })
    }
}
