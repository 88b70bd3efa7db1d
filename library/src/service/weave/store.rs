//! The item store, as files under `items/` in the drive's private folder.
//!
//! A name's last dot parts its folder from its file, so a listing reads just what it returns. Changes
//! are committed in order with the rest of the drive; whoever reports one done syncs first.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use sectorfs_drive::{Attr, Drive, Error, Privilege};
use sectorfs_weave::{Draft, Store};
use tokio::sync::Mutex;

use crate::service::private::{self, INCOMING, optional};

const TOP: &[u8] = b"items";

#[derive(Clone)]
pub(super) struct DriveStore {
    drive: Arc<Drive>,
    /// Held while names change, so that no folder is removed under a file on its way in.
    naming: Arc<Mutex<()>>,
}

/// The path of a name's folder, and its name in there.
fn place(name: &str) -> ([&[u8]; 2], &[u8]) {
    let (folder, file) = name.rsplit_once('.').unwrap_or_default();
    ([TOP, folder.as_bytes()], file.as_bytes())
}

impl DriveStore {
    pub(super) fn new(drive: Arc<Drive>) -> Self {
        Self {
            drive,
            naming: Arc::default(),
        }
    }

    async fn find(&self, name: &str) -> Result<Attr, Error> {
        let (path, file) = place(name);
        let folder = private::folder(&self.drive, &path, false).await?;
        self.drive.lookup(folder, file).await
    }

    async fn name(&self, draft: &private::Draft, name: &str) -> Result<(), Error> {
        let _naming = self.naming.lock().await;
        let (path, file) = place(name);
        let folder = private::folder(&self.drive, &path, true).await?;
        match self.drive.link(draft.ino, folder, file).await {
            Err(Error::Exists) => draft.replace(folder, file).await,
            linked => linked.map(drop),
        }
    }

    /// Also removes what an interrupted replacement left, and the folder if that empties it.
    async fn unlink(&self, name: &str) -> Result<(), Error> {
        let _naming = self.naming.lock().await;
        let (path, file) = place(name);
        let folder = private::folder(&self.drive, &path, false).await?;
        for file in [file, INCOMING] {
            optional(self.drive.unlink(folder, file).await)?;
        }
        let parent = self.drive.parent(folder).await?;
        match self.drive.remove_folder(parent, path[1]).await {
            Err(Error::NotEmpty) => Ok(()),
            removed => removed,
        }
    }
}

#[async_trait]
impl Store for DriveStore {
    async fn create(&self) -> io::Result<Box<dyn Draft>> {
        let draft = private::Draft::new(&self.drive)
            .await
            .map_err(io::Error::other)?;
        Ok(Box::new(NewBlob {
            store: self.clone(),
            draft,
            size: 0,
        }))
    }

    async fn size(&self, name: &str) -> io::Result<Option<u64>> {
        let found = optional(self.find(name).await).map_err(io::Error::other)?;
        Ok(found.map(|file| file.size))
    }

    async fn read(&self, name: &str, offset: u64, size: usize) -> io::Result<Bytes> {
        let file = self.find(name).await.map_err(io::Error::other)?;
        let read = self.drive.read(file.ino, offset, size).await;
        read.map(Bytes::from).map_err(io::Error::other)
    }

    async fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let files = private::names(&self.drive, &place(prefix).0)
            .await
            .map_err(io::Error::other)?;
        Ok(files.iter().map(|file| format!("{prefix}{file}")).collect())
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        optional(self.unlink(name).await)
            .map(drop)
            .map_err(io::Error::other)
    }
}

struct NewBlob {
    store: DriveStore,
    draft: private::Draft,
    size: u64,
}

#[async_trait]
impl Draft for NewBlob {
    async fn append(&mut self, piece: Bytes) -> io::Result<()> {
        let written = self
            .store
            .drive
            .write(self.draft.ino, self.size, &piece, Privilege::Keep)
            .await;
        written.map_err(io::Error::other)?;
        self.size += piece.len() as u64;
        Ok(())
    }

    async fn publish(self: Box<Self>, name: &str) -> io::Result<()> {
        self.store.drive.finish_writing(self.draft.ino);
        self.store
            .name(&self.draft, name)
            .await
            .map_err(io::Error::other)
    }
}
