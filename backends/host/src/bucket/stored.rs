//! A bucket that is a folder of any [`Store`].

use std::ops::Range;

use bytes::Bytes;
use sectorfs_mdm::{Cause, Fault, PublicKey};
use sectorfs_store::{Error, Kind, Listed, Store};

pub(super) struct Stored {
    /// What holds the folder.
    pub(super) store: Store,
    pub(super) url: String,
    /// Set once the host's key is known.
    pub(super) host: PublicKey,
}

impl Stored {
    pub(super) async fn make_folder(&self) -> Result<(), Fault> {
        for folder in [String::new(), self.host.to_string()] {
            let made = self.store.make_folder(&folder).await;
            made.map_err(|error| self.failed(error))?;
        }
        // Some services would make a mistyped bucket at the first put. Listing shows that it is missing.
        self.list().await.map(drop)
    }

    pub(super) async fn put(&self, name: &str, bytes: Bytes) -> Result<(), Fault> {
        let stored = self.store.put(&self.path(name), &[bytes]).await;
        stored.map_err(|error| self.failed(error))
    }

    pub(super) async fn has(&self, name: &str) -> Result<bool, Fault> {
        match self.get_range(name, 0..1).await {
            Ok(_) => Ok(true),
            Err(fault) if fault.cause == Cause::NotFound => Ok(false),
            Err(fault) => Err(fault),
        }
    }

    /// The bytes are fewer if the object ends first.
    pub(super) async fn get_range(&self, name: &str, range: Range<usize>) -> Result<Bytes, Fault> {
        let range = range.start as u64..range.end as u64;
        let bytes = self.store.get(&self.path(name), range).await;
        bytes.map_err(|error| self.failed(error))
    }

    pub(super) async fn delete(&self, name: &str) -> Result<(), Fault> {
        let deleted = self.store.delete(&self.path(name)).await;
        deleted.map_err(|error| self.failed(error))
    }

    pub(super) async fn list(&self) -> Result<Vec<Listed>, Fault> {
        let listed = self.store.list(&self.host.to_string()).await;
        listed.map_err(|error| self.failed(error))
    }

    pub(super) fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.host)
    }

    fn failed(&self, error: Error) -> Fault {
        let cause = match error.kind() {
            Kind::NotFound => Cause::NotFound,
            _ => Cause::Unreachable,
        };
        let detail = format!("the store {} failed: {}", self.url, error.with_cause());
        Fault::new(cause, detail)
    }
}
