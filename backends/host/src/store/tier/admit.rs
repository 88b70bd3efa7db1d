//! Makes room on disk for a commit, and brings back the files that it builds on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sectorfs_mdm::machine::Changes;
use sectorfs_mdm::{Cause, Fault, SectorRoot};
use tokio::time::{Instant, timeout};

use super::{Tier, blocking};
use crate::store::catalog::Catalog;
use crate::store::fault;
use crate::store::image::{DATA_START, IMAGE_SIZE, tree_of_bytes, tree_of_hashes};
use crate::store::ledger::{Entries, Entry, Stage};
use crate::store::slot::Slot;

/// How long a commit waits for room while no upload ends.
const ROOM_WAIT: Duration = Duration::from_secs(25);

/// Holds a commit's room and its files until dropped.
pub(crate) struct Admission<'a> {
    tier: &'a Tier,
    bases: Vec<SectorRoot>,
    promised: usize,
}

impl Tier {
    pub(crate) async fn admit(&self, changes: &Changes) -> Result<Admission<'_>, Fault> {
        let bases: Vec<SectorRoot> = changes.sectors.iter().map(|edited| edited.base).collect();
        self.ledger().lock().pinned.extend(&bases);
        let mut admission = Admission {
            tier: self,
            bases,
            promised: 0,
        };
        if changes.sectors.is_empty() {
            return Ok(admission);
        }
        let mut absent = BTreeMap::new();
        for &base in &admission.bases {
            let catalog = self.store.catalog.read();
            let image = catalog.image(base).map_err(|error| fault(&error))?;
            absent.extend(
                image
                    .and_then(|image| self.evicted(&image))
                    .map(|slot| (slot, base)),
            );
        }
        let needed = changes.sectors.len() + absent.len();
        self.find_room(needed).await?;
        admission.promised = needed;
        for (slot, root) in absent {
            self.bring_back(slot, root).await?;
        }
        Ok(admission)
    }

    async fn find_room(&self, needed: usize) -> Result<(), Fault> {
        if self.promise(needed, false) {
            return Ok(());
        }
        let mut progress = self.progress.subscribe();
        loop {
            let failing = *progress.borrow_and_update();
            if self.promise(needed, blocking(|| self.evict(needed)).await) {
                return Ok(());
            }
            self.pressed.notify_one();
            if failing || timeout(ROOM_WAIT, progress.changed()).await.is_err() {
                let detail = "the host cannot upload to its object store, and takes no more writes until it can";
                return Err(Fault::new(Cause::Unreachable, detail));
            }
        }
    }

    /// Takes room if there is enough. A program that is larger than the limit gets its room once the disk
    /// is `drained` and it is alone.
    fn promise(&self, needed: usize, drained: bool) -> bool {
        let (catalog, mut entries) = (self.store.catalog.read(), self.ledger().lock());
        let alone = entries.promised == 0 && entries.pending() == 0 && catalog.patched.is_empty();
        let granted = occupied(&catalog, &entries) + needed <= self.limit || (drained && alone);
        entries.promised += if granted { needed } else { 0 };
        granted
    }

    /// Removes uploaded files, oldest first, until `needed` more fit. Returns whether none is left to remove.
    pub(super) fn evict(&self, needed: usize) -> bool {
        let writer = self.store.writer.lock();
        // A record that may be in the journal may build on any file.
        if writer.in_doubt {
            return false;
        }
        // For writing, so that no reader is between finding a file and reading it.
        let (catalog, mut entries) = (self.store.catalog.write(), self.ledger().lock());
        let mut kept = BTreeSet::new();
        for &root in catalog.patched.iter().chain(&entries.pinned) {
            let Ok(image) = catalog.image(root) else {
                return false;
            };
            kept.extend(image.and_then(|image| image.slot));
        }
        let spare = entries
            .files
            .iter()
            .filter(|(slot, entry)| entry.stage == Stage::Uploaded && !kept.contains(slot));
        let mut spare: Vec<(Instant, Slot)> =
            spare.map(|(&slot, entry)| (entry.written, slot)).collect();
        spare.sort_unstable();
        let excess = (occupied(&catalog, &entries) + needed).saturating_sub(self.limit);
        let drained = spare.len() <= excess;
        spare.truncate(excess);
        for (_, slot) in &spare {
            entries.files.remove(slot);
        }
        drop((entries, catalog));
        spare
            .iter()
            .for_each(|&(_, slot)| self.store.slots.unlink(slot));
        drained
    }

    async fn bring_back(&self, slot: Slot, root: SectorRoot) -> Result<(), Fault> {
        let fetched = match self.bucket.get(&slot.label()).await {
            Ok(file) if is_file_of(root, &file) => Ok(file),
            // A checkpoint would copy these bytes to a new slot, and then delete the object.
            Ok(_) => Err(Fault::new(
                Cause::Storage,
                format!("the store sent other bytes for sector {root}"),
            )),
            Err(fault) => Err(fault),
        };
        let fetched = match fetched {
            Ok(file) => Ok(file),
            Err(fault) => Err(self.explain(slot, fault).await),
        };
        blocking(|| {
            let _writer = self.store.writer.lock();
            // Another commit may have brought it back, or stored the same sector anew.
            let used = self.store.catalog.read().may_use(slot);
            if used && !self.ledger().lock().files.contains_key(&slot) {
                let bytes = fetched?;
                self.store
                    .slots
                    .reinstate(slot, &bytes)
                    .map_err(|error| fault(&error))?;
                self.ledger()
                    .lock()
                    .files
                    .insert(slot, Entry::new(Stage::Uploaded));
            }
            Ok(())
        })
        .await
    }
}

/// Whether its page hashes, or else its bytes, are those of the sector.
fn is_file_of(root: SectorRoot, file: &[u8]) -> bool {
    let mut image = file.to_vec();
    image.resize(IMAGE_SIZE, 0);
    let (hashes, bytes) = image.split_at(DATA_START);
    tree_of_hashes(hashes).root() == root || tree_of_bytes(bytes).root() == root
}

/// Files on disk, and those that a checkpoint or a commit under way may add.
fn occupied(catalog: &Catalog, entries: &Entries) -> usize {
    entries.files.len() + catalog.patched.len() + entries.promised
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        let (tier, mut entries) = (self.tier, self.tier.ledger().lock());
        entries.promised -= self.promised;
        for base in &self.bases {
            if let Some(at) = entries.pinned.iter().position(|pinned| pinned == base) {
                entries.pinned.swap_remove(at);
            }
        }
        let crowded = entries.pending() > tier.limit / 2;
        drop(entries);
        *tier.last_commit.lock() = Instant::now();
        tier.progress.send_modify(|_| ());
        if crowded {
            &tier.pressed
        } else {
            &tier.changed
        }
        .notify_one();
    }
}
