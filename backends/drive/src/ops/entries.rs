//! An inode's `user.*` xattrs as the entries of its own MutableData.
//!
//! An entry's version lies apart from its value, under a zero byte and its key, and outlasts it. With
//! no such record a value is at version 0. Deleted entries take none of the object's room, since no
//! stranger can make them here.

use bytes::{Buf, Bytes};
use sectorfs_mdata::{
    EntryAction, EntryError, EntryState, Permissions, Property, check_batch, key_of_xattr,
};
use sectorfs_mdm::PublicKey;

use crate::inode::Inode;
use crate::key::{Field, Key};
use crate::store::{Step, Txn};
use crate::{Error, Ino};

fn version_key(ino: Ino, key: &[u8]) -> Key {
    let mut record = Field::Xattr.named(ino, &[0]);
    record.extend_from_slice(key);
    record
}

fn refusal(error: sectorfs_mdata::Error) -> Error {
    use sectorfs_mdata::Error::{InvalidEntryActions, KeyTooLong, TooManyEntries};
    match error {
        InvalidEntryActions { errors }
            if errors
                .iter()
                .any(|key| key.error == EntryError::NoSuchEntry) =>
        {
            Error::NoAttribute
        }
        InvalidEntryActions { .. } => Error::Exists,
        KeyTooLong => Error::NameTooLong,
        TooManyEntries => Error::Limit("an inode has at most 100 user xattrs"),
        _ => Error::Limit("an inode's user xattrs hold at most 1 MiB"),
    }
}

impl Txn<'_> {
    /// Checks the action that `plan` makes of the key's state, and records its version. The caller
    /// stores the value.
    pub(super) fn mutate_entry(
        &mut self,
        inode: &Inode,
        key: &[u8],
        plan: impl FnOnce(Option<EntryState>) -> EntryAction,
    ) -> Step<()> {
        let sizes = self.xattr_sizes(inode)?;
        let live = || {
            sizes
                .iter()
                .filter_map(|(name, len)| Some((key_of_xattr(name)?, *len)))
        };
        let state = self.entry_state(
            inode,
            key,
            live().find(|(other, _)| *other == key).map(|(_, len)| len),
        )?;
        let action = plan(state);
        let version = action.entry_state().version;
        // The other keys' versions play no part.
        let others = live().map(|(other, len)| {
            (
                other,
                EntryState {
                    version: 0,
                    len: Some(len),
                },
            )
        });
        let batch = [(Bytes::copy_from_slice(key), action)].into();
        check_batch(others.chain(state.map(|state| (key, state))), &batch).map_err(refusal)?;
        if version > 0 {
            self.set(
                version_key(inode.ino(), key),
                Some(Bytes::copy_from_slice(&version.to_le_bytes())),
            );
        }
        Ok(())
    }

    /// The state of a key whose value has `len` bytes, or is absent.
    fn entry_state(
        &self,
        inode: &Inode,
        key: &[u8],
        len: Option<usize>,
    ) -> Step<Option<EntryState>> {
        let record = if inode.has_xattrs {
            self.get(inode.ino(), &version_key(inode.ino(), key))?
        } else {
            None
        };
        let version = record
            .map(|mut record| record.try_get_u64_le())
            .transpose()
            .map_err(Error::from)?;
        Ok(version
            .or(len.map(|_| 0))
            .map(|version| EntryState { version, len }))
    }

    pub(super) fn property(
        &self,
        inode: &Inode,
        property: Property<'_>,
        owner: Option<PublicKey>,
    ) -> Step<Option<String>> {
        Ok(match property {
            Property::Permissions => Some(Permissions::of_mode(inode.attr.permissions).json()),
            Property::Version => Some(inode.version.to_string()),
            Property::Owner => owner.map(|owner| owner.to_string()),
            Property::EntryVersion(key) => match self.xattr(inode, &[b"user.", key].concat())? {
                Some(value) => self
                    .entry_state(inode, key, Some(value.len()))?
                    .map(|state| state.version.to_string()),
                None => None,
            },
            Property::Unknown => None,
        })
    }
}
