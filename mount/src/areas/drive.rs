//! `drive/`, and the inside of each snapshot. A node here is the drive's own inode number.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileAttr, FileType, FopenFlags, INodeNo, Notifier};
use futures::FutureExt;
use parking_lot::Mutex;
use sectorfs_drive::{
    Allocate, Attr, Changes, Drive, Error, Ino, Kind, NewNode, Privilege, Rename, Seek, SetMode,
};

use super::layout::SNAPSHOTS;
use super::mappings::Mappings;
use crate::area::{Area, FOREVER, File, Intent, Listed, Place, Stat, Synthetic};
use crate::caller::Caller;
use crate::durability::Durability;
use crate::error::Result;
use crate::node::Node;

/// How long the kernel may keep what another mount can change.
const FOLLOWING: Duration = Duration::from_secs(1);
/// Files up to this size are put in the page cache when they are first opened.
const PREFILL: usize = 64 << 10;
const SET_ID: u32 = 0o6000;
// A handle is a set of these bits, which say how the file was opened.
const WRITER: u64 = 1;
const MAY_MAP: u64 = 2;
const SYNCHRONOUS: u64 = 4;

pub(super) struct DriveArea {
    pub(super) drive: Arc<Drive>,
    pub(super) notifier: Arc<OnceLock<Notifier>>,
    pub(super) synthetic: Synthetic,
    /// Files whose pages the kernel may have, or be reading or writing, since it learned of them.
    pub(super) used: Mutex<HashSet<Node>>,
    pub(super) mappings: Mappings,
    pub(super) durability: Durability,
}

fn ino(node: Node) -> Ino {
    Ino(node.0)
}

