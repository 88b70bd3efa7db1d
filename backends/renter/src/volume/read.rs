//! Reading rows from any K hosts.
//!
//! A read first goes without proofs, since the caller checks it by MAC, which is ten times cheaper.
//! Only if that fails is it repeated with proofs, which finds the host to blame and reads around it.
//! If no K hosts can prove the whole range, it is salvaged page by page.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use sectorfs_mdm::{Cause, Fault, Instruction, SECTOR, SEGMENT_SIZE};
use tokio::time::{Instant, timeout};

use super::layout::Placed;
use super::replica::Replica;
use super::superblock::{Slab, SlabId};
use super::{Access, Shared};
use crate::Error;
use crate::client::dishonest;

/// A further host is asked once a read has taken this long, or four times as long as is usual.
const HEDGE_AFTER: Duration = Duration::from_millis(100);
/// How long a host that lost to a hedged request is asked last.
const SLOW_FOR: Duration = Duration::from_secs(15);

pub(super) type Source = (Arc<Replica>, Placed);

/// The same rows of K shards, and who sent them.
pub(super) struct Shards(Vec<(Source, Bytes)>);

impl Shared {
    /// The bytes of `range`, once `check` accepts them.
    pub(super) async fn read<T>(
        &self,
        id: SlabId,
        range: Range<usize>,
        check: impl Fn(&Bytes) -> Option<T>,
    ) -> Result<T, Error> {
        let (range, tail) = self.split_off_unsent(id, range);
        let check = |sent: &Bytes| {
            if tail.is_empty() {
                check(sent)
            } else {
                check(&[&sent[..], &tail].concat().into())
            }
        };
        let unproved = match self.fetch(id, range.clone(), false).await {
            Ok(shards) => match check(&self.join(&shards, range.clone())) {
                Some(checked) => return Ok(checked),
                None => Some(shards),
            },
            Err(error @ (Error::Reclaimed | Error::Unavailable(_))) => return Err(error),
            Err(_) => None,
        };
        let damaged =
            || Error::Damaged(format!("bytes {range:?} of slab {} fail their check", id.0));
        let failure = match self.fetch(id, range.clone(), true).await {
            Ok(proved) => {
                if let Some(unproved) = &unproved {
                    self.blame(unproved, &proved);
                }
                return check(&self.join(&proved, range.clone())).ok_or_else(damaged);
            }
            Err(error @ Error::Damaged(_)) => error,
            Err(Error::Unavailable(_)) if self.has_guesses(id) => damaged(),
            Err(error) => return Err(error),
        };
        let salvage = self.salvage(id, self.rows_of(&range)).await?;
        let checked = salvage
            .candidates()
            .find_map(|rows| check(&self.cut_out(&rows, &range)));
        checked.ok_or(failure)
    }

    /// An earlier writer may have left the end of a slab unsent, and then that end is in memory alone.
    /// Returns the part of `range` to ask the hosts for, and the bytes after it.
    pub(super) fn split_off_unsent(
        &self,
        id: SlabId,
        range: Range<usize>,
    ) -> (Range<usize>, Bytes) {
        let state = self.state.lock();
        if let Some(start) = state.recent_start(id)
            && range.start < start
            && start < range.end
            && let Some(tail) = state.recent(id, start..range.end)
        {
            return (range.start..start, tail);
        }
        (range, Bytes::new())
    }

    /// Whether any host's shard of the slab was written from guesses.
    pub(super) fn has_guesses(&self, id: SlabId) -> bool {
        let is_guessed = |replica: &Arc<Replica>| {
            replica
                .facts()
                .slabs
                .get(&id)
                .is_some_and(|held| held.has_guesses)
        };
        self.state.lock().replicas().any(is_guessed)
    }

    /// The bytes of `range`, from K hosts that each prove all of it.
    pub(super) async fn read_proved(
        &self,
        id: SlabId,
        range: Range<usize>,
    ) -> Result<Bytes, Error> {
        Ok(self.join(&self.fetch(id, range.clone(), true).await?, range))
    }

