//! The top of the mount: a fixed list of folders.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileType};

use super::drive::DriveArea;
use super::layout::{DRIVE, FOLDERS, FOR_DESKTOPS, HIDDEN_LIST, SIA_SCHEME, TRASH};
use super::trash;
use crate::area::{Area, FOREVER, File, Listed, Place, Stat, Synthetic, page, slice};
use crate::error::Result;
use crate::node::Node;

const SCHEME_TARGET: &str = "sia";
/// The folders that always look empty, and the second name of `sia`.
const HIDDEN: &str = "block\ndata\nheaders\nsectors\nsia:\ntx\n";

pub(super) struct Top {
    pub(super) drive: Arc<DriveArea>,
    pub(super) synthetic: Synthetic,
}

#[async_trait]
impl Area for Top {
    async fn stat(&self, node: Node) -> Result<Stat> {
        match node {
            SIA_SCHEME => Ok(self.synthetic.stat(
                node,
                FileType::Symlink,
                0o777,
                SCHEME_TARGET.len() as u64,
                FOREVER,
            )),
            HIDDEN_LIST => Ok(self.synthetic.stat(
                node,
                FileType::RegularFile,
                0o444,
                HIDDEN.len() as u64,
                FOREVER,
            )),
            _ if node.area() == TRASH => Ok(trash::stat(self.synthetic, node)),
            _ if node.area() == DRIVE => self.drive.stat(node).await,
            _ => Ok(self.synthetic.folder(node)),
        }
    }

    async fn target(&self, _: Node) -> Result<Bytes> {
        Ok(SCHEME_TARGET.into())
    }

    async fn lookup(&self, (_, name): Place<'_>) -> Result<Stat> {
        let found = FOLDERS
            .iter()
            .chain(&FOR_DESKTOPS)
            .find(|(known, _)| known.as_bytes() == name);
        self.stat(found.ok_or(Errno::ENOENT)?.1).await
    }

    async fn read(&self, _: File, offset: u64, len: usize) -> Result<Bytes> {
        Ok(slice(&HIDDEN.into(), offset, len))
    }

    fn absence_ttl(&self, _: Node) -> Duration {
        FOREVER
    }

    fn keeps_listing(&self, _: Node) -> bool {
        true
    }

    async fn list(&self, _: Node, position: u64, _: usize, _: bool) -> Result<Vec<Listed>> {
        let mut entries = Vec::new();
        for (name, node) in FOLDERS {
            let unknown = Stat {
                ttl: Duration::ZERO,
                ..self.synthetic.folder(node)
            };
            entries.push((name.into(), self.stat(node).await.unwrap_or(unknown)));
        }
        Ok(page(entries, position))
    }
}
