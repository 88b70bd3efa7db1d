//! Where writers and `fsync` wait on a machine, and when they give up.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sectorfs_renter::Error as VolumeError;
use tokio::time::{Instant, timeout};

use super::Machine;
use crate::Error;
use crate::log::LocalLog;
use crate::store::{Load, Store};

/// Writers leave this much of the home's disk for merging and landing.
const DISK_MARGIN: u64 = 64 << 20;
/// Without `local_first`, bulk writers wait while this many batches have not landed. That is a few seconds' worth.
const BATCHES_AHEAD: u64 = 4;
/// Small changes may go this far beyond that.
const HEADROOM: u64 = 4 << 20;
/// How often a wait looks at the time.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// A moment in the life of the local tree.
#[derive(Clone, Copy, Default)]
pub(super) struct Mark {
    /// The counts of transactions, and of bytes in the local log.
    pub(super) changes: u64,
    pub(super) bytes: u64,
}

/// How far landing has come.
#[derive(Clone, Default)]
pub(super) struct Standing {
    /// All before this has landed. `None` until a turn has shown what the last mount left.
    pub(super) landed: Option<Mark>,
    /// Why the last turn failed, and when.
    pub(super) trouble: Option<(Error, Instant)>,
    /// Since when turns have failed without any getting further.
    stalled_since: Option<Instant>,
    /// Another writer has the drive to itself, so this home does not become a machine.
    pub(super) is_superseded: bool,
}

impl Machine {
    pub(super) fn mark(&self, store: &Store) -> Mark {
        let mut state = store.state.lock();
        state.log_intents(store.log());
        Mark {
            changes: state.changes,
            bytes: store.log().local.get().map_or(0, LocalLog::appended),
        }
    }

    pub(super) fn note_all_landed(&self, mark: Mark) {
        self.standing.send_replace(Standing {
            landed: Some(mark),
            ..Standing::default()
        });
    }

    pub(super) fn note_headway(&self) {
        self.standing.send_modify(|standing| {
            standing.trouble = None;
            standing.stalled_since = None;
        });
    }

    /// Notes a turn that began at `start` and failed. Returns whether that is news.
    pub(super) fn note_trouble(&self, error: &Error, start: Instant) -> bool {
        let is_new = self.standing.borrow().trouble.is_none();
        self.standing.send_modify(|standing| {
            standing.trouble = Some((error.clone(), Instant::now()));
            standing.stalled_since.get_or_insert(start);
        });
        is_new
    }

    /// Whether anything may not have landed.
    pub(super) fn has_unlanded(&self, store: &Store) -> bool {
        let state = store.state.lock();
        let (changes, is_rewritten) = (state.changes, state.head.root != self.tie.lock().our_base);
        let has_changes = state.needs_checkpoint() || is_rewritten;
        drop(state);
        has_changes
            && self
                .standing
                .borrow()
                .landed
                .is_none_or(|landed| landed.changes < changes || is_rewritten)
    }

    /// About how many bytes have not landed.
    pub(super) fn unlanded_bytes(&self, store: &Store) -> u64 {
        let landed = self.standing.borrow().landed.map_or(0, |mark| mark.bytes);
        let local = store.log().local.get();
        local.map_or(0, |local| local.size().min(local.appended() - landed))
    }

    /// Why a change made now could not be expected to be stored, if it could not.
    pub(crate) fn writable(&self, store: &Store) -> Result<(), Error> {
        if self.options.local_first {
            return Ok(());
        }
        let standing = self.standing.borrow();
        let patience = store.log().volume.patience();
        match (&standing.trouble, standing.stalled_since) {
            (Some((trouble, _)), Some(since)) if since.elapsed() >= patience => {
                Err(as_refusal(trouble))
            }
            _ if store.log().volume.is_offline() => Err(VolumeError::Unclaimed(
                "the drive is offline, and `local_first` is not set".into(),
            )
            .into()),
            _ => Ok(()),
        }
    }

    /// Whether the home's disk has room for `bytes` more.
    pub(crate) fn has_room(&self, local: &LocalLog, bytes: u64) -> bool {
        local.free_space() > DISK_MARGIN + local.unsynced() as u64 + bytes
    }

    /// Waits until there is room for another change.
    pub(crate) async fn admit(&self, store: &Store, load: Load) -> Result<(), Error> {
        store.log().admit_block().await?;
        let headroom = if matches!(load, Load::Bulk) {
            0
        } else {
            HEADROOM
        };
        loop {
            match self.writable(store) {
                // Deleting has to go on, or the hosts would stay full.
                Err(Error::Volume(VolumeError::Full)) if matches!(load, Load::Small(0)) => {
                    return Ok(());
                }
                verdict => verdict?,
            }
            let most = BATCHES_AHEAD * self.batch.load(Relaxed) + headroom;
            if self.options.local_first
                || self.unlanded_bytes(store) < most
                || !self.has_unlanded(store)
            {
                return Ok(());
            }
            let mut standing = self.standing.subscribe();
            self.urged.notify_one();
            let _ = timeout(LOOK_EVERY, standing.changed()).await;
        }
    }

    /// What `fsync` does.
    pub(crate) async fn sync(&self, store: &Store) -> Result<(), Error> {
        store.commit();
        if self.options.local_first {
            return self.save(store);
        }
        let outcome = self.until_landed(store).await;
        if outcome.is_err() {
            self.save(store)?;
        }
        outcome
    }

    /// Waits for as long as turns get further, or have failed for less than the volume's patience.
    pub(super) async fn until_landed(&self, store: &Store) -> Result<(), Error> {
        let (wanted, start) = (store.state.lock().changes, Instant::now());
        let mut standing = self.standing.subscribe();
        loop {
            let now = standing.borrow_and_update().clone();
            if !self.has_unlanded(store)
                || now.landed.is_some_and(|landed| landed.changes >= wanted)
            {
                return Ok(());
            }
            if let (Some((trouble, at)), Some(since)) = (&now.trouble, now.stalled_since) {
                let is_refusal = *trouble == Error::Volume(VolumeError::Full);
                if *at >= start && (is_refusal || since.elapsed() >= store.log().volume.patience())
                {
                    return Err(as_refusal(trouble));
                }
            }
            self.urged.notify_one();
            let _ = standing.changed().await;
        }
    }
}

/// A turn's failure as a writer is told it. Losing a turn is no reason to mount again.
fn as_refusal(trouble: &Error) -> Error {
    match trouble {
        Error::Volume(VolumeError::Superseded) => {
            VolumeError::NoQuorum("other machines keep the hosts busy".into()).into()
        }
        Error::Volume(VolumeError::Unclaimed(reason) | VolumeError::Unavailable(reason)) => {
            VolumeError::NoQuorum(reason.clone()).into()
        }
        other => other.clone(),
    }
}