    /// The bytes of `range`, unchecked.
    pub(super) async fn read_unproved(
        &self,
        id: SlabId,
        range: Range<usize>,
    ) -> Result<Bytes, Error> {
        Ok(self.join(&self.fetch(id, range.clone(), false).await?, range))
    }

    /// Reads one host's whole shard with a proof, and says whether it is intact.
    pub(super) async fn prove_shard(&self, source: &Source) -> Result<bool, Fault> {
        let (replica, placed) = source;
        if placed.has_guesses {
            replica.facts().note_damage(placed.slab.id);
            return Ok(false);
        }
        match self.ask(source, 0..placed.slab.len, true).await {
            Err(fault) if is_damage(&fault) => Ok(false),
            read => read.map(|_| true),
        }
    }

    /// The range of each shard that holds `range` of a slab.
    fn rows_of(&self, range: &Range<usize>) -> Range<usize> {
        let row = self.redundancy.row();
        range.start / row * SEGMENT_SIZE..range.end.div_ceil(row) * SEGMENT_SIZE
    }

    /// The bytes of `range`, out of the whole rows that hold it.
    fn cut_out(&self, rows: &Bytes, range: &Range<usize>) -> Bytes {
        let start = range.start % self.redundancy.row();
        rows.slice(start..start + range.len())
    }

    fn join(&self, shards: &Shards, range: Range<usize>) -> Bytes {
        self.cut_out(&self.decode(shards), &range)
    }

    fn decode(&self, shards: &Shards) -> Bytes {
        let indexed: Vec<_> = shards
            .0
            .iter()
            .map(|((replica, _), data)| (replica.shard, data.clone()))
            .collect();
        self.coder.decode(&indexed)
    }

    /// A host may lie only when no proof is asked for. It is not blamed if the sector may have moved.
    fn blame(&self, unproved: &Shards, proved: &Shards) {
        let right = self.coder.encode(&self.decode(proved));
        for ((replica, placed), _) in unproved
            .0
            .iter()
            .filter(|((replica, _), data)| *data != right[replica.shard])
        {
            let mut facts = replica.facts();
            if self.is_stable(&facts, placed) && !placed.has_guesses {
                facts.catch(
                    &replica.client,
                    format!("it returned wrong bytes for slab {}", placed.slab.id.0),
                );
            }
        }
    }

