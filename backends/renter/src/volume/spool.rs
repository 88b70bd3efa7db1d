//! Keeps commits that no quorum has taken in the renter's folder, until the hosts return.
//! They are already encrypted.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sectorfs_mdm::encode_struct;

use super::Shared;
use super::state::State;
use super::superblock::{CommitId, Slab, SlabId, Version};
use crate::Error;
use crate::UNSENT_FILE;
use crate::ledger::Ledger;

const SET_ASIDE: &str = "unsent.superseded";
/// How long commits wait for a quorum before they are written down, and how often the revisions are.
const PERIOD: Duration = Duration::from_secs(2);

struct Spool {
    volume: u64,
    /// The version that `commits` follow.
    after: CommitId,
    commits: Vec<Unsent>,
}

struct Unsent {
    version: Version,
    append: Option<(Slab, Bytes)>,
    frees: Vec<SlabId>,
}

encode_struct!(Spool { volume, after, commits });
encode_struct!(Unsent { version, append, frees });

/// Queues what an earlier mount left, and says whether there is a file.
pub(super) fn restore(ledger: &Ledger, volume: u64, state: &mut State) -> Result<bool, Error> {
    let Some(spool) = ledger.read::<Spool>(UNSENT_FILE)? else { return Ok(false) };
    let base = state.durable.id;
    let ids = || std::iter::once(spool.after).chain(spool.commits.iter().map(|commit| commit.version.id));
    let ours = spool.volume == volume;
    let taken = match ids().position(|id| id == base) {
        Some(taken) if ours => taken,
        None if ours && base < spool.after => {
            return Err(Error::Unavailable("those that answer have missed the latest commits".into()));
        }
        None if ours && ids().all(|id| id == spool.after || state.durable.includes(id)) => {
            spool.commits.len()
        }
        _ => {
            tracing::error!(
                "the drive has changed since this home kept writes for it; they cannot be merged, and are set \
                 aside as state/{SET_ASIDE}"
            );
            ledger.rename(UNSENT_FILE, SET_ASIDE)?;
            return Ok(false);
        }
    };
    for Unsent { version, append, frees } in spool.commits.into_iter().skip(taken) {
        state.push(version, append, frees);
    }
    Ok(true)
}

impl Shared {
    /// Makes the file hold the commits that are pending, or removes it if there are none.
    pub(super) fn write_spool(&self) -> Result<(), Error> {
        let mut spooled = self.spooled.lock();
        let state = self.state.lock();
        let span = (state.durable.id, state.latest.id);
        let unsent = |commit: &Arc<super::state::Commit>| Unsent {
            version: commit.version.clone(),
            append: commit.append.clone(),
            frees: commit.frees.clone(),
        };
        let commits: Vec<Unsent> = state.pending().map(unsent).collect();
        drop(state);
        if commits.is_empty() {
            if spooled.is_some() {
                self.renter.ledger.remove(UNSENT_FILE)?;
            }
            *spooled = None;
        } else if *spooled != Some(span) {
            // Set first: after a failed write, the file may or may not be there.
            spooled.get_or_insert_default();
            self.renter.ledger.write(UNSENT_FILE, &Spool { volume: self.volume, after: span.0, commits })?;
            *spooled = Some(span);
        }
        Ok(())
    }
}

/// Keeps the renter's folder current. It sleeps while nothing is committed.
pub(super) async fn keep_house(shared: Arc<Shared>) {
    let mut seen = None;
    loop {
        let has_file = shared.spooled.lock().is_some();
        shared
            .until(|state| {
                (has_file || state.waiting_since.is_some() || seen != Some(state.latest.id)).then_some(())
            })
            .await;
        tokio::time::sleep(PERIOD).await;
        let (latest, waiting) = {
            let state = shared.state.lock();
            (state.latest.id, state.waiting_since)
        };
        seen = Some(latest);
        let spooled = match has_file || waiting.is_some_and(|since| since.elapsed() >= PERIOD) {
            true => shared.write_spool(),
            false => Ok(()),
        };
        if let Err(error) = spooled.and(shared.renter.save()) {
            tracing::debug!("{error}");
        }
    }
}
