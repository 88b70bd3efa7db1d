//! What the adapter asks of a top-level folder. Whatever an area leaves out is refused as read-only.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use fuser::{Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo};
use sectorfs_drive::{Allocate, Changes, NewNode, Rename, Seek, SetMode};

use crate::author::Author;
use crate::caller::Caller;
use crate::error::Result;
use crate::node::Node;

/// How long the kernel may keep what cannot change behind its back.
pub(crate) const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// Listings give `.` and `..` the positions before this.
pub(crate) const FIRST_POSITION: u64 = 3;

/// Attributes, and how long the kernel may keep them and the name that led to them.
#[derive(Clone, Copy)]
pub(crate) struct Stat {
    pub(crate) attr: FileAttr,
    pub(crate) ttl: Duration,
}

impl Stat {
    pub(crate) fn node(&self) -> Node {
        Node(self.attr.ino.0)
    }
}

/// Makes the attributes of what is stored nowhere: owned by whoever mounted, and dated from then.
#[derive(Clone, Copy)]
pub(crate) struct Synthetic {
    pub(crate) owner: (u32, u32),
    pub(crate) time: SystemTime,
}

impl Synthetic {
    pub(crate) fn folder(&self, node: Node) -> Stat {
        self.stat(node, FileType::Directory, 0o555, 0, FOREVER)
    }

    /// What cannot be written, and may be gone or different at the next look.
    pub(crate) fn fleeting_file(&self, node: Node, size: u64) -> Stat {
        self.stat(node, FileType::RegularFile, 0o444, size, Duration::ZERO)
    }

    /// For a listing that asks for no attributes, where only the node and the kind are read.
    pub(crate) fn unknown(&self, node: Node, kind: FileType) -> Stat {
        self.stat(node, kind, 0, 0, Duration::ZERO)
    }

    pub(crate) fn stat(
        &self,
        node: Node,
        kind: FileType,
        perm: u16,
        size: u64,
        ttl: Duration,
    ) -> Stat {
        let (uid, gid) = self.owner;
        let attr = FileAttr {
            ino: INodeNo(node.0),
            size,
            blocks: size.div_ceil(512),
            atime: self.time,
            mtime: self.time,
            ctime: self.time,
            crtime: self.time,
            kind,
            perm,
            // One link tells `find` that a folder's count of subfolders is not known.
            nlink: 1,
            uid,
            gid,
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        };
        Stat { attr, ttl }
    }
}

pub(crate) struct Listed {
    pub(crate) name: Bytes,
    pub(crate) stat: Stat,
    /// Where the listing resumes after it.
    pub(crate) position: u64,
}

/// The part after `position` of a listing that is made whole each time.
pub(crate) fn page(entries: impl IntoIterator<Item = (Bytes, Stat)>, position: u64) -> Vec<Listed> {
    let mut listed = Vec::new();
    for ((name, stat), at) in entries.into_iter().zip(FIRST_POSITION..) {
        if at > position {
            listed.push(Listed {
                name,
                stat,
                position: at,
            });
        }
    }
    listed
}

/// Up to `len` bytes from `offset` of a file that is held in memory.
pub(crate) fn slice(content: &Bytes, offset: u64, len: usize) -> Bytes {
    let start = offset.min(content.len() as u64) as usize;
    content.slice(start..content.len().min(start + len))
}

/// An open file. The handle is the area's own.
#[derive(Clone, Copy)]
pub(crate) struct File {
    pub(crate) node: Node,
    pub(crate) handle: u64,
    /// The request is a write with `O_APPEND`, so its offset is only where the kernel believes the end to be.
    pub(crate) appends: bool,
}

impl File {
    pub(crate) fn new(node: Node, handle: FileHandle) -> Self {
        Self {
            node,
            handle: handle.0,
            appends: false,
        }
    }
}

/// What a file is opened for.
#[derive(Clone, Copy)]
pub(crate) struct Intent {
    pub(crate) write: bool,
    /// It is open for reading and writing, so it can be changed through a shared mapping.
    pub(crate) may_map: bool,
    pub(crate) append: bool,
    /// `O_SYNC` or `O_DSYNC`.
    pub(crate) synchronous: bool,
    pub(crate) caller: Caller,
}

/// A name in a folder.
pub(crate) type Place<'a> = (Node, &'a [u8]);

/// What a name spells, such as an id. A name that spells none is in no such folder.
pub(crate) fn parse_name<T: FromStr>(name: &[u8]) -> Result<T> {
    let text = str::from_utf8(name).map_err(|_| Errno::ENOENT)?;
    text.parse().map_err(|_| Errno::ENOENT.into())
}

fn refuse<T>(errno: Errno) -> Result<T> {
    Err(errno.into())
}

#[async_trait]
#[allow(unused_variables)]
pub(crate) trait Area: Send + Sync {
    async fn stat(&self, node: Node) -> Result<Stat>;

