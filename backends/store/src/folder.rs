//! A store in a folder, with a file for each object. It needs no links, locks or modes, so NFS and exFAT will do.
//!
//! A put never makes a folder. So when a disk is unplugged, nothing is written to the place where it was.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use nix::errno::Errno;
use tokio::sync::Semaphore;

use crate::backend::{Backend, MAX_LISTED, RESERVE, len_of, too_many_listed};
use crate::meter::Meter;
use crate::{Error, Kind, Listed, own_disk};

/// How far below a folder a listing looks.
const MAX_DEPTH: usize = 4;
/// Most threads that work on one folder. A disk that has stalled keeps each that touches it.
const MAX_THREADS: usize = 64;

pub(crate) struct Folder {
    root: Arc<Path>,
    threads: Arc<Semaphore>,
    /// Found out by the first work that succeeds, since even asking may stall.
    is_on_own_disk: Arc<OnceLock<bool>>,
}

impl Folder {
    pub(crate) fn new(root: &Path) -> Self {
        Self {
            root: root.into(),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
            is_on_own_disk: Arc::default(),
        }
    }

    /// Does `work` to the path of `name` on another thread, so that a stalled disk holds up nothing else.
    async fn at<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let root = self.root.clone();
        let path: PathBuf = root.join(name).components().collect();
        let thread = self.threads.clone().acquire_owned().await;
        let is_on_own_disk = self.is_on_own_disk.clone();
        let task = move || {
            let _thread = thread;
            let done = work(&path).map_err(|error| explain(&root, &path, error))?;
            if is_on_own_disk.get().is_none()
                && let Ok(answer) = own_disk::holds(&root)
            {
                is_on_own_disk.get_or_init(|| answer);
            }
            Ok(done)
        };
        tokio::task::spawn_blocking(task).await.map_err(|error| {
            Error::new(Kind::Unreachable, "the process is ending").caused_by(error)
        })?
    }

    /// Why a put did not find its folder or its own file. A later writer clears both away. An empty mount point is
    /// a disk that has gone.
    async fn why_not_found(&self, name: &str) -> Error {
        let has_entries = self.at("", |root| Ok(fs::read_dir(root)?.next().is_some()));
        if !has_entries.await.unwrap_or(false) {
            return missing(&self.root);
        }
        let message = format!("{name} was removed while it was being written");
        Error::new(Kind::Removed, message)
    }
}

#[async_trait]
impl Backend for Folder {
    fn is_on_own_disk(&self) -> bool {
        self.is_on_own_disk.get() == Some(&true)
    }

    async fn put(&self, name: &str, parts: &[Bytes]) -> Result<(), Error> {
        Meter::current().note_unseen(len_of(parts));
        let parts = parts.to_vec();
        match self.at(name, move |path| write_whole(path, &parts)).await {
            Err(error) if error.kind() == Kind::NotFound => Err(self.why_not_found(name).await),
            written => written,
        }
    }

