//! How each result becomes one of fuser's replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, StatxAttr,
};
use sectorfs_drive::{MAX_NAME, Usage};

use super::tree::Tree;
use crate::area::{Listed, Stat};

/// The unit of `statfs`.
const BLOCK: u32 = 4096;

/// Inode 0 makes an entry negative. Nothing else of it is read.
pub(super) const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::Directory,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

/// What a name stands for.
pub(super) enum Lookup {
    Found(Stat),
    /// Nothing, which the kernel may remember for this long.
    Absent(Duration),
}

pub(super) struct Opened {
    pub(super) handle: u64,
    pub(super) flags: FopenFlags,
}

/// An xattr's value, or a list of names.
pub(super) struct XattrBytes {
    pub(super) bytes: Vec<u8>,
    /// The size of the caller's buffer. Size 0 asks only how many bytes there are.
    pub(super) room: u32,
}

/// The kernel expects no answer to a `forget`.
pub(super) struct NoReply;

/// A reply that can carry an errno.
pub(super) trait Fail {
    fn fail(self, errno: Errno);
}

/// Each of fuser's replies has an `error` method, but no trait names it.
macro_rules! fail_with_error {
    ($($reply:ty),*) => {$(
        impl Fail for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

fail_with_error!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectory,
    ReplyDirectoryPlus,
    ReplyEmpty
);
fail_with_error!(
    ReplyEntry,
    ReplyLseek,
    ReplyOpen,
    ReplyStatfs,
    ReplyStatx,
    ReplyWrite,
    ReplyXattr
);

impl Fail for NoReply {
    fn fail(self, _: Errno) {}
}

/// A reply that can carry a `T`.
pub(super) trait Answer<T>: Fail {
    fn answer(self, value: T, tree: &Tree);
}

impl Answer<()> for NoReply {
    fn answer(self, (): (), _: &Tree) {}
}

impl Answer<()> for ReplyEmpty {
    fn answer(self, (): (), _: &Tree) {
        self.ok();
    }
}

impl Answer<Bytes> for ReplyData {
    fn answer(self, data: Bytes, _: &Tree) {
        self.data(&data);
    }
}

impl Answer<u64> for ReplyWrite {
    fn answer(self, len: u64, _: &Tree) {
        self.written(len as u32);
    }
}

impl Answer<u64> for ReplyLseek {
    fn answer(self, offset: u64, _: &Tree) {
        self.offset(offset.cast_signed());
    }
}

impl Answer<Stat> for ReplyAttr {
    fn answer(self, stat: Stat, tree: &Tree) {
        let stat = tree.expire_listing(stat);
        self.attr(&stat.ttl, &stat.attr);
    }
}

impl Answer<Stat> for ReplyStatx {
    fn answer(self, stat: Stat, tree: &Tree) {
        let stat = tree.expire_listing(stat);
        let attr = StatxAttr {
            btime: Some(stat.attr.crtime),
            ..stat.attr.into()
        };
        self.statx(&stat.ttl, &attr);
    }
}

impl Answer<Usage> for ReplyStatfs {
    fn answer(self, usage: Usage, _: &Tree) {
        let used = usage.stored / u64::from(BLOCK);
        let free = usage.available / u64::from(BLOCK);
        // An inode takes no more than a block.
        let inodes = usage.inodes + free;
        self.statfs(
            used + free,
            free,
            free,
            inodes,
            free,
            BLOCK,
            MAX_NAME as u32,
            BLOCK,
        );
    }
}

impl Answer<Opened> for ReplyOpen {
    fn answer(self, opened: Opened, _: &Tree) {
        self.opened(FileHandle(opened.handle), opened.flags);
    }
}

impl Answer<Lookup> for ReplyEntry {
    fn answer(self, lookup: Lookup, tree: &Tree) {
        match lookup {
            Lookup::Found(stat) => {
                tree.hold(stat.node());
                let name_ttl = stat.ttl;
                let generation = tree.generation(stat.node());
                let mut stat = tree.expire_listing(stat);
                // A handle has led to the top, which the kernel knows by another number than `stat` is to show.
                if stat.node() == tree.root {
                    (stat.attr.ino, stat.ttl) = (INodeNo::ROOT, Duration::ZERO);
                }
                self.entry_with_ttls(&stat.ttl, &name_ttl, &stat.attr, generation);
            }
            Lookup::Absent(Duration::ZERO) => self.error(Errno::ENOENT),
            Lookup::Absent(ttl) => self.entry(&ttl, &ABSENT, Generation(0)),
        }
    }
}

impl Answer<(Stat, Opened)> for ReplyCreate {
    fn answer(self, (stat, opened): (Stat, Opened), tree: &Tree) {
        tree.hold(stat.node());
        self.created(
            &stat.ttl,
            &stat.attr,
            tree.generation(stat.node()),
            FileHandle(opened.handle),
            opened.flags,
        );
    }
}

impl Answer<XattrBytes> for ReplyXattr {
    fn answer(self, XattrBytes { bytes, room }: XattrBytes, _: &Tree) {
        if room == 0 {
            self.size(bytes.len() as u32);
        } else if bytes.len() > room as usize {
            self.error(Errno::ERANGE);
        } else {
            self.data(&bytes);
        }
    }
}

impl Answer<Vec<Listed>> for ReplyDirectory {
    fn answer(mut self, entries: Vec<Listed>, _: &Tree) {
        for entry in &entries {
            let attr = &entry.stat.attr;
            let name = OsStr::from_bytes(&entry.name);
            let is_full = self.add(attr.ino, entry.position, attr.kind, name);
            if is_full {
                break;
            }
        }
        self.ok();
    }
}

impl Answer<Vec<Listed>> for ReplyDirectoryPlus {
    fn answer(mut self, entries: Vec<Listed>, tree: &Tree) {
        for entry in &entries {
            let stat = tree.expire_listing(entry.stat);
            let name = OsStr::from_bytes(&entry.name);
            let is_full = self.add(
                stat.attr.ino,
                entry.position,
                name,
                &stat.ttl,
                &stat.attr,
                tree.generation(stat.node()),
            );
            if is_full {
                break;
            }
            // The kernel counts each entry as a lookup, except for these two.
            if name != "." && name != ".." {
                tree.hold(stat.node());
            }
        }
        self.ok();
    }
}
