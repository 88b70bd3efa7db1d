//! Reading a range of a slab from the hosts.
//!
//! A read first goes without proofs, since the caller checks it by MAC, which is ten times cheaper.
//! Only if that fails is it repeated with proofs, which finds the host to blame and reads around it.
//! If no K hosts can prove the whole range, it is salvaged page by page.

use std::ops::Range;

use bytes::Bytes;
use sectorfs_mdm::{Fault, SEGMENT_SIZE};

use super::Shared;
use super::failures::is_damage;
use super::fetch::{Proof, Shard, Source};
use super::superblock::SlabId;
use crate::Error;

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
        let needed = self.needed_for(id);
        let rows = rows_of(needed, &range);

        let rejected = match self.fetch(id, needed, rows.clone(), Proof::Without).await {
            Ok(shards) => match check(&self.join(&shards, &range)) {
                Some(checked) => return Ok(checked),
                None => shards,
            },
            Err(error @ (Error::Reclaimed | Error::Unavailable(_))) => return Err(error),
            Err(_) => Vec::new(),
        };

        let damaged =
            || Error::Damaged(format!("bytes {range:?} of slab {} fail their check", id.0));
        let failure = match self.fetch(id, needed, rows.clone(), Proof::With).await {
            Ok(proved) => {
                self.blame(&rejected, &proved).await;
                return check(&self.join(&proved, &range)).ok_or_else(damaged);
            }
            Err(error @ Error::Damaged(_)) => error,
            // Hosts with guesses were not asked, so it was damage that left too few.
            Err(Error::Unavailable(_)) if self.has_guesses(id) => damaged(),
            Err(error) => return Err(error),
        };

        let salvage = self.salvage(id, needed, rows).await?;
        let checked = salvage
            .candidates()
            .find_map(|rows| check(&cut_out(needed, &rows, &range)));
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
        let state = self.state.lock();
        state.replicas().any(|replica| {
            let facts = replica.facts();
            facts.slabs.get(&id).is_some_and(|held| held.has_guesses)
        })
    }

    /// The bytes of `range`, from K hosts that each prove all of it.
    pub(super) async fn read_proved(
        &self,
        id: SlabId,
        needed: usize,
        range: Range<usize>,
    ) -> Result<Bytes, Error> {
        let rows = rows_of(needed, &range);
        let shards = self.fetch(id, needed, rows, Proof::With).await?;
        Ok(self.join(&shards, &range))
    }

    /// The bytes of `range`, unchecked.
    pub(super) async fn read_unproved(
        &self,
        id: SlabId,
        range: Range<usize>,
    ) -> Result<Bytes, Error> {
        let needed = self.needed_for(id);
        let rows = rows_of(needed, &range);
        let shards = self.fetch(id, needed, rows, Proof::Without).await?;
        Ok(self.join(&shards, &range))
    }

    /// Reads one host's whole shard with a proof, and says whether it is intact.
    pub(super) async fn prove_shard(&self, source: &Source) -> Result<bool, Fault> {
        let (replica, placed) = source;
        if placed.has_guesses {
            replica.facts().note_damage(placed.slab.id);
            return Ok(false);
        }
        match self.ask(source, 0..placed.slab.len, Proof::With).await {
            Err(fault) if is_damage(&fault) => Ok(false),
            read => read.map(|_| true),
        }
    }

    /// The bytes of `range`, out of K shards of its rows.
    fn join(&self, shards: &[Shard], range: &Range<usize>) -> Bytes {
        cut_out(shards.len(), &self.decode(shards), range)
    }

    fn decode(&self, shards: &[Shard]) -> Bytes {
        let numbered = |shard: &Shard| (shard.replica.shard, shard.data.clone());
        let shards: Vec<_> = shards.iter().map(numbered).collect();
        self.coders.decode(&shards)
    }

    /// Finds the hosts that sent wrong bytes when no proof was asked for. One is not blamed if the sector
    /// may have moved, or if it was given guesses to keep.
    async fn blame(&self, rejected: &[Shard], proved: &[Shard]) {
        if rejected.is_empty() {
            return;
        }
        let rows = self.decode(proved);
        for Shard {
            replica,
            placed,
            data,
        } in rejected
        {
            if *data == self.coders.shard(proved.len(), &rows, replica.shard) {
                continue;
            }
            if !placed.has_guesses && self.is_stable(&(replica.clone(), *placed)).await {
                let offence = format!("it returned wrong bytes for slab {}", placed.slab.id.0);
                replica.facts().catch(&replica.client, offence);
            }
        }
    }
}

/// The range of each shard that holds `range` of a slab whose K is `needed`.
fn rows_of(needed: usize, range: &Range<usize>) -> Range<usize> {
    let row = needed * SEGMENT_SIZE;
    range.start / row * SEGMENT_SIZE..range.end.div_ceil(row) * SEGMENT_SIZE
}

/// The bytes of `range`, out of the whole rows that hold it.
fn cut_out(needed: usize, rows: &Bytes, range: &Range<usize>) -> Bytes {
    let start = range.start % (needed * SEGMENT_SIZE);
    rows.slice(start..start + range.len())
}
