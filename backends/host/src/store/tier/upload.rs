//! The work in the background: uploading files that have settled, and deleting objects that commits have dropped.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use sectorfs_mdm::Fault;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::{Tier, blocking};
use crate::store::aside::Item;
use crate::store::fault;
use crate::store::image::Image;
use crate::store::ledger::Stage;
use crate::store::slot::Slot;

/// Requests at one time. Each upload holds its sector in memory.
const PARALLEL: usize = 8;
/// Most uploads, and most deletions, before the work is looked at afresh.
const ROUND: usize = 64;
/// The pause after a round that has failed. It doubles until one succeeds.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Saves uploading again what an earlier run uploaded, unless the listing is slow.
const SWEEP_HEAD_START: Duration = Duration::from_secs(3);
const SWEEP_RETRY_AFTER: Duration = Duration::from_secs(60);

impl Tier {
    /// Never returns. With nothing to do it sets no timer.
    pub(crate) async fn run(self: Arc<Self>) {
        let swept = Notify::new();
        let sweep = async {
            while let Err(fault) = self.sweep().await {
                tracing::warn!("cannot look for unused objects: {}", fault.detail);
                sleep(SWEEP_RETRY_AFTER).await;
            }
            swept.notify_one();
            self.changed.notify_one();
        };
        let work = async {
            let _ = timeout(SWEEP_HEAD_START, swept.notified()).await;
            self.work().await;
        };
        tokio::join!(sweep, work);
    }

    /// Leaves the bucket with every sector and none that was dropped, unless commits go on meanwhile.
    pub(crate) async fn catch_up(&self) -> Result<(), Fault> {
        self.sweep().await?;
        while self.round(true).await? {}
        Ok(())
    }

