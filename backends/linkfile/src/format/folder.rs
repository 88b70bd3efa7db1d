//! A folder as bytes: the content of its entries, then their records, then the length of the records.
//!
//! A record has a length and no offset. So entries lie inside their folder and never overlap: there can
//! be no loop, and a tree holds no more bytes than its link says.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::{Attributes, Kind};
use crate::Error;

/// Bytes after a folder's records.
pub(crate) const TRAILER: u64 = 8;
/// Most bytes of records in a folder and in those above it, together.
pub(crate) const MAX_LISTINGS: u64 = 64 << 20;
/// Most folders on a path.
pub(crate) const MAX_DEPTH: usize = 256;
/// Most bytes in a symlink's target.
pub(crate) const MAX_TARGET: u64 = 4095;
/// Bytes of a record before its name.
const FIXED: usize = 24;

/// Whether a name stays inside the folder that it is joined to.
pub(crate) fn is_safe_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= 255
        && !name.contains(&b'/')
        && !name.contains(&0)
}

/// A file, folder or symlink in a link, or the link's whole content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub(crate) name: Bytes,
    pub(crate) attributes: Attributes,
    pub(crate) content: Range<u64>,
}

impl Entry {
    /// Its name in its folder.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Its attributes.
    pub fn attributes(&self) -> Attributes {
        self.attributes
    }

    /// Where it lies in the link's content.
    pub fn extent(&self) -> Range<u64> {
        self.content.clone()
    }

    /// Bytes of content. For a folder, that is everything in it.
    pub fn size(&self) -> u64 {
        self.content.end - self.content.start
    }
}

/// Collects one folder's records while the caller writes its entries' content.
pub struct FolderWriter {
    records: Vec<u8>,
    depth: usize,
    /// Bytes of records here and above.
    weight: u64,
}

impl FolderWriter {
    /// For a folder with these names. It refuses a tree that readers would refuse.
    pub fn new<'a>(
        parent: Option<&Self>,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Self, Error> {
        let (depth, above) = parent.map_or((1, 0), |parent| (parent.depth + 1, parent.weight));
        let weight = above + names.map(|name| (FIXED + name.len()) as u64).sum::<u64>();
        if depth > MAX_DEPTH {
            return Err(Error::Refused(format!(
                "folders lie more than {MAX_DEPTH} deep; share an archive instead"
            )));
        } else if weight > MAX_LISTINGS {
            return Err(Error::Refused(
                "a folder has over 64 MiB of names; share an archive instead".into(),
            ));
        }
        Ok(Self {
            records: Vec::new(),
            depth,
            weight,
        })
    }

    /// Records an entry whose `size` bytes have just been written. Names must come in ascending order.
    pub fn push(&mut self, name: &[u8], attributes: Attributes, size: u64) -> Result<(), Error> {
        let long = |_| {
            Error::Refused(format!(
                "the name {} has over 255 bytes",
                String::from_utf8_lossy(name)
            ))
        };
        self.records
            .put_slice(&[attributes.kind as u8, name.len().try_into().map_err(long)?]);
        self.records.put_u16_le(attributes.mode);
        self.records.put_u32_le(attributes.nanos);
        self.records.put_i64_le(attributes.seconds);
        self.records.put_u64_le(size);
        self.records.put_slice(name);
        Ok(())
    }

    /// What follows the last entry's content.
    pub fn finish(mut self) -> Vec<u8> {
        self.records.put_u64_le(self.records.len() as u64);
        self.records
    }
}

/// A folder's entries, checked, in order of name.
pub struct Listing {
    records: Bytes,
    /// For each entry, where its record starts, and where its content does.
    starts: Vec<(usize, u64)>,
}

impl Listing {
    /// `content` is the part of the folder before its records.
    pub(crate) fn decode(records: Bytes, content: Range<u64>) -> Result<Self, Error> {
        let lie = Error::Malformed("the sizes in a folder do not add up");
        let (mut starts, mut at, mut offset, mut previous) =
            (Vec::new(), 0, content.start, &[][..]);
        while at < records.len() {
            let (name, _, size) =
                record(&records[at..]).ok_or(Error::Malformed("a folder has a broken record"))?;
            if !is_safe_name(name) {
                return Err(Error::Malformed(
                    "a name in a folder is empty, `.` or `..`, or has a `/` or a zero",
                ));
            } else if name <= previous {
                return Err(Error::Malformed(
                    "the names in a folder are repeated or out of order",
                ));
            }
            starts.push((at, offset));
            (at, offset, previous) = (at + FIXED + name.len(), offset.saturating_add(size), name);
        }
        if offset == content.end {
            Ok(Self { records, starts })
        } else {
            Err(lie)
        }
    }

    /// The entry at a position, counted from 0.
    pub fn get(&self, position: usize) -> Option<Entry> {
        let &(at, start) = self.starts.get(position)?;
        let (name, attributes, size) = record(&self.records[at..])?;
        // A copy, so that an entry does not keep the whole listing in memory.
        Some(Entry {
            name: Bytes::copy_from_slice(name),
            attributes,
            content: start..start + size,
        })
    }

    /// The position of the entry with this name.
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        let name_at = |&(at, _): &(usize, u64)| record(&self.records[at..]).map(|(name, ..)| name);
        self.starts.binary_search_by_key(&Some(name), name_at).ok()
    }

    /// Bytes of records.
    pub(crate) fn weight(&self) -> u64 {
        self.records.len() as u64
    }
}

fn record(bytes: &[u8]) -> Option<(&[u8], Attributes, u64)> {
    let (mut fixed, rest) = bytes.split_at_checked(FIXED)?;
    let (kind, name) = (fixed.get_u8(), rest.get(..fixed.get_u8().into())?);
    let kind = [Kind::File, Kind::Folder, Kind::Symlink]
        .into_iter()
        .find(|&known| known as u8 == kind)?;
    let (mode, nanos, seconds) = (fixed.get_u16_le(), fixed.get_u32_le(), fixed.get_i64_le());
    Some((
        name,
        Attributes::new(kind, mode.into(), seconds, nanos),
        fixed.get_u64_le(),
    ))
}
