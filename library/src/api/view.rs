//! Reading by path.

use std::ffi::OsStr;
use std::ops::RangeBounds;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;
use sectorfs_drive::Ino;
use sectorfs_linkfile::Linkfile;

use super::error::{Result, attempt};
use super::metadata::{Entry, Metadata};
use super::node::Node;
use super::reader::Reader;
use super::resolve::{LastSymlink, Place, Resolved, resolve};
use super::session::Session;

/// How often a file is looked for again, if it is replaced each time at the moment of its opening.
const OPEN_TRIES: usize = 100;

/// Files to read: the drive's, a snapshot's or a link's. The path `""` is the top, which in a link to one
/// file is that file.
#[derive(Clone)]
pub struct View(Top);

#[derive(Clone)]
enum Top {
    Drive(Arc<Session>, Ino),
    Link(Arc<Linkfile>),
}

impl View {
    pub(super) fn of_drive(session: &Arc<Session>, top: Ino) -> Self {
        Self(Top::Drive(session.clone(), top))
    }

    pub(super) fn of_link(link: Arc<Linkfile>) -> Self {
        Self(Top::Link(link))
    }

    pub(super) async fn resolve(&self, path: &Path, last: LastSymlink) -> anyhow::Result<Resolved> {
        let top = match &self.0 {
            Top::Drive(session, ino) => Node::in_drive(session, *ino).await?,
            Top::Link(link) => Node::Link(link.clone(), link.top()),
        };
        resolve(top, path, last).await
    }

    /// A whole file, of at most [`MAX_READ`](crate::MAX_READ) bytes.
    pub async fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        self.read_range(path, ..).await
    }

    /// The bytes of `range` that a file has: fewer at its end, and none after that.
    pub async fn read_range(
        &self,
        path: impl AsRef<Path>,
        range: impl RangeBounds<u64>,
    ) -> Result<Vec<u8>> {
        self.reader(path).await?.read(range).await
    }

    /// Opens a file, to read it piece by piece.
    pub async fn reader(&self, path: impl AsRef<Path>) -> Result<Reader> {
        let path = path.as_ref();
        attempt("read", path, async {
            for _ in 0..OPEN_TRIES {
                let found = self.resolve(path, LastSymlink::Follow).await?;
                let file = found.node()?;
                file.require_file()?;
                let reader = Reader::new(file, path);
                if still_has_its_name(&found).await? {
                    return Ok(reader);
                }
            }
            bail!("it keeps being replaced")
        })
        .await
    }

    /// A folder's entries, in order of name.
    pub async fn list(&self, path: impl AsRef<Path>) -> Result<Vec<Entry>> {
        let path = path.as_ref();
        attempt("list", path, async {
            let found = self.resolve(path, LastSymlink::Follow).await?;
            found.node()?.list().await
        })
        .await
    }

    /// The attributes of what `path` leads to.
    pub async fn stat(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        let path = path.as_ref();
        attempt("look at", path, async {
            let found = self.resolve(path, LastSymlink::Follow).await?;
            Ok(found.node()?.metadata())
        })
        .await
    }

    /// Where a symlink points, as it is written. It may point anywhere.
    pub async fn read_symlink(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let path = path.as_ref();
        attempt("read the symlink", path, async {
            let found = self.resolve(path, LastSymlink::Keep).await?;
            let target = found.node()?.target().await?;
            Ok(OsStr::from_bytes(&target).into())
        })
        .await
    }
}

/// The drive starts to free a file that loses its last name, unless the file is held. So a hold is good
/// only if the name is still there after it was taken.
async fn still_has_its_name(found: &Resolved) -> anyhow::Result<bool> {
    let Resolved::Found {
        node: Node::Drive(_, file),
        place: Some(Place { folder, name }),
    } = found
    else {
        return Ok(true);
    };
    let now = folder.child(name).await?;
    Ok(now.is_some_and(|now| now.ino() == Ok(file.ino)))
}
