//! Emptying the hosts that a recoding has left over.
//!
//! Such a host is a spare. Its shards go only once the volume's own hosts have proved every slab.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::codings::Coding;
use super::failures::is_contention;
use super::replica::{Found, Replica};
use super::worker::Worker;
use super::{Access, Volume};
use crate::{Client, Error, Progress};

/// Tries at emptying a host. The last programs that it was sent as a member may still be on their way.
const ATTEMPTS: usize = 5;
const PAUSE: Duration = Duration::from_millis(200);

/// What a spare still holds of the volume.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leftover {
    Nothing,
    /// A commit, which needs none of its sectors.
    Superblock,
    Slabs,
}

impl Volume {
    /// Whether the volume has been recoded, and a spare that answers still holds something of it.
    pub async fn has_leftovers(&self) -> bool {
        let leftovers = self.leftovers().await;
        let holds_something = |leftover: &Leftover| *leftover != Leftover::Nothing;
        leftovers
            .iter()
            .any(|(_, leftover)| leftover.as_ref().is_ok_and(holds_something))
    }

    /// Returns a line for each spare that could not be emptied. `is_proved` spares the proof, if it has just been made.
    pub(super) async fn empty_spares(
        &self,
        is_proved: bool,
        progress: &Progress,
    ) -> Result<Vec<String>, Error> {
        let leftovers = self.leftovers().await;
        let has_slabs = leftovers
            .iter()
            .any(|(_, left)| *left == Ok(Leftover::Slabs));
        if has_slabs && !is_proved {
            self.writable()?;
            self.prove_coding(self.codings().current, progress).await?;
        }
        progress.start("emptying spares", 0);
        let mut troubles = Vec::new();
        for (spare, leftover) in leftovers {
            let emptied = match leftover {
                Ok(Leftover::Nothing) => Ok(()),
                Ok(_) => self.empty_spare(&spare).await,
                Err(error) => Err(error),
            };
            if let Err(error) = emptied {
                troubles.push(format!("host {}: {error}", spare.name()));
            }
        }
        if self.shared.access == Access::Write
            && let Err(error) = self.shared.save_ledger()
        {
            tracing::warn!("{error}");
        }
        Ok(troubles)
    }

    /// Fails unless each host of `coding` proves its shard of every slab. What other hosts can mend, they do.
    pub(super) async fn prove_coding(
        &self,
        coding: Coding,
        progress: &Progress,
    ) -> Result<(), Error> {
        // A scrub does not ask a host that has only just come back.
        self.await_every_host(progress).await?;
        self.reconsider_damage();
        let scrubbed = self.scrub(progress).await;
        self.await_every_host(progress).await?;
        let state = self.shared.state.lock();
        for shard in coding.shards() {
            let Some(host) = state.host_of(shard) else {
                return Err(Error::Refused(
                    "the drive is a host short; use `sectorfs host add`".into(),
                ));
            };
            let name = host.client.name();
            if let Some(Err(error)) = scrubbed.get(&host.client.key()) {
                return Err(Error::Refused(format!("{name} cannot be checked: {error}")));
            }
            if !host.facts().beyond_repair.is_empty() {
                return Err(Error::Refused(format!(
                    "{name} has damaged data that the other hosts cannot mend. Run `sectorfs repair`, and delete \
                     any file that `sectorfs check` then names"
                )));
            }
        }
        Ok(())
    }

    async fn leftovers(&self) -> Vec<(Client, Result<Leftover, Error>)> {
        if !self.is_recoded() {
            return Vec::new();
        }
        let spares = self.shared.state.lock().spares.clone();
        let look = async |spare: Client| {
            let found = self.look_at(&spare).await;
            (spare, found.map(|found| self.leftover_in(&found)))
        };
        join_all(spares.into_iter().map(look)).await
    }

    /// What a spare holds counts for nothing, so a writer need not mind that it has rolled back.
    async fn look_at(&self, spare: &Client) -> Result<Found, Error> {
        let forgive = self.writable().is_ok();
        Found::at(spare, forgive, self.shared.options.paging)
            .await?
            .readable()
    }

    fn leftover_in(&self, found: &Found) -> Leftover {
        let (Some(layout), Some(block)) = (&found.layout, found.superblock()) else {
            return Leftover::Nothing;
        };
        if block.volume != self.shared.volume {
            Leftover::Nothing
        } else if layout.has_slabs() {
            Leftover::Slabs
        } else if block.version.is_some() {
            Leftover::Superblock
        } else {
            Leftover::Nothing
        }
    }

    async fn empty_spare(&self, spare: &Client) -> Result<(), Error> {
        // Only the current writer can commit, and the commit shows that the spare is still one.
        self.writable()?;
        self.commit_in_this_epoch().await?;
        for _ in 1..ATTEMPTS {
            match self.try_to_empty(spare).await {
                Err(error) if is_contention(&error) => tokio::time::sleep(PAUSE).await,
                done => return done,
            }
        }
        self.try_to_empty(spare).await
    }

    async fn try_to_empty(&self, spare: &Client) -> Result<(), Error> {
        let found = self.look_at(spare).await?;
        let (Some(old), Some(layout)) = (found.superblock().cloned(), found.layout) else {
            return Ok(());
        };
        let replica = Arc::new(Replica::new(spare.clone(), old.shard));
        let mut worker = Worker::new(&self.shared, &replica, layout, found.prices);
        worker.check_may_write()?;
        worker.mend_tables().await?;
        worker.empty(old).await?;
        self.shared.renter.ledger.end_refill(replica.contract);
        Ok(())
    }
}
