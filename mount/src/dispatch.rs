//! Runs a request and replies to it.
//!
//! A request starts on the FUSE thread that read it, and most finish there. Only one that has to wait
//! becomes a task, so no thread is ever parked on the network.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatx,
    ReplyWrite, ReplyXattr, StatxAttr,
};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};
use tokio::runtime::{EnterGuard, Handle};

use crate::area::{Area, Listed, Node, Stat};
use crate::caller::{Caller, Patience};
use crate::error::Result;
use crate::rest::Activity;
use crate::turns::{Turn, Turns, Weight};

/// The areas, and which of their folders is mounted.
pub(crate) struct Tree {
    pub(crate) areas: Vec<Arc<dyn Area>>,
    pub(crate) root: Node,
    /// A mount that follows another needs `opendir`, to keep the kernel from caching any listing.
    pub(crate) skips_opendir: bool,
    pub(crate) runtime: Handle,
    pub(crate) turns: Arc<Turns>,
    pub(crate) activity: Arc<Activity>,
}

/// Who asked what of which node.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub(crate) operation: &'static str,
    pub(crate) node: Node,
    pub(crate) caller: Caller,
    pub(crate) patience: Patience,
    pub(crate) weight: Weight,
}

impl Tree {
    pub(crate) fn node(&self, ino: INodeNo) -> Node {
        if ino == INodeNo::ROOT { self.root } else { Node(ino.0) }
    }

    /// The kernel knows only nodes that an area gave it.
    pub(crate) fn area(&self, node: Node) -> &Arc<dyn Area> {
        &self.areas[node.area() as usize]
    }

    /// Starts a request on a FUSE thread. The turn must be dropped last, with no lock held.
    pub(crate) fn begin(&self, weight: Weight) -> (EnterGuard<'_>, Turn<'_>) {
        self.activity.note();
        (self.runtime.enter(), self.turns.begin(weight))
    }

    /// Folders are not opened, so the kernel keeps each listing until the folder's time changes. One whose
    /// listing must not be kept is given a new time whenever it is looked at.
    fn freshen(&self, mut stat: Stat) -> (Duration, Stat) {
        let name_ttl = stat.ttl;
        if stat.attr.kind == FileType::Directory
            && !self.area(stat.node()).keeps_listing(stat.node())
            && self.skips_opendir
        {
            (stat.ttl, stat.attr.mtime) = (Duration::ZERO, SystemTime::now());
        }
        (name_ttl, stat)
    }

    /// Counts a name that the kernel is about to learn.
    fn introduce(&self, stat: &Stat) {
        self.area(stat.node()).hold(stat.node());
    }

    pub(crate) fn serve<T, R>(
        self: &Arc<Self>,
        call: Call,
        reply: R,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) where
        T: Send + 'static,
        R: Answer<T> + Send + 'static,
    {
        let mut work = Box::pin(work);
        if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return self.finish(call, reply, result);
        }
        self.turns.skip_watch();
        let tree = self.clone();
        self.runtime.spawn(async move {
            let result = tokio::select! {
                biased;
                result = work => result,
                () = call.caller.signalled(call.patience) => Err(Errno::EINTR.into()),
            };
            tree.finish(call, reply, result);
        });
    }

    pub(crate) fn finish<T>(&self, call: Call, reply: impl Answer<T>, result: Result<T>) {
        match result {
            Ok(value) => reply.answer(value, self),
            Err(error) => reply.fail(error.report(call.operation, call.node)),
        }
    }
}

/// A reply that can carry a `T`.
pub(crate) trait Answer<T> {
    fn answer(self, value: T, tree: &Tree);
    fn fail(self, errno: Errno);
}

macro_rules! answers {
    ($($reply:ty: |$this:ident, $value:tt: $type:ty, $tree:tt| $body:expr;)*) => {$(
        impl Answer<$type> for $reply {
            fn answer(self, $value: $type, $tree: &Tree) {
                #[allow(unused_mut)]
                let mut $this = self;
                $body
            }

            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

/// What a lookup found, or for how long the name is known to be absent.
pub(crate) type Found = std::result::Result<Stat, Duration>;
pub(crate) type Opened = (u64, FopenFlags);

const NO_REUSE: Generation = Generation(0);

answers! {
    ReplyEmpty: |reply, (): (), _| reply.ok();
    ReplyData: |reply, data: Bytes, _| reply.data(&data);
    ReplyWrite: |reply, len: u64, _| reply.written(len as u32);
    ReplyLseek: |reply, offset: u64, _| reply.offset(offset.cast_signed());
    ReplyAttr: |reply, stat: Stat, tree| {
        let (_, stat) = tree.freshen(stat);
        reply.attr(&stat.ttl, &stat.attr);
    };
    ReplyStatx: |reply, stat: Stat, tree| {
        let (_, stat) = tree.freshen(stat);
        reply.statx(&stat.ttl, &StatxAttr { btime: Some(stat.attr.crtime), ..stat.attr.into() });
    };
    ReplyOpen: |reply, (handle, flags): Opened, _| reply.opened(FileHandle(handle), flags);
    ReplyEntry: |reply, found: Found, tree| match found {
        Ok(stat) => {
            tree.introduce(&stat);
            let (name_ttl, stat) = tree.freshen(stat);
            reply.entry_with_ttls(&stat.ttl, &name_ttl, &stat.attr, NO_REUSE);
        }
        Err(Duration::ZERO) => reply.error(Errno::ENOENT),
        Err(ttl) => reply.entry(&ttl, &ABSENT, NO_REUSE),
    };
    ReplyCreate: |reply, (stat, (handle, flags)): (Stat, Opened), tree| {
        tree.introduce(&stat);
        reply.created(&stat.ttl, &stat.attr, NO_REUSE, FileHandle(handle), flags);
    };
    // The value, and the size of the caller's buffer. Size 0 asks only how large the value is.
    ReplyXattr: |reply, (value, room): (Vec<u8>, u32), _| match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    };
    ReplyDirectory: |reply, entries: Vec<Listed>, _| {
        let mut is_full = |Listed { name, stat, position }: &Listed| reply.add(stat.attr.ino, *position, stat.attr.kind, OsStr::from_bytes(name));
        let _ = entries.iter().any(&mut is_full);
        reply.ok();
    };
    ReplyDirectoryPlus: |reply, entries: Vec<Listed>, tree| {
        for Listed { name, stat, position } in &entries {
            let stat = &tree.freshen(*stat).1;
            if reply.add(stat.attr.ino, *position, OsStr::from_bytes(name), &stat.ttl, &stat.attr, NO_REUSE) {
                break;
            }
            if !matches!(&name[..], b"." | b"..") {
                tree.introduce(stat);
            }
        }
        reply.ok();
    };
}

/// Inode 0 makes an entry negative. Nothing else of it is read.
pub(crate) const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: std::time::UNIX_EPOCH,
    mtime: std::time::UNIX_EPOCH,
    ctime: std::time::UNIX_EPOCH,
    crtime: std::time::UNIX_EPOCH,
    kind: FileType::Directory,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};
