//! Entries: their versions, their limits, and their authors' signatures.

use std::collections::BTreeMap;

use bytes::Bytes;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Hash, PublicKey, SecretKey, Signature, encode_enum, encode_struct};

use crate::{
    Action, ENTRY_OVERHEAD, EntryError, Error, KeyError, MAX_ENTRIES, MAX_KEY, MAX_SIZE, ObjectId,
};

const PURPOSE: &str = "mdata entry";

/// What an entry holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub content: Bytes,
    pub version: u64,
}

/// What to do to a key. The version is 0 for a key that was never used, and else its last plus one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EntryAction {
    Ins { value: Value },
    Update { value: Value },
    Del { version: u64 },
}

/// Actions that apply together or not at all.
pub type Batch = BTreeMap<Bytes, EntryAction>;

/// All that the rules need to know of a key that has been used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    /// A deleted entry keeps it, so that an old request cannot be played again.
    pub version: u64,
    /// The value's length, unless it is deleted.
    pub len: Option<usize>,
}

impl EntryAction {
    /// The Ins that would follow `slot`.
    pub fn insert(slot: Option<Slot>, content: Bytes) -> Self {
        Self::Ins {
            value: Value {
                content,
                version: successor(slot),
            },
        }
    }

    /// The Update that would follow `slot`.
    pub fn update(slot: Option<Slot>, content: Bytes) -> Self {
        Self::Update {
            value: Value {
                content,
                version: successor(slot),
            },
        }
    }

    /// An Update if the entry is live, and else an Ins.
    pub fn put(slot: Option<Slot>, content: Bytes) -> Self {
        match slot.and_then(|slot| slot.len) {
            Some(_) => Self::update(slot, content),
            None => Self::insert(slot, content),
        }
    }

    /// The Del that would follow `slot`.
    pub fn delete(slot: Option<Slot>) -> Self {
        Self::Del {
            version: successor(slot),
        }
    }

    /// The value that it leaves.
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Ins { value } | Self::Update { value } => Some(value),
            Self::Del { .. } => None,
        }
    }

    /// The slot that it leaves.
    pub fn slot(&self) -> Slot {
        let (Self::Ins {
            value: Value { version, .. },
        }
        | Self::Update {
            value: Value { version, .. },
        }
        | Self::Del { version }) = *self;
        Slot {
            version,
            len: self.value().map(|value| value.content.len()),
        }
    }

    /// The permission that it takes.
    pub fn needs(&self) -> Action {
        match self {
            Self::Ins { .. } => Action::Insert,
            Self::Update { .. } => Action::Update,
            Self::Del { .. } => Action::Delete,
        }
    }

    fn check(&self, slot: Option<Slot>) -> Result<(), EntryError> {
        let current = slot.map_or(0, |slot| slot.version);
        match (self, slot.and_then(|slot| slot.len)) {
            (Self::Ins { .. }, Some(_)) => Err(EntryError::EntryExists { current }),
            (Self::Update { .. } | Self::Del { .. }, None) => Err(EntryError::NoSuchEntry),
            _ if self.slot().version != successor(slot) => {
                Err(EntryError::InvalidSuccessor { current })
            }
            _ => Ok(()),
        }
    }
}

impl Slot {
    /// What it counts for against [`MAX_SIZE`].
    pub(crate) fn weight(&self, key: &[u8]) -> usize {
        ENTRY_OVERHEAD + key.len() + self.len.unwrap_or(0)
    }
}

fn successor(slot: Option<Slot>) -> u64 {
    slot.map_or(0, |slot| slot.version.saturating_add(1))
}

/// Whether `batch` may be applied to the `held` keys. What is past a limit already may still shrink.
pub fn check_batch<'a>(
    held: impl IntoIterator<Item = (&'a [u8], Slot)>,
    batch: &'a Batch,
) -> Result<(), Error> {
    let usage = |slots: &BTreeMap<&[u8], Slot>| {
        let size = slots.iter().map(|(key, slot)| slot.weight(key));
        (
            slots.values().filter(|slot| slot.len.is_some()).count(),
            size.sum::<usize>(),
        )
    };
    if batch.keys().any(|key| key.len() > MAX_KEY) {
        return Err(Error::KeyTooLong);
    }
    let mut slots: BTreeMap<&[u8], Slot> = held.into_iter().collect();
    let (before, mut errors) = (usage(&slots), Vec::new());
    for (key, action) in batch {
        let checked = action.check(slots.insert(key, action.slot()));
        errors.extend(checked.err().map(|error| KeyError {
            key: key.clone(),
            error,
        }));
    }
    match usage(&slots) {
        _ if !errors.is_empty() => Err(Error::InvalidEntryActions { errors }),
        (count, _) if count > MAX_ENTRIES.max(before.0) => Err(Error::TooManyEntries),
        (_, size) if size > MAX_SIZE.max(before.1) => Err(Error::DataTooLarge),
        _ => Ok(()),
    }
}

/// The latest action on a key, under its author's signature.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Bytes,
    pub action: EntryAction,
    pub author: PublicKey,
    pub signature: Signature,
}

impl Entry {
    pub(crate) fn new(author: &SecretKey, id: ObjectId, key: Bytes, action: EntryAction) -> Self {
        let signature = author.sign(PURPOSE, &(id, (key.clone(), action.clone())));
        Self {
            key,
            action,
            author: author.public(),
            signature,
        }
    }

    pub(crate) fn is_signed(&self, id: ObjectId) -> bool {
        self.author.signed(
            PURPOSE,
            &(id, (self.key.clone(), self.action.clone())),
            &self.signature,
        )
    }

    /// What a refresh calls it.
    pub fn hash(&self) -> Hash {
        Hash::of(&[&self.to_bytes()])
    }
}

encode_struct!(Value { content, version });
encode_enum!(EntryAction { 0 => Ins { value }, 1 => Update { value }, 2 => Del { version } });
encode_struct!(Entry {
    key,
    action,
    author,
    signature
});
