//! Bytes that have been written to a sector, and are still in memory.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use sectorfs_mdm::machine::Patch;

/// Stretches that do not overlap, by where they start.
#[derive(Clone, Default)]
pub(super) struct Spans(BTreeMap<usize, Bytes>);

impl Spans {
    /// Lays `data` over what is there.
    pub(super) fn write(&mut self, start: usize, data: Bytes) {
        if !data.is_empty() {
            self.cut_out(&(start..start + data.len()));
            self.0.insert(start, data);
        }
    }

    pub(super) fn cut_out(&mut self, range: &Range<usize>) {
        let earlier = self.0.range(..range.end).rev();
        let overlapping = earlier.take_while(|(start, data)| *start + data.len() > range.start);
        let starts: Vec<usize> = overlapping.map(|(start, _)| *start).collect();
        for start in starts {
            let data = self.0.remove(&start).unwrap_or_default();
            if start < range.start {
                self.0.insert(start, data.slice(..range.start - start));
            }
            if start + data.len() > range.end {
                self.0.insert(range.end, data.slice(range.end - start..));
            }
        }
    }

    /// Lays them over `buffer`, which holds the sector's bytes from `start` on.
    pub(super) fn apply(&self, start: usize, buffer: &mut [u8]) {
        for (&offset, data) in &self.0 {
            let data = data.clone();
            Patch { offset, data }.apply(start, buffer);
        }
    }

    pub(super) fn count(&self) -> usize {
        self.0.len()
    }

    /// From the first byte to the last, with whatever lies between.
    pub(super) fn bounds(&self) -> Option<Range<usize>> {
        let (first, _) = self.0.first_key_value()?;
        let (last, data) = self.0.last_key_value()?;
        Some(*first..last + data.len())
    }

    /// In order, with neighbours made one.
    pub(super) fn joined(&self) -> Vec<Patch> {
        let spans: Vec<(&usize, &Bytes)> = self.0.iter().collect();
        let touch =
            |left: &(&usize, &Bytes), right: &(&usize, &Bytes)| left.0 + left.1.len() == *right.0;
        let join = |neighbours: &[(&usize, &Bytes)]| Patch {
            offset: *neighbours[0].0,
            data: match neighbours {
                [(_, only)] => (*only).clone(),
                _ => {
                    let parts: Vec<&[u8]> = neighbours.iter().map(|(_, data)| &data[..]).collect();
                    parts.concat().into()
                }
            },
        };
        spans.chunk_by(touch).map(join).collect()
    }
}
