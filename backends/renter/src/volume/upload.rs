//! How much is left to send, and about how long that will take.

use std::time::Duration;

use super::Volume;
use super::replica::Replica;
use super::state::State;

/// What the hosts have yet to be sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Upload {
    /// Bytes for all hosts together, after coding. A host that is failing is left out if there is a quorum without it.
    pub left: u64,
    /// At the rates of the last seconds. `None` while a host that it waits for is failing or has not been measured.
    pub time: Option<Duration>,
}

impl Volume {
    /// What is left to send. It asks no host.
    pub fn upload(&self) -> Upload {
        self.shared.state.lock().upload()
    }
}

impl State {
    pub(super) fn upload(&self) -> Upload {
        let is_well = |replica: &Replica| replica.facts().error.is_none();
        let has_quorum = self.has_quorum(is_well);
        let (mut total, mut longest) = (0, Some(Duration::ZERO));
        // A reader sends nothing, and nor does a writer that no quorum has accepted.
        for replica in self.replicas().filter(|_| self.claimed) {
            let left = self.left_for(replica);
            if left == 0 || (has_quorum && !is_well(replica)) {
                continue;
            }
            total += left;
            let time = time_for(replica, left).filter(|_| has_quorum);
            longest = longest.zip(time).map(|(longest, time)| longest.max(time));
        }
        Upload {
            left: total,
            time: longest,
        }
    }

    fn left_for(&self, replica: &Replica) -> u64 {
        let facts = replica.facts();
        let queued: usize = self
            .pending()
            .filter(|commit| Some(commit.generation()) > facts.holds)
            .filter(|commit| commit.appends_to(replica.shard))
            .map(|commit| commit.shard_len())
            .sum();
        let gathered = self.gathered_len() / self.needed_for(self.open_slab());
        let lacking = self.missing_from(replica.shard, &facts) + (queued + gathered) as u64;
        lacking.saturating_sub(facts.gauge.arrived_early())
    }
}

/// A near host takes no time to speak of.
fn time_for(replica: &Replica, bytes: u64) -> Option<Duration> {
    if replica.client.profile().is_near {
        return Some(Duration::ZERO);
    }
    let rate = replica.facts().gauge.rate()?;
    Duration::try_from_secs_f64(bytes as f64 / rate.bytes_a_second).ok()
}
