//! Fetching the same rows from any K hosts: whom to ask, when to ask one more, and what an answer says of a host.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use sectorfs_mdm::{Cause, Fault, Instruction, SECTOR};
use tokio::time::{Instant, timeout};

use super::failures::is_damage;
use super::layout::Placed;
use super::replica::{Facts, Replica};
use super::superblock::{Slab, SlabId};
use super::{Access, Shared};
use crate::Error;
use crate::client::dishonest;

/// The least that a read takes before a further host is asked, which is called hedging.
const HEDGE_AFTER: Duration = Duration::from_millis(100);
/// How long a host that lost to a hedged request is asked last.
const SLOW_FOR: Duration = Duration::from_secs(15);

/// A host that has a slab, and where.
pub(super) type Source = (Arc<Replica>, Placed);

/// Whether hosts must prove what they send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Proof {
    With,
    Without,
}

/// One host's part of some rows.
pub(super) struct Shard {
    pub(super) replica: Arc<Replica>,
    pub(super) placed: Placed,
    pub(super) data: Bytes,
}

/// The reasons to ask a host later than others, the weightiest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    has_bad_copy: bool,
    is_down: bool,
    is_slow: bool,
    was_caught: bool,
    /// The first K shards are the data itself, and need no decoding.
    shard: usize,
}

impl Shared {
    /// The hosts that have the slab up to `len`, the best last.
    pub(super) fn sources(&self, id: SlabId, len: usize) -> Result<Vec<Source>, Error> {
        let state = self.state.lock();
        let slab = state.slabs.get(&id).ok_or(Error::Reclaimed)?;
        let wanted = Slab { len, ..*slab };
        let mut ranked = Vec::new();
        for replica in state.replicas() {
            let facts = replica.facts();
            let Some(placed) = facts.shard_of(&wanted) else {
                continue;
            };
            let rank = Rank {
                has_bad_copy: facts.damaged.contains(&id) || placed.has_guesses,
                is_down: facts.is_down(),
                is_slow: facts.is_slow(),
                was_caught: facts.caught.is_some(),
                shard: replica.shard,
            };
            ranked.push((rank, (replica.clone(), placed)));
        }
        ranked.sort_by_key(|(rank, _)| Reverse(*rank));
        Ok(ranked.into_iter().map(|(_, source)| source).collect())
    }

    /// The range `rows` of K different shards. Asks K hosts, and another for each that fails or is late.
    pub(super) async fn fetch(
        &self,
        id: SlabId,
        needed: usize,
        rows: Range<usize>,
        proof: Proof,
    ) -> Result<Vec<Shard>, Error> {
        let mut sources = self.sources(id, rows.end)?;
        if proof == Proof::With {
            // A proof shows that the host has what it was sent, which may have been a guess.
            sources.retain(|(_, placed)| !placed.has_guesses);
        }
        let ask = |source: Source| {
            let rows = rows.clone();
            async move {
                let read = self.ask(&source, rows, proof).await;
                (source, read)
            }
        };
        let start = Instant::now();
        let mut asked = FuturesUnordered::new();
        let mut hedges = 0;
        // Each host that has yet to answer, with the number of hedges when it was asked.
        let mut unanswered = Vec::new();
        let mut shards: Vec<Shard> = Vec::new();
        let mut faults = Vec::new();

        while shards.len() < needed {
            while shards.len() + asked.len() < needed + hedges
                && let Some((replica, placed)) = sources.pop()
            {
                unanswered.push((replica.clone(), hedges));
                asked.push(ask((replica, placed)));
            }
            let answer = if sources.is_empty() {
                asked.next().await
            } else if let Ok(answer) = timeout(self.hedge_delay(), asked.next()).await {
                answer
            } else {
                hedges += 1;
                continue;
            };
            let Some(((replica, placed), read)) = answer else {
                return Err(self.failure(id, &faults));
            };
            unanswered.retain(|(other, _)| !Arc::ptr_eq(other, &replica));
            // Two hosts have the same shard while one replaces the other.
            let is_new = shards
                .iter()
                .all(|other| other.replica.shard != replica.shard);
            match read {
                Ok(data) if is_new => shards.push(Shard {
                    replica,
                    placed,
                    data,
                }),
                Ok(_) => {}
                Err(fault) => faults.push((replica, fault)),
            }
        }

        for (replica, hedges_before) in unanswered {
            let was_overtaken = hedges_before < hedges;
            if was_overtaken {
                replica.facts().slow_until = Some(Instant::now() + SLOW_FOR);
            }
        }
        self.note_read_time(start.elapsed());
        Ok(shards)
    }

