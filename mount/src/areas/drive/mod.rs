//! `drive/`, and the inside of each snapshot. A node here is the drive's own inode number.

mod caching;
mod mappings;
mod set_id;

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileAttr, FileType, FopenFlags, INodeNo, Notifier};
use futures::FutureExt;
use parking_lot::Mutex;
use sectorfs_drive::{
    Allocate, Attr, Changes, Drive, Ino, Kind, NewNode, Privilege, Rename, Seek, SetMode,
};

use self::caching::is_one_hole;
use self::mappings::Mappings;
use super::layout::SNAPSHOTS;
use crate::area::{Area, File, Intent, Listed, Place, Stat, Synthetic};
use crate::author::{Author, is_outsider};
use crate::caller::Caller;
use crate::durability::Durability;
use crate::error::Result;
use crate::node::Node;

// A handle is a set of these bits, which say how the file was opened.
const WRITER: u64 = 1;
const MAY_MAP: u64 = 2;
const SYNCHRONOUS: u64 = 4;

pub(super) struct DriveArea {
    pub(super) drive: Arc<Drive>,
    notifier: Arc<OnceLock<Notifier>>,
    synthetic: Synthetic,
    /// Files whose pages the kernel may have, or be reading or writing, since it learned of them.
    used: Mutex<HashSet<Node>>,
    mappings: Mappings,
    durability: Durability,
}

