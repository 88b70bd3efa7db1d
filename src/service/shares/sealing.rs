//! `seal` and `audit`.

use anyhow::{Context, Result};
use sectorfs_linkfile::{Link, Verdict};
use sectorfs_renter::Progress;
use serde_json::json;

use crate::service::{Reply, Service};
use crate::terminal::one_line;
use crate::units::count;

impl Service {
    pub(super) async fn seal(&self, link: &Link, progress: &Progress) -> Result<Reply> {
        self.drive.volume().writable()?;
        let verdicts = self
            .shares
            .seal(link, &self.drive.volume().clients(), progress)
            .await;
        let verdicts = verdicts.with_context(|| format!("cannot seal {link}"))?;
        let embedded = self.hosts.embedded().map(|host| host.key().public());
        let advice = match verdicts
            .iter()
            .any(|verdict| Some(verdict.host) == embedded)
        {
            true => {
                "The embedded host cannot seal. Move to one that can, with `host add` and `host remove`."
            }
            false => "Run it again when those are ready; the deals so far stand.",
        };
        Ok(report(&verdicts, "sealed", advice))
    }

    pub(super) async fn audit(
        &self,
        link: &Link,
        json: bool,
        progress: &Progress,
    ) -> Result<Reply> {
        let verdicts = self
            .shares
            .audit(link, &self.drive.volume().clients(), progress)
            .await;
        let verdicts = verdicts.with_context(|| format!("cannot audit {link}"))?;
        let reply = report(
            &verdicts,
            "passed",
            "To mend a replica, run `sectorfs repair`, then `sectorfs seal`.",
        );
        if !json {
            return Ok(reply);
        }
        let object = |Verdict {
                          host,
                          name,
                          replicas,
                          problems,
                          ..
                      }: &Verdict| {
            json!({
                "host": name, "key": host.to_string(), "ok": problems.is_empty(),
                "replicas": replicas, "problems": problems,
            })
        };
        let hosts: Vec<_> = verdicts.iter().map(object).collect();
        let value = json!({"ok": !reply.failed, "link": link.to_string(), "hosts": hosts});
        Ok(Reply {
            failed: reply.failed,
            ..Reply::json(&value)
        })
    }
}

/// A line for each host. `advice` is given if any failed.
fn report(verdicts: &[Verdict], success: &str, advice: &str) -> Reply {
    let line = |Verdict {
                    name,
                    replicas,
                    problems,
                    ..
                }: &Verdict| {
        let outcome = match &problems[..] {
            [] => format!("{success}  {}", count(*replicas as u64, "replica")),
            [problem] => format!("failed  {problem}"),
            [first, rest @ ..] => format!("failed  {first}; and {} more", rest.len()),
        };
        one_line(format!("{name}  {outcome}").as_bytes()) + "\n"
    };
    let failures = verdicts
        .iter()
        .filter(|verdict| !verdict.problems.is_empty())
        .count();
    let notes = match failures {
        0 => String::new(),
        _ => format!(
            "{failures} of {} failed. {advice}",
            count(verdicts.len() as u64, "host")
        ),
    };
    Reply {
        results: verdicts.iter().map(line).collect(),
        notes,
        failed: failures > 0,
        ..Reply::default()
    }
}
