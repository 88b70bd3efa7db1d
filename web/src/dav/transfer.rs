//! A file that a `GET` reads, or a `PUT` writes.

use std::fmt;
use std::io::SeekFrom;
use std::path::PathBuf;

use bytes::{Buf, Bytes};
use dav_server::fs::{DavFile, DavMetaData, FsError, FsFuture, FsResult};
use hyper::StatusCode;
use sectorfs_library::internal::Stat;
use sectorfs_library::{Reader, Writer};

use super::place::Meta;
use super::tree::Tree;
use crate::response::{Refusal, unless_astray};

pub(super) struct Transfer {
    tree: Tree,
    /// Bytes from the start of the file.
    position: u64,
    state: State,
}

enum State {
    Reading(Box<Reader>, Stat),
    Writing(Box<Upload>),
    /// It has its name, at this path of the drive.
    Written(PathBuf),
}

/// New content. It has no name until all of it has come.
pub(super) struct Upload {
    pub(super) writer: Writer,
    pub(super) path: PathBuf,
    /// The bytes that the client has announced.
    pub(super) size: Option<u64>,
    /// What was at the path when the upload began.
    pub(super) old: Option<Stat>,
}

impl Transfer {
    pub(super) fn reading(tree: &Tree, reader: Reader, stat: Stat) -> Box<dyn DavFile> {
        Self::boxed(tree, State::Reading(Box::new(reader), stat))
    }

    pub(super) fn writing(tree: &Tree, upload: Upload) -> Box<dyn DavFile> {
        Self::boxed(tree, State::Writing(Box::new(upload)))
    }

    pub(super) fn written(tree: &Tree, path: PathBuf) -> Box<dyn DavFile> {
        Self::boxed(tree, State::Written(path))
    }

    fn boxed(tree: &Tree, state: State) -> Box<dyn DavFile> {
        Box::new(Self {
            tree: tree.clone(),
            position: 0,
            state,
        })
    }

    /// Names the file. `dav-server` asks for this before it checks that the body was whole.
    async fn finish(&mut self) -> FsResult<()> {
        let State::Writing(upload) = &self.state else {
            return Ok(());
        };
        let written = State::Written(upload.path.clone());
        let State::Writing(upload) = std::mem::replace(&mut self.state, written) else {
            return Ok(());
        };
        if upload.size.is_some_and(|size| size != self.position) {
            return Err(self.tree.refuse(CUT_SHORT));
        }
        if self.tree.intent.is_conditional {
            let home = &self.tree.home;
            let now = unless_astray(home.stat_in(home, &upload.path, true).await);
            let version = |stat: Option<Stat>| stat.map(|stat| (stat.id, stat.changed));
            if version(self.tree.checked(now)?) != version(upload.old) {
                return Err(self.tree.refuse(OVERTAKEN));
            }
        }
        self.tree.change(|_| upload.writer.finish()).await
    }
}

const CUT_SHORT: Refusal = Refusal(
    StatusCode::BAD_REQUEST,
    "The body is not as long as was announced. Nothing was stored.",
);
const OVERTAKEN: Refusal = Refusal(
    StatusCode::PRECONDITION_FAILED,
    "The file changed during the upload. Nothing was stored.",
);

impl fmt::Debug for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a transfer at byte {}", self.position)
    }
}

impl DavFile for Transfer {
    fn metadata(&mut self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        Box::pin(async {
            let home = &self.tree.home;
            let stat = match &self.state {
                State::Reading(_, stat) => *stat,
                State::Written(path) => self.tree.checked(home.stat_in(home, path, true).await)?,
                State::Writing(_) => return Err(FsError::NotImplemented),
            };
            Ok(Box::new(Meta::Stored(stat)) as _)
        })
    }

    fn write_buf(&mut self, mut bytes: Box<dyn Buf + Send>) -> FsFuture<'_, ()> {
        self.write_bytes(bytes.copy_to_bytes(bytes.remaining()))
    }

    fn write_bytes(&mut self, bytes: Bytes) -> FsFuture<'_, ()> {
        Box::pin(async move {
            let State::Writing(upload) = &mut self.state else {
                return Err(FsError::Forbidden);
            };
            self.position += bytes.len() as u64;
            self.tree.checked(upload.writer.append(&bytes).await)
        })
    }

    fn read_bytes(&mut self, count: usize) -> FsFuture<'_, Bytes> {
        Box::pin(async move {
            let State::Reading(reader, _) = &self.state else {
                return Err(FsError::Forbidden);
            };
            let range = self.position..self.position + count as u64;
            let bytes = self.tree.checked(reader.read(range).await)?;
            // The file has been cut short through the mount. `dav-server` would make up the rest with zeros.
            if bytes.is_empty() {
                return Err(FsError::GeneralFailure);
            }
            self.position += bytes.len() as u64;
            Ok(bytes.into())
        })
    }

    fn seek(&mut self, to: SeekFrom) -> FsFuture<'_, u64> {
        Box::pin(async move {
            let (State::Reading(..), SeekFrom::Start(position)) = (&self.state, to) else {
                return Err(FsError::NotImplemented);
            };
            self.position = position;
            Ok(position)
        })
    }

    fn flush(&mut self) -> FsFuture<'_, ()> {
        Box::pin(self.finish())
    }
}
