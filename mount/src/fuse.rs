//! fuser's trait, translated call by call for the areas.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};
use nix::libc;
use sectorfs_drive::{Allocate, Changes, Drive, Kind, MAX_NAME, NewNode, Privilege, Rename, Seek, SetMode};

use crate::area::{Area, File, Intent, Listed, Node, Stat};
use crate::areas::TOP_FOLDER;
use crate::caller::Caller;
use crate::caller::Patience::{self, UntilInterrupted, UntilKilled};
use crate::dispatch::{ABSENT, Answer, Call, Opened, Tree};
use crate::durability::{Durability, Effect};
use crate::error::Result;
use crate::turns::Weight;

pub(crate) struct Adapter {
    pub(crate) tree: Arc<Tree>,
    pub(crate) drive: Arc<Drive>,
    /// Kernels before 5.1 take `ENOSYS` from `opendir` as an error.
    pub(crate) opendir_is_optional: bool,
    pub(crate) durability: Durability,
}

/// Three things are left off on purpose:
///
/// - The writeback cache would keep writes from us for half a minute.
/// - With `FUSE_ASYNC_DIO`, the kernel neither drops stale pages after an asynchronous direct write, nor
///   syncs one that was made with `O_SYNC`.
/// - With `FUSE_ATOMIC_O_TRUNC`, we would empty a file before the kernel has asked Landlock and the like
///   whether it may be emptied. Without it, a `setattr` follows the `open`.
const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
    // Or the kernel would ask for `security.capability` before every write.
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

fn privilege(kill: bool) -> Privilege {
    if kill { Privilege::Drop } else { Privilege::Keep }
}

fn weight_of(len: usize) -> Weight {
    if len >= 64 << 10 { Weight::Heavy } else { Weight::Light }
}

fn intent(flags: i32, caller: Caller) -> Intent {
    let access = flags & libc::O_ACCMODE;
    Intent {
        write: access != libc::O_RDONLY,
        may_map: access == libc::O_RDWR,
        append: flags & libc::O_APPEND != 0,
        synchronous: flags & libc::O_DSYNC != 0,
        caller,
    }
}

fn new_node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    let mut new = NewNode::new(kind, mode, (owner.uid, owner.gid));
    new.umask = umask;
    new
}

async fn open(area: &dyn Area, node: Node, intent: Intent) -> Result<Opened> {
    let (handle, flags) = area.open(node, intent).await?;
    Ok((handle, if area.wants_flush() { flags } else { flags | FopenFlags::FOPEN_NOFLUSH }))
}

/// A listing with its `.` and `..`.
async fn list(
    area: Arc<dyn Area>,
    folder: Node,
    position: u64,
    limit: usize,
    with_stats: bool,
) -> Result<Vec<Listed>> {
    let mut entries = Vec::new();
    if position < 2 {
        let dot = |name: &'static str, node: Node, position| {
            let stat = Stat { attr: FileAttr { ino: INodeNo(node.0), ..ABSENT }, ttl: Duration::ZERO };
            Listed { name: name.into(), stat, position }
        };
        let dots = [dot(".", folder, 1), dot("..", area.parent(folder).await?.unwrap_or(TOP_FOLDER), 2)];
        entries.extend(dots.into_iter().skip(position as usize));
    }
    entries.extend(area.list(folder, position, limit, with_stats).await?);
    Ok(entries)
}

impl Adapter {
    fn call(&self, operation: &'static str, request: &Request, ino: INodeNo, patience: Patience) -> Call {
        Call {
            operation,
            node: self.tree.node(ino),
            caller: Caller::of(request),
            patience,
            weight: Weight::Light,
        }
    }

    fn serve<T, R, W>(&self, call: Call, reply: R, work: impl FnOnce(Arc<dyn Area>, Node) -> W)
    where
        T: Send + 'static,
        R: Answer<T> + Send + 'static,
        W: Future<Output = Result<T>> + Send + 'static,
    {
        let _turn = self.tree.begin(call.weight);
        self.tree.serve(call, reply, work(self.tree.area(call.node).clone(), call.node));
    }

