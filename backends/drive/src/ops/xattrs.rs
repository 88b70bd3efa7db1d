//! Extended attributes, in every namespace. A value is stored in parts, since it may be larger than a node.

use bytes::Bytes;
use sectorfs_mdata::{EntryAction, EntryState, MAX_ENTRIES, MAX_SIZE, Property, key_of_xattr};

use super::{Need, acl};
use crate::inode::Inode;
use crate::key::{self, Field, Key};
use crate::store::{Step, Txn};
use crate::{Drive, Error, Ino, MAX_NAME, Privilege};

const PART: usize = 8 << 10;
/// Linux's own limit on a value.
const MAX_VALUE: usize = 64 << 10;

/// What setting an xattr expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetMode {
    /// Either.
    Any,
    /// That it does not exist.
    Create,
    /// That it exists.
    Replace,
}

impl SetMode {
    /// What that asks of an entry in this `state`.
    pub fn action(self, state: Option<EntryState>, content: Bytes) -> EntryAction {
        match self {
            Self::Any => EntryAction::put(state, content),
            Self::Create => EntryAction::insert(state, content),
            Self::Replace => EntryAction::update(state, content),
        }
    }
}

fn part_key(ino: Ino, name: &[u8], part: u8) -> Key {
    let mut key = Field::Xattr.named(ino, name);
    key.extend([0, part]);
    key
}

fn check_name(name: &[u8]) -> Result<(), Error> {
    match name {
        _ if name.len() > MAX_NAME => Err(Error::NameTooLong),
        _ if matches!(name, b"" | b"user.") || name.contains(&0) => Err(Error::Invalid(
            "an xattr's name cannot be empty or hold a zero byte",
        )),
        _ => Ok(()),
    }
}

fn check_changeable(name: &[u8]) -> Result<(), Error> {
    if Property::of_xattr(name).is_some() {
        Err(Error::NotPermitted)
    } else {
        check_name(name)
    }
}

impl Txn<'_> {
    pub(super) fn xattr(&self, inode: &Inode, name: &[u8]) -> Step<Option<Vec<u8>>> {
        let parts = self.parts(inode, name)?;
        Ok((!parts.is_empty()).then(|| {
            parts
                .into_iter()
                .map(|(_, part)| part)
                .collect::<Vec<_>>()
                .concat()
        }))
    }

    /// Sets or removes an xattr, with no rule applied. The caller stores the inode.
    pub(super) fn store_xattr(
        &mut self,
        inode: &mut Inode,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Step<()> {
        self.parts(inode, name)?
            .into_iter()
            .for_each(|(key, _)| self.set(key, None));
        if let Some(value) = value {
            inode.has_xattrs = true;
            for (number, part) in
                (0..).zip(value.chunks(PART).chain(value.is_empty().then_some(value)))
            {
                self.insert(
                    part_key(inode.ino(), name, number),
                    Some(Bytes::copy_from_slice(part)),
                )?;
            }
        }
        Ok(())
    }

    /// Each xattr's name and the length of its value.
    pub(crate) fn xattr_sizes(&self, inode: &Inode) -> Step<Vec<(Vec<u8>, usize)>> {
        let ino = inode.ino();
        let values = Field::Xattr.named(ino, &[1])..Field::Xattr.all(ino).end;
        let parts = if inode.has_xattrs {
            self.scan(ino, values, usize::MAX)?
        } else {
            Vec::new()
        };
        let name = |key: &Key| {
            key::name_of(key)
                .split(|&byte| byte == 0)
                .next()
                .unwrap_or_default()
                .to_vec()
        };
        let whole = |parts: &[(Key, Bytes)]| {
            (
                name(&parts[0].0),
                parts.iter().map(|(_, part)| part.len()).sum(),
            )
        };
        Ok(parts
            .chunk_by(|a, b| a.0[..a.0.len() - 1] == b.0[..b.0.len() - 1])
            .map(whole)
            .collect())
    }

    fn parts(&self, inode: &Inode, name: &[u8]) -> Step<Vec<(Key, Bytes)>> {
        let ino = inode.ino();
        match inode.has_xattrs {
            true => self.scan(
                ino,
                part_key(ino, name, 0)..part_key(ino, name, u8::MAX),
                usize::MAX,
            ),
            false => Ok(Vec::new()),
        }
    }

    /// The namespaces other than `user` together get as much room as that has.
    fn check_room(&self, inode: &Inode, name: &[u8], len: usize, mode: SetMode) -> Step<()> {
        let mut others = self.xattr_sizes(inode)?;
        match (others.iter().any(|(other, _)| other == name), mode) {
            (true, SetMode::Create) => return Err(Error::Exists.into()),
            (false, SetMode::Replace) => return Err(Error::NoAttribute.into()),
            _ => others.retain(|(other, _)| other != name && !other.starts_with(b"user.")),
        }
        let total = others
            .iter()
            .map(|(other, len)| other.len() + len)
            .sum::<usize>()
            + name.len()
            + len;
        if others.len() >= MAX_ENTRIES || total > MAX_SIZE {
            return Err(Error::Limit(
                "an inode has at most 100 xattrs outside `user`, and 1 MiB in them",
            )
            .into());
        }
        Ok(())
    }
}

