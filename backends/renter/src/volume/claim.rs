//! A worker's first step: raising this writer's fence on a host, and hearing what the host holds.
//!
//! Nothing that a host holds is given up here, or in any later step, until the past is settled.

use super::layout::Plan;
use super::superblock::Superblock;
use super::worker::Worker;
use crate::Error;

impl Worker {
    /// Returns once the host is this writer's, and it is certain that no commit that counted will be undone.
    pub(super) async fn claim(&mut self) -> Result<(), Error> {
        self.check_may_write()?;
        self.mend_tables().await?;
        let Some(old) = self.layout.superblock.clone() else {
            self.send_version(None, None).await?;
            return self.await_settlement().await;
        };
        let is_this_volume = old.volume == self.shared.volume;
        if is_this_volume && old.fence < self.shared.epoch {
            self.write_superblock(Superblock {
                fence: self.shared.epoch,
                ..old.clone()
            })
            .await?;
        }
        let has_rolled_back = self
            .shared
            .renter
            .ledger
            .is_refilling(self.replica.contract);
        if let Some(held) = old
            .version
            .clone()
            .filter(|_| is_this_volume && !has_rolled_back)
        {
            self.shared
                .update(|state| state.evidence.hear(self.replica.client.key(), held));
        }
        self.await_settlement().await?;
        if !is_this_volume || old.shard != self.replica.shard {
            self.empty(old).await?;
        }
        Ok(())
    }

    /// Stores the tables that were mended when they were read.
    pub(super) async fn mend_tables(&mut self) -> Result<(), Error> {
        if self.layout.has_rotten_table() {
            let mut plan = Plan::default();
            self.layout.rewrite_rotten_tables(&mut plan)?;
            self.send(plan, None).await?;
            self.drain().await?;
            self.replica.facts().has_rotten_table = false;
        }
        Ok(())
    }

    /// Refuses a host that another drive uses, or that a later writer has claimed.
    pub(super) fn check_may_write(&self) -> Result<(), Error> {
        if self.layout.holds_another_volume(self.shared.volume) {
            return Err(Error::Refused("it holds another drive of this key".into()));
        }
        match &self.layout.superblock {
            Some(block)
                if block.volume == self.shared.volume && block.fence > self.shared.epoch =>
            {
                Err(Error::Superseded)
            }
            _ => Ok(()),
        }
    }

    /// Waits until nothing casts doubt on the opening commit. Fails if a later one turns out to be readable.
    pub(super) async fn await_settlement(&self) -> Result<(), Error> {
        self.replica.facts().is_heard = true;
        self.shared.update(|state| {
            state.superseded |=
                state.doubt().is_some() && state.evidence.has_readable_later_commit();
        });
        let verdict = self.shared.until(|state| match state.superseded {
            true if !state.claimed => Some(Err(Error::Superseded)),
            _ => state.doubt().is_none().then_some(Ok(())),
        });
        verdict.await
    }

    /// Frees all of the host's slabs. They must be gone before it says that it holds another shard.
    pub(super) async fn empty(&mut self, old: Superblock) -> Result<(), Error> {
        self.write_superblock(Superblock {
            version: None,
            fence: self.shared.epoch,
            ..old
        })
        .await?;
        self.load_whole().await?;
        self.free(self.layout.slabs.keys().copied().collect())
            .await?;
        self.send_version(None, None).await
    }

    async fn write_superblock(&mut self, superblock: Superblock) -> Result<(), Error> {
        let mut plan = Plan::default();
        self.layout.set_superblock(&mut plan, superblock)?;
        self.send(plan, None).await?;
        self.drain().await
    }
}