    /// Serves a change, and commits it before the reply if the mount's options or the open file ask for that.
    /// The kernel does this itself only for writes, by sending an `fsync`.
    fn serve_change<T, R, W>(
        &self,
        call: Call,
        effect: Effect,
        reply: R,
        work: impl FnOnce(Arc<dyn Area>, Node) -> W,
    ) where
        T: Send + 'static,
        R: Answer<T> + Send + 'static,
        W: Future<Output = Result<T>> + Send + 'static,
    {
        let area = self.tree.area(call.node);
        if !self.durability.requires_commit(effect, &**area, call.node) {
            return self.serve(call, reply, work);
        }
        let drive = self.drive.clone();
        self.serve(Call { weight: self.commit_weight(), ..call }, reply, |area, node| {
            let change = work(area, node);
            async move {
                let outcome = change.await?;
                drive.sync().await?;
                Ok(outcome)
            }
        });
    }

    /// A request that changes nothing, or that can be repeated.
    fn ask(&self, operation: &'static str, request: &Request, ino: INodeNo) -> Call {
        self.call(operation, request, ino, UntilInterrupted)
    }

    fn change(&self, operation: &'static str, request: &Request, ino: INodeNo) -> Call {
        self.call(operation, request, ino, UntilKilled)
    }

    /// The embedded host's commit runs on the thread that asks for it.
    fn commit_weight(&self) -> Weight {
        if self.drive.volume().is_remote() { Weight::Light } else { Weight::Sync }
    }

    fn sync(&self, request: &Request, ino: INodeNo) -> Call {
        Call { weight: self.commit_weight(), ..self.ask("fsync", request, ino) }
    }

