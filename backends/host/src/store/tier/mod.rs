//! Keeps a store's sectors in a bucket, with only the recently written ones on disk.
//!
//! A commit is made on disk exactly as without a bucket. An object is a copy of one slot's file, made
//! once that can no longer change. A file is evicted only when the bucket has it and neither the journal
//! nor a commit under way builds on it, so a checkpoint and a recovery never need the bucket.

mod address;
mod admit;
mod mark;
mod upload;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::machine::{Reading, Source};
use sectorfs_mdm::merkle::SectorTree;
use sectorfs_mdm::{Cause, Fault, SECTOR, SectorRoot};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

pub(super) use self::address::{check_address, record as record_bucket, recorded_bucket};
pub(crate) use self::mark::NAME as MARK;
use self::mark::Ownership;
use super::image::{DATA_START, IMAGE_SIZE, Image, tree_of_bytes, tree_of_hashes};
use super::ledger::Ledger;
use super::slot::{FOLDER, Slot};
use super::{OpenError, Store, locate};
use crate::disk::cannot_write;
use crate::{Bucket, Options};

/// How long a start waits to learn whether a bucket that it has used before is the right one.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

pub(crate) struct Tier {
    store: Arc<Store>,
    bucket: Bucket,
    /// Most sector files on disk.
    limit: usize,
    linger: Duration,
    last_commit: parking_lot::Mutex<Instant>,
    /// Tell the uploader that there is work, and that it is urgent.
    changed: Notify,
    pressed: Notify,
    /// Changes whenever room may have been made. Holds whether the last upload failed. Its receivers are
    /// the commits that wait for room.
    progress: watch::Sender<bool>,
    /// Held for a round of uploads and deletions, so that no deletion overtakes its upload.
    round: tokio::sync::Mutex<()>,
    /// Whether this run has recorded that the bucket has the mark.
    is_mark_recorded: AtomicBool,
}

/// Yields afterwards: if the runtime has shut down meanwhile the task ends there, and sets no timer, which
/// would panic.
async fn blocking<T>(work: impl FnOnce() -> T) -> T {
    let done = crate::blocking(work);
    tokio::task::yield_now().await;
    done
}

impl Tier {
    /// A new bucket is tried before it is recorded. A known one may be down: the host still starts.
    pub(crate) async fn attach(
        store: Arc<Store>,
        bucket: Bucket,
        options: &Options,
    ) -> Result<Self, OpenError> {
        // A killed process may have brought a file back without making its name durable.
        match store.disk.sync_folder(FOLDER) {
            Err(error) if cannot_write(&error) => {}
            synced => synced?,
        }
        // Every file at a start is pending, and their space is the cache's too.
        let fits = (store.disk.free()? / SECTOR + store.pending_uploads() as u64) / 2;
        let tier = Self {
            limit: (options.cache_size / SECTOR).min(fits) as usize,
            linger: options.linger,
            store,
            bucket,
            last_commit: Instant::now().into(),
            changed: Notify::new(),
            pressed: Notify::new(),
            progress: watch::Sender::new(false),
            round: tokio::sync::Mutex::default(),
            is_mark_recorded: AtomicBool::new(false),
        };
        let was_marked = tier.store.writer.lock().marked_bucket.is_some();
        let ownership = if was_marked || recorded_bucket(&*tier.store.disk)?.is_some() {
            timeout(FIRST_ANSWER, tier.check_mark())
                .await
                .ok()
                .and_then(Result::ok)
        } else {
            Some(
                tier.try_new_bucket()
                    .await
                    .map_err(|fault| OpenError::Bucket(fault.detail))?,
            )
        };
        match ownership {
            Some(Ownership::Foreign) => return Err(OpenError::Bucket(tier.describe_foreign())),
            Some(Ownership::Moved) => return Err(OpenError::Outdated(tier.moved_host())),
            // Without this record the host could be opened with no bucket, and its sectors would look lost.
            Some(Ownership::Own)
                if recorded_bucket(&*tier.store.disk)?.is_none() && !was_marked =>
            {
                address::record(&*tier.store.disk, tier.bucket.url())?;
            }
            _ => {}
        }
        Ok(tier)
    }

