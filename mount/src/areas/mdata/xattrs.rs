//! An object's entries and properties, as xattrs.

use bytes::Bytes;
use fuser::Errno;
use sectorfs_mdata::{MutableData, Property, key_of_xattr};

use crate::error::Result;

/// Linux's limits.
const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 << 10;

/// An xattr of the object's folder, or of the file that shows `file`.
pub(super) fn get(object: &MutableData, file: Option<&[u8]>, name: &[u8]) -> Result<Vec<u8>> {
    let shell = object.shell();
    let text = match (Property::of_xattr(name), file) {
        (Some(Property::Permissions), None) => shell.permissions().json(),
        (Some(Property::Version), None) => shell.version().to_string(),
        (Some(Property::Owner), None) => shell.owner().to_string(),
        (Some(Property::EntryVersion(key)), None) | (Some(Property::Version), Some(key)) => {
            object.value(key)?.version.to_string()
        }
        (None, None) => {
            let content = &object.value(&key(name)?)?.content;
            return if content.len() > MAX_VALUE {
                Err(Errno::E2BIG.into())
            } else {
                Ok(content.to_vec())
            };
        }
        _ => return Err(Errno::ENODATA.into()),
    };
    Ok(text.into())
}

/// Leaves out what no xattr can show, so that a tool which copies all that is listed does not fail.
pub(super) fn names(object: &MutableData) -> Vec<Vec<u8>> {
    let small = object
        .entries()
        .filter(|(_, value)| value.content.len() <= MAX_VALUE);
    let names = small.map(|(key, _)| [b"user.", &key[..]].concat());
    names
        .filter(|name| name.len() <= MAX_NAME && !name.contains(&0) && key(name).is_ok())
        .collect()
}

/// The key that an xattr stands for.
pub(super) fn key(name: &[u8]) -> Result<Bytes> {
    match key_of_xattr(name) {
        Some([]) => Err(Errno::EINVAL.into()),
        Some(key) => Ok(Bytes::copy_from_slice(key)),
        None if Property::of_xattr(name).is_some() => Err(Errno::EPERM.into()),
        None => Err(Errno::EOPNOTSUPP.into()),
    }
}