fn is_one_hole(attr: &Attr) -> bool {
    attr.kind == Kind::File && attr.filled == 0 && attr.size > 0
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
    /// Whether only this mount can change it, so that the kernel may keep what it has seen.
    fn is_stable(&self, node: Node) -> bool {
        self.drive.is_sole_writer() || ino(node).in_snapshot()
    }

    fn ttl(&self, node: Node) -> Duration {
        // A change whose commit fails is reported as failed, so the kernel does not know that it was made.
        let kernel_sees_every_change =
            self.is_stable(node) && self.durability == Durability::Deferred;
        if kernel_sees_every_change {
            FOREVER
        } else {
            FOLLOWING
        }
    }

    /// Whether a file seems to be one hole, but may have been written through a mapping. `tar -S` takes
    /// a file with no blocks to be all zeros, without looking.
    fn may_hide_mapped_writes(&self, attr: &Attr) -> bool {
        is_one_hole(attr) && self.mappings.may_be_mapped(Node(attr.ino.0))
    }

    /// Where the drive has data at or after `offset`, if it has any.
    async fn next_data(&self, node: Node, offset: u64) -> Result<Option<u64>> {
        match self
            .drive
            .seek(ino(node), offset, Seek::Data)
            .await
            .map_err(crate::error::Error::from)
        {
            Err(error) if error.is(Errno::ENXIO) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Has the kernel write back what it has of the hole at `offset`, if there is a hole.
    async fn write_back_hole(&self, node: Node, offset: u64) -> Result<()> {
        let size = self.drive.attr(ino(node)).await?.size;
        let end = self.next_data(node, offset).await?.unwrap_or(size);
        self.mappings.write_back(node, offset..end).await;
        Ok(())
    }

    /// Seeks in a file that may have been written through a mapping. No hole is believed before a write-back.
    async fn seek_in_mapped(&self, node: Node, mut offset: u64, wanted: Seek) -> Result<u64> {
        if wanted == Seek::Data {
            self.write_back_hole(node, offset).await?;
            return Ok(self.drive.seek(ino(node), offset, Seek::Data).await?);
        }
        // Each round moves on, so this ends at the end of the file at the latest.
        loop {
            offset = self.drive.seek(ino(node), offset, Seek::Hole).await?;
            self.write_back_hole(node, offset).await?;
            if self.next_data(node, offset).await? != Some(offset) {
                return Ok(offset);
            }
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

    /// Notes that a file is about to be used. If that is its first use and a read, a small file's bytes
    /// are handed over now, which spares a read and the `getattr` that follows every read.
    ///
    /// Storing takes page locks and may extend the file. That is safe only while nothing else can be using
    /// it, which `used` ensures by being held throughout.
    fn first_use(&self, node: Node, reading: bool) {
        let mut used = self.used.lock();
        if used.insert(node)
            && reading
            && self.is_stable(node)
            && let Some(notifier) = self.notifier.get()
            && let Some(data) = self.drive.read_if_near(ino(node), PREFILL)
        {
            let _ = notifier.store(INodeNo(node.0), 0, &data);
        }
    }

    /// Runs a change that clears setuid and setgid without the kernel seeing the new mode in a reply.
    async fn clearing_set_id<T>(
        &self,
        node: Node,
        privilege: Privilege,
        change: impl Future<Output = std::result::Result<T, Error>>,
    ) -> Result<T> {
        let clears_bits = privilege == Privilege::Drop
            && self.drive.attr(ino(node)).await?.permissions & SET_ID != 0;
        let result = change.await?;
        if clears_bits {
            self.expire_attributes(node);
        }
        Ok(result)
    }

    /// Invalidating only attributes takes no page lock, so it cannot deadlock.
    fn expire_attributes(&self, node: Node) {
        if let Some(notifier) = self.notifier.get() {
            let _ = notifier.inval_inode(INodeNo(node.0), -1, 0);
        }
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
            let unknown = || {
                self.synthetic.stat(
                    Node(entry.ino.0),
                    file_type(entry.kind),
                    0,
                    0,
                    Duration::ZERO,
                )
            };
            Listed {
                stat: entry.attr.map_or_else(unknown, |attr| self.stat_of(attr)),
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
        privilege: Privilege,
    ) -> Option<Result<()>> {
        let write = self.drive.write(ino(file.node), offset, data, privilege);
        self.clearing_set_id(file.node, privilege, write)
            .now_or_never()
    }

    async fn write(
        &self,
        file: File,
        offset: u64,
        data: Bytes,
        privilege: Privilege,
    ) -> Result<()> {
        let write = self.drive.write(ino(file.node), offset, &data, privilege);
        self.clearing_set_id(file.node, privilege, write).await
    }

    async fn copy(
        &self,
        (source, from): (Node, u64),
        (dest, to): (Node, u64),
        len: u64,
        privilege: Privilege,
    ) -> Result<u64> {
        let copy = self
            .drive
            .clone_range((ino(source), from), (ino(dest), to), len, privilege);
        self.clearing_set_id(dest, privilege, copy).await
    }

    async fn allocate(
        &self,
        node: Node,
        range: (u64, u64),
        how: Allocate,
        extend: bool,
        privilege: Privilege,
    ) -> Result<()> {
        let allocate = self
            .drive
            .allocate(ino(node), range, how, extend, privilege);
        self.clearing_set_id(node, privilege, allocate).await
    }

    async fn sync(&self, _: Node) -> Result<()> {
        Ok(self.drive.sync().await?)
    }

    async fn set_attr(&self, node: Node, changes: Changes) -> Result<Stat> {
        if changes.size.is_some() {
            self.first_use(node, false);
        }
        let attr = self.drive.set_attr(ino(node), changes).await?;
        Ok(self.stat_of(attr))
    }

    async fn create(&self, folder: Node, name: Option<&[u8]>, new: NewNode<'_>) -> Result<Stat> {
        Ok(self.stat_of(match name {
            Some(name) => self.drive.create(ino(folder), name, new).await?,
            None => self.drive.create_unnamed(ino(folder), new).await?,
        }))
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
        Ok(self
            .drive
            .rename((ino(from.0), from.1), (ino(to.0), to.1), how)
            .await?)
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
        let outsider = !caller.is_root()
            && name.starts_with(b"system.")
            && !caller.is_in_group(self.drive.attr(ino(node)).await?.gid);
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
