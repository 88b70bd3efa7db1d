//! Working out one host's shard of a slab from what is in memory, or from what the hosts hold.

use bytes::Bytes;
use sectorfs_disk::blocking;

use super::Shared;
use super::superblock::Slab;
use crate::Error;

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
