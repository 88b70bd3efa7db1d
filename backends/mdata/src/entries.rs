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
pub struct EntryState {
    /// A deleted entry keeps it, so that an old request cannot be played again.
    pub version: u64,
    /// The value's length, unless it is deleted.
    pub len: Option<usize>,
}

/// The name that [`EntryState`] had in release 0.1.0.
#[doc(hidden)]
pub type Slot = EntryState;

impl EntryAction {
    /// The Ins that would follow `state`.
    pub fn insert(state: Option<EntryState>, content: Bytes) -> Self {
        Self::Ins {
            value: Value {
                content,
                version: successor(state),
            },
        }
    }

    /// The Update that would follow `state`.
    pub fn update(state: Option<EntryState>, content: Bytes) -> Self {
        Self::Update {
            value: Value {
                content,
                version: successor(state),
            },
        }
    }

    /// An Update if the entry is live, and else an Ins.
    pub fn put(state: Option<EntryState>, content: Bytes) -> Self {
        match state.and_then(|state| state.len) {
            Some(_) => Self::update(state, content),
            None => Self::insert(state, content),
        }
    }

    /// The Del that would follow `state`.
    pub fn delete(state: Option<EntryState>) -> Self {
        Self::Del {
            version: successor(state),
        }
    }

    /// The value that it leaves.
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Ins { value } | Self::Update { value } => Some(value),
            Self::Del { .. } => None,
        }
    }

    /// The state that it leaves.
    pub fn entry_state(&self) -> EntryState {
        let (Self::Ins {
            value: Value { version, .. },
        }
        | Self::Update {
            value: Value { version, .. },
        }
        | Self::Del { version }) = *self;
        EntryState {
            version,
            len: self.value().map(|value| value.content.len()),
        }
    }

    /// The name that [`Self::entry_state`] had in release 0.1.0.
    #[doc(hidden)]
    pub fn slot(&self) -> EntryState {
        self.entry_state()
    }

    /// The permission that it takes.
    pub fn needs(&self) -> Action {
        match self {
            Self::Ins { .. } => Action::Insert,
            Self::Update { .. } => Action::Update,
            Self::Del { .. } => Action::Delete,
        }
    }

    fn check(&self, state: Option<EntryState>) -> Result<(), EntryError> {
        let current = state.map_or(0, |state| state.version);
        match (self, state.and_then(|state| state.len)) {
            (Self::Ins { .. }, Some(_)) => Err(EntryError::EntryExists { current }),
            (Self::Update { .. } | Self::Del { .. }, None) => Err(EntryError::NoSuchEntry),
            _ if self.entry_state().version != successor(state) => {
                Err(EntryError::InvalidSuccessor { current })
            }
            _ => Ok(()),
        }
    }
}

impl EntryState {
    /// What it counts for against [`MAX_SIZE`].
    pub(crate) fn weight(&self, key: &[u8]) -> usize {
        ENTRY_OVERHEAD + key.len() + self.len.unwrap_or(0)
    }
}

fn successor(state: Option<EntryState>) -> u64 {
    state.map_or(0, |state| state.version.saturating_add(1))
}

/// Whether `batch` may be applied to the `held` keys. What is past a limit already may still shrink.
pub fn check_batch<'a>(
    held: impl IntoIterator<Item = (&'a [u8], EntryState)>,
    batch: &'a Batch,
) -> Result<(), Error> {
    let usage = |states: &BTreeMap<&[u8], EntryState>| {
        let size = states.iter().map(|(key, state)| state.weight(key));
        (
            states.values().filter(|state| state.len.is_some()).count(),
            size.sum::<usize>(),
        )
    };
    if batch.keys().any(|key| key.len() > MAX_KEY) {
        return Err(Error::KeyTooLong);
    }
    let mut states: BTreeMap<&[u8], EntryState> = held.into_iter().collect();
    let (before, mut errors) = (usage(&states), Vec::new());
    for (key, action) in batch {
        let checked = action.check(states.insert(key, action.entry_state()));
        errors.extend(checked.err().map(|error| KeyError {
            key: key.clone(),
            error,
        }));
    }
    match usage(&states) {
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
