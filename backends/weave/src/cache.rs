//! The runs of bodies' bytes that have been fetched, within a bound in memory, and behind that on the disk.

use std::collections::BTreeMap;

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_cache::EncryptedCache;
use sectorfs_renter::Cache;

use crate::{Id, disk_cache};

/// Names a body in the cache. Unchecked bytes never answer for checked ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BodyKey {
    pub(crate) id: Id,
    pub(crate) size: u64,
    pub(crate) checked: bool,
}

/// A run of a body's bytes.
#[derive(Clone)]
pub(crate) struct Extent {
    pub(crate) start: u64,
    pub(crate) bytes: Bytes,
}

impl Extent {
    pub(crate) fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    pub(crate) fn holds(&self, position: u64) -> bool {
        (self.start..self.end()).contains(&position)
    }
}

/// Extents by position. They may overlap, but none lies inside another, so a lookup has one candidate.
pub(crate) struct Extents {
    by_position: Mutex<BTreeMap<(BodyKey, u64), Extent>>,
    order: Cache<(BodyKey, u64), ()>,
    disk: Option<EncryptedCache>,
}

impl Extents {
    pub(crate) fn new(budget: u64, disk: Option<EncryptedCache>) -> Extents {
        Extents {
            by_position: Mutex::default(),
            order: Cache::new(budget),
            disk,
        }
    }

    pub(crate) fn find(&self, body: BodyKey, position: u64) -> Option<Extent> {
        if let Some(extent) = self.find_in_memory(body, position) {
            return Some(extent);
        }
        let extent = disk_cache::find(self.disk.as_ref()?, body, position)?;
        self.insert_in_memory(body, &extent);
        Some(extent)
    }

    pub(crate) fn insert(&self, body: BodyKey, extent: &Extent) {
        if self.insert_in_memory(body, extent)
            && let Some(disk) = &self.disk
        {
            disk_cache::keep(disk, body, extent);
        }
    }

    fn find_in_memory(&self, body: BodyKey, position: u64) -> Option<Extent> {
        let extents = self.by_position.lock();
        let (key, extent) = extents.range((body, 0)..=(body, position)).next_back()?;
        extent.holds(position).then(|| {
            self.order.get(key);
            extent.clone()
        })
    }

    /// Returns whether the extent has any bytes that were not there.
    fn insert_in_memory(&self, body: BodyKey, extent: &Extent) -> bool {
        let mut extents = self.by_position.lock();
        let key = (body, extent.start);
        if extents
            .range((body, 0)..=key)
            .next_back()
            .is_some_and(|(_, before)| before.end() >= extent.end())
        {
            return false;
        }
        for (inside, _) in extents.extract_if(key..(body, extent.end()), |_, other| {
            other.end() <= extent.end()
        }) {
            self.order.remove(&inside);
        }
        extents.insert(key, extent.clone());
        for evicted in self.order.insert(key, (), extent.bytes.len() as u64) {
            extents.remove(&evicted);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_stay_within_their_budget_and_in_place() {
        let (cache, mut random) = (Extents::new(20_000, None), fastrand::Rng::with_seed(1));
        let body = BodyKey {
            id: Id([0; 32]),
            size: 60_000,
            checked: true,
        };
        for _ in 0..2000 {
            let (start, size) = (random.u64(..50_000), random.u64(1..4000));
            cache.insert(
                body,
                &Extent {
                    start,
                    bytes: (start..start + size).map(|at| at as u8).collect(),
                },
            );

            let position = start + random.u64(..size);
            let found = cache.find(body, position).unwrap();
            assert_eq!(
                found.bytes[(position - found.start) as usize],
                position as u8
            );
            assert!(
                cache
                    .find(
                        BodyKey {
                            checked: false,
                            ..body
                        },
                        position
                    )
                    .is_none()
            );
            assert!(
                cache
                    .by_position
                    .lock()
                    .values()
                    .map(|extent| extent.bytes.len())
                    .sum::<usize>()
                    <= 20_000
            );
        }
    }
}
