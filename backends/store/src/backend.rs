//! What each kind of store provides. One call is one attempt: [`crate::Store`] does the retrying.
//!
//! A backend tells the current [`Meter`](crate::meter::Meter) when bytes move. An attempt that does not is cut short.

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use crate::reach::SILENCE;
use crate::{Error, Kind};

/// Most objects in one listing.
pub(crate) const MAX_LISTED: usize = 1 << 25;

/// Room that is never offered, because freeing space takes a commit too.
pub(crate) const RESERVE: u64 = 32 << 20;

/// An object in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// The last part of its name.
    pub name: String,
    /// Its size in bytes.
    pub len: u64,
}

/// Names are paths with `/` between their parts. They hold only lower-case letters, digits, `-` and `.`.
#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// Stores the parts, one after the other, as one object.
    async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error>;

    /// Like `put`, but asks the store to fail if the name is taken. It may ignore that.
    async fn create(&self, _name: &str, _parts: &[Bytes]) -> Result<(), Error> {
        Err(Error::new(
            Kind::Unsupported,
            "the store has no conditional puts",
        ))
    }

    /// The bytes of `range`, which is not empty. They are fewer if the object ends first.
    async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error>;

    /// The objects in `folder` and in the folders below it, in any order.
    async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error>;

    async fn delete(&self, name: &str) -> Result<(), Error>;

    /// Gets ready for puts into `folder`, where that takes a step of its own. The empty name is the store itself.
    async fn make_folder(&self, _folder: &str) -> Result<(), Error> {
        Ok(())
    }

    /// Removes `folder` if it is empty, where folders exist.
    async fn remove_folder(&self, _folder: &str) {}

    /// Bytes that could still be stored, if the store tells.
    async fn free(&self) -> Option<u64> {
        None
    }

    /// How long a store that has never answered may take to, before it counts as out of reach.
    fn first_answer_time(&self) -> Duration {
        SILENCE
    }

    /// Whether it has been seen to lie on a disk of this machine.
    fn is_on_own_disk(&self) -> bool {
        false
    }

    /// Whether a put that is cut short can leave the first part of an object behind.
    fn shows_partial_objects(&self) -> bool {
        false
    }

    /// Whether a put has shown that the store keeps old versions of objects.
    fn keeps_versions(&self) -> bool {
        false
    }
}

pub(crate) fn len_of(parts: &[Bytes]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}

pub(crate) fn too_many_listed() -> Error {
    Error::new(
        Kind::Refused,
        format!("a folder of the store lists more than {MAX_LISTED} objects"),
    )
}