    async fn work(&self) {
        let mut failing = false;
        let mut pause = FIRST_PAUSE;
        loop {
            let outcome = self.round(false).await;
            // A round with nothing to do says nothing of the bucket.
            let fails = outcome.as_ref().map_or(true, |&worked| failing && !worked);
            match (&outcome, std::mem::replace(&mut failing, fails)) {
                (Err(fault), false) => {
                    tracing::warn!("{}; sectors stay on disk meanwhile", fault.detail)
                }
                (Ok(true), true) => tracing::info!("{} works again", self.bucket.url()),
                _ => {}
            }
            match outcome {
                Ok(true) => pause = FIRST_PAUSE,
                Err(_) => {
                    sleep(pause).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
                Ok(false) if self.store.pending_uploads() > 0 || self.has_patches() => {
                    let _ = timeout(self.linger / 4, self.pressed.notified()).await;
                }
                Ok(false) => tokio::select! {
                    () = self.changed.notified() => {}
                    () = self.pressed.notified() => {}
                },
            }
        }
    }

    fn has_patches(&self) -> bool {
        !self.store.catalog.read().patched.is_empty()
    }

    /// Returns whether there was anything to do. With `all`, nothing is left to linger.
    async fn round(&self, all: bool) -> Result<bool, Fault> {
        let _round = self.round.lock().await;
        let due = blocking(|| self.choose(all))
            .await
            .inspect_err(|_| self.report(true))?;
        let doomed = blocking(|| self.next_deletions()).await;
        let worked = !due.is_empty() || !doomed.is_empty();
        if worked {
            self.require_mark()
                .await
                .inspect_err(|_| self.report(true))?;
        }
        let uploaded = each(due, |slot| self.upload(slot)).await;
        let deleted = each(doomed, |slot| self.delete(slot)).await;
        if self.ledger().lock().files.len() > self.limit {
            blocking(|| self.evict(0)).await;
        }
        uploaded.and(deleted).map(|()| worked)
    }

    /// While the index is in doubt, the commit that dropped an object is not known to be durable.
    fn next_deletions(&self) -> Vec<Slot> {
        if self.store.writer.lock().in_doubt {
            return Vec::new();
        }
        self.ledger()
            .lock()
            .doomed
            .iter()
            .copied()
            .take(ROUND)
            .collect()
    }

    /// The files to upload now. What only the journal holds is first moved into files, if it is wanted.
    fn choose(&self, all: bool) -> Result<Vec<Slot>, Fault> {
        let hurry = all || self.progress.receiver_count() > 0;
        let due = self.freeze(hurry);
        let quiet = self.last_commit.lock().elapsed() >= self.linger;
        if !due.is_empty() {
            return Ok(due);
        }
        let unsettled = self.has_patches() || self.store.writer.lock().in_doubt;
        if unsettled && (hurry || quiet) {
            self.store.flush()?;
            self.report(false);
            return Ok(self.freeze(true));
        }
        // With nothing to upload, an old failure says nothing about the next commit.
        self.progress.send_if_modified(std::mem::take);
        Ok(due)
    }

    fn freeze(&self, hurry: bool) -> Vec<Slot> {
        // Keeps out a checkpoint, which may be changing one of them.
        let _writer = self.store.writer.lock();
        let (catalog, mut entries) = (self.store.catalog.read(), self.ledger().lock());
        let patched: BTreeSet<Slot> = catalog
            .patched_images()
            .filter_map(|(_, image)| image.slot)
            .collect();
        let hurry = hurry || entries.pending() > self.limit / 2;
        let due = entries.files.iter_mut().filter(|(slot, entry)| {
            let settled = hurry || entry.written.elapsed() >= self.linger;
            entry.stage != Stage::Uploaded
                && settled
                && catalog.may_use(**slot)
                && !patched.contains(slot)
        });
        let frozen = due.take(ROUND).map(|(&slot, entry)| {
            entry.stage = Stage::Frozen;
            slot
        });
        frozen.collect()
    }

    async fn upload(&self, slot: Slot) -> Result<(), Fault> {
        let file = blocking(|| {
            let (catalog, image) = (self.store.catalog.read(), Image::of(Some(slot)));
            let pending = self
                .ledger()
                .lock()
                .files
                .get(&slot)
                .is_some_and(|entry| entry.stage == Stage::Frozen);
            // A slot that is being freed has left the catalog, and its file may go at any moment.
            (pending && catalog.may_use(slot))
                .then(|| self.store.slots.read_all(&image))
                .transpose()
        });
        let done = match file.await {
            Ok(Some(file)) => self.put_once(slot, file.data).await,
            Ok(None) => return Ok(()),
            Err(error) => Err(fault(&error)),
        };
        if done.is_ok() {
            self.ledger().lock().advance(slot, Stage::Uploaded);
        }
        self.report(done.is_err());
        done
    }

    /// An earlier run may have uploaded the slot already. That object stays, since the file may have rotted,
    /// unless it may be only a part.
    async fn put_once(&self, slot: Slot, file: Bytes) -> Result<(), Fault> {
        let may_be_whole =
            !self.store.slots.is_of_this_run(slot) && !self.bucket.shows_partial_objects();
        if may_be_whole && self.bucket.has(&slot.label()).await? {
            return Ok(());
        }
        self.bucket.put(&slot.label(), file).await
    }

    async fn delete(&self, slot: Slot) -> Result<(), Fault> {
        self.bucket.delete(&slot.label()).await?;
        self.ledger().lock().doomed.remove(&slot);
        Ok(())
    }

    fn report(&self, failing: bool) {
        self.progress.send_replace(failing);
    }

    /// Learns what earlier runs uploaded. An unused object goes only if the history shows that a commit
    /// dropped it. Any other may belong to commits that this index never saw, and is set aside.
    pub(crate) async fn sweep(&self) -> Result<(), Fault> {
        self.require_mark().await?;
        let set_aside_before = self.store.aside.total();
        let mut objects = pin!(self.bucket.list());
        while let Some(object) = objects.next().await {
            let object = object?;
            let Some(slot) = Slot::from_label(&object.name) else {
                continue;
            };
            let (catalog, mut entries) = (self.store.catalog.read(), self.ledger().lock());
            if catalog.may_use(slot) {
                let entry = entries.files.get(&slot);
                let is_frozen = entry.is_some_and(|entry| entry.stage == Stage::Frozen);
                if is_frozen && !self.bucket.shows_partial_objects() {
                    entries.advance(slot, Stage::Uploaded);
                }
            } else if catalog.history.contains(slot) {
                entries.doomed.insert(slot);
            } else {
                self.store.slots.skip_past(slot);
                self.store.aside.note(Item::Object(slot), object.len);
            }
        }
        if self.store.aside.total() != set_aside_before {
            self.store.aside.warn_of_total();
        }
        Ok(())
    }

    /// Deletes the objects that are set aside.
    pub(crate) async fn discard_objects(&self) -> Result<(), Fault> {
        self.sweep().await?;
        let as_slot = |item| {
            if let Item::Object(slot) = item {
                Some(slot)
            } else {
                None
            }
        };
        let slots = self
            .store
            .aside
            .items()
            .into_iter()
            .filter_map(as_slot)
            .collect();
        each(slots, |slot| self.discard_object(slot)).await
    }

    async fn discard_object(&self, slot: Slot) -> Result<(), Fault> {
        self.bucket.delete(&slot.label()).await?;
        self.store.aside.forget(&Item::Object(slot));
        Ok(())
    }
}

/// Tries them all, so that one bad file holds up no other. Returns the first failure.
async fn each<F: Future<Output = Result<(), Fault>>>(
    slots: Vec<Slot>,
    work: impl Fn(Slot) -> F,
) -> Result<(), Fault> {
    let outcomes: Vec<_> = stream::iter(slots)
        .map(work)
        .buffer_unordered(PARALLEL)
        .collect()
        .await;
    outcomes.into_iter().collect()
}
