//! How much a volume holds, and how much more would fit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::Volume;
use super::replica::Replica;
use super::superblock::SlabId;

/// How old a host's word on its free space may be.
const SPACE_TTL: Duration = Duration::from_millis(250);
/// How long [`Volume::measure_free`] waits for the hosts.
const MEASURE_TIME: Duration = Duration::from_secs(2);
/// A host with this much room will not run out while a drive is open.
const PLENTY: u64 = 1 << 49;

impl Volume {
    /// The durable slabs with their lengths. With [`Options::paging`](super::Options::paging), use [`Self::slabs_in`].
    pub fn slabs(&self) -> BTreeMap<SlabId, u64> {
        let state = self.shared.state.lock();
        let slabs = state.slabs.values();
        slabs
            .map(|slab| (slab.id, state.len_of(slab) as u64))
            .collect()
    }

    /// Bytes in the log, live and dead, before coding.
    pub fn stored(&self) -> u64 {
        let state = self.shared.state.lock();
        state.durable_bytes + state.uncommitted_bytes() as u64
    }

    /// Bytes that would still fit on a quorum of hosts. It never waits, so a far host's figure may be old.
    pub fn free(&self) -> u64 {
        for replica in self.replicas() {
            measure_if_stale(replica);
        }
        let state = self.shared.state.lock();
        let free_on = |replica: &Replica| replica.facts().free.map(|(free, _)| free);
        let coding = state.latest.codings.newest_in_use();
        let on_each_host = state.at_quorum_of([coding], free_on).unwrap_or(0);
        let before_coding = on_each_host.saturating_mul(coding.needed as u64);
        before_coding.saturating_sub(state.backlog() as u64)
    }

    /// [`Self::free`], asking the hosts first.
    pub async fn measure_free(&self) -> u64 {
        let replicas = self.replicas();
        let reachable = replicas.iter().filter(|replica| !replica.facts().is_down());
        let answers = join_all(reachable.map(|replica| replica.measure()));
        // A host that is late or fails keeps its old figure.
        let _ = timeout(MEASURE_TIME, answers).await;
        self.free()
    }

    /// Bytes that would still fit on every host that new slabs go to, asking the hosts first.
    pub async fn measure_free_on_all(&self) -> u64 {
        self.measure_free().await;
        let state = self.shared.state.lock();
        let coding = state.latest.codings.newest_in_use();
        let hosts = coding.shards().filter_map(|shard| state.host_of(shard));
        let figures = hosts.filter_map(|host| host.facts().free);
        let least = figures.map(|(free, _)| free).min().unwrap_or(0);
        least.saturating_mul(coding.needed as u64)
    }
}

/// Asks a host for its room, if its last word is old. A near host answers at once, and a far one in the background.
fn measure_if_stale(replica: Arc<Replica>) {
    match &mut replica.facts().free {
        // A bucket has no size, and charges for each question.
        Some((free, _)) if *free >= PLENTY => return,
        // The time is set now, so that only one caller asks.
        Some((_, measured)) if measured.elapsed() > SPACE_TTL => *measured = Instant::now(),
        _ => return,
    }
    if replica.client.profile().is_near {
        let _ = replica.measure().now_or_never();
    } else {
        tokio::spawn(async move { replica.measure().await });
    }
}
