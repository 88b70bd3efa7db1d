//! The different states that a path has in the snapshots.
//!
//! A state is content, mode, owner and xattrs, and for a folder the names and states of all that is in it. Times do not
//! count. No data is read: content is the same if it is made of the same blocks.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;
use sectorfs_mdm::Hash;

use crate::chunk::Chunk;
use crate::key::{self, Field, FolderEntry};
use crate::log::Pointer;
use crate::merge::is_same_content;
use crate::ops::list_snapshots;
use crate::store::{Txn, move_past_batch};
use crate::tree::Diff;
use crate::{Attr, Drive, Error, Ino, Kind, Snapshot};

/// One state of a path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Version {
    /// The first snapshot that has it.
    pub snapshot: Snapshot,
    /// The path's attributes there.
    pub attr: Attr,
    /// Its bytes, or for a folder those of all files in it.
    pub size: u64,
    /// The drive has the path in this state now.
    pub is_current: bool,
}

/// A path's past.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Versions {
    /// Each state that differs from the one before it, oldest first.
    pub states: Vec<Version>,
    /// The drive has the path now.
    pub exists: bool,
    /// The snapshots in which the path cannot be read.
    pub damaged: Vec<Snapshot>,
}

/// What a pass over a file or a folder finds.
pub(crate) struct Summary {
    /// The same for two that are in the same state.
    pub(crate) digest: Hash,
    size: u64,
    /// The numbers of its inodes.
    inodes: BTreeSet<u64>,
}

impl Summary {
    fn add(&mut self, bytes: &[u8]) {
        self.digest = Hash::of(&[&self.digest.0, bytes]);
    }
}

/// A path in one snapshot.
struct Seen {
    tree: Pointer,
    top: u64,
    summary: Summary,
}

impl Drive {
    /// The states of `path`, which starts at the top of the drive and need not exist now.
    pub async fn versions(&self, path: &Path) -> Result<Versions, Error> {
        let mut states: Vec<(Version, Hash)> = Vec::new();
        let mut damaged = Vec::new();
        let mut last: Option<Seen> = None;
        for kept in self.store.run(list_snapshots).await? {
            let look = async {
                let Some(attr) = self.find(kept.snapshot.root, path).await? else {
                    return Ok(None);
                };
                let top = attr.ino.number();
                let summary = match last.take() {
                    Some(last) if last.top == top && self.is_untouched(&last, kept.tree).await => {
                        last.summary
                    }
                    _ => self.summarize(attr.ino).await?,
                };
                let seen = last.insert(Seen {
                    tree: kept.tree,
                    top,
                    summary,
                });
                Ok::<_, Error>(Some((attr, seen.summary.digest, seen.summary.size)))
            };
            let (attr, digest, size) = match look.await {
                Ok(Some(found)) => found,
                // The snapshot may have been deleted meanwhile.
                Ok(None) | Err(Error::Stale) => continue,
                Err(error) if error.is_damage() => {
                    damaged.push(kept.snapshot);
                    continue;
                }
                Err(error) => return Err(error),
            };
            if states.last().is_none_or(|(_, before)| *before != digest) {
                let snapshot = kept.snapshot;
                states.push((
                    Version {
                        snapshot,
                        attr,
                        size,
                        is_current: false,
                    },
                    digest,
                ));
            }
        }

        let now = self.find(Ino::ROOT, path).await?;
        if let Some(attr) = now.filter(|_| !states.is_empty()) {
            let current = self.digest_if_readable(attr.ino).await?;
            for (version, digest) in &mut states {
                version.is_current = current == Some(*digest);
            }
        }
        Ok(Versions {
            states: states.into_iter().map(|(version, _)| version).collect(),
            exists: now.is_some(),
            damaged,
        })
    }

