//! When a fetch asks one more host because another is late, and what that shows of the late one.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Shared;
use super::replica::Replica;
use crate::{Client, Race};

/// The least that a read takes before a further host is asked, which is called hedging.
const HEDGE_AFTER: Duration = Duration::from_millis(100);
/// How long a host that lost to a hedged request is asked last.
const SLOW_FOR: Duration = Duration::from_secs(15);

/// A host that has been asked, and has yet to answer.
pub(super) struct Awaited {
    pub(super) replica: Arc<Replica>,
    /// What it had delivered when it was asked.
    pub(super) received: u64,
}

/// How many further hosts one fetch asks, because others are late.
pub(super) struct Hedging<'a> {
    shared: &'a Shared,
    start: Instant,
    /// The bytes that are asked of each host.
    len: u64,
    race: Option<Race<'a>>,
    pub(super) hedges: usize,
}

impl<'a> Hedging<'a> {
    pub(super) fn new(shared: &'a Shared, len: u64) -> Self {
        Self {
            shared,
            start: Instant::now(),
            len,
            race: None,
            hedges: 0,
        }
    }

    /// A read is late once it has taken four times as long as is usual. Each hedge doubles that.
    pub(super) fn delay(&self) -> Duration {
        let first = HEDGE_AFTER.max(*self.shared.usual_read.lock() * 4);
        first * (1 << self.hedges.min(4))
    }

    /// The first hedge takes a race. After that, there is one for each host that delivers nothing at all.
    pub(super) fn note_lateness(&mut self, awaited: &[Awaited]) {
        if self.race.is_none() {
            let late = awaited.iter().map(|host| &host.replica.client);
            let races = &self.shared.races;
            self.race = races.begin(late, self.len, self.start.elapsed());
            self.hedges = usize::from(self.race.is_some());
            return;
        }
        let is_silent = |host: &&Awaited| host.replica.client.received() == host.received;
        if awaited.iter().filter(is_silent).count() > self.hedges {
            self.hedges += 1;
        }
    }

    /// Moves the usual time an eighth of the way to this read's, and marks the hosts that were outrun.
    pub(super) fn finish(self, awaited: &[Awaited]) {
        let mut usual = self.shared.usual_read.lock();
        *usual = (*usual * 7 + self.start.elapsed()) / 8;
        drop(usual);

        let Some(race) = self.race else { return };
        let find = |client: &Client| {
            let mut replicas = awaited.iter().map(|host| &host.replica);
            replicas.find(|replica| replica.client.key() == client.key())
        };
        let outrun = race.finish(|client| find(client).is_none());
        for replica in outrun.iter().filter_map(find) {
            replica.facts().slow_until = Some(Instant::now() + SLOW_FOR);
        }
    }
}
