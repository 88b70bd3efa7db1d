//! Fetching a sector's bytes and hashes, given where they lie.
//!
//! What is not there fails with [`Cause::Storage`]. A writer may just have moved it, so that is not yet for a renter to hear.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use lru::LruCache;
use parking_lot::Mutex;
use sectorfs_mdm::machine::Patch;
use sectorfs_mdm::merkle::{SectorTree, zero_sector};
use sectorfs_mdm::{Cause, Fault, SECTOR_SIZE, SectorRoot};
use sectorfs_store::{Kind, Store};

use super::failure::fault;
use super::recent::{self, Recent, Source};
use super::sector::{Extent, Place, Sector, tree_from_hashes};
use crate::blocking;

/// 64 KiB each.
const CACHED_TREES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// An extent up to this size is fetched with its hashes, since it is likely to be read next.
const FETCHED_WITH_HASHES: u64 = 64 << 10;

pub(super) struct Fetcher {
    store: Store,
    pub(super) recent: Mutex<Recent>,
    trees: Mutex<LruCache<SectorRoot, Arc<SectorTree>>>,
}

impl Fetcher {
    pub(super) fn new(store: Store) -> Self {
        Self {
            store,
            recent: Mutex::default(),
            trees: Mutex::new(LruCache::new(CACHED_TREES)),
        }
    }

    /// Exactly the bytes at `place`.
    pub(super) async fn bytes_at(&self, place: Place, source: Source) -> Result<Bytes, Fault> {
        if let Some(bytes) = self.recent.lock().get(place, source) {
            return Ok(bytes);
        }
        let path = place.object.path();
        let lost = |how: &str| Fault::new(Cause::Storage, format!("its object {path} {how}"));
        let bytes = match self.store.get(&path, place.range()).await {
            Err(error) if error.kind() == Kind::NotFound => return Err(lost("is gone")),
            Err(error) if error.kind() == Kind::Damaged => return Err(lost("cannot be read")),
            bytes => bytes.map_err(fault)?,
        };
        if bytes.len() as u64 != place.len {
            return Err(lost("is cut short"));
        }
        self.recent
            .lock()
            .note_fetched(place.object, place.offset, &bytes);
        Ok(bytes)
    }

    pub(super) async fn range(
        &self,
        sector: &Sector,
        range: Range<usize>,
        source: Source,
    ) -> Result<Bytes, Fault> {
        let parts: Vec<Extent> = sector
            .extents
            .iter()
            .filter_map(|extent| extent.within(&range))
            .collect();
        if let [only] = parts[..]
            && only.range() == range
        {
            return self.bytes_at(only.bytes, source).await;
        }
        let fetched =
            try_join_all(parts.iter().map(|part| self.bytes_at(part.bytes, source))).await?;
        let mut buffer = vec![0; range.len()];
        for (part, data) in parts.iter().zip(fetched) {
            let offset = part.start;
            Patch { offset, data }.apply(range.start, &mut buffer);
        }
        Ok(buffer.into())
    }

    /// A range and the sector's tree, in as few requests and round trips as may be.
    pub(super) async fn range_and_tree(
        &self,
        sector: &Sector,
        range: Range<usize>,
        source: Source,
    ) -> Result<(Bytes, Arc<SectorTree>), Fault> {
        let is_small = |extent: &Extent| extent.bytes.len <= FETCHED_WITH_HASHES;
        if sector.extents.iter().all(is_small) {
            let tree = self.tree(sector).await?;
            return Ok((self.range(sector, range, source).await?, tree));
        }
        tokio::try_join!(self.range(sector, range, source), self.tree(sector))
    }

    pub(super) async fn tree(&self, sector: &Sector) -> Result<Arc<SectorTree>, Fault> {
        if let Some(tree) = self.trees.lock().get(&sector.root) {
            return Ok(tree.clone());
        }
        let hashes = try_join_all(sector.extents.iter().map(|extent| self.hashes(extent))).await?;
        let mut tree = tree_from_hashes(sector.extents.iter().zip(hashes));
        // If the stored hashes are damaged, the bytes may still be whole.
        if tree.root() != sector.root {
            let bytes = self.range(sector, 0..SECTOR_SIZE, Source::Store).await?;
            tree = zero_sector().clone();
            blocking(|| tree.write(0, &bytes, None, |_| &[]));
        }
        if tree.root() != sector.root {
            return Err(Fault::new(
                Cause::Storage,
                format!("sector {} is damaged", sector.root),
            ));
        }
        let tree = Arc::new(tree);
        self.keep_tree(tree.clone());
        Ok(tree)
    }

    pub(super) fn keep_tree(&self, tree: Arc<SectorTree>) {
        self.trees.lock().put(tree.root(), tree);
    }

    async fn hashes(&self, extent: &Extent) -> Result<Bytes, Fault> {
        let hashes = extent.hashes();
        let with_bytes = Place {
            len: extent.bytes.range().end.saturating_sub(hashes.offset),
            ..hashes
        };
        let is_worth_it = extent.bytes.len <= FETCHED_WITH_HASHES
            && (hashes.len..=recent::MAX_RANGE as u64).contains(&with_bytes.len);
        let wanted = if is_worth_it { with_bytes } else { hashes };
        let bytes = self.bytes_at(wanted, Source::Memory).await?;
        Ok(bytes.slice(..hashes.len as usize))
    }
}
