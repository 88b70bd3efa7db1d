//! Making inodes, and giving them further names.

use bytes::Bytes;

use super::Need;
use crate::inode::{Inode, MAX_INODE_NUMBER, SET_GID};
use crate::key::Field;
use crate::store::{Step, Txn};
use crate::{Attr, Drive, Error, Ino, Kind};

/// Most bytes in a symlink's target.
const MAX_TARGET: usize = 4095;

/// An inode to be made.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NewNode<'a> {
    /// What it is.
    pub kind: Kind,
    /// Its permission bits, before the umask.
    pub permissions: u32,
    /// Applies unless the folder has a default ACL.
    pub umask: u32,
    /// The user and group that make it. A setgid folder overrides the group.
    pub owner: (u32, u32),
    /// For a device, its number.
    pub device: u32,
    /// For a symlink, its target.
    pub target: &'a [u8],
}

impl NewNode<'_> {
    /// With no umask, device number or target.
    pub fn new(kind: Kind, permissions: u32, owner: (u32, u32)) -> Self {
        Self {
            kind,
            permissions,
            umask: 0,
            owner,
            device: 0,
            target: &[],
        }
    }
}

impl Txn<'_> {
    pub(super) fn make(&mut self, parent: &Inode, new: &NewNode<'_>) -> Step<Inode> {
        if self.counters.next_inode > MAX_INODE_NUMBER {
            return Err(Error::Limit("the drive has used up its 2^40 inode numbers").into());
        }
        if (1..=self.counters.next_inode).contains(&self.state.inodes_end) {
            return Err(Error::Limit("this machine needs its hosts for more inode numbers").into());
        }
        let ino = Ino(self.counters.next_inode);
        (self.counters.next_inode, self.counters.inodes) = (ino.0 + 1, self.counters.inodes + 1);
        let mut inode = Inode::new(ino, new.kind, new.permissions & 0o7777, new.owner, self.now);
        inode.parent = parent.ino().0;
        if parent.attr.permissions & SET_GID != 0 {
            inode.attr.gid = parent.attr.gid;
            inode.attr.permissions |= if inode.is_folder() { SET_GID } else { 0 };
        }
        // New keys go where the highest inode's are, so this also loads their leaf.
        self.insert(Field::Inode.key(ino), None)?;
        match new.kind {
            Kind::Symlink if new.target.len() > MAX_TARGET => return Err(Error::NameTooLong.into()),
            Kind::Symlink => {
                (inode.attr.size, inode.attr.permissions) = (new.target.len() as u64, 0o777);
                self.set(
                    Field::Target.key(ino),
                    Some(Bytes::copy_from_slice(new.target)),
                );
                return Ok(inode);
            }
            Kind::CharDevice | Kind::BlockDevice => inode.attr.device = new.device,
            _ => {}
        }
        if !self.inherit_acl(parent, &mut inode)? {
            inode.attr.permissions &= !(new.umask & 0o777);
        }
        Ok(inode)
    }

    pub(super) fn check_free(&self, folder: Ino, name: &[u8]) -> Step<Inode> {
        let parent = self.folder_mut(folder)?;
        if self.link(folder, name)?.is_some() {
            Err(Error::Exists.into())
        } else {
            Ok(parent)
        }
    }
}

impl Drive {
    /// Makes an inode called `name` in `folder`.
    pub async fn create(&self, folder: Ino, name: &[u8], new: NewNode<'_>) -> Result<Attr, Error> {
        let create = |txn: &mut Txn<'_>| {
            let inode = txn.make(&txn.check_free(folder, name)?, &new)?;
            txn.add_link(folder, name, &inode, None)?;
            txn.set_inode(&inode);
            Ok(inode.attr)
        };
        self.change(Need::Room(0), create).await
    }

    /// Makes a file with no name, as if in `folder`. It goes when its [`Drive::hold`] is released, or
    /// at the next open, unless [`Drive::link`] names it first.
    pub async fn create_unnamed(&self, folder: Ino, new: NewNode<'_>) -> Result<Attr, Error> {
        let create = |txn: &mut Txn<'_>| {
            let mut inode = txn.make(
                &txn.folder_mut(folder)?,
                &NewNode {
                    kind: Kind::File,
                    ..new
                },
            )?;
            inode.attr.links = 0;
            txn.set_orphan(inode.ino(), true)?;
            txn.set_inode(&inode);
            Ok(inode.attr)
        };
        self.change(Need::Room(0), create).await
    }

    /// Gives `ino`, which is not a folder, another name.
    pub async fn link(&self, ino: Ino, folder: Ino, name: &[u8]) -> Result<Attr, Error> {
        let link = |txn: &mut Txn<'_>| {
            txn.check_free(folder, name)?;
            let mut inode = txn.inode_mut(ino)?;
            if inode.is_folder() {
                return Err(Error::NotPermitted.into());
            }
            if inode.attr.links == 0 && !inode.trimming {
                txn.set_orphan(ino, false)?;
            }
            inode.attr.links = inode.attr.links.checked_add(1).ok_or(Error::TooManyLinks)?;
            inode.attr.changed = txn.now;
            inode.parent = folder.0;
            txn.add_link(folder, name, &inode, None)?;
            txn.set_inode(&inode);
            Ok(inode.attr)
        };
        self.change(Need::Room(0), link).await
    }

    /// A symlink's target.
    pub async fn target(&self, ino: Ino) -> Result<Bytes, Error> {
        let read = |txn: &mut Txn<'_>| {
            txn.inode(ino)?;
            Ok(txn
                .get(ino, &Field::Target.key(ino))?
                .ok_or(Error::Invalid("not a symlink"))?)
        };
        self.store.run(read).await
    }
}
