//! One page of a tree: sorted records, under a checksum.
//!
//! A *leaf* has height 0 and holds the map's records. A higher page has a record for each child: the child's first
//! key, and a [`Pointer`] to it.

use std::io;
use std::ops::Range;

use sectorfs_mdm::Hash;
use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};

use super::PackId;

/// Lets a search of a damaged pack find where pages start.
const MAGIC: &[u8; 4] = b"sfpg";
/// The magic, the checksum, the page's length and its height.
pub(super) const HEADER: usize = 4 + 16 + 4 + 1;
/// Where the bytes under the checksum start.
const SUMMED: usize = 4 + 16;
/// The length of a record's key, and of its value.
const RECORD_HEADER: usize = 1 + 4;
/// No page is longer. Only one with a single large record is over a few KiB.
pub(super) const MAX_LEN: usize = 64 << 20;

type Checksum = [u8; 16];

/// Where a page is, and how to know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Pointer<Id = u64> {
    pub(crate) pack: Id,
    offset: u32,
    pub(super) len: u32,
    sum: Checksum,
}

pub(crate) struct Page {
    bytes: Vec<u8>,
    /// Where each record starts. There is at least one.
    starts: Vec<u32>,
}

impl<Id> Pointer<Id> {
    /// Its bytes in the pack.
    pub(crate) fn range(&self) -> Range<u64> {
        let start = u64::from(self.offset);
        start..start + u64::from(self.len).min(MAX_LEN as u64)
    }

    /// The page, if `bytes` are it.
    pub(crate) fn open(&self, bytes: Vec<u8>) -> Option<Page> {
        Page::parse(bytes).filter(|page| page.sum() == self.sum)
    }
}

impl<Id: PackId> Encoding for Pointer<Id> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.pack.encode(out);
        out.extend(self.offset.to_le_bytes());
        out.extend(self.len.to_le_bytes());
        out.extend(self.sum);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        Ok(Self {
            pack: reader.get()?,
            offset: u32::from_le_bytes(reader.get()?),
            len: u32::from_le_bytes(reader.get()?),
            sum: reader.get()?,
        })
    }
}

fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|i| bytes[offset + i])
}

fn checksum(page: &[u8]) -> Checksum {
    array_at(&Hash::of(&[&page[SUMMED..]]).0, 0)
}

pub(super) fn push_record(records: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    records.push(u8::try_from(key.len()).expect("keys are short"));
    records.extend((value.len() as u32).to_le_bytes());
    records.extend_from_slice(key);
    records.extend_from_slice(value);
}

/// The key and the value of the record that `records` start with, and the bytes after it.
pub(super) fn split_record(records: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (header, rest) = records.split_first_chunk::<RECORD_HEADER>()?;
    let (key, rest) = rest.split_at_checked(header[0].into())?;
    let (value, rest) = rest.split_at_checked(u32::from_le_bytes(array_at(header, 1)) as usize)?;
    Some((key, value, rest))
}

/// Adds a page with these records to the pack `number`.
pub(super) fn append<Id>(
    pack: &mut Vec<u8>,
    number: Id,
    height: u8,
    records: &[u8],
) -> Pointer<Id> {
    let (offset, len) = (pack.len(), (HEADER + records.len()) as u32);
    pack.extend(MAGIC);
    pack.extend(Checksum::default());
    pack.extend(len.to_le_bytes());
    pack.push(height);
    pack.extend_from_slice(records);
    let sum = checksum(&pack[offset..]);
    pack[offset + MAGIC.len()..offset + SUMMED].copy_from_slice(&sum);
    Pointer {
        pack: number,
        offset: offset as u32,
        len,
        sum,
    }
}

