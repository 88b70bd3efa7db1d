//! A store as its users see it: each request has a deadline, is tried again after a passing fault, and is counted.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use crate::address::Place;
use crate::backend::Backend;
use crate::folder::Folder;
use crate::pace::{ANSWER_TIME, Pace, within};
use crate::rclone::Rclone;
use crate::s3::{S3, Variables};
use crate::{Address, Error, Kind, Listed};

/// How long one attempt at a listing may take, which may have many pages.
const LISTING_TIME: Duration = Duration::from_secs(60);
/// How long throttling, time-outs and broken replies are put up with, from the first of them.
const PATIENCE: Duration = Duration::from_secs(20);
/// The same for a store that takes no connection. Other hosts may have the answer meanwhile.
const PATIENCE_WHEN_UNREACHABLE: Duration = Duration::from_secs(2);
/// One time-out of a large transfer outlasts that patience, so a request gets at least this many attempts.
const LEAST_ATTEMPTS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Objects in one page of an S3 listing, each of which is billed as a request.
const PAGE: usize = 1000;

/// Immutable objects by name. Clones share their connections and their counts.
#[derive(Clone)]
pub struct Store {
    backend: Arc<dyn Backend>,
    name: Arc<str>,
    /// Empty, or a folder's name and a slash.
    prefix: Arc<str>,
    counts: Arc<Counts>,
    upward: Arc<Pace>,
    downward: Arc<Pace>,
}

/// The requests that have been made of a store, retries included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Requests {
    pub puts: u64,
    pub gets: u64,
    pub lists: u64,
    pub deletes: u64,
}

impl Requests {
    /// Of all kinds together.
    pub fn total(&self) -> u64 {
        self.puts + self.gets + self.lists + self.deletes
    }
}

#[derive(Default)]
struct Counts {
    puts: AtomicU64,
    gets: AtomicU64,
    lists: AtomicU64,
    deletes: AtomicU64,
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
            backend,
            name: name.into(),
            prefix: "".into(),
            counts: Arc::default(),
            upward: Arc::default(),
            downward: Arc::default(),
        }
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
        Requests {
            puts: self.counts.puts.load(Relaxed),
            gets: self.counts.gets.load(Relaxed),
            lists: self.counts.lists.load(Relaxed),
            deletes: self.counts.deletes.load(Relaxed),
        }
    }

    /// Stores the parts, one after the other, as one object. After an error it may still have been stored.
    pub async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        let name = self.path(name);
        let put = || {
            self.upward
                .time(len_of(parts), self.backend.put(&name, parts))
        };
        self.persist(&self.counts.puts, put).await
    }

    /// Like [`Self::put`], but fails with [`Kind::Exists`] if the name is taken, perhaps by an earlier attempt of
    /// this very call. Some stores overwrite instead: [`Self::obeys_conditions`] finds out.
    pub async fn create(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        let name = self.path(name);
        let create = || {
            self.upward
                .time(len_of(parts), self.backend.create(&name, parts))
        };
        self.persist(&self.counts.puts, create).await
    }

    /// The bytes of `range`. They are fewer if the object ends first.
    pub async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let name = self.path(name);
        let len = range.end - range.start;
        let get = || {
            self.downward
                .time(len, self.backend.get(&name, range.clone()))
        };
        self.persist(&self.counts.gets, get).await
    }

    /// The objects in `folder` and in the folders below it, in any order. The latest changes may not show yet.
    pub async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error> {
        let folder = self.path(folder);
        let list = || within(LISTING_TIME, self.backend.list(&folder));
        let listed = self.persist(&self.counts.lists, list).await?;
        let further_pages = listed.len().saturating_sub(1) / PAGE;
        self.counts.lists.fetch_add(further_pages as u64, Relaxed);
        Ok(listed)
    }

    /// Deletes an object, if it is there.
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        let name = self.path(name);
        let delete = || within(ANSWER_TIME, self.backend.delete(&name));
        match self.persist(&self.counts.deletes, delete).await {
            Err(error) if error.kind() == Kind::NotFound => Ok(()),
            deleted => deleted,
        }
    }

    /// Gets ready for puts into `folder`, whose parent must exist. The empty name is the store itself.
    pub async fn make_folder(&self, folder: &str) -> Result<(), Error> {
        let folder = self.path(folder);
        let make = self.backend.make_folder(folder.trim_end_matches('/'));
        within(ANSWER_TIME, make).await
    }

    /// Removes `folder` if it is empty and the store has such things.
    pub async fn remove_folder(&self, folder: &str) {
        let _ = timeout(ANSWER_TIME, self.backend.remove_folder(&self.path(folder))).await;
    }

    /// Bytes that could still be stored, if the store tells.
    pub async fn free(&self) -> Option<u64> {
        timeout(ANSWER_TIME, self.backend.free()).await.ok()?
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

    /// Makes attempts, with pauses that double, for as long as the fault may pass.
    async fn persist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        count: &AtomicU64,
        attempt: impl Fn() -> F,
    ) -> Result<T, Error> {
        let (mut attempts, mut first_failure) = (0, None);
        let mut pause = FIRST_PAUSE;
        loop {
            let outcome = attempt().await;
            let kind = outcome.as_ref().err().map(Error::kind);
            if kind != Some(Kind::Unsupported) {
                count.fetch_add(1, Relaxed);
            }
            let patience = match kind {
                Some(Kind::Passing) => PATIENCE,
                Some(Kind::Unreachable) => PATIENCE_WHEN_UNREACHABLE,
                _ => return outcome,
            };
            attempts += 1;
            let failing_for = first_failure.get_or_insert_with(Instant::now).elapsed();
            let is_owed_more = kind == Some(Kind::Passing) && attempts < LEAST_ATTEMPTS;
            if failing_for + pause > patience && !is_owed_more {
                return outcome;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

fn len_of(parts: &[Bytes]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}
