//! The end of the log, in memory: bytes are gathered, cut into commits, and read from here until the hosts have them.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use sectorfs_mdm::{SECTOR_SIZE, SEGMENT_SIZE};

use super::State;
use crate::volume::superblock::{Address, Slab, SlabId, Version};

impl State {
    /// Adds `len` bytes, which `fill` writes. Also says whether a full slab was queued to make room.
    pub(in crate::volume) fn append(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> (Address, bool) {
        let capacity = self.needed_for(self.open.id) * SECTOR_SIZE;
        let is_full = self.end() + len > capacity;
        if is_full {
            self.close_slab();
        }
        let offset = self.end();
        if self.gathered.capacity() == 0 {
            // With room for the rest of the slab, no byte is ever copied to make more.
            self.gathered = BytesMut::with_capacity(capacity - offset);
        }
        let start = self.gathered.len();
        self.gathered.resize(start + len, 0);
        fill(&mut self.gathered[start..]);
        let address = Address {
            slab: self.open.id,
            offset: offset as u32,
        };
        (address, is_full)
    }

    /// Where the gathered bytes start in the open slab.
    fn gathered_start(&self) -> usize {
        self.len_of(&self.open)
    }

    fn end(&self) -> usize {
        self.gathered_start() + self.gathered.len()
    }

    /// Queues what has been gathered, and starts a new slab unless the open one is empty.
    pub(in crate::volume) fn close_slab(&mut self) {
        if !self.gathered.is_empty() {
            self.cut(|_| {}, Vec::new());
        }
        if self.open.len > 0 {
            self.open = Slab {
                id: SlabId(self.open.id.0 + 1),
                epoch: self.epoch,
                len: 0,
            };
            self.gathered = BytesMut::new();
            self.forget_durable_rows();
        }
    }

    /// Once the latest version moves data to the next coding, new slabs take that coding's ids. Nothing is
    /// gathered when this is called.
    pub(super) fn enter_newest_coding(&mut self) {
        if let Some(next) = self.latest.codings.moving()
            && self.open.id < next.first_slab
        {
            self.open = Slab {
                id: next.first_slab,
                epoch: self.epoch,
                len: 0,
            };
            self.gathered = BytesMut::new();
        }
    }

    /// Queues a commit of what has been gathered, padded to a whole row so that no parity is rewritten.
    pub(in crate::volume) fn cut(
        &mut self,
        change: impl FnOnce(&mut Version),
        frees: Vec<SlabId>,
    ) -> u64 {
        let needed = self.needed_for(self.open.id);
        let padded_len = self.gathered.len().next_multiple_of(needed * SEGMENT_SIZE);
        self.gathered.resize(padded_len, 0);
        let rows = self.gathered.split().freeze();
        self.open.len += rows.len() / needed;
        let append = (!rows.is_empty()).then_some((self.open, rows));

        let mut version = self.latest.clone();
        change(&mut version);
        self.push(version, append, frees)
    }

    /// Keeps the rows that end `slab`, so that they can be read before they are durable.
    pub(in crate::volume) fn keep_rows(&mut self, slab: &Slab, rows: &Bytes) {
        let offset = self.len_of(slab) - rows.len();
        let kept = self.recent.entry(slab.id).or_default();
        kept.push((offset, rows.clone()));
        // An earlier writer left this slab unsent. Only one writer fills a slab, so ours start after it.
        if slab.epoch != self.epoch {
            self.open.id = self.open.id.max(SlabId(slab.id.0 + 1));
        }
    }

    /// A slab leaves memory once it is closed and no pending commit appends to it.
    pub(super) fn forget_durable_rows(&mut self) {
        let pending_slabs = self.pending().filter_map(|commit| commit.slab());
        let needed: BTreeSet<SlabId> = pending_slabs.map(|slab| slab.id).collect();
        self.recent
            .retain(|id, _| *id == self.open.id || needed.contains(id));
    }

    /// Where the part of a slab that is in memory starts. It is past 0 only in a slab that an earlier
    /// writer left partly unsent.
    pub(in crate::volume) fn recent_start(&self, id: SlabId) -> Option<usize> {
        let (offset, _) = self.recent.get(&id)?.first()?;
        Some(*offset)
    }

    /// A range of a slab, if it is in memory.
    pub(in crate::volume) fn recent(&self, id: SlabId, range: Range<usize>) -> Option<Bytes> {
        let cuts = self.recent.get(&id).map_or(&[][..], Vec::as_slice);
        let before_range =
            cuts.partition_point(|(offset, rows)| offset + rows.len() <= range.start);
        let cuts = &cuts[before_range..];
        // A range within one commit needs no copy.
        if let Some((offset, rows)) = cuts.first()
            && *offset <= range.start
            && range.end <= offset + rows.len()
        {
            return Some(rows.slice(range.start - offset..range.end - offset));
        }
        let cuts = cuts.iter().map(|(offset, rows)| (*offset, &rows[..]));
        let gathered = (id == self.open.id).then(|| (self.gathered_start(), &self.gathered[..]));
        copy_range(cuts.chain(gathered), range)
    }
}

/// Copies `range` out of `parts`, which are in order and come with their offsets. `None` if they lack any of it.
fn copy_range<'a>(
    parts: impl Iterator<Item = (usize, &'a [u8])>,
    range: Range<usize>,
) -> Option<Bytes> {
    let mut data = Vec::new();
    for (offset, part) in parts {
        let next_wanted = range.start + data.len();
        let skipped = next_wanted.checked_sub(offset)?;
        let rest = part.get(skipped..)?;
        let taken = rest.len().min(range.len() - data.len());
        data.extend_from_slice(&rest[..taken]);
        if data.len() == range.len() {
            return Some(data.into());
        }
    }
    None
}