/// Every sound page in the bytes of pack `number`, also those after damage.
pub(crate) fn pages_in<Id: PackId>(
    number: Id,
    pack: &[u8],
) -> impl Iterator<Item = (Pointer<Id>, Page)> {
    let page_at = move |offset: usize| {
        let header = pack[offset..]
            .first_chunk::<HEADER>()
            .filter(|header| header.starts_with(MAGIC))?;
        let len = u32::from_le_bytes(array_at(header, SUMMED));
        let page = Page::parse(pack[offset..].get(..len as usize)?.to_vec())?;
        let pointer = Pointer {
            pack: number,
            offset: offset.try_into().ok()?,
            len,
            sum: page.sum(),
        };
        Some((pointer, page))
    };
    let mut offset = 0;
    std::iter::from_fn(move || {
        let (pointer, page) = (offset..pack.len()).find_map(page_at)?;
        offset = pointer.range().end as usize;
        Some((pointer, page))
    })
}

impl Page {
    /// `None` unless it is whole and well formed.
    fn parse(bytes: Vec<u8>) -> Option<Self> {
        let (header, mut rest) = bytes.split_first_chunk::<HEADER>()?;
        let is_whole = header.starts_with(MAGIC)
            && bytes.len() <= MAX_LEN
            && u32::from_le_bytes(array_at(header, SUMMED)) as usize == bytes.len()
            && header[MAGIC.len()..SUMMED] == checksum(&bytes);
        if !is_whole || rest.is_empty() {
            return None;
        }
        let (mut starts, mut previous) = (Vec::new(), None);
        while !rest.is_empty() {
            starts.push((bytes.len() - rest.len()) as u32);
            let (key, _, after) = split_record(rest)?;
            if Some(key) <= previous {
                return None;
            }
            (previous, rest) = (Some(key), after);
        }
        Some(Self { bytes, starts })
    }

    fn sum(&self) -> Checksum {
        array_at(&self.bytes, MAGIC.len())
    }

    pub(crate) fn height(&self) -> u8 {
        self.bytes[HEADER - 1]
    }

    /// How many records it has.
    pub(super) fn len(&self) -> usize {
        self.starts.len()
    }

    /// Its keys, with their values.
    pub(crate) fn records(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.starts.iter().map(|&start| self.record(start))
    }

    pub(crate) fn key(&self, at: usize) -> &[u8] {
        self.record(self.starts[at]).0
    }

    pub(super) fn value(&self, at: usize) -> &[u8] {
        self.record(self.starts[at]).1
    }

    /// Only for a page above the leaves.
    pub(super) fn pointer<Id: PackId>(&self, at: usize) -> io::Result<Pointer<Id>> {
        super::decode(self.value(at))
    }

    /// The first record whose key is `key` or later, or [`Self::len`] if there is none.
    pub(super) fn first_from(&self, key: &[u8]) -> usize {
        self.starts
            .partition_point(|&start| self.record(start).0 < key)
    }

    /// The child that has `key`, or would have it.
    pub(super) fn child_for(&self, key: &[u8]) -> usize {
        let up_to_key = self
            .starts
            .partition_point(|&start| self.record(start).0 <= key);
        up_to_key.saturating_sub(1)
    }

    fn record(&self, start: u32) -> (&[u8], &[u8]) {
        let (key, value, _) =
            split_record(&self.bytes[start as usize..]).expect("parsing has checked each record");
        (key, value)
    }
}

/// Takes `input` as a pack, and as the height and the records of a page with a right checksum.
#[cfg(any(fuzzing, test))]
#[cfg_attr(test, allow(unreachable_pub))]
pub fn check(input: &[u8]) {
    let mut pack = input.to_vec();
    if let Some((&height, records)) = input.split_first() {
        append(&mut pack, 0u64, height, records);
    }
    for (pointer, page) in pages_in(0u64, &pack) {
        let range = pointer.range();
        assert!(
            pointer
                .open(pack[range.start as usize..range.end as usize].to_vec())
                .is_some()
        );
        for (at, (key, value)) in page.records().enumerate() {
            assert_eq!((page.first_from(key), page.child_for(key)), (at, at));
            assert!(
                page.pointer::<u64>(at)
                    .ok()
                    .is_none_or(|child| child.to_bytes() == value)
            );
        }
    }
}
