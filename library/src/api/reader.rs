//! A file that is open for reading.

use std::ops::{Bound, Range, RangeBounds};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;
use sectorfs_drive::Ino;
use sectorfs_linkfile::Cursor;

use super::error::{Refusal, Result, attempt};
use super::metadata::Metadata;
use super::node::Node;
use super::session::Session;

/// Most bytes that one call reads into memory. A link's author chooses its size, so there has to be a limit.
pub const MAX_READ: u64 = 1 << 30;

/// An open file. It keeps its content even if the file is replaced or removed through the same home.
pub struct Reader {
    path: PathBuf,
    metadata: Metadata,
    content: Content,
}

enum Content {
    /// The inode is held until the reader is dropped.
    Drive(Arc<Session>, Ino),
    Link(Cursor),
}

impl Reader {
    /// `path` is for messages.
    pub(super) fn new(file: &Node, path: &Path) -> Self {
        let content = match file {
            Node::Drive(session, attr) => {
                session.drive().hold(attr.ino);
                Content::Drive(session.clone(), attr.ino)
            }
            Node::Link(link, entry) => Content::Link(Cursor::new(link.clone(), entry)),
        };
        Self {
            path: path.into(),
            metadata: file.metadata(),
            content,
        }
    }

    /// The file's attributes when it was opened.
    pub fn metadata(&self) -> Metadata {
        self.metadata
    }

    /// `None` in a link.
    pub(super) fn ino(&self) -> Option<Ino> {
        match self.content {
            Content::Drive(_, ino) => Some(ino),
            Content::Link(_) => None,
        }
    }

    /// The bytes of `range` that the file has: fewer at its end, and none after that.
    pub async fn read(&self, range: impl RangeBounds<u64>) -> Result<Vec<u8>> {
        let Range { start, end } = clip(range, self.metadata.size);
        attempt("read", &self.path, async {
            let len = end.saturating_sub(start);
            if len > MAX_READ {
                bail!(Refusal::TooLarge);
            }
            match &self.content {
                Content::Drive(session, ino) => {
                    Ok(session.drive().read(*ino, start, len as usize).await?)
                }
                Content::Link(cursor) => Ok(cursor.read(start, len as usize).await?.into()),
            }
        })
        .await
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Content::Drive(session, ino) = &self.content {
            session.drive().release(*ino, 1);
        }
    }
}

/// `range`, with neither of its ends past `size`.
fn clip(range: impl RangeBounds<u64>, size: u64) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&first) => first,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => size,
    };
    start.min(size)..end.min(size)
}
