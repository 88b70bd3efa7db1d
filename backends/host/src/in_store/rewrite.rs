//! One sector as a commit will leave it: the extents that it keeps, and the bytes that the commit holds for it.
//!
//! Each `fsync` adds a small extent in an object of its own. Those are *carried forward* into later commits in
//! groups of like size. So a sector never lies in many objects, and no byte is sent more than a few times.
//!
//! On a slow line even a long copy comes in small commits. The largest groups then stay where they are, or most of
//! the copy would go up twice.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use sectorfs_mdm::PAGE_SIZE;
use sectorfs_mdm::merkle::{self, SectorTree};

use super::fetch::Fetcher;
use super::names::ObjectName;
use super::recent::Source;
use super::sector::{Extent, Sector, pages_of};
use super::spans::Spans;
use super::writer::Edit;
use crate::blocking;

/// An object that holds less of a sector than this is always carried forward when that is written to.
const TINY: u64 = 4 << 10;
/// The sizes that count as alike. An object that holds more of a sector than the last stays as it is.
const CLASSES: [Range<u64>; 3] = [TINY..16 << 10, 16 << 10..64 << 10, 64 << 10..256 << 10];
/// This many objects of one class are carried forward together.
const GROUP: usize = 4;
/// A sector with more extents is written again whole.
const MAX_EXTENTS: usize = 80;

/// Why a sector is in a commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Moved,
    Written,
    Evacuated,
    /// The next start is likely to read it, and should need few requests.
    Leaving,
}

#[derive(Clone)]
pub(super) struct Rewrite {
    /// Its extents leave out what is in `fresh`.
    pub(super) sector: Sector,
    pub(super) fresh: Spans,
    /// Known if there are fresh bytes.
    pub(super) tree: Option<Arc<SectorTree>>,
    reason: Reason,
}

impl Rewrite {
    pub(super) fn of(sector: &Sector, reason: Reason) -> Self {
        Self {
            sector: sector.clone(),
            fresh: Spans::default(),
            tree: None,
            reason,
        }
    }

    /// `self` must be the edit's base.
    pub(super) fn edited(mut self, edit: &Edit) -> Self {
        for write in &edit.writes {
            self.sector.cut_out(&write.range());
            match write.upload.get() {
                Some(upload) => {
                    self.fresh.cut_out(&write.range());
                    self.sector.extents.push(upload.extent);
                }
                None => self
                    .fresh
                    .write(write.patch.offset, write.patch.data.clone()),
            }
        }
        self.sector.root = edit.tree.root();
        self.tree = Some(edit.tree.clone());
        self.reason = Reason::Written;
        self
    }

    /// Bytes are carried only if they pass their hashes, since their old object will be deleted.
    pub(super) async fn carry_forward(
        &mut self,
        fetcher: &Fetcher,
        evacuated: &BTreeSet<ObjectName>,
        is_line_slow: bool,
    ) {
        let is_scattered = self.reason == Reason::Written
            && self.sector.extents.len() + self.fresh.count() > MAX_EXTENTS
            && self.sector.extents.len() + self.fresh.joined().len() > MAX_EXTENTS;
        let objects = self.objects_to_leave(evacuated, is_line_slow);
        let is_carried = |extent: &&Extent| is_scattered || objects.contains(&extent.bytes.object);
        let ranges: Vec<Range<usize>> = self
            .sector
            .extents
            .iter()
            .filter(is_carried)
            .map(Extent::range)
            .collect();
        if !ranges.is_empty() && self.tree.is_none() {
            self.tree = fetcher.tree(&self.sector).await.ok();
        }
        let fetched = join_all(
            ranges
                .iter()
                .map(|range| self.checked_bytes(fetcher, range)),
        )
        .await;
        for (range, bytes) in ranges.iter().zip(fetched) {
            if let Some(bytes) = bytes {
                self.sector.cut_out(range);
                self.fresh.write(range.start, bytes);
            }
        }
        if is_scattered && self.sector.extents.is_empty() {
            self.fill_gaps();
        }
    }

    fn objects_to_leave(
        &self,
        evacuated: &BTreeSet<ObjectName>,
        is_line_slow: bool,
    ) -> BTreeSet<ObjectName> {
        let mut shares = BTreeMap::<ObjectName, u64>::new();
        for extent in &self.sector.extents {
            *shares.entry(extent.bytes.object).or_default() += extent.bytes.len;
        }
        let holding = |sizes: Range<u64>| -> BTreeSet<ObjectName> {
            let in_range = shares.iter().filter(|(_, share)| sizes.contains(share));
            in_range.map(|(object, _)| *object).collect()
        };
        match self.reason {
            Reason::Moved => BTreeSet::new(),
            Reason::Evacuated => evacuated.clone(),
            Reason::Written => {
                let classes = if is_line_slow {
                    &CLASSES[..2]
                } else {
                    &CLASSES
                };
                let full_groups = classes
                    .iter()
                    .cloned()
                    .map(holding)
                    .filter(|group| group.len() >= GROUP);
                full_groups.flatten().chain(holding(0..TINY)).collect()
            }
            Reason::Leaving => match holding(0..CLASSES[2].end) {
                small if small.len() > 2 && !is_line_slow => small,
                _ => holding(0..CLASSES[0].end),
            },
        }
    }

    async fn checked_bytes(&self, fetcher: &Fetcher, range: &Range<usize>) -> Option<Bytes> {
        let tree = self.tree.as_ref()?;
        let pages = pages_of(range);
        let start = pages.start * PAGE_SIZE;
        let stored = fetcher
            .range(&self.sector, start..pages.end * PAGE_SIZE, Source::Memory)
            .await;
        let mut bytes = Vec::from(stored.ok()?);
        self.fresh.apply(start, &mut bytes);
        let hashes = match bytes.len() as u64 > CLASSES[2].end {
            true => blocking(|| merkle::page_hashes(&bytes)),
            false => merkle::page_hashes(&bytes),
        };
        let is_intact = pages.map(|page| tree.page(page)).eq(hashes);
        is_intact.then(|| Bytes::from(bytes).slice(range.start - start..range.end - start))
    }

    /// Makes the fresh bytes one stretch, with the zeros between them.
    fn fill_gaps(&mut self) {
        if let Some(bounds) = self.fresh.bounds() {
            let mut bytes = vec![0; bounds.len()];
            self.fresh.apply(bounds.start, &mut bytes);
            self.fresh.write(bounds.start, bytes.into());
        }
    }
}
