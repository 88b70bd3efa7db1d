//! The shares' catalog, as files under `links/` in the drive's private folder.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use sectorfs_drive::{Changes, Drive, Error as DriveError, Ino, Privilege};
use sectorfs_linkfile::{Catalog, Error, Shelf};
use sectorfs_renter::Client;

use crate::service::private::{self, Draft, optional};

pub(super) struct DriveCatalog(pub(super) Arc<Drive>);

pub(super) fn failed(error: DriveError) -> Error {
    Error::Io(format!("the drive: {error}"))
}

fn path(shelf: Shelf) -> [&'static [u8]; 2] {
    match shelf {
        Shelf::Manifests => [b"links", b"manifests"],
        Shelf::Clones => [b"links", b"clones"],
        Shelf::Keys => [b"links", b"keys"],
        Shelf::Seals => [b"links", b"seals"],
    }
}

impl DriveCatalog {
    /// Names a draft, durably, in place of any record of that name.
    pub(super) async fn keep(
        &self,
        draft: &Draft,
        shelf: Shelf,
        name: &str,
    ) -> Result<(), DriveError> {
        let (drive, folder) = (&self.0, self.folder(shelf, true).await?);
        match drive.link(draft.ino, folder, name.as_bytes()).await {
            // A clone is the same each time, and the others are replaced by one caller at a time.
            Err(DriveError::Exists) if shelf == Shelf::Clones => {}
            Err(DriveError::Exists) => draft.replace(folder, name.as_bytes()).await?,
            other => drop(other?),
        }
        drive.sync_to_hosts().await
    }

    async fn folder(&self, shelf: Shelf, create: bool) -> Result<Ino, DriveError> {
        private::folder(&self.0, &path(shelf), create).await
    }
}

#[async_trait]
impl Catalog for DriveCatalog {
    async fn names(&self, shelf: Shelf) -> Result<Vec<String>, Error> {
        private::names(&self.0, &path(shelf)).await.map_err(failed)
    }

    async fn read(
        &self,
        shelf: Shelf,
        name: &str,
        range: Range<u64>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let find = async {
            self.0
                .lookup(self.folder(shelf, false).await?, name.as_bytes())
                .await
        };
        let Some(file) = optional(find.await).map_err(failed)? else {
            return Ok(None);
        };
        let len = range.end.min(file.size).saturating_sub(range.start);
        self.0
            .read(file.ino, range.start, len as usize)
            .await
            .map(Some)
            .map_err(failed)
    }

    async fn write(&self, shelf: Shelf, name: &str, content: &[u8]) -> Result<(), Error> {
        let draft = Draft::new(&self.0).await.map_err(failed)?;
        self.0
            .write(draft.ino, 0, content, Privilege::Keep)
            .await
            .map_err(failed)?;
        self.0.finish_writing(draft.ino);
        self.keep(&draft, shelf, name).await.map_err(failed)
    }

    async fn remove(&self, shelf: Shelf, name: &str) -> Result<(), Error> {
        let folder = self.folder(shelf, false).await.map_err(failed)?;
        self.0
            .unlink(folder, name.as_bytes())
            .await
            .map_err(failed)?;
        self.0.sync_to_hosts().await.map_err(failed)
    }

    /// A host holds one drive of a key at most, and shares go only to the hosts that hold their drive.
    async fn accounts_for(&self, host: &Client) -> Result<bool, Error> {
        self.0
            .volume()
            .is_stored_on(host)
            .await
            .map_err(|error| Error::Unavailable(error.to_string()))
    }

    fn has_other_writers(&self) -> bool {
        self.0.is_machine()
    }

    /// Only the drive's current writer can commit a change.
    async fn confirm(&self) -> Result<(), Error> {
        // After a host has been removed there may be too few, and the change would wait in the home.
        let volume = self.0.volume();
        if volume.clients().len() < volume.redundancy().quorum() {
            return Err(Error::Unavailable(
                "the drive has too few hosts to commit; add one".into(),
            ));
        }
        let mut touch = Changes::default();
        touch.modified = Some(self.0.now());
        self.0.set_attr(Ino::PRIVATE, touch).await.map_err(failed)?;
        self.0.sync_to_hosts().await.map_err(failed)
    }
}
