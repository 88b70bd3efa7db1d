//! `seal` and `audit`.

use anyhow::{Context, Result};
use sectorfs_library::internal::{Service, count, one_line};
use sectorfs_linkfile::{Link, Verdict};
use sectorfs_renter::Progress;
use serde_json::{Value, json};

use super::reply::Reply;

pub(super) async fn seal(service: &Service, link: &Link, progress: &Progress) -> Result<Reply> {
    service.drive.writable()?;
    let hosts = service.drive.volume().clients();
    let verdicts = service.shares.seal(link, &hosts, progress).await;
    let verdicts = verdicts.with_context(|| format!("cannot seal {link}"))?;
    let embedded = service.hosts.embedded().map(|host| host.key().public());
    let is_embedded = |verdict: &Verdict| Some(verdict.host) == embedded;
    let advice = if verdicts.iter().any(is_embedded) {
        "The embedded host cannot seal. Move to one that can, with `host add` and `host remove`."
    } else {
        "Run it again when those are ready; the deals so far stand."
    };
    Ok(report(&verdicts, "sealed", advice))
}

pub(super) async fn audit(
    service: &Service,
    link: &Link,
    json: bool,
    progress: &Progress,
) -> Result<Reply> {
    let hosts = service.drive.volume().clients();
    let verdicts = service.shares.audit(link, &hosts, progress).await;
    let verdicts = verdicts.with_context(|| format!("cannot audit {link}"))?;
    let advice = "To mend a replica, run `sectorfs repair`, then `sectorfs seal`.";
    let reply = report(&verdicts, "passed", advice);
    if !json {
        return Ok(reply);
    }
    let hosts: Vec<Value> = verdicts.iter().map(as_json).collect();
    let value = json!({"ok": !reply.failed, "link": link.to_string(), "hosts": hosts});
    Ok(Reply::json(&value).failing_if(reply.failed))
}

fn as_json(verdict: &Verdict) -> Value {
    json!({
        "host": verdict.name,
        "key": verdict.host.to_string(),
        "ok": verdict.problems.is_empty(),
        "replicas": verdict.replicas,
        "problems": verdict.problems,
    })
}

fn as_line(verdict: &Verdict, success: &str) -> String {
    let outcome = match &verdict.problems[..] {
        [] => format!("{success}  {}", count(verdict.replicas as u64, "replica")),
        [problem] => format!("failed  {problem}"),
        [first, rest @ ..] => format!("failed  {first}; and {} more", rest.len()),
    };
    one_line(format!("{}  {outcome}", verdict.name).as_bytes()) + "\n"
}

/// A line for each host. `advice` is given if any failed.
fn report(verdicts: &[Verdict], success: &str, advice: &str) -> Reply {
    let mut reply = Reply::default();
    let mut failures = 0;
    for verdict in verdicts {
        reply.results += &as_line(verdict, success);
        if !verdict.problems.is_empty() {
            failures += 1;
        }
    }
    if failures > 0 {
        let hosts = count(verdicts.len() as u64, "host");
        reply.notes = format!("{failures} of {hosts} failed. {advice}");
    }
    reply.failing_if(failures > 0)
}
