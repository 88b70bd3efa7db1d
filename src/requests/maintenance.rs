//! `check`, `repair` and `gc`.

use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use sectorfs_library::internal::{
    Checked, Collected, Problem, Repaired, Service, Size, count, one_line,
};
use sectorfs_renter::{Condition, Progress, Status};
use serde_json::{Value, json};

use super::reply::Reply;

pub(super) async fn check(service: &Service, json: bool, progress: &Progress) -> Result<Reply> {
    let checked = service.check(progress).await?;
    let failed = checked.problem_count > 0;
    if json {
        let problems: Vec<Value> = checked.problems.iter().map(problem_as_json).collect();
        let report = json!({
            "ok": !failed,
            "paths": checked.paths,
            "bytes": checked.bytes,
            "problem_count": checked.problem_count,
            "problems": problems,
        });
        return Ok(Reply::json(&report).failing_if(failed));
    }
    let status = service.drive.volume().status().await;
    let notes = format!(
        "Checked {} holding {}: {}.",
        count(checked.paths, "path"),
        Size(checked.bytes),
        verdict(&checked, &status)
    );
    Ok(Reply {
        results: checked.problems.iter().map(problem_as_line).collect(),
        notes,
        failed,
        status: None,
    })
}

fn problem_as_json(problem: &Problem) -> Value {
    let path = problem.path.as_ref().map(|path| path.to_string_lossy());
    json!({"path": path, "detail": problem.detail})
}

fn problem_as_line(problem: &Problem) -> String {
    let detail = one_line(problem.detail.as_bytes());
    match &problem.path {
        Some(path) => format!("{}: {detail}\n", one_line(path.as_os_str().as_bytes())),
        None => detail + "\n",
    }
}

/// How bad it is, and what to do next.
fn verdict(checked: &Checked, status: &Status) -> String {
    let problems = count(checked.problem_count, "problem");
    let is_all_readable = checked.problems.iter().all(|found| found.path.is_none());
    let has_silent_host = status
        .members()
        .any(|host| host.condition == Condition::Unreachable);
    if checked.problem_count == 0 {
        "no damage".to_owned()
    } else if status.older_state.is_some() {
        format!("{problems}. Later changes may be missing; bring the hosts back")
    } else if is_all_readable {
        format!("{problems}, but every file is intact. Run `sectorfs repair`")
    } else if has_silent_host {
        format!(
            "{problems}. Delete nothing yet: the hosts that do not answer may have it intact. Bring them back or \
             replace them, then check again"
        )
    } else if checked.share_problem_count == checked.problem_count {
        format!(
            "{problems}. Run `sectorfs repair`. For what that cannot rebuild, share the original again, or unshare it"
        )
    } else {
        format!("{problems}. Restore or delete what is named, then run `sectorfs repair`")
    }
}

/// Fails unless redundancy is full afterwards.
pub(super) async fn repair(
    service: &Service,
    json: bool,
    accept_older_state: bool,
    progress: &Progress,
) -> Result<Reply> {
    let Repaired {
        redundancy,
        can_lose,
        remaining,
    } = service.repair(accept_older_state, progress).await?;
    let failed = !remaining.is_empty();
    let reply = if json {
        Reply::json(&json!({"ok": !failed, "can_lose": can_lose, "remaining": remaining}))
    } else if failed {
        Reply::notes(format!("Redundancy is not full:\n{}", remaining.join("\n")))
    } else {
        Reply::results(format!("Redundancy is full: {redundancy}."))
    };
    Ok(reply.failing_if(failed))
}

pub(super) async fn gc(service: &Service, json: bool, progress: &Progress) -> Result<Reply> {
    let Collected {
        freed,
        stored,
        swept,
    } = service.gc(progress).await?;
    let mut reply = if json {
        Reply::json(
            &json!({"freed": freed, "stored": stored, "shared_sectors_freed": swept.sectors}),
        )
    } else {
        Reply::results(format!(
            "Freed {}; {} is stored.",
            Size(freed),
            Size(stored)
        ))
    };
    if swept.sectors > 0 {
        let sectors = count(swept.sectors, "sector");
        reply.notes += &format!("Removed {sectors} that no share needs.\n");
    }
    for failure in &swept.failures {
        reply.notes += &format!("No shared sector was freed on {failure}.\n");
    }
    for reason in &swept.left_alone {
        reply.notes += &format!("Shared sectors were left on {reason}.\n");
    }
    Ok(reply)
}
