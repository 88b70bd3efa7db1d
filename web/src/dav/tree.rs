//! The drive and its snapshots, as the filesystem that `dav-server` works on. Each request has its own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use dav_server::davpath::DavPath;
use dav_server::fs::{
    DavDirEntry, DavFile, DavFileSystem, DavMetaData, DavProp, FsError, FsFuture, FsResult,
    FsStream, OpenOptions, ReadDirMeta,
};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use hyper::StatusCode;
use parking_lot::Mutex;
use sectorfs_library::internal::{Served, Stat};
use sectorfs_library::{Error, Kind, View};

use super::admit::Intent;
use super::listing::{Showing, list};
use super::place::{Meta, Place, in_drive};
use super::props;
use super::transfer::{Transfer, Upload};
use crate::limits::PATH_DEPTH;
use crate::response::{Refusal, unless_astray};

#[derive(Clone)]
pub(super) struct Tree {
    pub(super) home: Arc<Served>,
    pub(super) intent: Arc<Intent>,
    /// A failure of the drive. `dav-server` passes over some, and would then show a folder as empty.
    trouble: Arc<Mutex<Option<Refusal>>>,
}

impl Tree {
    pub(super) fn new(home: Arc<Served>, intent: Intent) -> Self {
        Self {
            home,
            intent: Arc::new(intent),
            trouble: Arc::default(),
        }
    }

    pub(super) fn trouble(&self) -> Option<Refusal> {
        *self.trouble.lock()
    }

    /// Makes `refusal` the answer to the request.
    pub(super) fn refuse(&self, refusal: Refusal) -> FsError {
        self.trouble.lock().get_or_insert(refusal);
        FsError::GeneralFailure
    }

    pub(super) fn checked<T>(&self, result: Result<T, Error>) -> FsResult<T> {
        result.map_err(|error| match error {
            Error::NotFound(_) | Error::NotFolder(_) => FsError::NotFound,
            Error::Exists(_) | Error::NotEmpty(_) => FsError::Exists,
            Error::IsFolder(_) => FsError::Forbidden,
            Error::Outside(_) | Error::Invalid(_) | Error::ReadOnly(_) => FsError::Forbidden,
            error => self.refuse(error.into()),
        })
    }

    /// Makes a change. It runs to its end even if the client leaves, or a mount might never hear of it.
    pub(super) async fn change<F>(&self, work: impl FnOnce(Arc<Served>) -> F) -> FsResult<()>
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        // After a failure, `dav-server` may take a file that it could not see to be missing.
        if self.trouble().is_some() {
            return Err(FsError::GeneralFailure);
        }
        let done = tokio::spawn(work(self.home.clone())).await;
        self.checked(done.map_err(|_| FsError::GeneralFailure)?)
    }

    async fn place(&self, path: &DavPath) -> FsResult<Place> {
        if path.as_pathbuf().iter().count() > PATH_DEPTH {
            return Err(FsError::PathTooLong);
        }
        self.checked(Place::of(&self.home, path).await)
    }

    async fn stored(&self, path: &DavPath) -> FsResult<(View, PathBuf)> {
        match self.place(path).await? {
            Place::In(view, path) => Ok((view, path)),
            _ => Err(FsError::NotFound),
        }
    }

    async fn stat(&self, path: &DavPath, follow: bool) -> FsResult<Stat> {
        let (view, path) = self.stored(path).await?;
        self.checked(self.home.stat_in(&view, &path, follow).await)
    }

    pub(super) async fn meta(&self, path: &DavPath, follow: bool) -> FsResult<Meta> {
        match self.place(path).await? {
            Place::Top | Place::Snapshots => Ok(Meta::Virtual(SystemTime::now())),
            Place::Nowhere => Err(FsError::NotFound),
            Place::In(view, path) => {
                let stat = self.home.stat_in(&view, &path, follow).await;
                self.checked(stat).map(Meta::Stored)
            }
        }
    }

    async fn open_to_write(
        &self,
        path: &DavPath,
        options: OpenOptions,
    ) -> FsResult<Box<dyn DavFile>> {
        let (home, path) = (&self.home, changeable(path)?);
        if !options.truncate {
            // A `LOCK` of a free name makes an empty file.
            let new = path.clone();
            self.change(|home| async move { home.create_empty(&new).await })
                .await?;
            return Ok(Transfer::written(self, path));
        }
        let old = self.checked(unless_astray(home.stat_in(home, &path, true).await))?;
        match old {
            Some(_) if options.create_new => return Err(FsError::Exists),
            None if !options.create => return Err(FsError::NotFound),
            _ => {}
        }
        let upload = Upload {
            writer: self.checked(home.writer(&path).await)?,
            path,
            size: options.size,
            old,
        };
        Ok(Transfer::writing(self, upload))
    }

    async fn remove(&self, path: &DavPath) -> FsResult<()> {
        let path = changeable(path)?;
        self.change(|home| async move { home.remove(path).await })
            .await
    }

    /// Copies a file with its properties, or a symlink as it is. A device or a pipe is left out.
    async fn copy_one(&self, from: &DavPath, to: &DavPath) -> FsResult<()> {
        let stat = self.stat(from, self.intent.follows(from)).await?;
        let ((view, from), to) = (self.stored(from).await?, changeable(to)?);
        let copy = |home: Arc<Served>| async move {
            match stat.metadata.kind {
                Kind::Symlink => {
                    home.create_symlink(to, view.read_symlink(from).await?)
                        .await
                }
                Kind::File => {
                    home.copy(&view.reader(from).await?, &to).await?;
                    let properties = home.xattr(&stat, props::XATTR).await?;
                    let copy = home.stat_in(&home, &to, false).await?;
                    home.set_xattr(&copy, props::XATTR, properties.as_deref())
                        .await
                }
                _ => Ok(()),
            }
        };
        self.change(copy).await
    }

    async fn properties(&self, path: &DavPath) -> FsResult<Vec<DavProp>> {
        let stat = self.stat(path, true).await?;
        let value = self.home.xattr(&stat, props::XATTR).await;
        self.checked(value).map(props::decode)
    }

    /// Applies all of `patch` or none of it. `true` sets a property, and `false` removes it.
    async fn patch(&self, path: &DavPath, patch: &[(bool, DavProp)]) -> FsResult<()> {
        changeable(path)?;
        let mut properties = self.properties(path).await?;
        for (is_set, property) in patch {
            properties.retain(|old| !props::is_same(old, property));
            if *is_set {
                properties.push(property.clone());
            }
        }
        let (stat, value) = (self.stat(path, true).await?, props::encode(properties));
        self.change(
            |home| async move { home.set_xattr(&stat, props::XATTR, value.as_deref()).await },
        )
        .await
    }
}

