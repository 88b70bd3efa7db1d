//! The tree that a merge is making. Its changes are written out whenever they fill a memtable.

use std::ops::Deref;

use bytes::Bytes;

use super::View;
use crate::inode::Inode;
use crate::key::{Field, FolderEntry};
use crate::log::Pointer;
use crate::store::Store;
use crate::{Error, Ino, Kind, tree};

pub(super) struct Draft<'a> {
    store: &'a Store,
    view: View<'a>,
    inodes: u64,
}

impl<'a> Deref for Draft<'a> {
    type Target = View<'a>;

    fn deref(&self) -> &View<'a> {
        &self.view
    }
}

impl<'a> Draft<'a> {
    pub(super) fn new(store: &'a Store, root: Option<Pointer>, inodes: u64) -> Self {
        let view = View::new(store, root);
        Self {
            store,
            view,
            inodes,
        }
    }

    /// Sets or deletes any key, and keeps the count of inodes.
    pub(super) async fn set(&mut self, key: &[u8], value: Option<Bytes>) -> Result<(), Error> {
        if Field::Inode.is_of(key) {
            let existed = self.get(key).await?.is_some();
            self.inodes = (self.inodes + u64::from(value.is_some())).saturating_sub(existed.into());
        }
        let active = &mut self.view.state.get_mut().active;
        active.set(key.into(), value);
        if active.bytes() >= self.store.options.memtable {
            self.write_out().await?;
        }
        Ok(())
    }

    pub(super) async fn set_inode(&mut self, inode: &Inode) -> Result<(), Error> {
        self.set(&Field::Inode.key(inode.ino()), Some(inode.encode()))
            .await
    }

    /// An inode that must be there.
    pub(super) async fn require(&self, ino: Ino) -> Result<Inode, Error> {
        let inode = self.inode(ino).await?;
        inode.ok_or(Error::Inconsistent("a name leads to no inode"))
    }

    /// Puts a name that is free in a folder, at `entry`'s slot if that is free too. The inode's own record is the
    /// caller's to change.
    pub(super) async fn add_entry(
        &mut self,
        folder: Ino,
        name: &[u8],
        mut entry: FolderEntry,
    ) -> Result<(), Error> {
        let mut parent = self.require(folder).await?;
        let is_taken = self
            .get(&Field::Slot.numbered(folder, entry.slot))
            .await?
            .is_some();
        if is_taken || entry.slot < Inode::FIRST_SLOT {
            entry.slot = parent.next_slot;
        }
        parent.next_slot = parent.next_slot.max(entry.slot + 1);
        parent.attr.size += 1;
        parent.attr.links += u32::from(entry.kind == Kind::Folder);
        self.set(
            &Field::Slot.numbered(folder, entry.slot),
            Some(entry.encode(name)),
        )
        .await?;
        self.set(&Field::Name.named(folder, name), Some(entry.encode(&[])))
            .await?;
        self.set_inode(&parent).await
    }

    /// The reverse of [`Self::add_entry`].
    pub(super) async fn drop_entry(
        &mut self,
        folder: Ino,
        name: &[u8],
        entry: FolderEntry,
    ) -> Result<(), Error> {
        let mut parent = self.require(folder).await?;
        parent.attr.size = parent.attr.size.saturating_sub(1);
        parent.attr.links -= u32::from(entry.kind == Kind::Folder);
        self.set(&Field::Slot.numbered(folder, entry.slot), None)
            .await?;
        self.set(&Field::Name.named(folder, name), None).await?;
        self.set_inode(&parent).await
    }

    /// Gives `ino` exactly the xattrs and the symlink's target that `source` has in `tree`.
    pub(super) async fn copy_small_keys(
        &mut self,
        tree: &View<'_>,
        source: Ino,
        ino: Ino,
    ) -> Result<(), Error> {
        let small_keys = |ino| Field::Target.key(ino)..Field::Chunk.key(ino);
        for (key, _) in self.entries(small_keys(ino)).await? {
            self.set(&key, None).await?;
        }
        for (key, value) in tree.entries(small_keys(source)).await? {
            self.set(&crate::key::moved_to(&key, ino), Some(value))
                .await?;
        }
        Ok(())
    }

    async fn write_out(&mut self) -> Result<(), Error> {
        let state = self.view.state.get_mut();
        let memtable = std::mem::take(&mut state.active);
        let changes: Vec<_> = memtable.iter().collect();
        state.head.root = tree::merge(&self.store.forest, state.head.root, &changes)
            .await?
            .0;
        Ok(())
    }

    /// Its root, and how many inodes it has.
    pub(super) async fn finish(&mut self) -> Result<(Option<Pointer>, u64), Error> {
        self.write_out().await?;
        Ok((self.view.state.get_mut().head.root, self.inodes))
    }
}
