//! Whether there is anything to write.
//!
//! Opening the drive for writing takes it over from a mount on another machine, whose next writes then
//! fail. So a caller with one thing to do first opens the drive for reading, and asks here.

use std::time::Duration;

use anyhow::{Result, bail};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use sectorfs_renter::{Condition, Error, Progress};

use super::Service;

/// How long hosts get to show that a quorum is there. A writer waits as long for them.
const QUORUM_WAIT: Duration = Duration::from_secs(10);

impl Service {
    /// A writer that reaches too few hosts can write nothing, but still shuts the other writer out of them.
    pub async fn require_quorum(&self) -> Result<()> {
        let quorum = self.drive.volume().redundancy().quorum();
        let members = self.share_hosts().await;
        let ask = |index: usize| {
            let host = &members[index];
            async move {
                let answer = tokio::time::timeout(QUORUM_WAIT, host.info()).await;
                (host.name(), answer)
            }
        };
        let mut answers: FuturesUnordered<_> = (0..members.len()).map(ask).collect();
        let (mut answered, mut troubles) = (0, String::new());
        while let Some((name, answer)) = answers.next().await {
            match answer {
                Ok(Ok(_)) => answered += 1,
                Ok(Err(fault)) => troubles += &format!("; {name}: {}", fault.detail),
                Err(_) => troubles += &format!("; {name}: no answer"),
            }
            if answered >= quorum {
                return Ok(());
            }
        }
        bail!(Error::Unclaimed(format!(
            "writing takes {quorum} hosts, and it can reach {answered}{troubles}"
        )))
    }

    /// Whether [`Self::gc`] has anything to free.
    pub async fn gc_writes(&self) -> Result<bool> {
        if self.drive.has_garbage().await? {
            return Ok(true);
        }
        // A sweep that cannot be planned removes nothing, and `gc` says why.
        let needs_sweep = self
            .shares
            .needs_sweep(&self.drive.volume().clients())
            .await;
        Ok(needs_sweep.unwrap_or(false))
    }

    /// Whether [`Self::repair`] has anything to mend. It can do nothing for a host that does not answer.
    /// The cheap signs are looked at first.
    pub async fn repair_writes(&self, progress: &Progress) -> Result<bool> {
        if self.hosts_need_filling().await {
            return Ok(true);
        }
        let wrong_shards = self.drive.volume().scrub(progress).await;
        if wrong_shards.values().flatten().any(|&wrong| wrong > 0) {
            return Ok(true);
        }
        let findings = self
            .shares
            .check(&self.share_hosts().await, progress)
            .await?;
        Ok(findings.iter().any(|finding| finding.is_mendable))
    }

    /// Whether a host that answers lacks some of its shard, or a spare could take a vacant one.
    pub(super) async fn hosts_need_filling(&self) -> bool {
        let status = self.drive.volume().status().await;
        let is_behind = status
            .members()
            .any(|host| host.condition != Condition::Unreachable && host.missing > 0);
        let members = status.members().count();
        let has_spare = status.hosts.len() > members;
        is_behind || (has_spare && members < status.redundancy.total())
    }
}
