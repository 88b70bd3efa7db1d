//! The log's blocks in the disk cache. A block is found there by its nonce, which a move does not change, and is
//! checked by its MAC like one from a host.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use sectorfs_cache::{Class, DiskCache, Key};

use super::{Log, Pointer, stored};
use crate::Error;

pub(crate) fn key_of(block: &Pointer) -> Key {
    Key(block.mac.serial())
}

impl Log {
    /// The disk cache, if it is of use. With hosts on this machine's own disks it is only for pins, since such
    /// a disk may be unplugged. The embedded host cannot be.
    pub(crate) fn disk_cache(&self) -> Option<&DiskCache> {
        let cache = self.volume.disk_cache()?;
        if !self.volume.is_remote() {
            return None;
        }
        let is_of_use = self.has_pins.load(Relaxed) || !self.volume.is_on_own_disks();
        is_of_use.then_some(cache)
    }

    /// Keeps a writer from running ahead of the cache's disk.
    pub(crate) async fn admit_to_cache(&self) {
        if let Some(cache) = self.volume.disk_cache() {
            cache.admit().await;
        }
    }

    pub(super) fn cache_written(&self, block: &Pointer, class: Class, stored: Bytes) {
        let Some(cache) = self.volume.disk_cache() else {
            return;
        };
        if self.has_pins.load(Relaxed) {
            cache.reserve(stored.len());
        }
        cache.put(key_of(block), class, stored);
    }

    /// Keeps the blocks of a run that has been fetched and checked. `range` starts with the first.
    pub(crate) async fn cache_fetched(&self, run: &[Pointer], range: &Bytes, class: Class) {
        let Some(cache) = self.disk_cache() else {
            return;
        };
        cache.admit().await;
        for block in run.chunk_by(|a, b| a == b).map(|same| &same[0]) {
            let bytes = range.slice_ref(stored(range, run[0].at, block));
            cache.put_missed(key_of(block), class, bytes);
        }
    }

    /// Fetches a run from the hosts, each block checked, and keeps it in the disk cache.
    pub(crate) async fn fetch_run(&self, run: &[Pointer], class: Class) -> Result<Bytes, Error> {
        let range = self.read_run(run, None).await?;
        self.cache_fetched(run, &range, class).await;
        Ok(range)
    }

    /// A block's plain bytes, if the disk cache has it intact.
    pub(crate) fn read_cached(&self, block: &Pointer) -> Option<Vec<u8>> {
        let mut plain = None;
        self.disk_cache()?.get(&[key_of(block)], |_, stored| {
            plain = self.cipher.open(block, stored);
            plain.is_some()
        });
        plain
    }

    /// The stored bytes of each block that the disk cache has intact.
    pub(crate) fn cached_copies(&self, blocks: &[Pointer]) -> Vec<Option<Bytes>> {
        let mut copies = vec![None; blocks.len()];
        let Some(cache) = self.disk_cache() else {
            return copies;
        };
        let keys: Vec<Key> = blocks.iter().map(key_of).collect();
        let mut scratch = Vec::new();
        cache.find(&keys, |at, stored| {
            let is_intact = self.cipher.is_intact(&blocks[at], stored, &mut scratch);
            copies[at] = is_intact.then(|| Bytes::copy_from_slice(stored));
            is_intact
        });
        copies
    }

    /// Which blocks the disk cache seems to have.
    pub(crate) fn are_cached(&self, blocks: &[Pointer]) -> Vec<bool> {
        match self.disk_cache() {
            Some(cache) => cache.has(&blocks.iter().map(key_of).collect::<Vec<_>>()),
            None => vec![false; blocks.len()],
        }
    }

    /// Like [`Self::read_run`], but from the disk cache if that has every block. This spares a collection the
    /// download, and lets a repair save a block of which this machine has the last intact copy.
    pub(crate) async fn read_run_to_move(&self, run: &[Pointer]) -> Result<Bytes, Error> {
        match self.cached_run(run) {
            Some(range) => Ok(range),
            None => self.read_run(run, None).await,
        }
    }

    /// What lies between the blocks is zeros.
    fn cached_run(&self, run: &[Pointer]) -> Option<Bytes> {
        if self.are_cached(run).contains(&false) {
            return None;
        }
        let start = run[0].at.offset;
        let mut range = vec![0; (run.last()?.end().offset - start) as usize];
        for (block, copy) in run.iter().zip(self.cached_copies(run)) {
            let place = &mut range[(block.at.offset - start) as usize..][..block.stored_len()];
            place.copy_from_slice(&copy?);
        }
        Some(range.into())
    }
}