    /// The hosts that have the slab up to `len`, the best last.
    pub(super) fn sources(&self, id: SlabId, len: usize) -> Result<Vec<Source>, Error> {
        let state = self.state.lock();
        let wanted = Slab {
            len,
            ..*state.slabs.get(&id).ok_or(Error::Reclaimed)?
        };
        let mut ranked = Vec::new();
        for replica in state.replicas() {
            let facts = replica.facts();
            if let Some(placed) = facts
                .slabs
                .get(&id)
                .filter(|placed| placed.slab.covers(&wanted))
            {
                let rank = (
                    facts.damaged.contains(&id) || placed.has_guesses,
                    facts.is_down(),
                    facts.is_slow(),
                    facts.caught.is_some(),
                    replica.shard,
                );
                ranked.push((std::cmp::Reverse(rank), (replica.clone(), *placed)));
            }
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        Ok(ranked.into_iter().map(|(_, source)| source).collect())
    }

    /// The rows that hold `range`. Asks K hosts, and another for each that fails or is late.
    async fn fetch(&self, id: SlabId, range: Range<usize>, proved: bool) -> Result<Shards, Error> {
        let needed = self.redundancy.needed();
        let rows = self.rows_of(&range);
        let mut sources = self.sources(id, rows.end)?;
        if proved {
            // A proof shows that the host has what it was sent, which may have been a guess.
            sources.retain(|(_, placed)| !placed.has_guesses);
        }
        let ask = |source: Source| {
            let rows = rows.clone();
            async move {
                let read = self.ask(&source, rows, proved).await;
                (source, read)
            }
        };
        let (mut asked, mut unanswered) = (FuturesUnordered::new(), Vec::new());
        let (mut shards, mut faults) = (Vec::<(Source, Bytes)>::new(), Vec::new());
        let (start, mut hedges) = (Instant::now(), 0);
        while shards.len() < needed {
            while shards.len() + asked.len() < needed + hedges
                && let Some(source) = sources.pop()
            {
                unanswered.push((source.0.clone(), hedges));
                asked.push(ask(source));
            }
            let patience = HEDGE_AFTER.max(*self.usual_read.lock() * 4);
            let answer = match sources.is_empty() {
                true => Ok(asked.next().await),
                false => timeout(patience, asked.next()).await,
            };
            let Ok(answer) = answer else {
                hedges += 1;
                continue;
            };
            let Some((source, read)) = answer else {
                return Err(self.failure(id, &faults));
            };
            unanswered.retain(|(replica, _)| !Arc::ptr_eq(replica, &source.0));
            match read {
                Ok(data)
                    if shards
                        .iter()
                        .all(|((other, _), _)| other.shard != source.0.shard) =>
                {
                    shards.push((source, data))
                }
                Ok(_) => {}
                Err(fault) => faults.push((source.0, fault)),
            }
        }
        for (late, _) in unanswered.iter().filter(|(_, asked_at)| *asked_at < hedges) {
            late.facts().slow_until = Some(Instant::now() + SLOW_FOR);
        }
        let mut usual = self.usual_read.lock();
        *usual = (*usual * 7 + start.elapsed()) / 8;
        Ok(Shards(shards))
    }

    async fn ask(
        &self,
        (replica, placed): &Source,
        rows: Range<usize>,
        proved: bool,
    ) -> Result<Bytes, Fault> {
        let (offset, length) = (rows.start as u64, rows.len() as u64);
        let read = if proved {
            replica
                .client
                .read_sector(placed.root, offset, length)
                .await
        } else {
            let read = Instruction::Read {
                contract: replica.contract,
                offset: placed.position * SECTOR + offset,
                length,
            };
            let data = replica
                .client
                .read_one(read, false)
                .await
                .map(|output| output.data);
            data.and_then(|data| {
                if data.len() == rows.len() {
                    Ok(data)
                } else {
                    Err(dishonest("a read came back short"))
                }
            })
        };
        let mut facts = replica.facts();
        match &read {
            Ok(_) => facts.bytes_read += length,
            Err(fault) if fault.cause == Cause::Unreachable => {
                drop(facts);
                replica.failed(fault.clone().into());
                replica.poke.notify_one();
            }
            // The sector may also have been appended to or freed since its root was looked up.
            Err(fault)
                if proved
                    && is_damage(fault)
                    && (fault.cause != Cause::NotFound || self.is_stable(&facts, placed)) =>
            {
                facts.note_damage(placed.slab.id);
                facts.catch(
                    &replica.client,
                    format!("its copy of slab {} is damaged ({fault})", placed.slab.id.0),
                );
            }
            Err(_) => {}
        }
        read
    }

    /// Whether the shard is sure to be where `placed` says, so that not finding it is the host's fault.
    pub(super) fn is_stable(&self, facts: &super::replica::Facts, placed: &Placed) -> bool {
        self.access == Access::Write
            && facts.moving == 0
            && facts.slabs.get(&placed.slab.id) == Some(placed)
    }

    fn failure(&self, id: SlabId, faults: &[(Arc<Replica>, Fault)]) -> Error {
        let state = self.state.lock();
        let reasons = faults
            .iter()
            .map(|(replica, fault)| format!("{}: {fault}", replica.client.name()));
        let reasons = reasons.fold(format!("slab {}", id.0), |all, reason| all + "; " + &reason);
        let moved = |fault: &Fault| matches!(fault.cause, Cause::NotFound | Cause::Bounds);
        if !state.slabs.contains_key(&id) {
            Error::Reclaimed
        } else if faults
            .iter()
            .any(|(_, fault)| is_damage(fault) || moved(fault))
        {
            Error::Damaged(reasons)
        } else {
            Error::Unavailable(format!(
                "it takes {} to read {reasons}",
                self.redundancy.needed()
            ))
        }
    }
}

pub(super) fn is_damage(fault: &Fault) -> bool {
    matches!(
        fault.cause,
        Cause::Dishonest | Cause::Storage | Cause::NotFound
    )
}
