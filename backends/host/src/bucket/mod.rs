//! The folder of objects in which a [`crate::LocalHost`] keeps its sectors.
//!
//! A "404" fails with `Cause::NotFound`, and all else with `Cause::Unreachable`. A missing bucket and a
//! proxy say "404" too, so that alone does not show that an object is lost.

mod direct;
mod stored;

use std::ops::Range;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, stream};
use sectorfs_mdm::{Fault, PublicKey, SECTOR_SIZE};
use sectorfs_store::{Address, Listed, Store};

pub use self::direct::BucketError;
use self::direct::Direct;
use self::stored::Stored;

/// More than a sector's file has.
const MAX_OBJECT: usize = 2 * SECTOR_SIZE;

/// Where a host keeps its sectors.
pub struct Bucket(Reach);

enum Reach {
    Direct(Direct),
    Stored(Stored),
}

impl Bucket {
    /// The bucket at `s3://BUCKET/PREFIX`, with settings from the `AWS_*` variables. Nothing is sent yet.
    pub fn from_env(url: &str) -> Result<Self, BucketError> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        Self::from_variables(url, std::env::vars_os().filter_map(text))
    }

    /// Like [`Self::from_env`], with these variables in place of the environment. They must hold a key.
    pub fn from_variables(
        url: &str,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, BucketError> {
        Ok(Self(Reach::Direct(Direct::from_variables(url, variables)?)))
    }

    /// Any kind of store, which was opened at `address`.
    pub fn in_store(address: &Address, store: Store) -> Self {
        Self(Reach::Stored(Stored {
            store,
            url: address.without_settings(),
            host: PublicKey::default(),
        }))
    }

    /// Any store, known to its host as `url`.
    #[cfg(feature = "simulation")]
    pub fn simulated(url: &str, objects: std::sync::Arc<dyn object_store::ObjectStore>) -> Self {
        Self(Reach::Direct(Direct::simulated(url, objects)))
    }

    /// Its address, without a slash at the end.
    pub fn url(&self) -> &str {
        match &self.0 {
            Reach::Direct(direct) => direct.url(),
            Reach::Stored(stored) => &stored.url,
        }
    }

    /// Each host has a folder of its own, so that several can be given one prefix.
    pub(crate) fn folder(self, host: PublicKey) -> Self {
        Self(match self.0 {
            Reach::Direct(direct) => Reach::Direct(direct.folder(host)),
            Reach::Stored(stored) => Reach::Stored(Stored { host, ..stored }),
        })
    }

    /// Gets ready for the first put.
    pub(crate) async fn make_folder(&self) -> Result<(), Fault> {
        match &self.0 {
            Reach::Direct(_) => Ok(()),
            Reach::Stored(stored) => stored.make_folder().await,
        }
    }

    /// Whether an object that is there may be only the first part of an upload.
    pub(crate) fn shows_partial_objects(&self) -> bool {
        matches!(&self.0, Reach::Stored(stored) if stored.store.shows_partial_objects())
    }

    pub(crate) async fn put(&self, name: &str, bytes: Bytes) -> Result<(), Fault> {
        match &self.0 {
            Reach::Direct(direct) => direct.put(name, bytes).await,
            Reach::Stored(stored) => stored.put(name, bytes).await,
        }
    }

    pub(crate) async fn has(&self, name: &str) -> Result<bool, Fault> {
        match &self.0 {
            Reach::Direct(direct) => direct.has(name).await,
            Reach::Stored(stored) => stored.has(name).await,
        }
    }

    pub(crate) async fn get(&self, name: &str) -> Result<Bytes, Fault> {
        match &self.0 {
            Reach::Direct(direct) => direct.get(name).await,
            Reach::Stored(stored) => stored.get_range(name, 0..MAX_OBJECT).await,
        }
    }

    /// Exactly the range. Past the object's end it is zeros, as in the sparse file that the object came from.
    pub(crate) async fn get_range(&self, name: &str, range: Range<usize>) -> Result<Bytes, Fault> {
        let len = range.len();
        let mut bytes = Vec::from(match &self.0 {
            Reach::Direct(direct) => direct.get_range(name, range).await?,
            Reach::Stored(stored) => stored.get_range(name, range).await?,
        });
        bytes.resize(len, 0);
        Ok(bytes.into())
    }

    pub(crate) async fn delete(&self, name: &str) -> Result<(), Fault> {
        match &self.0 {
            Reach::Direct(direct) => direct.delete(name).await,
            Reach::Stored(stored) => stored.delete(name).await,
        }
    }

    /// The objects in the folder.
    pub(crate) fn list(&self) -> BoxStream<'_, Result<Listed, Fault>> {
        match &self.0 {
            Reach::Direct(direct) => direct.list().boxed(),
            Reach::Stored(stored) => {
                let one_by_one = |listed: Vec<Listed>| stream::iter(listed).map(Ok);
                stored
                    .list()
                    .map_ok(one_by_one)
                    .try_flatten_stream()
                    .boxed()
            }
        }
    }

    /// An object's whole name, for a person who is to make it.
    pub(crate) fn key_of(&self, name: &str) -> String {
        match &self.0 {
            Reach::Direct(direct) => direct.key_of(name),
            Reach::Stored(stored) => format!("{}/{}", stored.url, stored.path(name)),
        }
    }
}