    fn make(&self, call: Call, name: &OsStr, new: NewNode<'static>, reply: ReplyEntry) {
        let name = owned(name);
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            Ok(Ok(area.create(folder, Some(&name), new).await?))
        });
    }

    fn make_and_open(
        &self,
        call: Call,
        name: Option<Vec<u8>>,
        new: NewNode<'static>,
        flags: i32,
        reply: ReplyCreate,
    ) {
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            let stat = area.create(folder, name.as_deref(), new).await?;
            Ok((stat, open(&*area, stat.node(), intent(flags, call.caller)).await?))
        });
    }

    fn remove(&self, call: Call, name: &OsStr, is_folder: bool, reply: ReplyEmpty) {
        let name = owned(name);
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            area.remove((folder, &name), is_folder).await
        });
    }

    /// The other node of a request that has two. Nothing moves between areas.
    fn beside(&self, call: Call, other: INodeNo) -> Result<Node> {
        Some(self.tree.node(other))
            .filter(|other| other.area() == call.node.area())
            .ok_or(Errno::EXDEV.into())
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // A mount that follows another must drop a file's pages when it sees a new time on it.
        let following =
            if self.drive.is_sole_writer() { InitFlags::empty() } else { InitFlags::FUSE_AUTO_INVAL_DATA };
        let _ = config.add_capabilities((WANTED | following) & config.capabilities());
        self.opendir_is_optional = config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.serve(self.ask("lookup", request, parent), reply, |area, folder| async move {
            match area.lookup((folder, &name)).await {
                Err(error) if error.is(Errno::ENOENT) => Ok(Err(area.absence_ttl(folder))),
                found => found.map(Ok),
            }
        });
    }

    /// This takes no turn: fuser calls it in a loop for a batch, and standing aside would hold up the rest.
    fn forget(&self, request: &Request, ino: INodeNo, count: u64) {
        let _runtime = self.tree.runtime.enter();
        let call =
            Call { caller: Caller { pid: 0, ..Caller::of(request) }, ..self.change("forget", request, ino) };
        let area = self.tree.area(call.node).clone();
        self.tree.serve(call, NoReply, async move {
            area.release(call.node, count).await;
            Ok(())
        });
        self.tree.turns.keep_watching();
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(self.ask("stat", request, ino), reply, |area, node| async move { area.stat(node).await });
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.serve(self.ask("stat", request, ino), reply, |area, node| async move { area.stat(node).await });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill: bool,
        reply: ReplyAttr,
    ) {
        let now = self.drive.now();
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => now,
        };
        let mut changes = Changes::default();
        (changes.permissions, changes.uid, changes.gid, changes.size) = (mode, uid, gid, size);
        (changes.accessed, changes.modified, changes.privilege) =
            (atime.map(time), mtime.map(time), privilege(kill));
        let (call, handle) = (self.change("setattr", request, ino), handle.map(|handle| handle.0));
        // This is how the kernel passes on the `O_TRUNC` of an `open`.
        let may_follow_open = size == Some(0) && handle.is_none();
        self.serve_change(call, Effect::Inode(handle), reply, |area, node| async move {
            if may_follow_open && area.empty_opened(node, call.caller).await? {
                return area.stat(node).await;
            }
            area.set_attr(node, changes).await
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(
            self.ask("readlink", request, ino),
            reply,
            |area, node| async move { area.target(node).await },
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mut new = new_node(Kind::of_mode(mode).unwrap_or(Kind::File), mode, umask, owner);
        new.device = device;
        self.make(self.change("mknod", request, parent), name, new, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            self.change("mkdir", request, parent),
            name,
            new_node(Kind::Folder, mode, umask, owner),
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target) = (owned(name), owned(target.as_os_str()));
        self.serve_change(
            self.change("symlink", request, parent),
            Effect::Names,
            reply,
            |area, folder| async move {
                let mut new = new_node(Kind::Symlink, 0o777, 0, owner);
                new.target = &target;
                Ok(Ok(area.create(folder, Some(&name), new).await?))
            },
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_node(Kind::File, mode, umask, owner);
        self.make_and_open(self.change("create", request, parent), Some(owned(name)), new, flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(
            self.change("create", request, parent),
            None,
            new_node(Kind::File, mode, umask, owner),
            flags,
            reply,
        );
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = self.change("link", request, parent);
        let (node, name) = (self.beside(call, ino), owned(name));
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            Ok(Ok(area.link(node?, (folder, &name)).await?))
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(self.change("unlink", request, parent), name, false, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(self.change("rmdir", request, parent), name, true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let call = self.change("rename", request, from);
        let (to, old, new) = (self.beside(call, to), owned(old), owned(new));
        self.serve_change(call, Effect::Names, reply, |area, from| async move {
            area.rename((from, &old), (to?, &new), how).await
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let call = self.ask("open", request, ino);
        self.serve(call, reply, |area, node| async move {
            open(&*area, node, intent(flags.0, call.caller)).await
        });
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let (_turn, node) = (self.tree.begin(Weight::Light), self.tree.node(ino));
        reply.ok();
        self.tree.area(node).close(File { node, handle: handle.0 });
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(Call { weight: weight_of(len as usize), ..self.ask("read", request, ino) }, reply, |area, node| async move {
            area.read(File { node, handle: handle.0 }, offset, len as usize).await
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (_turn, call) = (self.tree.begin(weight_of(data.len())), self.ask("write", request, ino));
        let (file, len) = (File { node: call.node, handle: handle.0 }, data.len() as u64);
        let privilege = privilege(flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        if let Some(done) = self.tree.area(file.node).try_write(file, offset, data, privilege) {
            return self.tree.finish(call, reply, done.map(|()| len));
        }
        let (area, data) = (self.tree.area(file.node).clone(), Bytes::copy_from_slice(data));
        self.tree.serve(
            call,
            reply,
            async move { area.write(file, offset, data, privilege).await.map(|()| len) },
        );
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(self.sync(request, ino), reply, |area, node| async move { area.sync(node).await });
    }

    /// An fsync of any folder commits the drive, the top of the mount included.
    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let drive = self.drive.clone();
        self.serve(self.sync(request, ino), reply, |_, _| async move { Ok(drive.sync().await?) });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocate::Reserve,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Allocate::Punch,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        // The kernel does not say here whether the caller may keep setuid, as it does for a write.
        let call = self.change("fallocate", request, ino);
        let (extend, privilege) = (mode & libc::FALLOC_FL_KEEP_SIZE == 0, privilege(call.caller.uid != 0));
        self.serve_change(call, Effect::Inode(Some(handle.0)), reply, |area, node| async move {
            area.allocate(node, (offset, len), how, extend, privilege).await
        });
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let wanted = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        self.serve(self.ask("seek", request, ino), reply, |area, node| async move {
            area.seek(node, offset.cast_unsigned(), wanted).await
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        dest: INodeNo,
        handle: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let call = self.change("copy", request, dest);
        let (source, privilege) = (self.beside(call, source), privilege(call.caller.uid != 0));
        self.serve_change(call, Effect::Inode(Some(handle.0)), reply, |area, dest| async move {
            area.copy((source?, from), (dest, to), len, privilege).await
        });
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let (_turn, folder) = (self.tree.begin(Weight::Light), self.tree.node(ino));
        if self.tree.skips_opendir && self.opendir_is_optional {
            return reply.error(Errno::ENOSYS);
        }
        let keep = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
        reply.opened(
            FileHandle(0),
            if self.tree.area(folder).keeps_listing(folder) { keep } else { FopenFlags::empty() },
        );
    }

    fn readdir(&self, request: &Request, ino: INodeNo, _: FileHandle, position: u64, reply: ReplyDirectory) {
        let limit = reply.remaining_capacity() / 32 + 1;
        self.serve(self.ask("readdir", request, ino), reply, |area, folder| {
            list(area, folder, position, limit, false)
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        position: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let limit = reply.remaining_capacity() / 160 + 1;
        self.serve(self.ask("readdir", request, ino), reply, |area, folder| {
            list(area, folder, position, limit, true)
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BLOCK: u32 = 4096;
        let (_turn, blocks) = (self.tree.begin(Weight::Light), |bytes: u64| bytes / u64::from(BLOCK));
        let usage = self.drive.usage();
        let (used, free) = (blocks(usage.stored), blocks(usage.available));
        // An inode takes no more than a block.
        reply.statfs(used + free, free, free, usage.inodes + free, free, BLOCK, MAX_NAME as u32, BLOCK);
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = owned(name);
        self.serve(self.ask("getxattr", request, ino), reply, |area, node| async move {
            Ok((area.xattr(node, &name).await?, room))
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let call = self.ask("listxattr", request, ino);
        self.serve(call, reply, |area, node| async move {
            let names = area.xattr_names(node).await?.into_iter();
            let visible = names.filter(|name| call.caller.uid == 0 || !name.starts_with(b"trusted."));
            Ok((visible.flat_map(|name| name.into_iter().chain([0])).collect(), room))
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            0 => SetMode::Any,
            libc::XATTR_CREATE => SetMode::Create,
            libc::XATTR_REPLACE => SetMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (call, name, value) = (self.change("setxattr", request, ino), owned(name), value.to_vec());
        self.serve_change(call, Effect::Inode(None), reply, |area, node| async move {
            area.set_xattr(node, &name, &value, mode, call.caller).await
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.serve_change(
            self.change("removexattr", request, ino),
            Effect::Inode(None),
            reply,
            |area, node| async move { area.remove_xattr(node, &name).await },
        );
    }

    fn flush(&self, request: &Request, ino: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let call = self.change("close", request, ino);
        self.serve(call, reply, |area, node| async move {
            area.flush(File { node, handle: handle.0 }, call.caller).await
        });
    }
}

/// The kernel expects no answer to a `forget`.
struct NoReply;

impl Answer<()> for NoReply {
    fn answer(self, (): (), _: &Tree) {}

    fn fail(self, _: Errno) {}
}
