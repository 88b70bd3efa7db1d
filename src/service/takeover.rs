//! Whether a request has anything to write.
//!
//! Opening the drive for writing takes it over from a mount on another machine, whose next writes then
//! fail. So a command in an unmounted home first opens the drive for reading, and asks here. A request
//! that is bound to fail does so now, and one with nothing to write is answered by that reader.

use std::time::Duration;

use anyhow::{Result, bail};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use sectorfs_renter::{Access, Condition, Error, Progress};

use super::{Request, Service};

/// How long hosts get to show that a quorum is there. A writer waits as long for them.
const QUORUM_WAIT: Duration = Duration::from_secs(10);

impl Service {
    /// Whether the drive has been opened for reading only.
    pub(super) fn is_reader(&self) -> bool {
        self.drive.volume().access() == Access::Read
    }

    /// Whether `request` needs the drive opened for writing. An error is the request's own.
    pub(super) async fn needs_writer(
        &self,
        request: &Request,
        progress: &Progress,
    ) -> Result<bool> {
        let writes = match request {
            // These restore a quorum, so they do not need one.
            Request::AddHost { address } => return self.adding_host_writes(address).await,
            Request::RemoveHost { address } => return self.removing_host_writes(address).await,
            Request::Repair { .. } => return self.repair_writes(progress).await,

            Request::Gc { .. } => self.gc_writes().await?,
            Request::CreateSnapshot { name } => {
                self.check_new_snapshot(name).await.map(|()| true)?
            }
            Request::DeleteSnapshot { name } => {
                self.check_old_snapshot(name).await.map(|()| true)?
            }
            Request::Links(request) => self.link_request_writes(request).await?,
            Request::Weave(request) => self.weave_request_writes(request).await?,
            _ => request.access() == Access::Write,
        };
        if writes {
            self.require_quorum().await?;
        }
        Ok(writes)
    }

    /// A writer that reaches too few hosts can write nothing, but still shuts the other writer out of them.
    async fn require_quorum(&self) -> Result<()> {
        let quorum = self.drive.volume().redundancy().quorum();
        let members = self.share_hosts().await;
        let ask = |index: usize| {
            let host = &members[index];
            async move {
                (
                    host.name(),
                    tokio::time::timeout(QUORUM_WAIT, host.info()).await,
                )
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

    async fn gc_writes(&self) -> Result<bool> {
        if self.drive.has_garbage().await? {
            return Ok(true);
        }
        // A sweep that cannot be planned removes nothing, and `gc` says why.
        Ok(self
            .shares
            .needs_sweep(&self.drive.volume().clients())
            .await
            .unwrap_or(false))
    }

    /// A repair can do nothing for a host that does not answer. The cheap signs are looked at first.
    async fn repair_writes(&self, progress: &Progress) -> Result<bool> {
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
