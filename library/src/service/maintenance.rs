//! Checking the drive and its shares, repairing them, and giving dead space back.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sectorfs_linkfile::{Depth, Swept};
use sectorfs_renter::{Progress, Redundancy, Status};

use super::Service;
use super::shares::describe;
use crate::units::count;

/// Something wrong with the drive or with a share. It has a path if that cannot be read.
pub struct Problem {
    pub path: Option<PathBuf>,
    pub detail: String,
}

/// What a check found.
pub struct Checked {
    pub paths: u64,
    pub bytes: u64,
    /// Of all problems, whether or not they are listed.
    pub problem_count: u64,
    /// How many of them concern shares.
    pub share_problem_count: u64,
    pub problems: Vec<Problem>,
}

/// How things stand after a repair.
pub struct Repaired {
    pub redundancy: Redundancy,
    pub can_lose: isize,
    /// What is still wrong, and what to do about it. Redundancy is full if there is nothing.
    pub remaining: Vec<String>,
}

/// What a collection gave back.
pub struct Collected {
    /// Bytes of the drive.
    pub freed: u64,
    /// Bytes that the drive still has on its hosts.
    pub stored: u64,
    /// What became of the sectors that no share needs.
    pub swept: Swept,
}

impl Service {
    pub async fn check(&self, progress: &Progress) -> Result<Checked> {
        let report = self.drive.check(progress).await;
        let report = report.context("cannot finish the check")?;
        let findings = self.shares.check(&self.share_hosts().await, progress).await;
        let findings = findings.context("cannot check the shares")?;

        let mut problems = Vec::new();
        for found in report.problems {
            problems.push(Problem {
                path: found.path,
                detail: found.detail,
            });
        }
        for finding in &findings {
            let path = Path::new("sia").join(finding.share.link.file_name());
            problems.push(Problem {
                path: finding.is_unreadable.then_some(path),
                detail: describe(finding),
            });
        }
        Ok(Checked {
            paths: report.paths,
            bytes: report.bytes,
            problem_count: report.problem_count + findings.len() as u64,
            share_problem_count: findings.len() as u64,
            problems,
        })
    }

    pub async fn repair(&self, accept_older_state: bool, progress: &Progress) -> Result<Repaired> {
        let _alone = self.membership.lock().await;
        if accept_older_state {
            self.drive.accept_older_state().await?;
        }
        // First, since objects need only one host where the drive needs a quorum.
        let of_objects = self.repair_objects().await?;
        let lost_slabs = if self.is_reader() {
            // A reader is asked only when `repair_writes` has found nothing to mend.
            0
        } else {
            let repaired = self.drive.repair(progress).await;
            repaired.context("cannot repair the drive")?
        };
        let status = self.drive.volume().status().await;
        let mut remaining = self.repair_shares(Depth::Proved, progress).await?;
        if lost_slabs > 0 {
            let slabs = count(lost_slabs as u64, "slab");
            remaining.push(format!(
                "too few hosts have {slabs} intact; `sectorfs check` names the files that this costs"
            ));
        }
        remaining.extend(troubles_of_hosts(&status));
        remaining.extend(of_objects);
        Ok(Repaired {
            redundancy: status.redundancy,
            can_lose: status.can_lose,
            remaining,
        })
    }

    pub async fn gc(&self, progress: &Progress) -> Result<Collected> {
        // The drive's space is given back even if this fails.
        let swept = self.shares.sweep(&self.drive.volume().clients()).await;
        let freed = if self.is_reader() {
            // A reader is asked only when `gc_writes` has found nothing to collect.
            0
        } else {
            let collected = self.drive.collect(progress).await;
            collected.context("cannot give space back")?
        };
        if !self.drive.is_machine() {
            self.drive.volume().flush().await?;
        }
        self.hosts.stores.reclaim().await?;
        Ok(Collected {
            freed,
            stored: self.drive.usage().stored,
            swept: swept.context("cannot free the sectors of shares")?,
        })
    }
}

/// Why the hosts fall short of full redundancy, a line each.
fn troubles_of_hosts(status: &Status) -> Vec<String> {
    let mut troubles = Vec::from_iter(status.older_state.clone());
    for host in status.members().filter(|host| !host.is_complete()) {
        let name = &host.name;
        let detail = host.detail.as_deref().unwrap_or("it lacks data");
        troubles.push(format!(
            "{name}: {detail}; bring it back, or run `sectorfs host remove {name}` and `host add` another"
        ));
    }
    let redundancy = status.redundancy;
    let vacant = redundancy.total().saturating_sub(status.members().count());
    if vacant > 0 {
        let short = count(vacant as u64, "more host");
        troubles.push(format!(
            "{redundancy} needs {short}; use `sectorfs host add`"
        ));
    }
    troubles
}
