//! The index of a large contract, which says where a slab is without a search of the tables.
//!
//! It lies in the sectors after the first table. Its first page is the [`Header`], and each of the others is a bucket
//! of a hash table. That never grows, since it has room for twice the sectors of the largest contract.

use bytes::{Buf, BufMut};
use sectorfs_mdm::{Hash, PAGE_SIZE};

use super::known::Totals;
use super::mirror::PAGES_PER_SECTOR;
use super::superblock::SlabId;

/// The page of the contract that has the header.
pub(super) const HEADER_PAGE: u64 = PAGES_PER_SECTOR;
/// How many of the latest changes the header lists.
pub(super) const RECENT: usize = 504;
/// This many ids in a row share a bucket, so that what is written together is found together.
pub(super) const IDS_TOGETHER: u64 = 128;
/// A bucket starts with the count of slabs that found it full and went on to another. Its entries follow.
const FIRST_ENTRY: usize = 16;
/// An entry is an id and a position, or zeros.
const ENTRY: usize = 12;
/// Buckets that are tried for one slab. At most half of all can be full.
const MAX_TRIES: u64 = 64;

pub(super) type Page = [u8; PAGE_SIZE];

/// What a look at the index lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lack {
    /// This page is not loaded.
    Page(u64),
    /// Every bucket that the slab may go to is full.
    Room,
}

/// Bytes to write, at their offset in the contract.
pub(super) type Edit = (u64, Vec<u8>);

/// The buckets of an index of this many sectors.
#[derive(Clone, Copy)]
pub(super) struct Buckets {
    pub(super) sectors: u64,
}

impl Buckets {
    /// The slab's position, if the contract has it. `page` gives the pages that are loaded.
    pub(super) fn find<'a>(
        self,
        id: SlabId,
        page: impl Fn(u64) -> Option<&'a Page>,
    ) -> Result<Option<u64>, Lack> {
        for number in self.pages_for(id) {
            let bucket = page(number).ok_or(Lack::Page(number))?;
            if let Some((_, position)) = entry_of(bucket, id) {
                return Ok(Some(position));
            }
            if passed_on(bucket) == 0 {
                break;
            }
        }
        Ok(None)
    }

    /// The edits that give a slab this position, or with `None` take it out.
    pub(super) fn edits<'a>(
        self,
        id: SlabId,
        position: Option<u64>,
        page: impl Fn(u64) -> Option<&'a Page>,
    ) -> Result<Vec<Edit>, Lack> {
        let is_listed = self.find(id, &page)?.is_some();
        let (sought, change_in_count) = match (is_listed, position) {
            (false, None) => return Ok(Vec::new()),
            (false, Some(_)) => (SlabId::default(), 1),
            (true, Some(_)) => (id, 0),
            (true, None) => (id, -1),
        };
        let mut edits = Vec::new();
        for number in self.pages_for(id) {
            let bucket = page(number).ok_or(Lack::Page(number))?;
            let start = number * PAGE_SIZE as u64;
            if let Some((offset, _)) = entry_of(bucket, sought) {
                edits.push((start + offset as u64, entry(id, position)));
                return Ok(edits);
            }
            // A bucket that is tried twice gets the same edit twice, and so counts the slab once.
            if change_in_count != 0 {
                let count = passed_on(bucket).saturating_add_signed(change_in_count);
                edits.push((start, count.to_le_bytes().to_vec()));
            }
        }
        Err(Lack::Room)
    }

    /// The pages of the buckets that a slab may be in, in the order of trying.
    fn pages_for(self, id: SlabId) -> impl Iterator<Item = u64> {
        let count = self.sectors * PAGES_PER_SECTOR - 1;
        let run = id.0 / IDS_TOGETHER;
        let later = (1..MAX_TRIES).map(move |attempt| {
            let Hash(bytes) = Hash::of(&[&run.to_le_bytes(), &attempt.to_le_bytes()]);
            u64::from_le_bytes(bytes.as_chunks().0[0])
        });
        let numbers = std::iter::once(run).chain(later);
        numbers.map(move |number| HEADER_PAGE + 1 + number % count)
    }
}

fn passed_on(bucket: &Page) -> u32 {
    (&bucket[..]).get_u32_le()
}

/// The offset of the first entry with this id, and its position. No slab has the id 0, so that finds a free entry.
fn entry_of(bucket: &Page, id: SlabId) -> Option<(usize, u64)> {
    let entries = bucket[FIRST_ENTRY..].as_chunks::<ENTRY>().0;
    let id = id.0.to_le_bytes();
    let number = entries.iter().position(|entry| entry[..8] == id)?;
    let position = (&entries[number][8..]).get_u32_le();
    Some((FIRST_ENTRY + number * ENTRY, position.into()))
}