    async fn lookup(&self, place: Place<'_>) -> Result<Stat>;

    /// How long the kernel may remember that a name is not in `folder`.
    fn absence_ttl(&self, folder: Node) -> Duration {
        Duration::ZERO
    }

    /// The kernel has been told of `node` once more.
    fn hold(&self, node: Node) {}

    /// The kernel has forgotten `count` of those times.
    async fn release(&self, node: Node, count: u64) {}

    /// `None` for the top of the mount.
    async fn parent(&self, folder: Node) -> Result<Option<Node>> {
        Ok(None)
    }

    /// Entries after `position`; about `limit` are wanted. Without `with_stats`, only each one's node
    /// and kind need be right.
    async fn list(
        &self,
        folder: Node,
        position: u64,
        limit: usize,
        with_stats: bool,
    ) -> Result<Vec<Listed>> {
        Ok(Vec::new())
    }

    /// Whether the kernel may keep a listing until it changes the folder itself.
    fn keeps_listing(&self, folder: Node) -> bool {
        false
    }

    async fn target(&self, symlink: Node) -> Result<Bytes> {
        refuse(Errno::EINVAL)
    }

    /// Returns a handle, and how the kernel may cache the file.
    async fn open(&self, node: Node, intent: Intent) -> Result<(u64, FopenFlags)> {
        if intent.write {
            refuse(Errno::EROFS)
        } else {
            Ok((0, FopenFlags::FOPEN_KEEP_CACHE))
        }
    }

    /// Takes a truncation to nothing as the `O_TRUNC` of a file that `caller` has just opened. If it
    /// returns `false`, [`Self::set_attr`] is asked as usual.
    async fn empty_opened(&self, node: Node, caller: Caller) -> Result<bool> {
        Ok(false)
    }

    /// Whether its changes are made in the drive, and so are durable only after a commit.
    fn changes_drive(&self) -> bool {
        false
    }

    /// Whether the file was opened with `O_SYNC` or `O_DSYNC`.
    fn is_synchronous(&self, file: File) -> bool {
        false
    }

    /// Whether [`Self::flush`] has work to do. It costs each `close` a request.
    fn wants_flush(&self) -> bool {
        false
    }

    /// A descriptor of the file is being closed, and can still be told of an error.
    async fn flush(&self, file: File, caller: Caller) -> Result<()> {
        Ok(())
    }

    fn close(&self, file: File) {}

    async fn read(&self, file: File, offset: u64, len: usize) -> Result<Bytes> {
        refuse(Errno::EISDIR)
    }

    async fn seek(&self, node: Node, offset: u64, wanted: Seek) -> Result<u64> {
        match (self.stat(node).await?.attr.size, wanted) {
            (size, _) if offset >= size => refuse(Errno::ENXIO),
            (size, Seek::Hole) => Ok(size),
            (_, Seek::Data) => Ok(offset),
        }
    }

    /// Writes, if that can be done without waiting. It spares the adapter a copy of `data`.
    fn try_write(
        &self,
        file: File,
        offset: u64,
        data: &[u8],
        author: Author,
    ) -> Option<Result<()>> {
        None
    }

    async fn write(&self, file: File, offset: u64, data: Bytes, author: Author) -> Result<()> {
        refuse(Errno::EROFS)
    }

    /// Both ends are in this area. After `EOPNOTSUPP` the kernel copies the bytes itself.
    async fn copy(
        &self,
        source: (Node, u64),
        dest: (Node, u64),
        len: u64,
        author: Author,
    ) -> Result<u64> {
        refuse(Errno::EOPNOTSUPP)
    }

    async fn allocate(
        &self,
        node: Node,
        range: (u64, u64),
        how: Allocate,
        extend: bool,
        author: Author,
    ) -> Result<()> {
        refuse(Errno::EOPNOTSUPP)
    }

    async fn sync(&self, node: Node) -> Result<()> {
        Ok(())
    }

    async fn set_attr(&self, node: Node, changes: Changes, author: Author) -> Result<Stat> {
        refuse(Errno::EROFS)
    }

    /// With no name, it makes an `O_TMPFILE` file.
    async fn create(&self, folder: Node, name: Option<&[u8]>, new: NewNode<'_>) -> Result<Stat> {
        refuse(Errno::EROFS)
    }

    async fn link(&self, node: Node, place: Place<'_>) -> Result<Stat> {
        refuse(Errno::EROFS)
    }

    async fn remove(&self, place: Place<'_>, is_folder: bool) -> Result<()> {
        refuse(Errno::EROFS)
    }

    async fn rename(&self, from: Place<'_>, to: Place<'_>, how: Rename) -> Result<()> {
        refuse(Errno::EROFS)
    }

    /// Also leaves a whiteout of `owner`'s under the old name.
    async fn rename_with_whiteout(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        how: Rename,
        owner: (u32, u32),
    ) -> Result<()> {
        refuse(Errno::EINVAL)
    }

    async fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        refuse(Errno::ENODATA)
    }

    async fn xattr_names(&self, node: Node) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    async fn set_xattr(
        &self,
        node: Node,
        name: &[u8],
        value: &[u8],
        mode: SetMode,
        caller: Caller,
    ) -> Result<()> {
        refuse(Errno::EROFS)
    }

    async fn remove_xattr(&self, node: Node, name: &[u8]) -> Result<()> {
        refuse(Errno::EROFS)
    }
}