impl Drive {
    /// An xattr's value. Those under `user.sectorfs.` describe the inode's MutableData, and are not listed.
    pub async fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>, Error> {
        check_name(name)?;
        if let Some(property) = Property::of_xattr(name) {
            let owner = self
                .volume()
                .clients()
                .first()
                .map(|client| client.renter_key());
            let text = self
                .store
                .run(|txn| txn.property(&txn.inode(ino)?, property, owner))
                .await?;
            return text.map(String::into_bytes).ok_or(Error::NoAttribute);
        }
        self.store
            .run(|txn| txn.xattr(&txn.inode(ino)?, name))
            .await?
            .ok_or(Error::NoAttribute)
    }

    /// The names of an inode's xattrs, in order.
    pub async fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>, Error> {
        Ok(self
            .store
            .run(|txn| txn.xattr_sizes(&txn.inode(ino)?))
            .await?
            .into_iter()
            .map(|(name, _)| name)
            .collect())
    }

    /// Sets an xattr. An access ACL also sets the mode, and `privilege` says whether setgid survives that.
    pub async fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: SetMode,
        privilege: Privilege,
    ) -> Result<(), Error> {
        check_changeable(name)?;
        if value.len() > MAX_VALUE {
            return Err(Error::Limit("an xattr holds at most 64 KiB"));
        }
        let set = |txn: &mut Txn<'_>| {
            let mut inode = txn.inode_mut(ino)?;
            match key_of_xattr(name) {
                Some(key) => txn.mutate_entry(&inode, key, |state| {
                    mode.action(state, Bytes::copy_from_slice(value))
                })?,
                None => txn.check_room(&inode, name, value.len(), mode)?,
            }
            match name {
                acl::ACCESS | acl::DEFAULT => txn.set_acl(&mut inode, name, value, privilege)?,
                _ => txn.store_xattr(&mut inode, name, Some(value))?,
            }
            inode.attr.changed = txn.now;
            txn.set_inode(&inode);
            Ok(())
        };
        self.change(Need::Room(value.len() as u64), set).await
    }

    /// Removes an xattr. As on other filesystems, removing an ACL that is not there is no error.
    pub async fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<(), Error> {
        check_changeable(name)?;
        let remove = |txn: &mut Txn<'_>| {
            let mut inode = txn.inode_mut(ino)?;
            if txn.parts(&inode, name)?.is_empty() {
                return if matches!(name, acl::ACCESS | acl::DEFAULT) {
                    Ok(())
                } else {
                    Err(Error::NoAttribute.into())
                };
            }
            if let Some(key) = key_of_xattr(name) {
                txn.mutate_entry(&inode, key, EntryAction::delete)?;
            }
            txn.store_xattr(&mut inode, name, None)?;
            inode.attr.changed = txn.now;
            txn.set_inode(&inode);
            Ok(())
        };
        self.change(Need::Nothing, remove).await
    }
}
