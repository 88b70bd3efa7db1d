//! The entries of a folder, a batch at a time.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use sectorfs_library::internal::{Listed, Served, Stat};
use sectorfs_library::{Error, Kind, View};

use super::place::{Meta, Named, Place};
use crate::response::unless_astray;

/// Which entries a listing has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Showing {
    /// Files and folders, and symlinks as the files that they lead to. A client would take a symlink to a folder for a
    /// folder of its own, and so might walk in circles, or empty another folder along with this one.
    WhatOpens,
    /// Every name, as what it is itself. This is for copying and deleting.
    Everything,
}

pub(super) async fn list(
    home: Arc<Served>,
    place: Place,
    showing: Showing,
) -> Result<BoxStream<'static, Result<Named, Error>>, Error> {
    let folder = |name: Vec<u8>, time| Ok(Named(name, Meta::Virtual(time)));
    let fixed = match place {
        Place::In(view, path) => return list_stored(home, view, path, showing).await,
        Place::Top => {
            let now = SystemTime::now();
            vec![folder("drive".into(), now), folder("snapshots".into(), now)]
        }
        Place::Snapshots => {
            let snapshots = home.snapshots().await?.into_iter();
            snapshots
                .map(|it| folder(it.name.into_vec(), it.created))
                .collect()
        }
        Place::Nowhere => Vec::new(),
    };
    Ok(stream::iter(fixed).boxed())
}

async fn list_stored(
    home: Arc<Served>,
    view: View,
    path: PathBuf,
    showing: Showing,
) -> Result<BoxStream<'static, Result<Named, Error>>, Error> {
    let folder = Folder {
        stat: home.stat_in(&view, &path, true).await?,
        home,
        view,
        path,
        showing,
        position: 0,
    };
    let batches = stream::try_unfold(folder, Folder::next_batch);
    let entries = batches.map_ok(|batch| stream::iter(batch).map(Ok));
    Ok(entries.try_flatten().boxed())
}

struct Folder {
    home: Arc<Served>,
    view: View,
    path: PathBuf,
    stat: Stat,
    showing: Showing,
    position: u64,
}

impl Folder {
    async fn next_batch(mut self) -> Result<Option<(Vec<Named>, Self)>, Error> {
        let listed = self.home.list_after(&self.stat, self.position).await?;
        let Some(last) = listed.last() else {
            return Ok(None);
        };
        self.position = last.position;
        let mut batch = Vec::new();
        for entry in listed {
            if let Some(stat) = self.shown(&entry).await? {
                batch.push(Named(entry.name.into_vec(), Meta::Stored(stat)));
            }
        }
        Ok(Some((batch, self)))
    }

    async fn shown(&self, entry: &Listed) -> Result<Option<Stat>, Error> {
        let mut stat = Some(entry.stat);
        if self.showing == Showing::Everything {
            return Ok(stat);
        }
        if entry.stat.metadata.kind == Kind::Symlink {
            let path = self.path.join(&entry.name);
            let target = unless_astray(self.home.stat_in(&self.view, &path, true).await)?;
            stat = target.filter(|target| target.metadata.kind == Kind::File);
        }
        Ok(stat.filter(|stat| stat.metadata.kind != Kind::Special))
    }
}