fn ino(node: Node) -> Ino {
    Ino(node.0)
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

impl DriveArea {
    pub(super) fn new(
        drive: Arc<Drive>,
        notifier: Arc<OnceLock<Notifier>>,
        synthetic: Synthetic,
        durability: Durability,
    ) -> Self {
        Self {
            drive,
            mappings: Mappings::new(notifier.clone()),
            notifier,
            synthetic,
            used: Mutex::default(),
            durability,
        }
    }

    fn stat_of(&self, attr: Attr) -> Stat {
        let is_folder = attr.kind == Kind::Folder;
        let ttl = if self.may_hide_mapped_writes(&attr) {
            Duration::ZERO
        } else {
            self.ttl(Node(attr.ino.0))
        };
        let attr = FileAttr {
            ino: INodeNo(attr.ino.0),
            size: if is_folder { 4096 } else { attr.size },
            blocks: attr.filled.div_ceil(512),
            atime: attr.accessed.into(),
            mtime: attr.modified.into(),
            ctime: attr.changed.into(),
            crtime: attr.born.into(),
            kind: file_type(attr.kind),
            perm: attr.permissions as u16,
            nlink: attr.links,
            uid: attr.uid,
            gid: attr.gid,
            rdev: attr.device,
            // Programs size their buffers by this, and each call is a round trip.
            blksize: if is_folder { 4096 } else { 128 << 10 },
            flags: 0,
        };
        Stat { attr, ttl }
    }

    async fn write_or_append(
        &self,
        file: File,
        offset: u64,
        data: &[u8],
        author: Author,
    ) -> Result<()> {
        let write = |privilege| async move {
            match file.appends {
                true => {
                    self.drive
                        .append(ino(file.node), offset, data, privilege)
                        .await
                }
                false => {
                    self.drive
                        .write(ino(file.node), offset, data, privilege)
                        .await
                }
            }
        };
        self.clearing_set_id(file.node, author, write).await
    }
}

#[async_trait]
impl Area for DriveArea {
    async fn stat(&self, node: Node) -> Result<Stat> {
        let mut attr = self.drive.attr(ino(node)).await?;
        if self.may_hide_mapped_writes(&attr) {
            self.mappings.write_back(node, 0..attr.size).await;
            attr = self.drive.attr(ino(node)).await?;
        }
        Ok(self.stat_of(attr))
    }

    async fn lookup(&self, (folder, name): Place<'_>) -> Result<Stat> {
        let attr = self.drive.lookup(ino(folder), name).await?;
        Ok(self.stat_of(attr))
    }

    fn absence_ttl(&self, folder: Node) -> Duration {
        self.ttl(folder)
    }

    fn hold(&self, node: Node) {
        self.drive.hold(ino(node));
    }

    async fn release(&self, node: Node, count: u64) {
        self.drive.release(ino(node), count);
        let mut used = self.used.lock();
        if !self.drive.is_held(ino(node)) {
            used.remove(&node);
        }
    }

    async fn parent(&self, folder: Node) -> Result<Option<Node>> {
        let parent = Node(self.drive.parent(ino(folder)).await?.0);
        if parent != folder {
            return Ok(Some(parent));
        }
        // A root is its own parent in the drive, but here it lies in `snapshots/` or at the top.
        Ok(ino(folder).in_snapshot().then_some(Node::new(SNAPSHOTS, 0)))
    }

    async fn list(
        &self,
        folder: Node,
        position: u64,
        limit: usize,
        with_stats: bool,
    ) -> Result<Vec<Listed>> {
        let listed = |entry: sectorfs_drive::Entry| {
            let stat = match entry.attr {
                Some(attr) => self.stat_of(attr),
                None => self
                    .synthetic
                    .unknown(Node(entry.ino.0), file_type(entry.kind)),
            };
            Listed {
                stat,
                name: entry.name,
                position: entry.position,
            }
        };
        let entries = self
            .drive
            .list(ino(folder), position, limit, with_stats)
            .await?;
        Ok(entries.into_iter().map(listed).collect())
    }

    fn keeps_listing(&self, folder: Node) -> bool {
        self.is_stable(folder)
    }

    async fn target(&self, symlink: Node) -> Result<Bytes> {
        Ok(self.drive.target(ino(symlink)).await?)
    }

    async fn open(&self, node: Node, intent: Intent) -> Result<(u64, FopenFlags)> {
        if intent.write && ino(node).in_snapshot() {
            return Err(Errno::EROFS.into());
        }
        self.first_use(node, !intent.write);
        let mut handle = if intent.write { WRITER } else { 0 };
        if intent.synchronous {
            handle |= SYNCHRONOUS;
        }
        if intent.may_map {
            let attr = self.drive.attr(ino(node)).await?;
            handle |= MAY_MAP;
            self.mappings.opened(node);
            if is_one_hole(&attr) {
                self.expire_attributes(node);
            }
        }
        self.drive.note_open(ino(node), intent.write);
        let caching = if self.is_stable(node) {
            FopenFlags::FOPEN_KEEP_CACHE
        } else {
            FopenFlags::empty()
        };
        Ok((handle, caching))
    }

    fn changes_drive(&self) -> bool {
        true
    }

    fn is_synchronous(&self, file: File) -> bool {
        file.handle & SYNCHRONOUS != 0
    }

    fn close(&self, file: File) {
        if file.handle & WRITER != 0 {
            self.drive.finish_writing(ino(file.node));
        }
        self.drive
            .note_close(ino(file.node), file.handle & WRITER != 0);
        if file.handle & MAY_MAP != 0 {
            self.mappings.closed(file.node);
        }
    }

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        Ok(self.drive.read(ino(file.node), offset, len).await?.into())
    }

    async fn seek(&self, node: Node, offset: u64, wanted: Seek) -> Result<u64> {
        if self.mappings.may_be_mapped(node) {
            return self.seek_in_mapped(node, offset, wanted).await;
        }
        Ok(self.drive.seek(ino(node), offset, wanted).await?)
    }

    /// A write is one transaction, so one that had to wait has done nothing yet.
    fn try_write(
        &self,
        file: File,
        offset: u64,
        data: &[u8],
        author: Author,
    ) -> Option<Result<()>> {
        self.write_or_append(file, offset, data, author)
            .now_or_never()
    }

    async fn write(&self, file: File, offset: u64, data: Bytes, author: Author) -> Result<()> {
        self.write_or_append(file, offset, &data, author).await
    }

    async fn copy(
        &self,
        (source, from): (Node, u64),
        (dest, to): (Node, u64),
        len: u64,
        author: Author,
    ) -> Result<u64> {
        let (source, place) = ((ino(source), from), (ino(dest), to));
        let copy = |privilege| self.drive.clone_range(source, place, len, privilege);
        self.clearing_set_id(dest, author, copy).await
    }

    async fn allocate(
        &self,
        node: Node,
        range: (u64, u64),
        how: Allocate,
        extend: bool,
        author: Author,
    ) -> Result<()> {
        let allocate = |privilege| {
            self.drive
                .allocate(ino(node), range, how, extend, privilege)
        };
        self.clearing_set_id(node, author, allocate).await
    }

    async fn sync(&self, _: Node) -> Result<()> {
        Ok(self.drive.sync().await?)
    }

    async fn set_attr(&self, node: Node, mut changes: Changes, author: Author) -> Result<Stat> {
        if changes.size.is_some() {
            self.first_use(node, false);
        } else if changes.modified.is_some() && self.mappings.may_be_mapped(node) {
            // What has been written through a mapping would otherwise arrive later, and change the time again.
            let size = self.drive.attr(ino(node)).await?.size;
            self.mappings.write_back(node, 0..size).await;
        }
        let change = |privilege| {
            changes.privilege = privilege;
            self.drive.set_attr(ino(node), changes)
        };
        let attr = self.clearing_set_id(node, author, change).await?;
        Ok(self.stat_of(attr))
    }

    async fn create(&self, folder: Node, name: Option<&[u8]>, new: NewNode<'_>) -> Result<Stat> {
        let attr = match name {
            Some(name) => self.drive.create(ino(folder), name, new).await?,
            None => self.drive.create_unnamed(ino(folder), new).await?,
        };
        Ok(self.stat_of(attr))
    }

    async fn link(&self, node: Node, (folder, name): Place<'_>) -> Result<Stat> {
        if ino(node).in_snapshot() {
            return Err(Errno::EXDEV.into());
        }
        let attr = self.drive.link(ino(node), ino(folder), name).await?;
        Ok(self.stat_of(attr))
    }

    async fn remove(&self, (folder, name): Place<'_>, is_folder: bool) -> Result<()> {
        if is_folder {
            self.drive.remove_folder(ino(folder), name).await?;
        } else {
            self.drive.unlink(ino(folder), name).await?;
        }
        Ok(())
    }

    async fn rename(&self, from: Place<'_>, to: Place<'_>, how: Rename) -> Result<()> {
        let in_drive = |(folder, name)| (ino(folder), name);
        self.drive.rename(in_drive(from), in_drive(to), how).await?;
        self.expire_if_moved_folder(from.0, to).await;
        if how == Rename::Exchange {
            self.expire_if_moved_folder(to.0, from).await;
        }
        Ok(())
    }

    async fn rename_with_whiteout(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        how: Rename,
        owner: (u32, u32),
    ) -> Result<()> {
        let in_drive = |(folder, name)| (ino(folder), name);
        self.drive
            .rename_with_whiteout(in_drive(from), in_drive(to), how, owner)
            .await?;
        self.expire_if_moved_folder(from.0, to).await;
        Ok(())
    }

    async fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        Ok(self.drive.xattr(ino(node), name).await?)
    }

    async fn xattr_names(&self, node: Node) -> Result<Vec<Vec<u8>>> {
        Ok(self.drive.xattr_names(ino(node)).await?)
    }

    async fn set_xattr(
        &self,
        node: Node,
        name: &[u8],
        value: &[u8],
        mode: SetMode,
        caller: Caller,
    ) -> Result<()> {
        // An ACL sets the mode, so like `chmod` it clears setgid for someone outside the group.
        let outsider =
            name.starts_with(b"system.") && is_outsider(caller, &self.drive.attr(ino(node)).await?);
        let privilege = if outsider {
            Privilege::Drop
        } else {
            Privilege::Keep
        };
        Ok(self
            .drive
            .set_xattr(ino(node), name, value, mode, privilege)
            .await?)
    }

    async fn remove_xattr(&self, node: Node, name: &[u8]) -> Result<()> {
        Ok(self.drive.remove_xattr(ino(node), name).await?)
    }
}
