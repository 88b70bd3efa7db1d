//! Where the private side of shares is kept.

use std::ops::Range;

use async_trait::async_trait;
use sectorfs_renter::Client;

use crate::Error;

/// The kinds of record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Shelf {
    /// What each share consists of, by link.
    Manifests,
    /// A share's content in the clear, by link. The catalog's owner puts it there, for the shares that it can.
    Clones,
    /// Link keys, by name.
    Keys,
    /// The commitments of a sealed share, by host and link.
    Seals,
}

/// A private, trusted store of named records. A name is a file name.
#[async_trait]
pub trait Catalog: Send + Sync {
    /// The names on a shelf, oldest first.
    async fn names(&self, shelf: Shelf) -> Result<Vec<String>, Error>;

    /// As much of `range` as the record has. `None` if there is no such record.
    async fn read(
        &self,
        shelf: Shelf,
        name: &str,
        range: Range<u64>,
    ) -> Result<Option<Vec<u8>>, Error>;

    /// Adds or replaces a record, atomically and durably.
    async fn write(&self, shelf: Shelf, name: &str, content: &[u8]) -> Result<(), Error>;

    /// Removes a record durably.
    async fn remove(&self, shelf: Shelf, name: &str) -> Result<(), Error>;

    /// Fails unless this is the latest state of the catalog, all of it durable, and can be changed.
    async fn confirm(&self) -> Result<(), Error>;

    /// Whether this catalog is the one that lists the shares on `host`. A host keeps all of a key's shares
    /// in one contract, so where a key has several catalogs, only one of them may remove anything there.
    async fn accounts_for(&self, _host: &Client) -> Result<bool, Error> {
        Ok(true)
    }

    /// Whether another machine may be making a share now. Sectors that no manifest lists may then be that one's.
    fn has_other_writers(&self) -> bool {
        false
    }
}
