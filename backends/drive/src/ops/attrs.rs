//! Reading and changing an inode's attributes, its size among them.

use super::Need;
use crate::chunk::CHUNK;
use crate::inode::{Inode, SET_GID, SET_UID};
use crate::log::MAX_BLOCK;
use crate::store::{Step, Stop, Txn};
use crate::{Attr, Drive, Error, Ino, Kind, MAX_FILE_SIZE, Timestamp};

const CAPABILITIES: &[u8] = b"security.capability";

/// Whether the caller's change lets a file stay setuid and setgid, as it does for root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Privilege {
    /// The bits stay.
    #[default]
    Keep,
    /// They are cleared, as Linux clears them.
    Drop,
}

/// What to change about an inode. `None` leaves a thing as it is.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    pub privilege: Privilege,
}

impl Txn<'_> {
    /// A regular file whose content is about to change, with its times and privileges already changed.
    pub(super) fn file_mut(&mut self, ino: Ino, privilege: Privilege) -> Step<Inode> {
        let ino = self.state.content_to_change(ino);
        let mut inode = self.inode_mut(ino)?;
        check_file(&inode)?;
        if inode.trimming {
            return Err(Stop::Trim(ino));
        }
        inode.touch(self.now);
        self.disarm(&mut inode, privilege)?;
        Ok(inode)
    }

    /// An inode's attributes, with the size and times of the content that it has for this machine's programs.
    pub(super) fn attr(&self, ino: Ino) -> Step<Attr> {
        let attr = self.inode(self.state.content_of(ino))?.attr;
        Ok(Attr { ino, ..attr })
    }

    /// File capabilities never survive a change of content or owner.
    fn disarm(&mut self, inode: &mut Inode, privilege: Privilege) -> Step<()> {
        if privilege == Privilege::Drop {
            // Without the group's execute bit, setgid grants nothing.
            inode.attr.permissions &= !(SET_UID
                | if inode.attr.permissions & 0o010 != 0 {
                    SET_GID
                } else {
                    0
                });
        }
        self.store_xattr(inode, CAPABILITIES, None)
    }

    fn resize(&mut self, inode: &mut Inode, size: u64) -> Step<()> {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooLarge.into());
        }
        if size >= std::mem::replace(&mut inode.attr.size, size) {
            return Ok(());
        }
        self.store_gather(inode.ino());
        if !size.is_multiple_of(CHUNK) {
            let chunk = self.chunk(inode.ino(), size / CHUNK)?;
            self.splice(
                inode,
                size / CHUNK,
                chunk,
                (size % CHUNK) as usize..MAX_BLOCK,
                &[],
            );
        }
        self.trim(inode, 0).map(drop)
    }

    fn change_attrs(&mut self, ino: Ino, changes: &Changes) -> Step<Inode> {
        let mut inode = match changes.size {
            Some(_) => self.file_mut(ino, changes.privilege)?,
            None => self.inode_mut(self.state.content_of(ino))?,
        };
        if let Some(size) = changes.size {
            self.resize(&mut inode, size)?;
        }
        if !inode.is_folder()
            && (changes.uid.or(changes.gid).is_some() || changes.privilege == Privilege::Drop)
        {
            self.disarm(&mut inode, changes.privilege)?;
        }
        if let Some(permissions) = changes.permissions {
            inode.attr.permissions = permissions & 0o7777;
            inode.version += 1;
            self.chmod_acl(&mut inode)?;
        }
        let attr = &mut inode.attr;
        (attr.uid, attr.gid) = (
            changes.uid.unwrap_or(attr.uid),
            changes.gid.unwrap_or(attr.gid),
        );
        attr.accessed = changes.accessed.unwrap_or(attr.accessed);
        attr.modified = changes.modified.unwrap_or(attr.modified);
        attr.changed = self.now;
        self.set_inode(&inode);
        Ok(inode)
    }
}

pub(super) fn check_file(inode: &Inode) -> Result<(), Error> {
    match inode.attr.kind {
        Kind::File => Ok(()),
        Kind::Folder => Err(Error::IsFolder),
        _ => Err(Error::Invalid("not a regular file")),
    }
}

impl Drive {
    /// An inode's attributes.
    pub async fn attr(&self, ino: Ino) -> Result<Attr, Error> {
        self.store.run(|txn| txn.attr(ino)).await
    }

    /// The time that a change made now would get.
    pub fn now(&self) -> Timestamp {
        (self.store.options.clock)()
    }

    /// Makes all of `changes` at once. A new size cuts the file or adds a hole.
    pub async fn set_attr(&self, ino: Ino, changes: Changes) -> Result<Attr, Error> {
        let inode = self
            .change(Need::Nothing, |txn| txn.change_attrs(ino, &changes))
            .await?;
        if !inode.trimming {
            return Ok(Attr { ino, ..inode.attr });
        }
        self.store.reap_if_any(Some(inode.ino())).await;
        self.attr(ino).await
    }
}