    async fn get(&self, name: &str, range: Range<u64>) -> Result<Bytes, Error> {
        let len = range.end - range.start;
        let meter = Meter::current();
        meter.note_unseen(len);
        let read = self.at(name, move |path| {
            let mut file = File::open(path)?;
            let mut bytes = Vec::with_capacity(len.min(file.metadata()?.len()) as usize);
            file.seek(SeekFrom::Start(range.start))?;
            file.take(len).read_to_end(&mut bytes)?;
            Ok(Bytes::from(bytes))
        });
        read.await.inspect(|bytes| meter.note_answer(bytes.len()))
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>, Error> {
        let list = |path: &Path| {
            let mut listed = Vec::new();
            list_into(&mut listed, path, MAX_DEPTH)?;
            Ok(listed)
        };
        match self.at(folder, list).await {
            Err(error) if error.kind() == Kind::NotFound => Ok(Vec::new()),
            Ok(listed) if listed.len() > MAX_LISTED => Err(too_many_listed()),
            listed => listed,
        }
    }

    async fn delete(&self, name: &str) -> Result<(), Error> {
        self.at(name, |path| fs::remove_file(path)).await
    }

    async fn make_folder(&self, folder: &str) -> Result<(), Error> {
        self.at(folder, |path| match fs::create_dir(path) {
            Err(_) if path.is_dir() => Ok(()),
            Err(error) => Err(error),
            Ok(()) => sync_parent(path),
        })
        .await
    }

    async fn remove_folder(&self, folder: &str) {
        let _ = self.at(folder, |path| fs::remove_dir(path)).await;
    }

    async fn free(&self) -> Option<u64> {
        let space = self.at("", |path| Ok(nix::sys::statvfs::statvfs(path)?));
        // Some network filesystems report no size at all.
        let space = space.await.ok().filter(|space| space.blocks() > 0)?;
        let available = space
            .blocks_available()
            .saturating_mul(space.fragment_size());
        Some(available.saturating_sub(RESERVE))
    }
}

/// The file gets its name only once it is whole and on the disk.
fn write_whole(path: &Path, parts: &[Bytes]) -> io::Result<()> {
    let draft = path.with_added_extension(format!("{:08x}.part", fastrand::u32(..)));
    let write = || {
        let mut file = File::create_new(&draft)?;
        for part in parts {
            file.write_all(part)?;
        }
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    if let Err(error) = write() {
        let _ = fs::remove_file(&draft);
        return Err(error);
    }
    sync_parent(path)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent() else {
        return Ok(());
    };
    match File::open(parent)?.sync_all() {
        // Such a filesystem has no way to sync a folder.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::InvalidInput | ErrorKind::Unsupported
            ) =>
        {
            Ok(())
        }
        synced => synced,
    }
}

/// Stops soon after [`MAX_LISTED`] objects.
fn list_into(listed: &mut Vec<Listed>, folder: &Path, depth: usize) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        if listed.len() > MAX_LISTED {
            break;
        }
        let entry = entry?;
        let add = entry.metadata().and_then(|metadata| {
            if !metadata.is_dir() {
                listed.push(Listed {
                    name: entry.file_name().to_string_lossy().into_owned(),
                    len: metadata.len(),
                });
            } else if depth > 0 {
                list_into(listed, &entry.path(), depth - 1)?;
            }
            Ok(())
        });
        match add {
            // A writer has just deleted it.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            added => added?,
        }
    }
    Ok(())
}

fn missing(root: &Path) -> Error {
    let message = format!(
        "the folder {} is missing or has been emptied; is its disk plugged in and mounted?",
        root.display()
    );
    Error::new(Kind::Missing, message)
}

fn explain(root: &Path, path: &Path, error: io::Error) -> Error {
    let kind = match error.kind() {
        ErrorKind::NotFound if !root.is_dir() => return missing(root),
        ErrorKind::NotFound => Kind::NotFound,
        ErrorKind::NotADirectory | ErrorKind::AlreadyExists if !root.is_dir() => {
            let message = format!("{} is not a folder", root.display());
            return Error::new(Kind::Missing, message);
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Kind::Full,
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Kind::Refused,
        ErrorKind::StaleNetworkFileHandle | ErrorKind::Interrupted => Kind::Passing,
        // A disk that has been pulled out gives this error too, but then for everything.
        _ if error.raw_os_error() == Some(Errno::EIO as i32) && fs::read_dir(root).is_ok() => {
            Kind::Damaged
        }
        _ => Kind::Unreachable,
    };
    Error::new(kind, format!("cannot use {}", path.display())).caused_by(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_folder_that_was_cleared_away_is_told_from_a_disk_that_has_gone() {
        let root = tempfile::tempdir().unwrap();
        let store = Folder::new(root.path());
        let put = async || store.put("term/1", &[]).await.unwrap_err().kind();
        assert_eq!(put().await, Kind::Missing);
        store.put("marker", &[]).await.unwrap();
        assert_eq!(put().await, Kind::Removed);
    }
}
