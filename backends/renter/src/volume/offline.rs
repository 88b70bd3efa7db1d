//! Opening a volume with no host in reach, at the last head that this machine kept in its disk cache.
//!
//! Such a volume is *offline* for as long as it lives. It has a head and no bytes, and it never writes to a
//! host, so an old or wrong head can harm nothing. When the hosts return, its user opens another in its place.

use std::sync::Arc;
use std::time::Duration;

use sectorfs_cache::DiskCache;
use sectorfs_mdm::encode_struct;
use sectorfs_mdm::encoding::Encoding;

use super::base::Base;
use super::codings::Codings;
use super::spool::Spooled;
use super::state::State;
use super::superblock::Version;
use super::survey::Survey;
use super::{Access, Options, Shared, Volume};
use crate::{Client, Error, Renter};

/// The record in the disk cache. A later format gets another name.
const RECORD: &str = "head";

pub(super) struct LastHead {
    volume: u64,
    version: Version,
    codings: Codings,
    /// Bytes in the log.
    stored: u64,
    /// It is the head of commits that this home keeps, and that no quorum has taken.
    is_unsent: bool,
}

encode_struct!(LastHead {
    volume,
    version,
    codings,
    stored,
    is_unsent
});

/// What an offline volume knows beyond its state.
pub(super) struct Offline {
    /// What it was to be opened for.
    pub(super) wanted: Access,
    shows_unsent: bool,
}

impl LastHead {
    fn load(cache: &DiskCache) -> Option<Self> {
        Self::from_bytes(cache.record(RECORD)?).ok()
    }
}

impl Volume {
    /// `None` unless the options allow it, only silence keeps the hosts from being read, and a head was kept.
    pub(super) fn open_offline(
        renter: &Arc<Renter>,
        clients: &[Client],
        wanted: Access,
        options: &Options,
        survey: Survey,
    ) -> Option<Self> {
        if !options.may_open_offline || !survey.is_out_of_reach() {
            return None;
        }
        let last = LastHead::load(options.disk_cache.as_ref()?)?;
        let remembered = renter.ledger.last_commit();
        if remembered.is_some_and(|commit| commit.volume != last.volume) {
            return None;
        }
        let base = Base {
            volume: last.volume,
            version: Version {
                codings: last.codings,
                ..last.version
            },
            ..Base::default()
        };
        let mut state = State::new(base, 0, Default::default(), None, None);
        state.durable_bytes = last.stored;
        // Nothing is built on this state, so there is nothing to doubt.
        state.evidence.accept();
        let mut shared = Shared::new(
            renter.clone(),
            last.volume,
            0,
            Access::Read,
            options,
            state,
            Spooled::default(),
        );
        shared.offline = Some(Offline {
            wanted,
            shows_unsent: last.is_unsent,
        });
        Some(Self::around(shared, clients, survey, &[]))
    }

    /// Whether it was opened without its hosts. It then acts as a reader whose every read fails.
    pub fn is_offline(&self) -> bool {
        self.shared.offline.is_some()
    }

    /// For an offline volume: opens it on its hosts, for what it was wanted for. `now` is the time since 1970.
    ///
    /// [`Error::Superseded`] means that it showed unsent commits, and that the drive has gone on without them.
    /// What was read of it then says nothing about the drive.
    pub async fn open_online(&self, now: Duration) -> Result<Self, Error> {
        let Some(offline) = &self.shared.offline else {
            return Err(Error::Refused("the drive is online already".into()));
        };
        let mut options = self.shared.options.at_time(now);
        options.may_open_offline = false;
        let online = Self::open(self.clients(), offline.wanted, options).await?;
        let has_dropped_unsent = offline.shows_unsent && online.head() != self.head();
        let is_writer = offline.wanted == Access::Write;
        if online.shared.volume != self.shared.volume || (has_dropped_unsent && is_writer) {
            return Err(Error::Superseded);
        }
        Ok(online)
    }

    /// The cache that it was opened with.
    pub fn disk_cache(&self) -> Option<&DiskCache> {
        self.shared.options.disk_cache.as_ref()
    }

    /// Keeps the latest head that is safe in the disk cache, to open offline at. A head is safe once a quorum
    /// has it or the renter's folder keeps its commits. Returns whether that is the latest head of all.
    pub fn keep_head(&self) -> bool {
        let Some(cache) = self.disk_cache().filter(|_| !self.is_offline()) else {
            return true;
        };
        let spooled_through = self.shared.spooled.lock().last_id();
        let state = self.shared.state.lock();
        let is_all_durable = state.durable.id == state.latest.id;
        let is_unsent = !is_all_durable && spooled_through == Some(state.latest.id);
        let version = if is_unsent {
            &state.latest
        } else {
            &state.durable
        };
        let new = LastHead {
            volume: self.shared.volume,
            version: version.clone(),
            codings: version.codings,
            stored: state.durable_bytes,
            is_unsent,
        };
        let has_claimed = state.claimed;
        drop(state);

        if LastHead::load(cache).is_none_or(|old| replaces(&new, &old, has_claimed))
            && let Err(error) = cache.set_record(RECORD, &new.to_bytes())
        {
            tracing::debug!("cannot keep the head in the cache: {error}");
        }
        is_all_durable || is_unsent
    }
}

/// Only a writer that a quorum has accepted knows that an earlier commit is the latest. A reader, for one, does
/// not see the commits that this home keeps.
fn replaces(new: &LastHead, old: &LastHead, has_claimed: bool) -> bool {
    if new.to_bytes() == old.to_bytes() {
        return false;
    }
    has_claimed || new.volume != old.volume || new.version.id >= old.version.id
}

impl Shared {
    /// Why an offline volume can do neither reads nor writes.
    pub(super) fn offline_reason(&self, state: &State) -> String {
        let mut reasons = vec!["the drive is offline".to_owned()];
        for replica in state.replicas() {
            if let Some(error) = &replica.facts().error {
                reasons.push(format!("{}: {error}", replica.client.name()));
            }
        }
        reasons.join("; ")
    }
}
