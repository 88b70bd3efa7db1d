//! Copies a file or a folder out of a snapshot, with its owner, mode, times, xattrs and hard links. The copy shares
//! every block, so no data is read or written.
//!
//! Each pointer is read and stored in one transaction, so a collection that moves its block finds the copy too.

use std::collections::HashMap;
use std::ops::Range;

use super::{Need, NewNode};
use crate::chunk::{CHUNK, Chunk};
use crate::inode::Inode;
use crate::key::{self, Field, Key};
use crate::log::MAX_BLOCK;
use crate::store::{Step, Txn, move_past_batch};
use crate::{Attr, Drive, Error, Ino, Kind};

/// Entries of a folder that are listed at a time.
pub(super) const PAGE: usize = 256;

/// A folder whose entries are being copied.
struct Open {
    source: Ino,
    copy: Ino,
    /// The position of the last entry that has been.
    position: u64,
}

impl Txn<'_> {
    /// Makes an inode like `source` in `folder`, with no chunks, xattrs or entries yet. Returns it, and the keys of
    /// `source` that hold its xattrs and chunks.
    fn make_like(&mut self, source: Ino, folder: Ino, name: &[u8]) -> Step<(Ino, Range<Key>)> {
        let original = self.inode(source)?;
        let target = self
            .get(source, &Field::Target.key(source))?
            .unwrap_or_default();
        let new = NewNode {
            target: &target,
            ..NewNode::new(original.attr.kind, 0, (0, 0))
        };
        // A bare folder stands in for the real one, so that nothing is inherited.
        let bare = Inode::new(folder, Kind::Folder, 0, (0, 0), self.now);
        let mut copy = self.make(&bare, &new)?;
        copy.attr = Attr {
            ino: copy.attr.ino,
            links: copy.attr.links,
            size: if copy.is_folder() {
                0
            } else {
                original.attr.size
            },
            filled: 0,
            changed: self.now,
            ..original.attr
        };
        copy.has_xattrs = original.has_xattrs;
        copy.version = original.version;
        self.add_link(folder, name, &copy, None)?;
        self.set_inode(&copy);
        // A file that was being cut short has chunks past its end.
        let end = Field::Chunk.numbered(source, original.attr.size.div_ceil(CHUNK));
        Ok((copy.ino(), Field::Xattr.key(source)..end))
    }

    /// Copies the first few of `keys`, and returns the rest.
    fn copy_batch(&mut self, source: Ino, copy: Ino, keys: &Range<Key>) -> Step<Range<Key>> {
        let mut inode = self.inode_mut(copy)?;
        let batch = self.first_batch_of(source, keys)?;
        let mut rest = keys.clone();
        move_past_batch(&mut rest, &batch);
        for (key, value) in batch {
            if Field::Chunk.is_of(&key) {
                inode.attr.filled += Chunk::decode(&value)?.filled(0..MAX_BLOCK);
            }
            self.insert(key::moved_to(&key, copy), Some(value))?;
        }
        self.set_inode(&inode);
        Ok(rest)
    }
}

impl Drive {
    /// Copies `source` to `name` in `folder`. A folder's copy is left empty.
    pub(super) async fn copy_inode(
        &self,
        source: Ino,
        folder: Ino,
        name: &[u8],
    ) -> Result<Ino, Error> {
        let make = |txn: &mut Txn<'_>| {
            txn.check_free(folder, name)?;
            txn.make_like(source, folder, name)
        };
        let (copy, mut keys) = self.change(Need::Room(0), make).await?;
        while !keys.is_empty() {
            let step = |txn: &mut Txn<'_>| txn.copy_batch(source, copy, &keys);
            keys = self.change(Need::Room(0), step).await?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(copy)
    }

    /// Copies `source`, with all that is in it, to `name` in `folder`.
    pub(super) async fn copy_all(
        &self,
        source: &Attr,
        folder: Ino,
        name: &[u8],
    ) -> Result<(), Error> {
        let copy = self.copy_inode(source.ino, folder, name).await?;
        let mut open = Vec::new();
        if source.kind == Kind::Folder {
            open.push(Open {
                source: source.ino,
                copy,
                position: 0,
            });
        }
        // The copies of files that have several names.
        let mut linked: HashMap<Ino, Ino> = HashMap::new();
        while let Some(folder) = open.pop() {
            let entries = self
                .list(folder.source, folder.position, PAGE, false)
                .await?;
            let Some(last) = entries.last() else {
                self.copy_modified(folder.source, folder.copy).await?;
                continue;
            };
            open.push(Open {
                position: last.position,
                ..folder
            });
            for entry in entries {
                if let Some(&copy) = linked.get(&entry.ino) {
                    self.link(copy, folder.copy, &entry.name).await?;
                    continue;
                }
                let copy = self.copy_inode(entry.ino, folder.copy, &entry.name).await?;
                if entry.kind == Kind::Folder {
                    open.push(Open {
                        source: entry.ino,
                        copy,
                        position: 0,
                    });
                } else if self.attr(entry.ino).await?.links > 1 {
                    linked.insert(entry.ino, copy);
                }
            }
        }
        Ok(())
    }

    /// Adding its entries has changed a folder's time.
    async fn copy_modified(&self, source: Ino, copy: Ino) -> Result<(), Error> {
        let set = |txn: &mut Txn<'_>| {
            let mut inode = txn.inode_mut(copy)?;
            inode.attr.modified = txn.inode(source)?.attr.modified;
            txn.set_inode(&inode);
            Ok(())
        };
        self.change(Need::Nothing, set).await
    }
}