/// Only the drive can be changed.
fn changeable(path: &DavPath) -> FsResult<PathBuf> {
    in_drive(path).ok_or(FsError::Forbidden)
}

impl DavFileSystem for Tree {
    fn open<'a>(
        &'a self,
        path: &'a DavPath,
        options: OpenOptions,
    ) -> FsFuture<'a, Box<dyn DavFile>> {
        Box::pin(async move {
            if options.write {
                return self.open_to_write(path, options).await;
            }
            let (view, path) = self.stored(path).await?;
            let reader = self.checked(view.reader(path).await)?;
            let stat = self.checked(self.home.stat_open(&reader).await)?;
            Ok(Transfer::reading(self, reader, stat))
        })
    }

    fn read_dir<'a>(
        &'a self,
        path: &'a DavPath,
        meta: ReadDirMeta,
    ) -> FsFuture<'a, FsStream<Box<dyn DavDirEntry>>> {
        Box::pin(async move {
            let showing = match meta {
                ReadDirMeta::DataSymlink => Showing::Everything,
                _ => Showing::WhatOpens,
            };
            let entries = list(self.home.clone(), self.place(path).await?, showing).await;
            let tree = self.clone();
            let boxed = move |entry| Ok(Box::new(tree.checked(entry)?) as Box<dyn DavDirEntry>);
            Ok(self.checked(entries)?.map(boxed).boxed())
        })
    }

    fn metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        Box::pin(async { Ok(Box::new(self.meta(path, self.intent.follows(path)).await?) as _) })
    }

    fn symlink_metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        Box::pin(async { Ok(Box::new(self.meta(path, false).await?) as _) })
    }

    fn create_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(async {
            let path = changeable(path)?;
            self.change(|home| async move { home.create_folder(path).await })
                .await
        })
    }

    fn remove_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(self.remove(path))
    }

    fn remove_file<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(async move {
            // `dav-server` deletes a destination first. A file stays until the one step that replaces it.
            if self.intent.replaced_file.as_ref() == Some(path) {
                return Ok(());
            }
            self.remove(path).await
        })
    }

    fn rename<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(async {
            let (from, to) = (changeable(from)?, changeable(to)?);
            self.change(|home| async move { home.rename(from, to).await })
                .await
        })
    }

    fn copy<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        Box::pin(self.copy_one(from, to))
    }

    fn have_props<'a>(&'a self, _: &'a DavPath) -> BoxFuture<'a, bool> {
        async { true }.boxed()
    }

    fn patch_props<'a>(
        &'a self,
        path: &'a DavPath,
        patch: Vec<(bool, DavProp)>,
    ) -> FsFuture<'a, Vec<(StatusCode, DavProp)>> {
        Box::pin(async move {
            self.patch(path, &patch).await?;
            let done = |(_, property)| {
                (
                    StatusCode::OK,
                    DavProp {
                        xml: None,
                        ..property
                    },
                )
            };
            Ok(patch.into_iter().map(done).collect())
        })
    }

    fn get_props<'a>(
        &'a self,
        path: &'a DavPath,
        _with_content: bool,
    ) -> FsFuture<'a, Vec<DavProp>> {
        Box::pin(self.properties(path))
    }

    fn get_prop<'a>(&'a self, _: &'a DavPath, _: DavProp) -> FsFuture<'a, Vec<u8>> {
        // `dav-server` adds all of `get_props` to each answer, so this one would be there twice.
        Box::pin(async { Err(FsError::NotFound) })
    }

    fn get_quota(&self) -> FsFuture<'_, (u64, Option<u64>)> {
        let (stored, available) = self.home.space();
        Box::pin(async move { Ok((stored, Some(stored.saturating_add(available)))) })
    }
}
