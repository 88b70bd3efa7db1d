//! A sorted map that is too large for memory: a copy-on-write B+ tree, whose *pages* lie in *packs*.
//!
//! A pack is written once and never changes, and each page's checksum is in its parent. So a [`Tree`] is a small value
//! that names one state of the whole map, and any copy of a pack serves as well as another.
//!
//! This module does no I/O. A host reads pages through [`Pages`], and stores packs through [`PackSink`].

mod clean;
mod fold;
mod page;
pub(crate) mod roots;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};
use sectorfs_mdm::{Cause, Fault, encode_struct};

pub(crate) use self::fold::PackSink;
#[cfg(fuzzing)]
pub use self::page::check;
pub(crate) use self::page::{Page, Pointer, pages_in};

/// New values by key. `None` removes a key.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// What a pack is known by.
pub(crate) trait PackId: Copy + Ord + Encoding {}

impl PackId for u64 {}

/// Where a tree's pages are read from.
pub(crate) trait Pages<Id = u64> {
    /// The page, checked against the pointer's checksum.
    fn page(&self, pointer: &Pointer<Id>) -> io::Result<Arc<Page>>;
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Tree<Id = u64> {
    /// `None` if the map is empty.
    root: Option<Pointer<Id>>,
    /// The packs that hold any of its pages.
    packs: BTreeMap<Id, PackUse>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct PackUse {
    len: u32,
    /// The bytes of the pages that are still in the tree.
    live: u32,
}

encode_struct!(PackUse { len, live });

impl<Id> Default for Tree<Id> {
    fn default() -> Self {
        Self::for_reading(None)
    }
}

impl<Id> Tree<Id> {
    /// The tree under `root`, without the list of its packs. It cannot be folded.
    pub(crate) fn for_reading(root: Option<Pointer<Id>>) -> Self {
        Self {
            root,
            packs: BTreeMap::new(),
        }
    }
}

impl<Id: PackId> Encoding for Tree<Id> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.root.encode(out);
        Vec::from_iter(self.packs.clone()).encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        Ok(Self {
            root: reader.get()?,
            packs: reader.get::<Vec<_>>()?.into_iter().collect(),
        })
    }
}

/// The error for a part of the index that no copy has. The sectors may be whole, so it must not look like lost data.
pub(crate) fn lost() -> io::Error {
    let detail = "a page of the host's index is damaged in both copies; its operator can run `sectorfs host rescue`";
    io::Error::new(
        io::ErrorKind::InvalidData,
        Fault::new(Cause::Unreachable, detail),
    )
}

/// Whether this is [`lost`], and not a failure that may pass.
pub(crate) fn is_lost(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

/// Decodes the value of a record.
pub(crate) fn decode<T: Encoding>(value: &[u8]) -> io::Result<T> {
    T::from_bytes(value.to_vec()).map_err(|_| lost())
}

impl<Id: PackId> Tree<Id> {
    pub(crate) fn root(&self) -> Option<Pointer<Id>> {
        self.root
    }

    /// Its packs, with their lengths.
    pub(crate) fn packs(&self) -> impl Iterator<Item = (Id, u64)> {
        self.packs
            .iter()
            .map(|(&number, pack)| (number, pack.len.into()))
    }

    pub(crate) fn has_pack(&self, number: Id) -> bool {
        self.packs.contains_key(&number)
    }

    pub(crate) fn get(&self, pages: &dyn Pages<Id>, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let Some(root) = &self.root else {
            return Ok(None);
        };
        let mut page = pages.page(root)?;
        while page.height() > 0 {
            page = child(pages, &page, page.child_for(key))?;
        }
        let at = page.first_from(key);
        Ok((at < page.len() && page.key(at) == key).then(|| page.value(at).to_vec()))
    }

    /// The first `limit` records in `keys`.
    pub(crate) fn first_records(
        &self,
        pages: &dyn Pages<Id>,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut records = Vec::new();
        // The error only ends the scan.
        let scanned = self.scan(pages, keys, &mut |key, value| {
            records.push((key.to_vec(), value.to_vec()));
            if records.len() < limit {
                Ok(())
            } else {
                Err(io::ErrorKind::Interrupted.into())
            }
        });
        if records.len() < limit {
            scanned?;
        }
        Ok(records)
    }

    /// Calls `visit` with each key in `keys` and its value, in order.
    pub(crate) fn scan(
        &self,
        pages: &dyn Pages<Id>,
        keys: Range<&[u8]>,
        visit: &mut Visit,
    ) -> io::Result<()> {
        match &self.root {
            Some(root) => scan(pages, &*pages.page(root)?, &keys, visit),
            None => Ok(()),
        }
    }
}

pub(crate) type Visit<'a> = dyn FnMut(&[u8], &[u8]) -> io::Result<()> + 'a;

fn scan<Id: PackId>(
    pages: &dyn Pages<Id>,
    page: &Page,
    keys: &Range<&[u8]>,
    visit: &mut Visit,
) -> io::Result<()> {
    let end = page.first_from(keys.end);
    if page.height() == 0 {
        return (page.first_from(keys.start)..end)
            .try_for_each(|at| visit(page.key(at), page.value(at)));
    }
    (page.child_for(keys.start)..end)
        .try_for_each(|at| scan(pages, &*child(pages, page, at)?, keys, visit))
}

/// Each step down lowers the height, so no walk goes on for ever.
fn child<Id: PackId>(pages: &dyn Pages<Id>, parent: &Page, at: usize) -> io::Result<Arc<Page>> {
    let page = pages.page(&parent.pointer(at)?)?;
    match page.height() == parent.height() - 1 {
        true => Ok(page),
        false => Err(lost()),
    }
}
