//! Arweave data: `tx/`, `block/`, and the ids in `data/` and `headers/`.
//!
//! The kernel keeps no names, attributes or pages, so every path walk and every open is judged anew, and
//! a halted read is the caller's own request, which a signal can end.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FopenFlags};
use sectorfs_weave::{Folder, Verified, Weave};

use super::by_id::{Aspect, Ids};
use super::layout::{BLOCK_FOLDER, TX_FOLDER, WEAVE};
use crate::area::{Area, File, Intent, Place, Stat, Synthetic};
use crate::error::Result;
use crate::handles::Handles;
use crate::node::Node;
use crate::node_table::NodeTable;

const VERIFIED: &[u8] = b"user.sectorfs.verified";

type Key = (Folder, String);

/// What the latest open found.
#[derive(Clone, Copy)]
struct Seen {
    size: u64,
    /// `None` if the name has been looked up since.
    verified: Option<Verified>,
}

pub(super) struct WeaveArea {
    weave: Weave,
    synthetic: Synthetic,
    nodes: NodeTable<Key, Seen>,
    /// One for each handle, so that its read-ahead ends when it is closed.
    files: Handles<Arc<sectorfs_weave::File>>,
}

impl WeaveArea {
    pub(super) fn new(weave: Weave, synthetic: Synthetic) -> Self {
        Self {
            weave,
            synthetic,
            nodes: NodeTable::new(WEAVE, BLOCK_FOLDER.local() + 1),
            files: Handles::new(),
        }
    }

    async fn resolve(&self, key: Key) -> Result<(Node, sectorfs_weave::File)> {
        let file = self.weave.open(key.0, &key.1).await?;
        let seen = Seen {
            size: file.size(),
            verified: Some(file.verified()),
        };
        Ok((self.nodes.intern(key, seen), file))
    }

    /// `None` if the name cannot be in that folder.
    ///
    /// A lookup must not halt: the kernel holds the folder's lock meanwhile, and makes other callers of
    /// the name wait where no signal reaches them. So under a process the question is left to the `stat`
    /// that the kernel sends before any use of the file.
    async fn entry(&self, folder: Folder, name: &str) -> Option<Result<Stat>> {
        if !folder.can_hold(name) {
            return None;
        }
        let key = (folder, name.to_owned());
        if self.weave.can_halt() {
            return Some(Ok(self.unopened(key)));
        }
        let opened = self.resolve(key).await;
        Some(opened.map(|(node, file)| self.synthetic.fleeting_file(node, file.size())))
    }

    /// A name that is taken on trust for now, with the size that it last had.
    fn unopened(&self, key: Key) -> Stat {
        let size = self.nodes.value(&key).map_or(0, |seen| seen.size);
        let verified = None;
        let node = self.nodes.intern(key, Seen { size, verified });
        self.synthetic.fleeting_file(node, size)
    }

    /// A file's size and how it is verified. It is opened for that, unless it has been since its lookup.
    async fn facts(&self, node: Node) -> Result<(u64, Verified)> {
        let (key, seen) = self.nodes.get(node)?;
        if let Some(verified) = seen.verified {
            return Ok((seen.size, verified));
        }
        let (_, file) = self.resolve(key).await?;
        Ok((file.size(), file.verified()))
    }
}

fn is_folder(node: Node) -> bool {
    matches!(node, TX_FOLDER | BLOCK_FOLDER)
}

#[async_trait]
impl Ids for WeaveArea {
    async fn find(&self, aspect: Aspect, name: &str) -> Option<Result<Stat>> {
        let folder = match aspect {
            Aspect::Data => Folder::Data,
            Aspect::Headers => Folder::Headers,
        };
        self.entry(folder, name).await
    }
}

#[async_trait]
impl Area for WeaveArea {
    async fn stat(&self, node: Node) -> Result<Stat> {
        if is_folder(node) {
            return Ok(self.synthetic.folder(node));
        }
        let (size, _) = self.facts(node).await?;
        Ok(self.synthetic.fleeting_file(node, size))
    }

    async fn lookup(&self, (folder, name): Place<'_>) -> Result<Stat> {
        let folder = if folder == TX_FOLDER {
            Folder::Tx
        } else {
            Folder::Block
        };
        let name = str::from_utf8(name).map_err(|_| Errno::ENOENT)?;
        self.entry(folder, name).await.ok_or(Errno::ENOENT)?
    }

    fn hold(&self, node: Node) {
        self.nodes.hold(node);
    }

    async fn release(&self, node: Node, count: u64) {
        self.nodes.release(node, count);
    }

    async fn open(&self, node: Node, intent: Intent) -> Result<(u64, FopenFlags)> {
        if intent.write {
            return Err(Errno::EROFS.into());
        }
        let (key, _) = self.nodes.get(node)?;
        let (_, file) = self.resolve(key).await?;
        let handle = self.files.insert(Arc::new(file));
        Ok((handle, FopenFlags::FOPEN_DIRECT_IO))
    }

    fn close(&self, file: File) {
        self.files.remove(file.handle);
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        let file = self.files.get(file.handle)?;
        Ok(file.read(offset, len).await?)
    }

    async fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        if name != VERIFIED || is_folder(node) {
            return Err(Errno::ENODATA.into());
        }
        let (_, verified) = self.facts(node).await?;
        Ok(verified.as_str().into())
    }
}