    async fn try_new_bucket(&self) -> Result<Ownership, Fault> {
        self.bucket.make_folder().await?;
        self.bucket.put("trial", "trial".into()).await?;
        self.bucket.get_range("trial", 1..3).await?;
        self.bucket.delete("trial").await?;
        self.check_mark().await
    }

    /// Tells the uploader that slots may have been freed other than by a commit.
    pub(crate) fn wake(&self) {
        self.changed.notify_one();
    }

    fn ledger(&self) -> &Ledger {
        self.store
            .slots
            .ledger
            .as_ref()
            .expect("a store that is opened with a bucket has a ledger")
    }

    /// The image's slot, if only the bucket has it. Such an image has no patches.
    fn evicted(&self, image: &Image) -> Option<Slot> {
        image
            .slot
            .filter(|slot| !slot.is_sealed() && !self.ledger().lock().files.contains_key(slot))
    }

    pub(crate) async fn read(
        &self,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        loop {
            let (root, slot, contract) = {
                let catalog = self.store.catalog.read();
                let located = locate(&catalog, source, with_tree)?;
                match self.evicted(&located.image) {
                    Some(slot) if located.image.patches.is_empty() => {
                        (located.root, slot, located.contract)
                    }
                    _ => return self.store.read_from_disk(located, range, with_tree),
                }
            };
            let tree = async {
                if with_tree {
                    self.tree(root, slot).await.map(Some)
                } else {
                    Ok(None)
                }
            };
            match tokio::try_join!(
                self.fetch(slot, DATA_START + range.start..DATA_START + range.end),
                tree
            ) {
                Ok((data, tree)) => {
                    return Ok(Reading {
                        data,
                        tree,
                        contract,
                    });
                }
                // A writer has moved on, and the object went while it was being read.
                Err(_) if !self.store.catalog.read().may_use(slot) => {}
                Err(fault) => return Err(self.explain(slot, fault).await),
            }
        }
    }

    /// What a renter is told when an object cannot be read. A store's error can quote the request,
    /// credentials and all, so only the host's log gets it.
    async fn explain(&self, slot: Slot, fault: Fault) -> Fault {
        tracing::warn!("{}", fault.detail);
        let (cause, why) = match fault.cause {
            Cause::Storage => (Cause::Storage, "the object is damaged"),
            Cause::NotFound if self.is_lost(slot).await => (Cause::Storage, "the object is lost"),
            Cause::NotFound => (
                Cause::Unreachable,
                "the bucket is missing, or its endpoint is wrong",
            ),
            _ => (
                Cause::Unreachable,
                "the store is down or refuses the request",
            ),
        };
        Fault::new(
            cause,
            format!("the host cannot get a sector from its object store: {why}; its log says more"),
        )
    }

    /// An object is lost only if the mark is found both before and after the object is not.
    async fn is_lost(&self, slot: Slot) -> bool {
        self.has_mark().await == Ok(true)
            && self.bucket.has(&slot.label()).await == Ok(false)
            && self.has_mark().await == Ok(true)
    }

    async fn tree(&self, root: SectorRoot, slot: Slot) -> Result<Arc<SectorTree>, Fault> {
        if let Some(tree) = self.store.trees.lock().get(&root) {
            return Ok(tree.clone());
        }
        match self.store.keep_tree(
            root,
            tree_of_hashes(&self.fetch(slot, 0..DATA_START).await?),
        ) {
            Err(_) => self.store.keep_tree(
                root,
                tree_of_bytes(&self.fetch(slot, DATA_START..IMAGE_SIZE).await?),
            ),
            kept => kept,
        }
    }

    async fn fetch(&self, slot: Slot, range: Range<usize>) -> Result<Bytes, Fault> {
        self.bucket.get_range(&slot.label(), range).await
    }
}
