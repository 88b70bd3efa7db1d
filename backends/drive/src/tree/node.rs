//! A node of the tree: a level, then entries in order of key. A leaf is level 0. Above that, an entry
//! is a child's first key and its pointer.

use bytes::{Buf, BufMut, Bytes};

use crate::Error;
use crate::log::Pointer;

/// What precedes each entry: the lengths of its key and its value.
pub(crate) const ENTRY_HEADER: usize = 4;

/// A decoded node. Keys and values are read in place.
pub(crate) struct Node {
    bytes: Bytes,
    /// Where each entry starts.
    starts: Box<[u16]>,
}

pub(crate) fn put_entry(out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    out.put_u16_le(key.len() as u16);
    out.put_u16_le(value.len() as u16);
    out.put_slice(key);
    out.put_slice(value);
}

/// Takes an entry off the front of `bytes`.
pub(crate) fn take_entry<'a>(bytes: &mut &'a [u8]) -> Result<(&'a [u8], &'a [u8]), Error> {
    let (key, value) = (
        usize::from(bytes.try_get_u16_le()?),
        usize::from(bytes.try_get_u16_le()?),
    );
    let entry = bytes
        .split_off(..key + value)
        .ok_or(Error::Inconsistent("an entry is cut short"))?;
    Ok(entry.split_at(key))
}

impl Node {
    /// `bytes` is one block.
    pub(crate) fn parse(bytes: Bytes) -> Result<Self, Error> {
        let (mut rest, mut starts, mut last) = (&bytes[..], Vec::new(), None);
        rest.try_get_u8()?;
        while !rest.is_empty() {
            starts.push((bytes.len() - rest.len()) as u16);
            let key = Some(take_entry(&mut rest)?.0);
            if std::mem::replace(&mut last, key) >= key {
                return Err(Error::Inconsistent("a node's keys are out of order"));
            }
        }
        if starts.is_empty() {
            return Err(Error::Inconsistent("a node is empty"));
        }
        Ok(Self {
            bytes,
            starts: starts.into(),
        })
    }

    pub(crate) fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len()
    }

    /// Bytes of memory that it takes.
    pub(crate) fn weight(&self) -> usize {
        self.bytes.len() + 2 * self.starts.len()
    }

    pub(crate) fn entry(&self, index: usize) -> (&[u8], &[u8]) {
        self.entry_at(self.starts[index])
    }

    pub(crate) fn last_key(&self) -> &[u8] {
        self.entry(self.len() - 1).0
    }

    pub(crate) fn entries(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        self.starts.iter().map(|&start| self.entry_at(start))
    }

    /// A key or a value of this node, sharing its memory.
    pub(crate) fn share(&self, part: &[u8]) -> Bytes {
        self.bytes.slice_ref(part)
    }

    pub(crate) fn child(&self, index: usize) -> Result<Pointer, Error> {
        Pointer::decode(&mut self.entry(index).1)
    }

    /// The index of `key`, or where it would go.
    pub(crate) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.starts
            .binary_search_by(|&start| self.entry_at(start).0.cmp(key))
    }

    /// The child that `key` belongs under.
    pub(crate) fn child_for(&self, key: &[u8]) -> usize {
        self.search(key)
            .unwrap_or_else(|next| next.saturating_sub(1))
    }

    fn entry_at(&self, start: u16) -> (&[u8], &[u8]) {
        take_entry(&mut &self.bytes[start.into()..]).expect("`parse` has checked every entry")
    }
}
