//! A store as its users see it: each request has a deadline, is tried again after a passing fault, and is counted.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_line::Line;
use tokio::time::timeout;

use crate::address::Place;
use crate::backend::{Backend, len_of};
use crate::counts::Verb;
use crate::folder::Folder;
use crate::pace::ANSWER_TIME;
use crate::rclone::Rclone;
use crate::route::{Request, Route};
use crate::s3::{S3, Variables};
use crate::{Address, Error, Kind, Listed, Requests};

/// Objects in one page of an S3 listing, each of which is billed as a request.
const PAGE: usize = 1000;

/// Immutable objects by name. Clones share their connections and their counts.
#[derive(Clone)]
pub struct Store {
    backend: Arc<dyn Backend>,
    name: Arc<str>,
    /// Empty, or a folder's name and a slash.
    prefix: Arc<str>,
    route: Arc<Route>,
}

impl Store {
    /// The store at `address`. A bucket's settings and keys come from the environment. Nothing is sent yet.
    pub fn open(address: &Address) -> Result<Self, Error> {
        let as_text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        Self::open_with_variables(address, std::env::vars_os().filter_map(as_text))
    }

    /// Like [`Self::open`], with these variables in place of the environment.
    pub fn open_with_variables(
        address: &Address,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, Error> {
        let backend: Arc<dyn Backend> = match &address.0 {
            Place::Bucket(bucket) => Arc::new(S3::new(bucket, Variables::new(variables))?),
            Place::Folder(path) => Arc::new(Folder::new(path)),
            Place::Rclone(remote) => Arc::new(Rclone::new(remote)),
        };
        Ok(Self::on(backend, &address.to_string()))
    }

    pub(crate) fn on(backend: Arc<dyn Backend>, name: &str) -> Self {
        Self {
            route: Arc::new(Route::new(backend.clone(), Line::default())),
            backend,
            name: name.into(),
            prefix: "".into(),
        }
    }

    /// The same store on `line`, whose upload limit it then shares. A folder has no limit. The counts start anew.
    pub fn on_line(self, line: Line) -> Self {
        Self {
            route: Arc::new(Route::new(self.backend.clone(), line)),
            ..self
        }
    }

    /// The same store with made-up objects beside its own. The counts start anew.
    #[cfg(feature = "simulation")]
    pub fn with_made_up(self, make_up: crate::simulation::MakeUp) -> Self {
        Self::on(
            Arc::new(crate::simulation::MadeUp(self.backend, make_up)),
            &self.name,
        )
    }

    /// One folder of this store, as a store.
    pub fn within(&self, folder: &str) -> Self {
        Self {
            prefix: format!("{}{folder}/", self.prefix).into(),
            ..self.clone()
        }
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The requests so far.
    pub fn requests(&self) -> Requests {
        self.route.counts.so_far()
    }

    /// The bytes that have gone to the store so far. It grows while a slow put is under way.
    pub fn bytes_sent(&self) -> u64 {
        self.route.reach.signs.sent.load(Relaxed)
    }

    /// The bytes that have come from it.
    pub fn bytes_received(&self) -> u64 {
        self.route.reach.signs.received.load(Relaxed)
    }

    /// How long the latest small request took.
    pub fn latency(&self) -> Option<Duration> {
        self.route.reach.signs.latency()
    }

    /// How long a put of `len` bytes would take, going by the last large one.
    pub fn time_to_put(&self, len: u64) -> Option<Duration> {
        self.route.upward.time_for(len)
    }

    /// Stores the parts, one after the other, as one object. After an error it may still have been stored.
    pub async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        let name = self.path(name);
        let request = self.request(Verb::Put, len_of(parts));
        let put = || self.backend.put(&name, parts);
        self.route.send(request, put).await
    }

    /// Like [`Self::put`], for bulk. Only as many uploads run at once as the line has room for.
    pub async fn upload(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        let name = self.path(name);
        let request = Request {
            is_upload: true,
            ..self.request(Verb::Put, len_of(parts))
        };
        let put = || self.backend.put(&name, parts);
        self.route.send(request, put).await
    }

    /// Like [`Self::put`], but fails with [`Kind::Exists`] if the name is taken, perhaps by an earlier attempt of
    /// this very call. Some stores overwrite instead: [`Self::obeys_conditions`] finds out.
    pub async fn create(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        let name = self.path(name);
        let request = self.request(Verb::Put, len_of(parts));
        let create = || self.backend.create(&name, parts);
        self.route.send(request, create).await
    }

    /// The bytes of `range`. They are fewer if the object ends first.
    pub async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let name = self.path(name);
        let request = self.request(Verb::Get, range.end - range.start);
        let get = || self.backend.get(&name, range.clone());
        self.route.send(request, get).await
    }

    /// The objects in `folder` and in the folders below it, in any order. The latest changes may not show yet.
    pub async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error> {
        let folder = self.path(folder);
        let list = || self.backend.list(&folder);
        let listed = self.route.send(self.request(Verb::List, 0), list).await?;
        let further_pages = listed.len().saturating_sub(1) / PAGE;
        self.route.counts.add(Verb::List, further_pages as u64);
        Ok(listed)
    }

    /// Deletes an object, if it is there.
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        let name = self.path(name);
        let delete = || self.backend.delete(&name);
        match self.route.send(self.request(Verb::Delete, 0), delete).await {
            Err(error) if error.kind() == Kind::NotFound => Ok(()),
            deleted => deleted,
        }
    }

    /// Gets ready for puts into `folder`, whose parent must exist. The empty name is the store itself.
    pub async fn make_folder(&self, folder: &str) -> Result<(), Error> {
        let folder = self.path(folder);
        let make = self.backend.make_folder(folder.trim_end_matches('/'));
        timeout(ANSWER_TIME, make).await.unwrap_or_else(|_| {
            let message = format!("the store did not answer in {} s", ANSWER_TIME.as_secs());
            Err(Error::new(Kind::Passing, message))
        })
    }

    /// Removes `folder` if it is empty and the store has such things.
    pub async fn remove_folder(&self, folder: &str) {
        let _ = timeout(ANSWER_TIME, self.backend.remove_folder(&self.path(folder))).await;
    }

    /// Bytes that could still be stored, if the store tells.
    pub async fn free(&self) -> Option<u64> {
        timeout(ANSWER_TIME, self.backend.free()).await.ok()?
    }

    /// Whether it has been seen to lie on a disk of this machine, and not across a network.
    pub fn is_on_own_disk(&self) -> bool {
        self.backend.is_on_own_disk()
    }

    /// Whether a put that is cut short can leave the first part of an object behind.
    pub fn shows_partial_objects(&self) -> bool {
        self.backend.shows_partial_objects()
    }

    /// Whether a put has shown that the store keeps deleted objects as old versions.
    pub fn keeps_versions(&self) -> bool {
        self.backend.keeps_versions()
    }

    fn path(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn request(&self, verb: Verb, len: u64) -> Request<'_> {
        Request {
            verb,
            len,
            is_upload: false,
            prefix: &self.prefix,
        }
    }
}
