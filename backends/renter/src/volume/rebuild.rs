//! Working out one host's shard of a slab from what is in memory, or from what the hosts hold.

use bytes::Bytes;
use sectorfs_disk::blocking;
use sectorfs_mdm::{Cause, Fault};

use super::Shared;
use super::failures::{is_contention, is_unreachable};
use super::replica::Found;
use super::superblock::{Slab, Superblock};
use crate::{Client, Error};

/// A shard, as well as it can be had.
pub(super) struct Rebuilt {
    pub(super) shard: Bytes,
    /// Too few hosts could prove some of its pages.
    pub(super) has_guesses: bool,
    /// Where the first page starts that is not even a guess, since too few hosts sent any bytes for it.
    first_gap: Option<usize>,
}

impl Rebuilt {
    /// Fails if this has a gap where the host holds bytes. A disk that failed one read may manage the next.
    pub(super) fn check_may_replace(&self, held: Slab) -> Result<(), Error> {
        match self.first_gap {
            Some(gap) if gap < held.len => Err(Error::Damaged(format!(
                "its part of slab {} cannot be read",
                held.id.0
            ))),
            _ => Ok(()),
        }
    }
}

impl Shared {
    /// Another writer may have freed a slab, which looks like damage here. A host that was given guesses for it would
    /// then count as holding a commit that nobody can read.
    ///
    /// That can be a later writer. It can also be an earlier one, which gave up this writer's opening commit between
    /// the first look at the hosts and the claim. This one then has to open again.
    async fn refuse_if_overtaken(&self, slab: Slab) -> Result<(), Error> {
        let busy = || {
            let reason = format!("another writer may have freed slab {}", slab.id.0);
            Err(Fault::new(Cause::Busy, reason).into())
        };
        let replicas: Vec<_> = self.state.lock().replicas().cloned().collect();
        let mut holders = 0;
        for replica in replicas {
            let error = replica.facts().error.clone();
            let found = match error.filter(is_unreachable) {
                Some(error) => Err(error),
                None => self.look_for(&replica.client, slab).await,
            };
            let is_later =
                |block: &Superblock| block.volume == self.volume && block.fence > self.epoch;
            let holds = match found {
                Ok(found) if found.superblock().is_some_and(is_later) => return busy(),
                Err(error) if is_contention(&error) => return busy(),
                Ok(found) => found.layout.is_some_and(|layout| {
                    let held = layout.slabs.get(&slab.id);
                    layout.has_lost_table() || held.is_some_and(|held| held.slab.covers(&slab))
                }),
                Err(_) => replica.facts().shard_of(&slab).is_some(),
            };
            holders += usize::from(holds);
        }
        let is_gone = holders < self.needed_for(slab.id);
        self.update(|state| {
            if is_gone && !state.claimed {
                state.superseded = true;
                return Err(Error::Superseded);
            }
            Ok(())
        })
    }

    /// What a host holds now. Its layout knows whether that includes `slab`.
    async fn look_for(&self, client: &Client, slab: Slab) -> Result<Found, Error> {
        let mut found = Found::at(client, false, self.options.paging).await?;
        if let Some(layout) = &mut found.layout {
            layout.look_up(client, &[slab.id]).await?;
        }
        Ok(found)
    }

    /// Fails only if too few hosts answer. What they have lost is guessed, so that it costs no other bytes.
    pub(super) async fn rebuild_shard(&self, slab: Slab, shard: usize) -> Result<Rebuilt, Error> {
        let needed = self.needed_for(slab.id);
        let encode = |rows: &Bytes| blocking(|| self.coders.shard(needed, rows, shard));
        let whole = 0..slab.len * needed;
        let in_memory = self.state.lock().recent(slab.id, whole.clone());
        if let Some(rows) = in_memory {
            return Ok(Rebuilt {
                shard: encode(&rows),
                has_guesses: false,
                first_gap: None,
            });
        }
        let (sent, unsent) = self.split_off_unsent(slab.id, whole);
        let (rows, has_guesses, first_gap) =
            match self.read_proved(slab.id, needed, sent.clone()).await {
                Ok(rows) => (rows, false, None),
                Err(error) if matches!(error, Error::Damaged(_)) || self.has_guesses(slab.id) => {
                    let salvage = self.salvage(slab.id, needed, 0..sent.end / needed).await?;
                    if !salvage.is_answered() {
                        return Err(Error::Unavailable(format!(
                            "too few hosts answer to rebuild slab {}",
                            slab.id.0
                        )));
                    }
                    if !salvage.is_proved() {
                        let len = sent.end / needed;
                        self.refuse_if_overtaken(Slab { len, ..slab }).await?;
                    }
                    (
                        blocking(|| salvage.best_rows()),
                        !salvage.is_proved(),
                        salvage.first_gap(),
                    )
                }
                Err(error) => return Err(error),
            };
        let rows = if unsent.is_empty() {
            rows
        } else {
            [rows, unsent].concat().into()
        };
        Ok(Rebuilt {
            shard: encode(&rows),
            has_guesses,
            first_gap,
        })
    }
}