    /// What lies at `path` under the folder `top`, if anything does. No symlink is followed.
    pub(crate) async fn find(&self, top: Ino, path: &Path) -> Result<Option<Attr>, Error> {
        let mut attr = self.attr(top).await?;
        for name in path {
            attr = match self.lookup(attr.ino, name.as_bytes()).await {
                Err(Error::NotFound) => return Ok(None),
                found => found?,
            };
        }
        Ok(Some(attr))
    }

    /// `None` if it is damaged, or parts of it vanish while it is looked at.
    pub(crate) async fn digest_if_readable(&self, ino: Ino) -> Result<Option<Hash>, Error> {
        match self.summarize(ino).await {
            Ok(summary) => Ok(Some(summary.digest)),
            Err(error) if error == Error::Stale || error.is_damage() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether `tree` is sure to have all of those inodes as they were. That spares a pass over a large folder.
    async fn is_untouched(&self, last: &Seen, tree: Pointer) -> bool {
        let inodes = &last.summary.inodes;
        let (Some(&lowest), Some(&highest)) = (inodes.first(), inodes.last()) else {
            return false;
        };
        let keys = Field::Inode.key(Ino(lowest))..key::contents(Ino(highest)).end;
        let mut changes = Diff::new(&self.store.forest, Some(last.tree), Some(tree)).within(keys);
        let compare = async {
            while let Some(change) = changes.next().await? {
                let has_only_moved =
                    Field::Chunk.is_of(&change.key) && is_same_content(&change.old, &change.new)?;
                if inodes.contains(&key::ino_of(&change.key)?.0) && !has_only_moved {
                    return Ok(false);
                }
            }
            Ok::<_, Error>(true)
        };
        compare.await.unwrap_or(false)
    }

    pub(crate) async fn summarize(&self, top: Ino) -> Result<Summary, Error> {
        let mut summary = Summary {
            digest: Hash::of(&[]),
            size: 0,
            inodes: BTreeSet::new(),
        };
        let mut waiting = vec![top];
        while let Some(ino) = waiting.pop() {
            let read = |txn: &mut Txn<'_>| {
                txn.store_gather(ino);
                txn.inode(ino)
            };
            let attr = self.store.run(read).await?.attr;
            let is_new = summary.inodes.insert(ino.number());
            if !is_new && attr.kind == Kind::Folder {
                return Err(Error::Inconsistent("a folder has two names"));
            }
            if attr.kind != Kind::Folder && is_new {
                summary.size = summary.size.saturating_add(attr.size);
            }
            let fields = [
                attr.kind as u32,
                attr.permissions,
                attr.uid,
                attr.gid,
                attr.device,
            ];
            summary.add(fields.map(u32::to_le_bytes).as_flattened());
            summary.add(&attr.size.to_le_bytes());

            let mut keys = key::contents(ino);
            while !keys.is_empty() {
                let batch = self.store.run(|txn| txn.first_batch_of(ino, &keys)).await?;
                move_past_batch(&mut keys, &batch);
                for (key, mut value) in batch {
                    if Field::Name.is_of(&key) {
                        waiting.push(ino.beside(FolderEntry::decode(&mut value)?.number));
                    }
                    if let Some(value) = what_counts(&key, value)? {
                        summary.add(&key::moved_to(&key, Ino::LISTS));
                        summary.add(&value);
                    }
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(summary)
    }
}

/// The part of an entry that a copy of its inode would have too. `None` if the entry is no part of a state.
fn what_counts(key: &[u8], value: Bytes) -> Result<Option<Bytes>, Error> {
    let is_entry_version = Field::Xattr.is_of(key) && key::name_of(key).starts_with(&[0]);
    if Field::Slot.is_of(key) || is_entry_version {
        return Ok(None);
    }
    if Field::Name.is_of(key) {
        return Ok(Some(Bytes::new()));
    }
    if !Field::Chunk.is_of(key) {
        return Ok(Some(value));
    }
    let mut chunk = Chunk::decode(&value)?;
    for piece in &mut chunk.0 {
        piece.block.at = Default::default();
    }
    Ok(chunk.encode())
}
