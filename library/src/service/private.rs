//! Files in the drive's private folder, which no path of the mount reaches, except for `trash/`.

use std::sync::Arc;

use sectorfs_drive::{Drive, Entry, Error, Ino, Kind, NewNode, Rename};

/// Where a file waits to replace another.
pub(super) const INCOMING: &[u8] = b".incoming";
/// Entries that are listed at a time.
const PAGE: usize = 1024;

/// A file with no name. Unless it is given one, it goes when this is dropped, or after a crash.
pub(crate) struct Draft {
    drive: Arc<Drive>,
    pub(crate) ino: Ino,
}

impl Draft {
    pub(super) async fn new(drive: &Arc<Drive>) -> Result<Self, Error> {
        let node = NewNode::new(Kind::File, 0o600, (0, 0));
        Self::as_if_in(drive, Ino::PRIVATE, node).await
    }

    /// One that inherits from `folder` what a new file there would.
    pub(crate) async fn as_if_in(
        drive: &Arc<Drive>,
        folder: Ino,
        node: NewNode<'_>,
    ) -> Result<Self, Error> {
        let ino = drive.create_unnamed(folder, node).await?.ino;
        drive.hold(ino);
        Ok(Self {
            drive: drive.clone(),
            ino,
        })
    }

    /// Takes a name that is in use, atomically. Only one caller at a time may do so in a folder.
    pub(super) async fn replace(&self, folder: Ino, name: &[u8]) -> Result<(), Error> {
        self.replace_from(folder, folder, name).await
    }

    /// The same, by way of the private folder `waiting`. Only one caller at a time may use that.
    ///
    /// Only a rename replaces atomically, and that takes a name to start from. A crash may leave the
    /// name behind, until the next replacement.
    pub(crate) async fn replace_from(
        &self,
        waiting: Ino,
        folder: Ino,
        name: &[u8],
    ) -> Result<(), Error> {
        let drive = &self.drive;
        let _ = drive.unlink(waiting, INCOMING).await;
        drive.link(self.ino, waiting, INCOMING).await?;
        let renamed = drive
            .rename((waiting, INCOMING), (folder, name), Rename::Replace)
            .await;
        if renamed.is_err() {
            let _ = drive.unlink(waiting, INCOMING).await;
        }
        renamed
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.drive.release(self.ino, 1);
    }
}

/// The folder at `path`, which `create` makes if it is missing.
pub(super) async fn folder(drive: &Drive, path: &[&[u8]], create: bool) -> Result<Ino, Error> {
    let mut folder = Ino::PRIVATE;
    for name in path {
        if create {
            match drive
                .create(folder, name, NewNode::new(Kind::Folder, 0o700, (0, 0)))
                .await
            {
                Ok(_) | Err(Error::Exists) => {}
                Err(error) => return Err(error),
            }
        }
        folder = drive.lookup(folder, name).await?.ino;
    }
    Ok(folder)
}

/// Every entry of a folder, oldest first.
pub(crate) async fn entries(drive: &Drive, folder: Ino) -> Result<Vec<Entry>, Error> {
    let mut entries: Vec<Entry> = Vec::new();
    loop {
        let after = entries.last().map_or(0, |last| last.position);
        let page = drive.list(folder, after, PAGE, false).await?;
        if page.is_empty() {
            return Ok(entries);
        }
        entries.extend(page);
    }
}

/// The names of the files in the folder at `path`. A missing folder has none.
pub(super) async fn names(drive: &Drive, path: &[&[u8]]) -> Result<Vec<String>, Error> {
    let Some(folder) = optional(folder(drive, path, false).await)? else {
        return Ok(Vec::new());
    };
    let listed = optional(entries(drive, folder).await)?;
    let files = listed
        .into_iter()
        .flatten()
        .filter(|entry| entry.name != INCOMING);
    Ok(files
        .map(|entry| String::from_utf8_lossy(&entry.name).into())
        .collect())
}

/// Turns absence into `None`.
pub(crate) fn optional<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NotFound | Error::Stale) => Ok(None),
        other => other.map(Some),
    }
}