fn entry(id: SlabId, position: Option<u64>) -> Vec<u8> {
    match position {
        Some(position) => [&id.0.to_le_bytes()[..], &(position as u32).to_le_bytes()].concat(),
        None => vec![0; ENTRY],
    }
}

/// What would otherwise take all of the tables to know.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Header {
    /// Of all slabs but the last of `recent`. So a commit that only appends to that one leaves the header as it is.
    pub(super) totals: Totals,
    /// How many shards hold guesses.
    pub(super) guessed: u64,
    /// The highest id that the contract has had.
    pub(super) highest: SlabId,
    /// The slabs that were last added, changed or freed, the latest last.
    pub(super) recent: Vec<SlabId>,
}

impl Header {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut page = Vec::with_capacity(PAGE_SIZE);
        page.put_u128_le(self.totals.digest);
        page.put_u64_le(self.totals.bytes);
        page.put_u64_le(self.guessed);
        page.put_u64_le(self.highest.0);
        page.put_bytes(0, 24);
        self.recent.iter().for_each(|id| page.put_u64_le(id.0));
        page.resize(PAGE_SIZE, 0);
        page
    }

    pub(super) fn decode(page: &Page) -> Self {
        let mut rest = &page[..];
        let totals = Totals {
            digest: rest.get_u128_le(),
            bytes: rest.get_u64_le(),
        };
        let (guessed, highest) = (rest.get_u64_le(), SlabId(rest.get_u64_le()));
        rest.advance(24);
        let ids = (0..RECENT).map(|_| SlabId(rest.get_u64_le()));
        Self {
            totals,
            guessed,
            highest,
            recent: ids.take_while(|id| id.0 != 0).collect(),
        }
    }

    /// Notes a slab that is added, changed or freed.
    pub(super) fn touch(&mut self, id: SlabId) {
        if self.recent.last() == Some(&id) {
            return;
        }
        if self.recent.len() == RECENT {
            self.recent.remove(0);
        }
        self.recent.push(id);
        if id < SlabId::FIRST_UNKNOWN {
            self.highest = self.highest.max(id);
        }
    }
}

/// Pages of an index that is made in memory. Those that it lacks are zeros.
#[derive(Default)]
pub(super) struct Draft(pub(super) std::collections::BTreeMap<u64, Box<Page>>);

impl Draft {
    pub(super) fn page(&self, number: u64) -> Option<&Page> {
        static EMPTY: Page = [0; PAGE_SIZE];
        Some(self.0.get(&number).map_or(&EMPTY, |page| page))
    }

    pub(super) fn set(
        &mut self,
        buckets: Buckets,
        id: SlabId,
        position: Option<u64>,
    ) -> Result<(), Lack> {
        for (offset, bytes) in buckets.edits(id, position, |number| self.page(number))? {
            let page = self.0.entry(offset / PAGE_SIZE as u64);
            let page = page.or_insert_with(|| Box::new([0; PAGE_SIZE]));
            page[offset as usize % PAGE_SIZE..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn slabs_that_overflow_their_bucket_are_found_and_leave_nothing_behind() {
        let (buckets, mut rng) = (Buckets { sectors: 1 }, fastrand::Rng::with_seed(1));
        let lap = (PAGES_PER_SECTOR - 1) * IDS_TOGETHER;
        let (mut draft, mut model) = (Draft::default(), BTreeMap::new());
        for _ in 0..20_000 {
            let id = SlabId(1 + rng.u64(..12) * lap + rng.u64(..200));
            let found = buckets.find(id, |number| draft.page(number));
            assert_eq!(found, Ok(model.get(&id).copied().flatten()));
            let position = (rng.u8(..4) > 0).then(|| rng.u64(2..1 << 24));
            draft.set(buckets, id, position).unwrap();
            model.insert(id, position);
        }
        assert!(draft.0.len() > 4);
        for id in model.into_keys() {
            draft.set(buckets, id, None).unwrap();
        }
        assert!(draft.0.values().all(|page| **page == [0; PAGE_SIZE]));
    }

    #[test]
    fn a_header_keeps_the_latest_changes() {
        let mut header = Header::default();
        (1..1000).for_each(|id| header.touch(SlabId(id)));
        assert_eq!(header.recent.first(), Some(&SlabId(1000 - RECENT as u64)));
        assert_eq!(
            Header::decode(header.encode()[..].try_into().unwrap()),
            header
        );
    }
}
