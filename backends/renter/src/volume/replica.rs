//! One host's part in a volume, and what is known of its health.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use sectorfs_mdm::{Cause, ContractId, Fault, PriceTable};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::failures::is_another_writer;
use super::failures::is_refusal;
use super::gauge::Gauge;
use super::known::Known;
use super::layout::{self, Layout, Placed, Summary};
use super::options::Paging;
use super::superblock::{Slab, SlabId, Superblock};
use crate::{Client, Error};

pub(super) struct Replica {
    pub(super) client: Client,
    pub(super) contract: ContractId,
    pub(super) shard: usize,
    /// Asks the worker to look at the host again now.
    pub(super) poke: Notify,
    /// Held while its index is asked, each for some of the slabs.
    pub(super) looking: [tokio::sync::Mutex<()>; 16],
    facts: Mutex<Facts>,
}

/// Locked after the volume's state, if both are needed.
#[derive(Default)]
pub(super) struct Facts {
    /// The shards that the host has committed.
    pub(super) slabs: Known<Placed>,
    /// How often those have been forgotten or replaced.
    pub(super) resets: u64,
    pub(super) summary: Summary,
    /// It has the volume's slabs and no others, apart from those that the volume's state knows.
    pub(super) agrees: bool,
    /// Its worker has levelled it, and has not failed since.
    pub(super) is_level: bool,
    /// The revision at which that table was last read, or the last that this writer has signed since.
    pub(super) revision: Option<u64>,
    /// Those of them that it failed to prove.
    pub(super) damaged: BTreeSet<SlabId>,
    /// Damaged ones that the other hosts could not supply either.
    pub(super) beyond_repair: BTreeSet<SlabId>,
    /// This writer has come as far with it as it can before the past is settled.
    pub(super) is_heard: bool,
    /// Its table of slabs is damaged on its disk.
    pub(super) has_rotten_table: bool,
    /// It lacks something that its version needs, so the queue alone cannot bring it up to date.
    pub(super) needs_levelling: bool,
    /// Programs in flight that move sectors. While there are any, a read by position may miss.
    pub(super) moving: usize,
    /// The latest generation of this writer's history that it holds.
    pub(super) holds: Option<u64>,
    /// The next generation that its worker will send, which the queue tries to keep.
    pub(super) wants: Option<u64>,
    /// Why the last attempt to reach or write to it failed, until one succeeds.
    pub(super) error: Option<Error>,
    pub(super) failed_at: Option<Instant>,
    /// What it has been caught at.
    pub(super) caught: Option<String>,
    /// It lost a race against a hedged request, and is asked last until then.
    pub(super) slow_until: Option<Instant>,
    pub(super) gauge: Gauge,
    pub(super) latency: Option<Duration>,
    pub(super) free: Option<(u64, Instant)>,
    pub(super) bytes_read: u64,
    pub(super) bytes_written: u64,
}

/// What a host was found to hold.
pub(super) struct Found {
    /// `None` if it has no contract for the volume.
    pub(super) layout: Option<Layout>,
    pub(super) prices: PriceTable,
    pub(super) free: u64,
    /// It shows less than it has signed, so its word on what was committed counts for nothing.
    pub(super) rolled_back: Option<String>,
}

/// How a host's answer for its revision falls behind what it has signed, if it does.
pub(super) fn rollback<T>(answer: &Result<T, Fault>, signed_before: bool) -> Option<String> {
    match answer {
        Err(fault) if fault.cause == Cause::Revision => Some(fault.detail.clone()),
        Err(fault) if fault.cause == Cause::NotFound && signed_before => {
            Some("it has lost the contract".into())
        }
        _ => None,
    }
}

impl Found {
    /// With `forgive`, a host that has rolled back is reported instead of refused.
    pub(super) async fn at(
        client: &Client,
        forgive: bool,
        paging: Option<Paging>,
    ) -> Result<Self, Error> {
        let contract = client.contract_id(layout::label());
        let signed_before = client.renter.ledger.latest(contract).is_some();
        let (info, mut revision) = tokio::join!(client.info(), client.revision(contract));
        let info = info?;
        client.renter.terms.check(&info.prices)?;
        let rolled_back = rollback(&revision, signed_before);
        if let Some(detail) = &rolled_back {
            if !forgive {
                return Err(
                    Fault::new(Cause::Dishonest, format!("it has rolled back: {detail}")).into(),
                );
            }
            client.renter.ledger.begin_refill(contract);
            revision = client.revision(contract).await;
        }
        let layout = match revision {
            Ok(signed) => Some(Layout::load(client, signed.revision.clone(), paging).await?),
            Err(fault) if fault.cause == Cause::NotFound => None,
            Err(fault) => return Err(fault.into()),
        };
        Ok(Self {
            layout,
            prices: info.prices,
            free: info.free,
            rolled_back,
        })
    }

    pub(super) fn superblock(&self) -> Option<&Superblock> {
        self.layout.as_ref()?.superblock.as_ref()
    }

    /// Fails if the host's table is lost, since nothing can then be said of what it holds.
    pub(super) fn readable(self) -> Result<Self, Error> {
        match self.layout.as_ref().is_some_and(Layout::has_lost_table) {
            true => Err(Error::Damaged(
                "its table of what it holds cannot be read".into(),
            )),
            false => Ok(self),
        }
    }
}

impl Replica {
    pub(super) fn new(client: Client, shard: usize) -> Self {
        Self {
            contract: client.contract_id(layout::label()),
            client,
            shard,
            poke: Notify::new(),
            looking: Default::default(),
            facts: Mutex::default(),
        }
    }