    /// A read is late once it has taken four times as long as is usual.
    fn hedge_delay(&self) -> Duration {
        HEDGE_AFTER.max(*self.usual_read.lock() * 4)
    }

    /// Each read moves the usual time an eighth of the way to its own.
    fn note_read_time(&self, taken: Duration) {
        let mut usual = self.usual_read.lock();
        *usual = (*usual * 7 + taken) / 8;
    }

    /// Reads from one host, and notes what its answer says of it.
    pub(super) async fn ask(
        &self,
        source: &Source,
        rows: Range<usize>,
        proof: Proof,
    ) -> Result<Bytes, Fault> {
        let (replica, placed) = source;
        let offset = rows.start as u64;
        let length = rows.len() as u64;
        let read = match proof {
            Proof::With => {
                replica
                    .client
                    .read_sector(placed.root, offset, length)
                    .await
            }
            Proof::Without => read_by_position(source, offset, length).await,
        };
        match &read {
            Ok(_) => replica.facts().bytes_read += length,
            Err(fault) if fault.cause == Cause::Unreachable => {
                replica.failed(fault.clone().into());
                replica.poke.notify_one();
            }
            Err(fault) if proof == Proof::With => self.note_failed_proof(source, fault),
            Err(_) => {}
        }
        read
    }

    /// A shard that cannot be proved is damaged. But one that is not found may have been appended to or
    /// freed since its root was looked up.
    fn note_failed_proof(&self, (replica, placed): &Source, fault: &Fault) {
        let mut facts = replica.facts();
        let may_have_changed = fault.cause == Cause::NotFound && !self.is_stable(&facts, placed);
        if is_damage(fault) && !may_have_changed {
            let id = placed.slab.id;
            facts.note_damage(id);
            let offence = format!("its copy of slab {} is damaged ({fault})", id.0);
            facts.catch(&replica.client, offence);
        }
    }

    /// Whether the shard is sure to be where `placed` says, so that not finding it is the host's fault.
    pub(super) fn is_stable(&self, facts: &Facts, placed: &Placed) -> bool {
        self.access == Access::Write
            && facts.moving == 0
            && facts.slabs.get(&placed.slab.id) == Some(placed)
    }

    /// Why fewer than K hosts sent their shard.
    fn failure(&self, id: SlabId, faults: &[(Arc<Replica>, Fault)]) -> Error {
        if !self.state.lock().slabs.contains_key(&id) {
            return Error::Reclaimed;
        }
        let mut reasons = format!("slab {}", id.0);
        for (replica, fault) in faults {
            reasons += &format!("; {}: {fault}", replica.client.name());
        }
        // Out of bounds, the contract has shrunk past where the shard was.
        let lacks_shard = |fault: &Fault| is_damage(fault) || fault.cause == Cause::Bounds;
        if faults.iter().any(|(_, fault)| lacks_shard(fault)) {
            return Error::Damaged(reasons);
        }
        let needed = self.needed_for(id);
        Error::Unavailable(format!("it takes {needed} to read {reasons}"))
    }
}

/// Reads whatever lies where the shard was last known to be. Only its length is checked.
async fn read_by_position(
    (replica, placed): &Source,
    offset: u64,
    length: u64,
) -> Result<Bytes, Fault> {
    let read = Instruction::Read {
        contract: replica.contract,
        offset: placed.position * SECTOR + offset,
        length,
    };
    let output = replica.client.read_one(read, false).await?;
    if output.data.len() as u64 != length {
        return Err(dishonest("a read came back short"));
    }
    Ok(output.data)
}
