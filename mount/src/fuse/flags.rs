//! The kernel's flags and modes, in the areas' terms. `None` is for those that no area supports.

use fuser::{InitFlags, Owner, RenameFlags};
use nix::libc;
use sectorfs_drive::{Allocate, Kind, NewNode, Rename, Seek, SetMode};

use crate::area::Intent;
use crate::caller::Caller;

/// What to ask of the kernel. Three things are left off on purpose:
///
/// - The writeback cache would keep writes from us for half a minute.
/// - With `FUSE_ASYNC_DIO`, the kernel neither drops stale pages after an asynchronous direct write, nor
///   syncs one that was made with `O_SYNC`.
/// - With `FUSE_ATOMIC_O_TRUNC`, we would empty a file before the kernel has asked Landlock and the like
///   whether it may be emptied. Without it, a `setattr` follows the `open`.
pub(super) fn wanted_capabilities(is_sole_writer: bool) -> InitFlags {
    let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
    // Or the kernel would ask for `security.capability` before every write.
    wanted |= InitFlags::FUSE_HANDLE_KILLPRIV_V2;
    if !is_sole_writer {
        // A mount that follows another must drop a file's pages when it sees a new time on it.
        wanted |= InitFlags::FUSE_AUTO_INVAL_DATA;
    }
    wanted
}

pub(super) fn appends(flags: i32) -> bool {
    flags & libc::O_APPEND != 0
}

pub(super) fn intent(flags: i32, caller: Caller) -> Intent {
    let access = flags & libc::O_ACCMODE;
    Intent {
        write: access != libc::O_RDONLY,
        may_map: access == libc::O_RDWR,
        append: appends(flags),
        synchronous: flags & libc::O_DSYNC != 0,
        caller,
    }
}

pub(super) fn new_node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    let mut new = NewNode::new(kind, mode, (owner.uid, owner.gid));
    new.umask = umask;
    new
}

pub(super) fn rename(flags: RenameFlags) -> Option<Rename> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Some(Rename::Replace),
        libc::RENAME_NOREPLACE => Some(Rename::NoReplace),
        libc::RENAME_EXCHANGE => Some(Rename::Exchange),
        _ => None,
    }
}

pub(super) fn leaves_whiteout(flags: RenameFlags) -> bool {
    flags.bits() & libc::RENAME_WHITEOUT != 0
}

pub(super) fn allocate(mode: i32) -> Option<Allocate> {
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Some(Allocate::Reserve),
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Some(Allocate::Punch),
        _ => None,
    }
}

/// Whether an `fallocate` of this mode may make the file longer.
pub(super) fn may_extend(mode: i32) -> bool {
    mode & libc::FALLOC_FL_KEEP_SIZE == 0
}

pub(super) fn seek(whence: i32) -> Option<Seek> {
    match whence {
        libc::SEEK_DATA => Some(Seek::Data),
        libc::SEEK_HOLE => Some(Seek::Hole),
        _ => None,
    }
}

pub(super) fn set_mode(flags: i32) -> Option<SetMode> {
    match flags {
        0 => Some(SetMode::Any),
        libc::XATTR_CREATE => Some(SetMode::Create),
        libc::XATTR_REPLACE => Some(SetMode::Replace),
        _ => None,
    }
}
