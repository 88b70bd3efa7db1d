//! One host's shared sectors: proving them, and replacing those that are damaged.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use futures::future::join_all;
use parking_lot::Mutex;
use sectorfs_mdm::{Cause, Fault, SECTOR, SectorRoot};
use sectorfs_renter::{Sector, SectorSet};

use super::Depth;

/// A host under examination.
pub(super) struct Holder {
    pub(super) set: Arc<SectorSet>,
    signed: HashSet<SectorRoot>,
    /// Once it has failed, it is asked nothing more.
    pub(super) failure: Mutex<Option<Fault>>,
    /// A share may have one sector many times, and its replacements must not overlap.
    replacing: tokio::sync::Mutex<()>,
}

impl Holder {
    pub(super) async fn new(set: Arc<SectorSet>) -> Self {
        let roots = set.roots().await;
        let failure = Mutex::new(roots.as_ref().err().cloned());
        Self {
            set,
            failure,
            signed: roots.unwrap_or_default(),
            replacing: Default::default(),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.failure.lock().is_none()
    }

    /// Whether it has signed for a sector, which says nothing of the sector's bytes.
    pub(super) fn has_signed(&self, root: &SectorRoot) -> bool {
        self.signed.contains(root)
    }

    pub(super) async fn has(&self, root: SectorRoot, spans: &[Range<u64>], depth: Depth) -> bool {
        if !self.is_up() || !self.signed.contains(&root) || depth == Depth::Signed {
            return self.is_up() && self.signed.contains(&root);
        }
        self.proves(root, spans).await
    }

    async fn proves(&self, root: SectorRoot, spans: &[Range<u64>]) -> bool {
        let read = |span: &Range<u64>| {
            self.set
                .client()
                .read_sector(root, span.start, span.end - span.start)
        };
        let Some(fault) = join_all(spans.iter().map(read))
            .await
            .into_iter()
            .find_map(Result::err)
        else {
            return true;
        };
        if !matches!(
            fault.cause,
            Cause::Dishonest | Cause::Storage | Cause::NotFound
        ) {
            *self.failure.lock() = Some(fault);
        }
        false
    }

    /// [`Self::restore`], for a sector that may be in several of the host's places.
    pub(super) async fn restore_in_turn(&self, sector: &Sector, spans: &[Range<u64>]) -> bool {
        let _alone = match self.has_signed(&sector.root()) {
            true => Some(self.replacing.lock().await),
            false => None,
        };
        self.restore(sector, spans).await
    }

    /// A host keeps one copy for each root, so a damaged one has to go first.
    async fn restore(&self, sector: &Sector, spans: &[Range<u64>]) -> bool {
        let (root, was_damaged) = (sector.root(), self.signed.contains(&sector.root()));
        let replace = async {
            if was_damaged {
                self.set.retain(|other| *other != root).await?;
            }
            self.set.add(sector).await
        };
        match replace.await {
            Ok(()) => !was_damaged || self.proves(root, spans).await,
            Err(fault) => {
                *self.failure.lock() = Some(fault);
                false
            }
        }
    }

    /// Adds a sector. One that the host has signed for already is proved, and replaced if it is damaged.
    pub(super) async fn store(&self, sector: &Sector) -> Result<(), Fault> {
        let (root, whole) = (sector.root(), std::slice::from_ref(&(0..SECTOR)));
        if !self.signed.contains(&root) || self.proves(root, whole).await {
            return self.set.add(sector).await;
        }
        let _alone = self.replacing.lock().await;
        if self.has(root, whole, Depth::Proved).await {
            return self.set.add(sector).await;
        } else if self.is_up() && self.restore(sector, whole).await {
            return Ok(());
        }
        let damaged = || Fault::new(Cause::Storage, "it keeps a damaged copy of a sector");
        Err(self.failure.lock().clone().unwrap_or_else(damaged))
    }
}
