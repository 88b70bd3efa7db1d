//! Fetching the same rows from any K hosts: whom to ask, and what an answer says of a host.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use sectorfs_mdm::{Cause, Fault, Instruction, SECTOR};
use tokio::time::timeout;

use super::failures::is_damage;
use super::hedging::{Awaited, Hedging};
use super::layout::Placed;
use super::locate::Asking;
use super::replica::Replica;
use super::superblock::{Slab, SlabId};
use super::{Access, Shared};
use crate::client::dishonest;
use crate::{Error, RestartWait};

/// How often one read asks the hosts where they have its slab.
const MAX_LOOKUPS: usize = 8;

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
        // With no host in reach that agrees, the slab is taken to be the last that was written under its id.
        let on_any_host = || {
            let held = state
                .replicas()
                .filter_map(|it| it.facts().slabs.get(&id).copied());
            held.map(|held| held.slab).max_by_key(|slab| slab.epoch)
        };
        let slab = match state.slab(id) {
            Some(slab) => slab.ok_or(Error::Reclaimed)?,
            None => on_any_host().unwrap_or_default(),
        };
        let wanted = Slab { len, ..slab };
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

    /// The range `rows` of K different shards. Asks K hosts, and another for each that fails or is late. If too
    /// few are left, it waits for those that may be restarting.
    pub(super) async fn fetch(
        &self,
        id: SlabId,
        needed: usize,
        rows: Range<usize>,
        proof: Proof,
    ) -> Result<Vec<Shard>, Error> {
        let mut shards = Vec::new();
        let mut restart = RestartWait::default();
        let (mut asking, mut lookups) = (Asking::Enough, 1);
        loop {
            let mut faults = self.locate(id, asking).await;
            let mut sources = self.sources(id, rows.end)?;
            // A proof shows that the host has what it was sent, which may have been a guess.
            sources.retain(|(_, placed)| proof == Proof::Without || !placed.has_guesses);
            sources.retain(|(replica, _)| !has_shard(&shards, replica));
            let gathered = self.gather(&mut shards, needed, sources, &rows, proof);
            let Err(mut failed_reads) = gathered.await else {
                return Ok(shards);
            };
            // What was looked up may also have been forgotten since, to make room.
            if self.state.lock().unsure_of(id).len() > faults.len() && lookups < MAX_LOOKUPS {
                (asking, lookups) = (Asking::All, lookups + 1);
                continue;
            }
            faults.append(&mut failed_reads);
            let returning = faults
                .iter()
                .filter(|(replica, fault)| restart.expects_back(&replica.client, fault));
            if shards.len() + returning.count() < needed {
                return Err(self.failure(id, &faults));
            }
            restart.pause().await;
        }
    }

    /// Adds to `shards` until there are `needed`, asking each source at most once. The error has their faults.
    async fn gather(
        &self,
        shards: &mut Vec<Shard>,
        needed: usize,
        mut sources: Vec<Source>,
        rows: &Range<usize>,
        proof: Proof,
    ) -> Result<(), Vec<(Arc<Replica>, Fault)>> {
        let ask = |source: Source| async move {
            let read = self.ask(&source, rows.clone(), proof).await;
            (source, read)
        };
        let mut hedging = Hedging::new(self, rows.len() as u64);
        let mut asked = FuturesUnordered::new();
        let mut awaited = Vec::new();
        let mut faults = Vec::new();

        while shards.len() < needed {
            while shards.len() + asked.len() < needed + hedging.hedges
                && let Some((replica, placed)) = sources.pop()
            {
                awaited.push(Awaited {
                    received: replica.client.received(),
                    replica: replica.clone(),
                });
                asked.push(ask((replica, placed)));
            }
            let answer = if sources.is_empty() {
                asked.next().await
            } else if let Ok(answer) = timeout(hedging.delay(), asked.next()).await {
                answer
            } else {
                hedging.note_lateness(&awaited);
                continue;
            };
            let Some(((replica, placed), read)) = answer else {
                return Err(faults);
            };
            awaited.retain(|other| !Arc::ptr_eq(&other.replica, &replica));
            match read {
                // Two hosts have the same shard while one replaces the other.
                Ok(_) if has_shard(shards, &replica) => {}
                Ok(data) => shards.push(Shard {
                    replica,
                    placed,
                    data,
                }),
                Err(fault) => faults.push((replica, fault)),
            }
        }
        hedging.finish(&awaited);
        Ok(())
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
            Err(fault) if proof == Proof::With => self.note_failed_proof(source, fault).await,
            Err(_) => {}
        }
        read
    }

    /// A shard that cannot be proved is damaged. But one that is not found may have been appended to or
    /// freed since its root was looked up.
    async fn note_failed_proof(&self, source: &Source, fault: &Fault) {
        if !is_damage(fault) || (fault.cause == Cause::NotFound && !self.is_stable(source).await) {
            return;
        }
        let (replica, placed) = source;
        let id = placed.slab.id;
        let offence = format!("its copy of slab {} is damaged ({fault})", id.0);
        let mut facts = replica.facts();
        facts.note_damage(id);
        facts.catch(&replica.client, offence);
    }

    /// Whether the shard is sure to be where the source says, so that not finding it is the host's fault.
    pub(super) async fn is_stable(&self, (replica, placed): &Source) -> bool {
        let is_in_place = || {
            let facts = replica.facts();
            facts.moving == 0 && facts.slabs.get(&placed.slab.id) == Some(placed)
        };
        self.access == Access::Write
            && is_in_place()
            && !replica.has_other_writer().await
            && is_in_place()
    }

    /// Why fewer than K hosts sent their shard.
    fn failure(&self, id: SlabId, faults: &[(Arc<Replica>, Fault)]) -> Error {
        if self.state.lock().is_freed(id) {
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

/// Whether `shards` has the one that `replica` keeps.
fn has_shard(shards: &[Shard], replica: &Replica) -> bool {
    shards.iter().any(|had| had.replica.shard == replica.shard)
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
