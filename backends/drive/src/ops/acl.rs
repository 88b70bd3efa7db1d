//! POSIX ACLs. The kernel enforces them, but leaves it to the filesystem to keep them in step with the
//! mode and to hand a folder's default down. They are stored as Linux encodes them.

use crate::inode::{Inode, SET_GID};
use crate::store::{Step, Txn};
use crate::{Error, Privilege};

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// The version, then eight bytes an entry: its tag, its permissions and an id.
struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions that the mode mirrors lie: the owner's, the mask's or else the group's,
    /// and the others'.
    mirrored: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Self, Error> {
        let entries = bytes
            .strip_prefix(&VERSION)
            .map(<[u8]>::as_chunks::<8>)
            .filter(|(_, rest)| rest.is_empty());
        let find = |tag| Some(6 + 8 * entries?.0.iter().position(|entry| entry[..2] == [tag, 0])?);
        match (find(OWNER), find(MASK).or(find(GROUP)), find(OTHER)) {
            (Some(owner), Some(group), Some(other)) => Ok(Self {
                mirrored: [owner, group, other],
                bytes,
            }),
            _ => Err(Error::Invalid("not a POSIX ACL")),
        }
    }

    fn mode(&self) -> u32 {
        self.mirrored
            .iter()
            .fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    fn set_mode(&mut self, mode: u32) {
        self.mirrored
            .iter()
            .zip([6, 3, 0])
            .for_each(|(&at, shift)| self.bytes[at] = (mode >> shift & 7) as u8);
    }

    /// `None` if the mode says all that it does.
    fn beyond_mode(&self) -> Option<&[u8]> {
        (self.bytes.len() > VERSION.len() + 3 * 8).then_some(&self.bytes)
    }
}

impl Txn<'_> {
    /// Gives a new inode its parent's default ACL, and says whether there was one.
    pub(super) fn inherit_acl(&mut self, parent: &Inode, child: &mut Inode) -> Step<bool> {
        let Some(default) = self.xattr(parent, DEFAULT)? else {
            return Ok(false);
        };
        if child.is_folder() {
            self.store_xattr(child, DEFAULT, Some(&default))?;
        }
        let mut acl = Acl::parse(default)?;
        child.attr.permissions &= 0o7000 | acl.mode();
        acl.set_mode(child.attr.permissions);
        self.store_xattr(child, ACCESS, acl.beyond_mode())?;
        Ok(true)
    }

    /// Carries a new mode into the access ACL.
    pub(super) fn chmod_acl(&mut self, inode: &mut Inode) -> Step<()> {
        let Some(bytes) = self.xattr(inode, ACCESS)? else {
            return Ok(());
        };
        let mut acl = Acl::parse(bytes)?;
        acl.set_mode(inode.attr.permissions);
        self.store_xattr(inode, ACCESS, acl.beyond_mode())
    }

    pub(super) fn set_acl(
        &mut self,
        inode: &mut Inode,
        name: &[u8],
        value: &[u8],
        privilege: Privilege,
    ) -> Step<()> {
        let acl = Acl::parse(value.to_vec())?;
        match name {
            DEFAULT if inode.is_folder() => return self.store_xattr(inode, DEFAULT, Some(value)),
            DEFAULT => return Err(Error::NotPermitted.into()),
            _ => {}
        }
        let kept = if privilege == Privilege::Drop {
            0o7000 & !SET_GID
        } else {
            0o7000
        };
        inode.attr.permissions = inode.attr.permissions & kept | acl.mode();
        inode.version += 1;
        self.store_xattr(inode, ACCESS, acl.beyond_mode())
    }
}
