//! The mark: an object that shows that a bucket is this host's own.
//!
//! An address does not name the service, so another endpoint may have a bucket of the same name. Nothing is
//! uploaded or deleted, and no object is called lost, unless the mark is there. Its path has the host's key
//! in it, so only its presence counts and no damage to it matters.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use futures::StreamExt;
use sectorfs_mdm::{Cause, Fault, SecretKey};

use super::{Tier, address, blocking};
use crate::store::slot::Slot;
use crate::store::{OpenError, fault};

pub(crate) const NAME: &str = "mark";
/// The object that a [`crate::StoreHost`] starts from.
const MARKER: &str = "host";
const TEXT: &str =
    "A sectorfs host keeps its sectors here. It uses this folder only while this object exists.\n";

/// What a bucket that answers turns out to be.
pub(super) enum Ownership {
    Own,
    Foreign,
    /// The whole host has moved into it, from a later state of this folder. Its objects are no longer this index's.
    Moved,
}

impl Tier {
    pub(super) async fn require_mark(&self) -> Result<(), Fault> {
        match self.check_mark().await? {
            Ownership::Own => Ok(()),
            Ownership::Foreign => Err(Fault::new(Cause::Unreachable, self.describe_foreign())),
            Ownership::Moved => {
                let outdated = OpenError::Outdated(self.moved_host());
                Err(Fault::new(
                    Cause::Unreachable,
                    format!("the host's folder cannot be used: {outdated}"),
                ))
            }
        }
    }

    /// Marks the bucket if it has no mark and its objects show it to be the right one.
    pub(super) async fn check_mark(&self) -> Result<Ownership, Fault> {
        if !self.is_mark_recorded.load(Relaxed) && self.bucket.has(MARKER).await? {
            return Ok(Ownership::Moved);
        }
        if !self.has_mark().await? {
            if !self.deserves_mark().await? {
                return Ok(Ownership::Foreign);
            }
            self.bucket.put(NAME, TEXT.into()).await?;
        }
        if !self.is_mark_recorded.load(Relaxed) {
            blocking(|| self.remember_mark()).await;
        }
        Ok(Ownership::Own)
    }

    pub(super) async fn has_mark(&self) -> Result<bool, Fault> {
        self.bucket.has(NAME).await
    }

    /// The address that serves the host once it has moved.
    pub(super) fn moved_host(&self) -> String {
        let key = SecretKey::from_seed(self.store.key_seed()).public();
        format!("{}/{key}", self.bucket.url())
    }

    pub(super) fn describe_foreign(&self) -> String {
        format!(
            "the store {} has neither this host's mark nor its sectors, so it looks like another one of the same \
             name. If it is the right one, put any object at {}",
            self.bucket.url(),
            self.bucket.key_of(NAME)
        )
    }

    async fn deserves_mark(&self) -> Result<bool, Fault> {
        // Objects of slots in use, and those among them that have no file.
        let (mut listed, mut listed_evicted) = (0, 0);
        let mut objects = pin!(self.bucket.list());
        while let Some(object) = objects.next().await {
            let Some(slot) = Slot::from_label(&object?.name) else {
                continue;
            };
            let users = self.store.catalog.read().users_of(slot);
            if users.map_err(|error| fault(&error))? > 0 {
                listed += 1;
                listed_evicted += usize::from(!self.ledger().lock().files.contains_key(&slot));
            }
        }
        let was_marked = self.store.writer.lock().marked_bucket.is_some();
        let catalog = self.store.catalog.read();
        let named = catalog.count_plain_slots().map_err(|error| fault(&error))?;
        let entries = self.ledger().lock();
        let evicted = named.saturating_sub(
            entries
                .files
                .keys()
                .filter(|&&slot| catalog.may_use(slot))
                .count(),
        );
        let absent = evicted.saturating_sub(listed_evicted);
        Ok(match was_marked {
            // Its mark has been deleted. Some other bucket may have one, so leave no doubt.
            true => absent == 0 && listed > 0,
            // It is new, or release 0.1.0 filled it. A few lost objects must not lock the host.
            false => absent == 0 || 2 * absent < evicted,
        })
    }

    /// A failure here must not hold up the uploads, which are what empties a full disk.
    fn remember_mark(&self) {
        let address = self.bucket.url();
        let mut writer = self.store.writer.lock();
        let mut recorded = address::record(&*self.store.disk, address);
        if writer.marked_bucket.as_deref() != Some(address) {
            writer.marked_bucket = Some(address.into());
            writer.wants_checkpoint = true;
            recorded = recorded.and(self.store.checkpoint(&mut writer));
        }
        match recorded {
            Ok(()) => self.is_mark_recorded.store(true, Relaxed),
            Err(error) => {
                tracing::debug!(
                    "cannot record for now that {address} has this host's mark: {error}"
                )
            }
        }
    }
}
