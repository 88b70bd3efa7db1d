//! The shares' catalog, as files under `links/` in the drive's private folder.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use sectorfs_drive::{Changes, Drive, Entry, Error as DriveError, Ino, Kind, NewNode, Privilege, Rename};
use sectorfs_linkfile::{Catalog, Error, Shelf};

/// Where a record waits to replace another. No link or key has such a name.
const INCOMING: &[u8] = b".incoming";

pub(super) struct DriveCatalog(pub(super) Arc<Drive>);

/// A file with no name. Unless it is given one, it goes when this is dropped, or after a crash.
pub(super) struct Draft {
    drive: Arc<Drive>,
    pub(super) ino: Ino,
}

impl Drop for Draft {
    fn drop(&mut self) {
        let (drive, ino) = (self.drive.clone(), self.ino);
        tokio::spawn(async move { drive.release(ino, 1).await });
    }
}

pub(super) fn failed(error: DriveError) -> Error {
    Error::Io(format!("the drive: {error}"))
}

fn path(shelf: Shelf) -> [&'static [u8]; 2] {
    match shelf {
        Shelf::Manifests => [b"links", b"manifests"],
        Shelf::Clones => [b"links", b"clones"],
        Shelf::Keys => [b"links", b"keys"],
    }
}

fn optional<T>(result: Result<T, DriveError>) -> Result<Option<T>, Error> {
    match result {
        Err(DriveError::NotFound | DriveError::Stale) => Ok(None),
        other => other.map(Some).map_err(failed),
    }
}

/// Every entry of a folder, oldest first.
pub(super) async fn entries(drive: &Drive, folder: Ino) -> Result<Vec<Entry>, DriveError> {
    let mut entries: Vec<Entry> = Vec::new();
    loop {
        match drive.list(folder, entries.last().map_or(0, |last| last.position), 1024, false).await? {
            more if more.is_empty() => return Ok(entries),
            more => entries.extend(more),
        }
    }
}

impl DriveCatalog {
    pub(super) async fn draft(&self) -> Result<Draft, DriveError> {
        let ino = self.0.create_unnamed(Ino::PRIVATE, NewNode::new(Kind::File, 0o600, (0, 0))).await?.ino;
        self.0.hold(ino);
        Ok(Draft { drive: self.0.clone(), ino })
    }

    /// Names a draft, durably, in place of any record of that name.
    pub(super) async fn keep(&self, draft: &Draft, shelf: Shelf, name: &str) -> Result<(), DriveError> {
        let (drive, folder) = (&self.0, self.folder(shelf, true).await?);
        match drive.link(draft.ino, folder, name.as_bytes()).await {
            // A clone is the same each time, and the others are replaced by one caller at a time.
            Err(DriveError::Exists) if shelf == Shelf::Clones => {}
            Err(DriveError::Exists) => {
                let _ = drive.unlink(folder, INCOMING).await;
                drive.link(draft.ino, folder, INCOMING).await?;
                drive.rename((folder, INCOMING), (folder, name.as_bytes()), Rename::Replace).await?;
            }
            other => drop(other?),
        }
        drive.sync().await
    }

    async fn folder(&self, shelf: Shelf, create: bool) -> Result<Ino, DriveError> {
        let mut folder = Ino::PRIVATE;
        for name in path(shelf) {
            if create {
                match self.0.create(folder, name, NewNode::new(Kind::Folder, 0o700, (0, 0))).await {
                    Ok(_) | Err(DriveError::Exists) => {}
                    Err(error) => return Err(error),
                }
            }
            folder = self.0.lookup(folder, name).await?.ino;
        }
        Ok(folder)
    }
}

#[async_trait]
impl Catalog for DriveCatalog {
    async fn names(&self, shelf: Shelf) -> Result<Vec<String>, Error> {
        let Some(folder) = optional(self.folder(shelf, false).await)? else { return Ok(Vec::new()) };
        let records = entries(&self.0, folder)
            .await
            .map_err(failed)?
            .into_iter()
            .filter(|entry| entry.name != INCOMING);
        Ok(records.map(|entry| String::from_utf8_lossy(&entry.name).into()).collect())
    }

    async fn read(&self, shelf: Shelf, name: &str, range: Range<u64>) -> Result<Option<Vec<u8>>, Error> {
        let find = async { self.0.lookup(self.folder(shelf, false).await?, name.as_bytes()).await };
        let Some(file) = optional(find.await)? else { return Ok(None) };
        let len = range.end.min(file.size).saturating_sub(range.start);
        self.0.read(file.ino, range.start, len as usize).await.map(Some).map_err(failed)
    }

    async fn write(&self, shelf: Shelf, name: &str, content: &[u8]) -> Result<(), Error> {
        let draft = self.draft().await.map_err(failed)?;
        self.0.write(draft.ino, 0, content, Privilege::Keep).await.map_err(failed)?;
        self.0.finish_writing(draft.ino);
        self.keep(&draft, shelf, name).await.map_err(failed)
    }

    async fn remove(&self, shelf: Shelf, name: &str) -> Result<(), Error> {
        let folder = self.folder(shelf, false).await.map_err(failed)?;
        self.0.unlink(folder, name.as_bytes()).await.map_err(failed)?;
        self.0.sync().await.map_err(failed)
    }

    /// Only the drive's current writer can commit a change.
    async fn confirm(&self) -> Result<(), Error> {
        let mut touch = Changes::default();
        touch.modified = Some(self.0.now());
        self.0.set_attr(Ino::PRIVATE, touch).await.map_err(failed)?;
        self.0.sync().await.map_err(failed)
    }
}
