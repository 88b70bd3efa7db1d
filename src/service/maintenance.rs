//! `check`, `repair` and `gc`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sectorfs_linkfile::Depth;
use sectorfs_renter::{Condition, Progress};
use serde_json::json;

use super::shares::describe;
use super::{Reply, Service};
use crate::terminal::one_line;
use crate::units::{Size, count};

/// Something wrong with the drive or with a share. It has a path if that cannot be read.
struct Problem {
    path: Option<PathBuf>,
    detail: String,
}

impl Service {
    pub(super) async fn check(&self, json: bool, progress: &Progress) -> Result<Reply> {
        let mut report = self
            .drive
            .check(progress)
            .await
            .context("cannot finish the check")?;
        let findings = self.shares.check(&self.share_hosts().await, progress).await;
        let findings = findings.context("cannot check the shares")?;
        report.problem_count += findings.len() as u64;
        let of_shares = findings.iter().map(|finding| Problem {
            path: finding
                .is_unreadable
                .then(|| Path::new("sia").join(finding.share.link.file_name())),
            detail: describe(finding),
        });
        let of_drive = report.problems.into_iter().map(|found| Problem {
            path: found.path,
            detail: found.detail,
        });
        let problems: Vec<Problem> = of_drive.chain(of_shares).collect();
        let failed = report.problem_count > 0;
        if json {
            let problem = |problem: &Problem| json!({"path": problem.path.as_ref().map(|path| path.to_string_lossy()), "detail": problem.detail});
            let problems: Vec<_> = problems.iter().map(problem).collect();
            let value = json!({
                "ok": !failed, "paths": report.paths, "bytes": report.bytes,
                "problem_count": report.problem_count, "problems": problems,
            });
            return Ok(Reply {
                failed,
                ..Reply::json(&value)
            });
        }
        let line = |problem: &Problem| match &problem.path {
            Some(path) => format!(
                "{}: {}\n",
                one_line(path.as_os_str().as_bytes()),
                one_line(problem.detail.as_bytes())
            ),
            None => one_line(problem.detail.as_bytes()) + "\n",
        };
        let status = self.drive.volume().status().await;
        let has_silent_host = status
            .members()
            .any(|host| host.condition == Condition::Unreachable);
        let verdict = match problems.iter().any(|problem| problem.path.is_some()) {
            _ if !failed => "no damage".to_owned(),
            _ if status.older_state.is_some() => {
                format!(
                    "{}. Later changes may be missing; bring the hosts back",
                    count(report.problem_count, "problem")
                )
            }
            true if has_silent_host => format!(
                "{}. Delete nothing yet: the hosts that do not answer may have it intact. Bring them back or \
                 replace them, then check again",
                count(report.problem_count, "problem")
            ),
            true if findings.len() as u64 == report.problem_count => format!(
                "{}. Run `sectorfs repair`. For what that cannot rebuild, share the original again, or unshare it",
                count(report.problem_count, "problem")
            ),
            true => format!(
                "{}. Restore or delete what is named, then run `sectorfs repair`",
                count(report.problem_count, "problem")
            ),
            false => format!(
                "{}, but every file is intact. Run `sectorfs repair`",
                count(report.problem_count, "problem")
            ),
        };
        let notes = format!(
            "Checked {} holding {}: {verdict}.",
            count(report.paths, "path"),
            Size(report.bytes)
        );
        Ok(Reply {
            results: problems.iter().map(line).collect(),
            notes,
            failed,
            status: None,
        })
    }

    /// Fails unless redundancy is full afterwards.
    pub(super) async fn repair(
        &self,
        json: bool,
        accept_older_state: bool,
        progress: &Progress,
    ) -> Result<Reply> {
        let _alone = self.membership.lock().await;
        if accept_older_state {
            self.drive.volume().accept_older_state().await?;
        }
        // First, since objects need only one host where the drive needs a quorum.
        let of_objects = self.repair_objects().await?;
        let lost = match self.is_reader() {
            // `takeover` has found nothing to mend.
            true => 0,
            false => self
                .drive
                .repair(progress)
                .await
                .context("cannot repair the drive")?,
        };
        let status = self.drive.volume().status().await;
        let mut remaining = self.repair_shares(Depth::Proved, progress).await?;
        if lost > 0 {
            let slabs = count(lost as u64, "slab");
            remaining.push(format!(
                "too few hosts have {slabs} intact; `sectorfs check` names the files that this costs"
            ));
        }
        remaining.extend(status.older_state.clone());
        for host in status.members().filter(|host| !host.is_complete()) {
            let (name, detail) = (
                &host.name,
                host.detail.as_deref().unwrap_or("it lacks data"),
            );
            remaining.push(format!(
                "{name}: {detail}; bring it back, or run `sectorfs host remove {name}` and `host add` another"
            ));
        }
        let members = status.members().count();
        if members < status.redundancy.total() {
            let short = count((status.redundancy.total() - members) as u64, "more host");
            remaining.push(format!(
                "{} needs {short}; use `sectorfs host add`",
                status.redundancy
            ));
        }
        remaining.extend(of_objects);
        let failed = !remaining.is_empty();
        Ok(match (json, failed) {
            (true, _) => Reply {
                failed,
                ..Reply::json(
                    &json!({"ok": !failed, "can_lose": status.can_lose, "remaining": remaining}),
                )
            },
            (_, true) => Reply {
                failed,
                ..Reply::notes(format!("Redundancy is not full:\n{}", remaining.join("\n")))
            },
            (_, false) => Reply::results(format!("Redundancy is full: {}.", status.redundancy)),
        })
    }

    pub(super) async fn gc(&self, json: bool, progress: &Progress) -> Result<Reply> {
        let swept = self.shares.sweep(&self.drive.volume().clients()).await;
        let freed = match self.is_reader() {
            // `takeover` has found nothing to collect.
            true => 0,
            false => self
                .drive
                .collect(progress)
                .await
                .context("cannot give space back")?,
        };
        self.drive.volume().flush().await?;
        let stored = self.drive.usage().stored;
        let swept = swept.context("cannot free the sectors of shares")?;
        let reply = match json {
            true => Reply::json(
                &json!({"freed": freed, "stored": stored, "shared_sectors_freed": swept.sectors}),
            ),
            false => Reply::results(format!(
                "Freed {}; {} is stored.",
                Size(freed),
                Size(stored)
            )),
        };
        let removed = (swept.sectors > 0).then(|| {
            format!(
                "Removed {} that no share needs.\n",
                count(swept.sectors, "sector")
            )
        });
        let missed = swept
            .failures
            .iter()
            .map(|failure| format!("No shared sector was freed on {failure}.\n"));
        let kept = swept
            .left_alone
            .iter()
            .map(|reason| format!("Shared sectors were left on {reason}.\n"));
        Ok(Reply {
            notes: removed.into_iter().chain(missed).chain(kept).collect(),
            ..reply
        })
    }
}
