//! What a WebDAV path names, and its attributes. The top has two folders: `drive` and `snapshots`.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use dav_server::davpath::DavPath;
use dav_server::fs::{DavDirEntry, DavMetaData, FsFuture, FsResult};
use sectorfs_library::internal::{Served, Stat};
use sectorfs_library::{Error, Kind, View};

pub(super) enum Place {
    Top,
    Snapshots,
    /// A path in the drive or in one snapshot. No symlink leads out of that.
    In(View, PathBuf),
    Nowhere,
}

impl Place {
    pub(super) async fn of(home: &Served, path: &DavPath) -> Result<Self, Error> {
        if let Some(path) = in_drive(path) {
            return Ok(Self::In(View::clone(home), path));
        }
        let path = path.as_pathbuf();
        let Ok(path) = path.strip_prefix("/snapshots") else {
            let is_top = path == Path::new("/");
            return Ok(if is_top { Self::Top } else { Self::Nowhere });
        };
        let mut names = path.iter();
        Ok(match names.next() {
            None => Self::Snapshots,
            Some(name) => Self::In(home.open_snapshot(name).await?, names.collect()),
        })
    }
}

/// The path from the top of the drive, if it lies there.
pub(super) fn in_drive(path: &DavPath) -> Option<PathBuf> {
    Some(path.as_pathbuf().strip_prefix("/drive").ok()?.into())
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Meta {
    Stored(Stat),
    /// A folder that only WebDAV has.
    Virtual(SystemTime),
}

impl Meta {
    fn kind(&self) -> Kind {
        match self {
            Self::Stored(stat) => stat.metadata.kind,
            Self::Virtual(_) => Kind::Folder,
        }
    }
}

/// The nearest time that HTTP can write, which is from 1970 to 9999. `dav-server` panics at any other.
fn writable(time: SystemTime) -> SystemTime {
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    time.clamp(SystemTime::UNIX_EPOCH, last)
}

impl DavMetaData for Meta {
    fn len(&self) -> u64 {
        match self {
            Self::Stored(stat) => stat.metadata.size,
            Self::Virtual(_) => 0,
        }
    }

    fn modified(&self) -> FsResult<SystemTime> {
        Ok(writable(match self {
            Self::Stored(stat) => stat.metadata.modified,
            Self::Virtual(time) => *time,
        }))
    }

    fn created(&self) -> FsResult<SystemTime> {
        Ok(writable(match self {
            Self::Stored(stat) => stat.created,
            Self::Virtual(time) => *time,
        }))
    }

    fn is_dir(&self) -> bool {
        self.kind() == Kind::Folder
    }

    fn is_symlink(&self) -> bool {
        self.kind() == Kind::Symlink
    }

    /// It goes by the time of change, because a program can put the time of modification back.
    fn etag(&self) -> Option<String> {
        let Self::Stored(stat) = self else {
            return None;
        };
        let changed = stat.changed.duration_since(SystemTime::UNIX_EPOCH).ok()?;
        let (id, size, nanos) = (stat.id, stat.metadata.size, changed.as_nanos());
        Some(format!("{id:x}-{size:x}-{nanos:x}"))
    }
}

/// One name in a folder.
pub(super) struct Named(pub(super) Vec<u8>, pub(super) Meta);

impl DavDirEntry for Named {
    fn name(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn metadata(&self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        Box::pin(async { Ok(Box::new(self.1) as _) })
    }
}
