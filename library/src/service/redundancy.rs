//! Changing the drive's K-of-N, with its shares and objects.
//!
//! The shares are placed before the drive lets its old coding go. So `status` shows a recoding for as long as
//! anything lacks the new redundancy.

use anyhow::{Context, Result, bail};
use sectorfs_renter::{Progress, RecodingPlan, Redundancy, Status};

use super::Service;
use super::shares::describe;
use crate::config::Config;

/// How things stand after a change of K-of-N.
pub struct Recoded {
    /// The drive had that K-of-N already.
    pub was_done: bool,
    pub status: Status,
    /// A line for each host that may still hold something that is no longer needed, saying why.
    pub not_emptied: Vec<String>,
}

impl Service {
    /// Whether [`Self::recode`] has anything to write. It fails if that would be refused.
    pub async fn recoding_writes(&self, target: Redundancy) -> Result<bool> {
        let volume = self.drive.volume();
        if self.plan_recoding(target).await?.is_some() {
            return Ok(true);
        }
        if !volume.is_recoded() {
            return Ok(false);
        }
        let (hosts, _) = volume.placement();
        let to_spread = self.shares.room_to_spread(&hosts, target).await?;
        let needs_sweep = self.shares.needs_sweep(&volume.clients()).await?;
        Ok(!to_spread.is_empty() || needs_sweep || volume.has_leftovers().await)
    }

    /// Gives the drive and its shares a new K-of-N. It can be dropped at any await, and goes on from there when
    /// it is called again.
    pub async fn recode(&self, target: Redundancy, progress: &Progress) -> Result<Recoded> {
        let _alone = self.membership.lock().await;
        let volume = self.drive.volume();
        let plan = self.plan_recoding(target).await?;
        let mut not_emptied = Vec::new();
        // A reader is asked only when `recoding_writes` has found nothing to do.
        if !self.is_reader() && !self.drive.is_machine() && (plan.is_some() || volume.is_recoded())
        {
            let unfinished = || {
                format!(
                    "the change is not finished; `sectorfs redundancy {target}` goes on with it"
                )
            };
            let done = self.carry_out(plan.as_ref(), progress).await;
            not_emptied = done.with_context(unfinished)?;
            self.hosts.stores.reclaim().await?;
        }
        Ok(Recoded {
            was_done: plan.is_none(),
            status: volume.status().await,
            not_emptied,
        })
    }

    /// `None` if the drive has that K-of-N already.
    async fn plan_recoding(&self, target: Redundancy) -> Result<Option<RecodingPlan>> {
        let plan = async {
            let status = self.drive.volume().status().await;
            if status.redundancy != target || status.recoding.is_some() {
                self.require_every_host_known()?;
            }
            let Some(plan) = self.drive.plan_recoding(target).await? else {
                return Ok(None);
            };
            let for_shares = self.shares.room_to_spread(&plan.hosts(), target).await;
            plan.check_room(&for_shares.context("cannot read the list of shares")?)?;
            anyhow::Ok(Some(plan))
        };
        plan.await
            .with_context(|| format!("cannot change the drive to {target}"))
    }

    /// The volume would take a host that has never answered for one that has been removed.
    fn require_every_host_known(&self) -> Result<()> {
        let clients = self.drive.volume().clients();
        for address in Config::load(&self.home)?.drive_hosts() {
            let name = address.name();
            if clients.iter().all(|client| client.name() != name) {
                bail!(
                    "{name} does not answer; bring it back, or run `sectorfs host remove` for it"
                );
            }
        }
        Ok(())
    }

    /// With no plan, only what an earlier change left over is done. Returns [`Recoded::not_emptied`].
    async fn carry_out(
        &self,
        plan: Option<&RecodingPlan>,
        progress: &Progress,
    ) -> Result<Vec<String>> {
        let volume = self.drive.volume();
        if let Some(plan) = plan {
            self.drive.recode(plan, progress).await?;
            if volume.first_recoded_slab().is_some() {
                // An earlier run may have been stopped with copies that nothing points at.
                self.drive.collect(progress).await?;
            }
            self.move_objects_to_new_coding().await;
        }
        self.spread_shares(progress).await?;
        let mut not_emptied = volume.finish_recoding(progress).await?;

        let swept = self.shares.sweep(&volume.clients()).await;
        let swept = swept.context("cannot free the sectors of shares")?;
        not_emptied.extend(swept.failures);
        not_emptied.extend(swept.left_alone);
        volume.flush().await?;
        Ok(not_emptied)
    }

    async fn spread_shares(&self, progress: &Progress) -> Result<()> {
        let (hosts, redundancy) = self.drive.volume().placement();
        if hosts.len() < redundancy.total() {
            // A host has been removed since. The one that is added for it gets its pieces.
            return Ok(());
        }
        let findings = self.shares.spread(&hosts, redundancy, progress).await;
        if let Some(finding) = findings.context("cannot place the shares")?.first() {
            let advice = match finding.is_unreadable {
                true => ". Run `sectorfs unshare` for it",
                false => "",
            };
            bail!("cannot place {}{advice}", describe(finding));
        }
        Ok(())
    }
}