    pub(super) fn facts(&self) -> MutexGuard<'_, Facts> {
        self.facts.lock()
    }

    /// Notes what the host holds now. Slabs of another volume or shard are no use here.
    pub(super) fn adopt(&self, found: &Found, volume: u64) {
        let ours = found
            .superblock()
            .is_some_and(|block| (block.volume, block.shard) == (volume, self.shard));
        let facts = &mut *self.facts();
        let layout = found.layout.as_ref().filter(|_| ours);
        facts.take_slabs(layout.map(|it| it.slabs.clone()).unwrap_or_default());
        facts.summary = layout.map(|it| it.summary).unwrap_or_default();
        facts.agrees &= ours && found.rolled_back.is_none();
        facts.has_rotten_table = false;
        if found.layout.as_ref().is_some_and(Layout::has_rotten_table) {
            facts.note_rotten_table(&self.client);
        }
        facts.revision = found.layout.as_ref().map(|layout| layout.revision().number);
        (facts.moving, facts.free) = (0, Some((found.free, Instant::now())));
        if let Some(detail) = &found.rolled_back {
            facts.catch(&self.client, format!("it has rolled back: {detail}"));
        }
    }

    /// Logs only a change, since a host that is down fails again and again. Meeting another writer is no fault of the host.
    pub(super) fn failed(&self, error: Error) {
        let mut facts = self.facts();
        if is_another_writer(&error) {
            tracing::debug!("host {}: {error}", self.client.name());
        } else if facts.error.as_ref().is_none_or(is_another_writer) {
            tracing::warn!("host {}: {error}", self.client.name());
        }
        (facts.error, facts.failed_at) = (Some(error), Some(Instant::now()));
    }

    pub(super) fn recovered(&self) {
        let error = self.facts().error.take();
        if error.is_some_and(|error| !is_another_writer(&error)) {
            tracing::info!("host {} is back", self.client.name());
        }
    }

    /// Whether the host shows a revision that this writer has not made. A writer that was idle or asleep does not
    /// know otherwise that another has taken over. If so, its worker is sent to look.
    pub(super) async fn has_other_writer(&self) -> bool {
        let Ok(shown) = self.client.revision(self.contract).await else {
            return false;
        };
        let is_later = Some(shown.revision.number) > self.facts().revision;
        if is_later {
            self.poke.notify_one();
        }
        is_later
    }

    /// Asks the host how much room it has.
    pub(super) async fn measure(&self) -> Result<(), Fault> {
        let start = Instant::now();
        let free = self.client.info().await?.free;
        let mut facts = self.facts();
        (facts.free, facts.latency) = (Some((free, Instant::now())), Some(start.elapsed()));
        Ok(())
    }
}

impl Facts {
    pub(super) fn catch(&mut self, client: &Client, offence: String) {
        if self.caught.is_none() {
            tracing::warn!("host {}: {offence}", client.name());
        }
        self.caught = Some(offence);
    }

    pub(super) fn note_rotten_table(&mut self, client: &Client) {
        self.has_rotten_table = true;
        self.catch(client, "its table of what it holds is damaged".into());
    }

    pub(super) fn take_slabs(&mut self, slabs: Known<Placed>) {
        self.damaged.retain(|id| !slabs.is_absent(*id));
        self.slabs = slabs;
        self.resets += 1;
    }

    /// Forgets where the host has its slabs, if those are more than `most` and its index can tell again.
    pub(super) fn forget_slabs_over(&mut self, most: usize) {
        if self.slabs.weight() > most && self.summary.index_sectors > 0 && !self.has_rotten_table {
            self.take_slabs(Known::nothing());
        }
    }

    /// Whether it holds just what the volume had at this generation or a later one.
    pub(super) fn is_level_from(&self, generation: u64) -> bool {
        self.is_level && self.holds >= Some(generation)
    }

    /// The host's shard of `slab`, if it has all of it, in whatever condition.
    pub(super) fn shard_of(&self, slab: &Slab) -> Option<Placed> {
        self.slabs
            .get(&slab.id)
            .copied()
            .filter(|held| held.slab.covers(slab))
    }

    /// Whether the host has its shard of `slab`, and nothing is known to be wrong with it.
    pub(super) fn has(&self, slab: &Slab) -> bool {
        self.shard_of(slab).is_some_and(|held| !held.has_guesses)
            && !self.damaged.contains(&slab.id)
    }

    /// Notes that a shard failed its proof, unless the worker has already found that it cannot be mended.
    pub(super) fn note_damage(&mut self, id: SlabId) {
        if !self.beyond_repair.contains(&id) {
            self.damaged.insert(id);
        }
    }

    /// Whether nothing is known to be damaged on the host that its worker has not dealt with.
    pub(super) fn is_sound(&self) -> bool {
        self.damaged.is_empty() && !self.has_rotten_table
    }

    /// Whether there is damage to mend, and the worker is not busy retrying after an error anyway.
    pub(super) fn is_waiting_to_mend(&self) -> bool {
        !self.is_sound() && self.error.is_none()
    }

    /// Whether the host has either been heard or failed.
    pub(super) fn has_answered(&self) -> bool {
        self.is_heard || self.error.is_some()
    }

    /// Whether the last try at reaching the host got no answer.
    pub(super) fn is_down(&self) -> bool {
        self.error.as_ref().is_some_and(|error| !is_refusal(error))
    }

    pub(super) fn is_slow(&self) -> bool {
        self.slow_until.is_some_and(|until| until > Instant::now())
    }
}
