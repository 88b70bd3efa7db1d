//! Why an entry could not be used as a file.

use sectorfs_mdata::{EntryError, Error as Refusal};

use crate::objects::ObjectError;

/// Why a call on [`EntryFiles`](super::EntryFiles) failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EntryFileError {
    /// The object's rules or its hosts refused.
    #[error(transparent)]
    Object(#[from] ObjectError),
    /// The object has no such entry.
    #[error("there is no such entry")]
    Missing,
    /// Another writer got in first, or the entry has gone.
    #[error("the entry has changed since it was opened; open it again")]
    Conflict,
    /// A program would leave this file behind for good.
    #[error("{0:?} looks like a temporary file, and this key could not delete it")]
    Undeletable(String),
    /// The handle is not open.
    #[error("the file is not open")]
    Closed,
    /// An earlier change through the handle failed, so the rest of the value is not taken.
    #[error("an earlier write to the file was refused")]
    RefusedEarlier(#[source] Box<EntryFileError>),
}

pub(super) type Result<T> = std::result::Result<T, EntryFileError>;

impl From<Refusal> for EntryFileError {
    fn from(refusal: Refusal) -> Self {
        Self::Object(refusal.into())
    }
}

/// For a call that names an entry: if that is absent, the file is missing.
pub(super) fn absent_as_missing(error: impl Into<ObjectError>) -> EntryFileError {
    let error = error.into();
    if is_absent_entry(&error) {
        EntryFileError::Missing
    } else {
        error.into()
    }
}

/// For an open file: an entry that has gone since it was opened is a lost race like any other.
pub(super) fn absent_as_conflict(error: impl Into<ObjectError>) -> EntryFileError {
    let error = error.into();
    if is_absent_entry(&error) {
        EntryFileError::Conflict
    } else {
        error.into()
    }
}

fn is_absent_entry(error: &ObjectError) -> bool {
    match error {
        ObjectError::Refused(Refusal::NoSuchEntry) => true,
        ObjectError::Refused(Refusal::InvalidEntryActions { errors }) => errors
            .first()
            .is_some_and(|first| first.error == EntryError::NoSuchEntry),
        _ => false,
    }
}
