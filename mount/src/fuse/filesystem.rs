//! fuser's trait, translated call by call for the areas.

use std::ffi::OsStr;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, RequestId, StatxMask, TimeOrNow,
    WriteFlags,
};
use sectorfs_drive::{Changes, Kind};

use super::adapter::{Adapter, owned};
use super::flags::{self, intent, new_node};
use super::operations;
use super::readers::Weight;
use super::reply::{Lookup, XattrBytes};
use crate::area::File;
use crate::author::Author;
use crate::caller::Caller;
use crate::durability::Effect;

/// The fewest bytes that an entry takes in a listing, without and with its attributes.
const MIN_ENTRY: usize = 32;
const MIN_ENTRY_PLUS: usize = 160;

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = flags::wanted_capabilities(self.drive.is_sole_writer());
        let _ = config.add_capabilities(wanted & config.capabilities());
        self.opendir_is_optional = config
            .capabilities()
            .contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        self.dispatcher.interrupts.interrupt(request.0);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = self.ask("lookup", request, parent);
        if name == "." || name == ".." {
            return self.follow_handle(call, name == "..", reply);
        }
        let name = owned(name);
        self.serve(call, reply, |area, folder| async move {
            operations::lookup(&*area, (folder, &name)).await
        });
    }

    fn forget(&self, request: &Request, ino: INodeNo, count: u64) {
        self.dispatcher
            .forget(self.change("forget", request, ino), count);
    }

    fn getattr(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        let call = self
            .ask("stat", request, ino)
            .on_open_file(handle.is_some());
        self.serve(
            call,
            reply,
            |area, node| async move { area.stat(node).await },
        );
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
        let call = self.ask("stat", request, ino);
        self.serve(
            call,
            reply,
            |area, node| async move { area.stat(node).await },
        );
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
        clears_set_id: bool,
        reply: ReplyAttr,
    ) {
        let now = self.drive.now();
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => now,
        };
        let mut changes = Changes::default();
        changes.permissions = mode;
        changes.uid = uid;
        changes.gid = gid;
        changes.size = size;
        changes.accessed = atime.map(time);
        changes.modified = mtime.map(time);
        let call = self
            .change("setattr", request, ino)
            .on_open_file(handle.is_some());
        let changes_access = mode.or(uid).or(gid).is_some();
        let changes_nothing = !changes_access && size.is_none() && atime.or(mtime).is_none();
        let author = match changes_nothing {
            true => Author::of_nothing(call.caller),
            false => Author::told(call.caller, clears_set_id),
        };
        let handle = handle.map(|handle| handle.0);
        // This is how the kernel passes on the `O_TRUNC` of an `open`.
        let may_follow_open = size == Some(0) && handle.is_none();
        let effect = Effect::Inode(handle);
        self.serve_change(call, effect, reply, |area, node| async move {
            if may_follow_open && area.empty_opened(node, call.caller).await? {
                return area.stat(node).await;
            }
            area.set_attr(node, changes, author).await
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let call = self.ask("readlink", request, ino);
        self.serve(
            call,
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
        let kind = Kind::of_mode(mode).unwrap_or(Kind::File);
        let mut new = new_node(kind, mode, umask, owner);
        new.device = device;
        let call = self.change("mknod", request, parent);
        self.make(call, name, new, reply);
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
        let call = self.change("mkdir", request, parent);
        let new = new_node(Kind::Folder, mode, umask, owner);
        self.make(call, name, new, reply);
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
        let name = owned(name);
        let target = owned(target.as_os_str());
        let call = self.change("symlink", request, parent);
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            let mut new = new_node(Kind::Symlink, 0o777, 0, owner);
            new.target = &target;
            area.create(folder, Some(&name), new)
                .await
                .map(Lookup::Found)
        });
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
        let call = self.change("create", request, parent);
        self.make_and_open(call, Some(owned(name)), new, flags, reply);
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
        let call = self.change("create", request, parent);
        let new = new_node(Kind::File, mode, umask, owner);
        self.make_and_open(call, None, new, flags, reply);
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let call = self.change("link", request, parent);
        let node = self.in_same_area(call, ino);
        let name = owned(name);
        self.serve_change(call, Effect::Names, reply, |area, folder| async move {
            area.link(node?, (folder, &name)).await.map(Lookup::Found)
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
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let Some(how) = flags::rename(flags) else {
            return reply.error(Errno::EINVAL);
        };
        let call = self.change("rename", request, from);
        let to = self.in_same_area(call, to);
        let old = owned(old);
        let new = owned(new);
        self.serve_change(call, Effect::Names, reply, |area, from| async move {
            let (from, to) = ((from, &old[..]), (to?, &new[..]));
            if !flags::leaves_whiteout(flags) {
                return area.rename(from, to, how).await;
            }
            let owner = owner.map_or((call.caller.uid, call.caller.gid), |it| (it.uid, it.gid));
            area.rename_with_whiteout(from, to, how, owner).await
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let call = self.ask("open", request, ino);
        self.serve(call, reply, |area, node| async move {
            operations::open(&*area, node, intent(flags.0, call.caller)).await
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
        self.dispatcher.on_reader_thread(Weight::Light, || {
            let node = self.tree().node(ino);
            reply.ok();
            self.tree().area(node).close(File::new(node, handle));
        });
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
        let weight = Weight::of_transfer(len as usize);
        let call = self
            .ask("read", request, ino)
            .on_open_file(true)
            .weighing(weight);
        self.serve(call, reply, |area, node| async move {
            area.read(File::new(node, handle), offset, len as usize)
                .await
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
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let call = self.ask("write", request, ino).on_open_file(true);
        let mut file = File::new(call.node, handle);
        file.appends =
            flags::appends(open_flags.0) && !flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let len = data.len() as u64;
        let clears_set_id = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let author = Author::told(call.caller, clears_set_id);
        let weight = Weight::of_transfer(data.len());
        self.dispatcher.on_reader_thread(weight, || {
            let area = self.tree().area(file.node);
            if let Some(outcome) = area.try_write(file, offset, data, author) {
                return call.finish(self.tree(), reply, outcome.map(|()| len));
            }
            // It has to wait, and fuser needs its buffer back.
            let data = Bytes::copy_from_slice(data);
            let area = area.clone();
            self.dispatcher.run(call, reply, async move {
                area.write(file, offset, data, author).await?;
                Ok(len)
            });
        });
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = self.sync(request, ino);
        self.serve(
            call,
            reply,
            |area, node| async move { area.sync(node).await },
        );
    }

    /// An fsync of any folder commits the drive, the top of the mount included.
    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let drive = self.drive.clone();
        let call = self.sync(request, ino);
        self.serve(call, reply, |_, _| async move { Ok(drive.sync().await?) });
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
        let Some(how) = flags::allocate(mode) else {
            return reply.error(Errno::EOPNOTSUPP);
        };
        let call = self.change("fallocate", request, ino).on_open_file(true);
        let extend = flags::may_extend(mode);
        let author = Author::of_content(call.caller);
        let effect = Effect::Inode(Some(handle.0));
        self.serve_change(call, effect, reply, |area, node| async move {
            area.allocate(node, (offset, len), how, extend, author)
                .await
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
        let Some(wanted) = flags::seek(whence) else {
            return reply.error(Errno::EINVAL);
        };
        let call = self.ask("seek", request, ino).on_open_file(true);
        self.serve(call, reply, |area, node| async move {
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
        let call = self.change("copy", request, dest).on_open_file(true);
        let source = self.in_same_area(call, source);
        let author = Author::of_content(call.caller);
        let effect = Effect::Inode(Some(handle.0));
        self.serve_change(call, effect, reply, |area, dest| async move {
            area.copy((source?, from), (dest, to), len, author).await
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.dispatcher.on_reader_thread(Weight::Light, || {
            let tree = self.tree();
            if tree.skips_opendir && self.opendir_is_optional {
                // The kernel then stops sending this request.
                return reply.error(Errno::ENOSYS);
            }
            if !tree.serves(Caller::of(request)) {
                return reply.error(Errno::EACCES);
            }
            let folder = tree.node(ino);
            let mut caching = FopenFlags::empty();
            if tree.area(folder).keeps_listing(folder) {
                caching = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
            }
            reply.opened(FileHandle(0), caching);
        });
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        position: u64,
        reply: ReplyDirectory,
    ) {
        let limit = reply.remaining_capacity() / MIN_ENTRY + 1;
        let call = self.ask("readdir", request, ino).on_open_file(true);
        self.serve(call, reply, |area, folder| {
            operations::list(area, folder, position, limit, false)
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
        let limit = reply.remaining_capacity() / MIN_ENTRY_PLUS + 1;
        let call = self.ask("readdir", request, ino).on_open_file(true);
        self.serve(call, reply, |area, folder| {
            operations::list(area, folder, position, limit, true)
        });
    }

    /// The kernel tells nothing of an unmount until it is over. But `umount` asks this first, and so it can be made to wait.
    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let drive = self.drive.clone();
        let mut call = self.sync(request, INodeNo::ROOT).on_open_file(false);
        let is_unmounting = call.caller.is_program("umount");
        if !is_unmounting {
            call = call.weighing(Weight::Light);
        }
        self.serve(call, reply, |_, _| async move {
            if is_unmounting && let Err(error) = drive.sync().await {
                tracing::warn!("umount goes on without the last changes being stored: {error}");
            }
            Ok(drive.usage())
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let name = owned(name);
        let call = self.ask("getxattr", request, ino);
        self.serve(call, reply, |area, node| async move {
            let bytes = area.xattr(node, &name).await?;
            Ok(XattrBytes { bytes, room })
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let call = self.ask("listxattr", request, ino);
        self.serve(call, reply, |area, node| async move {
            let bytes = operations::xattr_list(&*area, node, call.caller).await?;
            Ok(XattrBytes { bytes, room })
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
        let Some(mode) = flags::set_mode(flags) else {
            return reply.error(Errno::EINVAL);
        };
        let call = self.change("setxattr", request, ino);
        let name = owned(name);
        let value = value.to_vec();
        self.serve_change(call, Effect::Inode(None), reply, |area, node| async move {
            area.set_xattr(node, &name, &value, mode, call.caller).await
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        let call = self.change("removexattr", request, ino);
        self.serve_change(call, Effect::Inode(None), reply, |area, node| async move {
            area.remove_xattr(node, &name).await
        });
    }

    fn flush(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let call = self.change("close", request, ino).on_open_file(true);
        self.serve(call, reply, |area, node| async move {
            area.flush(File::new(node, handle), call.caller).await
        });
    }
}
