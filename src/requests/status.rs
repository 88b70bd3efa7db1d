//! The report of `status`, as JSON and for people.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use sectorfs_library::internal::status::{
    Cache, Halted, Host, Machine, Pins, SetAside, Status, Store, Throughput,
};
use sectorfs_library::internal::{
    Home, NoDrive, Service, Size, about, count, one_line, siacoins, status_without_drive,
};
use sectorfs_renter::Redundancy;

use super::reply::Reply;

/// A label and its value.
type Row = (&'static str, String);

pub(super) async fn of(service: &Service, mount_point: Option<PathBuf>, json: bool) -> Reply {
    let mut status = service.status().await;
    status.mounted = mount_point.map(|path| path.display().to_string());
    reply(&status, json)
}

/// The report for a home whose drive cannot be opened. Having none yet is no failure.
pub(crate) fn without_drive(home: &Home, error: &anyhow::Error, json: bool) -> Result<Reply> {
    let status = status_without_drive(home, error)?;
    Ok(reply(&status, json).failing_if(!error.is::<NoDrive>()))
}

fn reply(status: &Status, json: bool) -> Reply {
    if json {
        Reply::json(status)
    } else {
        Reply::results(as_text(status))
    }
}

pub(crate) fn as_text(status: &Status) -> String {
    let mut rows = vec![
        ("Drive", verdict(status)),
        ("Home", status.home.clone()),
        ("Mounted", status.mounted.clone().unwrap_or("no".into())),
    ];
    rows.extend(drive_rows(status));
    rows.extend(warning_rows(status));
    if status.error.is_none() {
        rows.extend(host_rows(&status.hosts));
    }
    rows.iter()
        .map(|(label, value)| format!("{label:12} {}\n", one_line(value.as_bytes())))
        .collect()
}

/// The worst that is wrong, in a few words.
fn verdict(status: &Status) -> String {
    if let Some(error) = &status.error {
        return error.clone();
    }
    let members = || status.hosts.iter().filter(|host| host.state != "spare");
    let unwell = members().filter(|host| host.state != "ok").count();
    let willing = members()
        .filter(|host| !matches!(&*host.state, "unreachable" | "refusing"))
        .count();
    let (total, quorum) = match status.redundancy.as_deref().map(str::parse::<Redundancy>) {
        Some(Ok(redundancy)) => (redundancy.total(), redundancy.quorum()),
        _ => (0, 0),
    };
    let vacant = total.saturating_sub(members().count());
    let hosts = |number: usize| count(number as u64, "host");
    // With pins or a tree of its own, a drive goes on without its hosts.
    let has_pins = status.pins.as_ref().is_some_and(|pins| pins.count > 0);
    let is_cut_off = members().all(|host| host.state == "unreachable");
    if status.offline || (is_cut_off && (has_pins || status.machine.is_some())) {
        "OFFLINE: only what is pinned or cached can be read, until the hosts return".into()
    } else if status.can_lose.is_some_and(|spare| spare < 0) {
        "UNREADABLE: too few hosts are left".into()
    } else if status.writes_blocked.is_some() {
        "READ-ONLY: writes are refused".into()
    } else if status.older_state.is_some() {
        "READ-ONLY: it may show an older state".into()
    } else if willing < quorum {
        let quorum = hosts(quorum);
        format!("NO QUORUM: writing takes {quorum}, and {willing} can take it")
    } else if unwell > 0 {
        format!("DEGRADED: {unwell} of {} not ok", hosts(members().count()))
    } else if vacant > 0 {
        format!("DEGRADED: {} short; use `sectorfs host add`", hosts(vacant))
    } else {
        "healthy".into()
    }
}

/// The figures of a drive that could be opened.
fn drive_rows(status: &Status) -> Vec<Row> {
    let (Some(redundancy), Some(can_lose)) = (&status.redundancy, status.can_lose) else {
        return Vec::new();
    };
    let margin = match can_lose {
        ..0 => "too few hosts are left to read it".into(),
        0 => "no host can be lost".into(),
        more => format!("{} can be lost", count(more as u64, "more host")),
    };
    let space = format!(
        "{} stored, about {} of it dead; {} available",
        Size(status.stored),
        Size(status.garbage),
        Size(status.available)
    );
    let mut rows = vec![
        ("Redundancy", format!("{redundancy}; {margin}")),
        ("Space", space),
        ("Files", status.files.to_string()),
        ("Uncommitted", Size(status.uncommitted).to_string()),
        ("Spent", format!("{:.6} SC", siacoins(status.spent))),
    ];
    if status.to_send > 0 {
        rows.push(("To send", left_to_send(status)));
    }
    if let Some(limit) = status.upload_limit {
        rows.push(("Upload limit", format!("{}/s", Size(limit))));
    }
    rows.extend(status.machine.iter().flat_map(machine_rows));
    rows.extend(status.cache.as_ref().and_then(cache_row));
    rows.extend(status.pins.as_ref().and_then(pins_row));
    if let Some(throughput) = status.throughput {
        rows.push(("Throughput", rates(throughput)));
    }
    rows
}

fn left_to_send(status: &Status) -> String {
    let size = Size(status.to_send);
    match status.seconds_to_send {
        Some(seconds) => format!("{size}, {}", about(Duration::from_secs(seconds))),
        None => size.to_string(),
    }
}

fn machine_rows(machine: &Machine) -> Vec<Row> {
    let mut line = match machine.local_only {
        0 => format!("{}; the hosts have all of its changes", machine.name),
        bytes => format!("{}; {} is on this machine only", machine.name, Size(bytes)),
    };
    if let Some(trouble) = &machine.trouble {
        line += &format!(": {trouble}");
    }
    let mut rows = vec![("Machine", line)];
    rows.extend(
        machine
            .conflicts
            .iter()
            .map(|path| ("Conflict", path.clone())),
    );
    rows.extend(
        machine
            .lost
            .iter()
            .map(|path| ("Lost", format!("this machine's version of {path}"))),
    );
    rows
}

/// `None` for a cache that is not in use, as with the embedded host.
fn cache_row(cache: &Cache) -> Option<Row> {
    let size = format!("{} of {}", Size(cache.size), Size(cache.limit));
    match cache.hit_rate {
        Some(rate) => Some(("Cache", format!("{size}; hit rate {:.0}%", rate * 100.0))),
        None if cache.size > 0 => Some(("Cache", format!("{size}; nothing read yet"))),
        None => None,
    }
}

fn pins_row(pins: &Pins) -> Option<Row> {
    let mut line = format!("{}, {}", count(pins.count, "path"), Size(pins.size));
    if pins.missing > 0 {
        line += &format!("; {} not here yet", Size(pins.missing));
    } else if !pins.complete {
        line += "; not checked yet";
    }
    if let Some(problem) = &pins.problem {
        line += &format!("; incomplete: {problem}");
    }
    (pins.count > 0).then_some(("Pinned", line))
}

/// What a healthy drive has none of.
fn warning_rows(status: &Status) -> Vec<Row> {
    let mut rows = Vec::new();
    if let Some(recoding) = &status.recoding {
        let (to, left) = (&recoding.to, Size(recoding.left));
        let how = format!("if it has stopped, `sectorfs redundancy {to}` goes on");
        rows.push(("Recoding", format!("to {to}, {left} left; {how}")));
    }
    if let Some(reason) = &status.writes_blocked {
        rows.push(("Writes", format!("refused: {reason}")));
    }
    if status.unsent {
        let what = "the home keeps writes that no quorum has taken yet";
        rows.push(("Unsent", what.into()));
    }
    if let (Some(reason), None) = (&status.older_state, &status.writes_blocked) {
        rows.push(("Writes", format!("refused: {reason}")));
    }
    for SetAside { path, bytes, what } in &status.set_aside {
        rows.push(("Set aside", format!("{} in {path}: {what}", Size(*bytes))));
    }
    for Halted {
        path,
        reason,
        seconds,
    } in &status.halted
    {
        rows.push(("Halted", format!("{path}, for {seconds} s: {reason}")));
    }
    rows
}

/// A row for each host, in columns.
fn host_rows(hosts: &[Host]) -> Vec<Row> {
    let widest = |width: fn(&Host) -> usize| hosts.iter().map(width).max().unwrap_or(0);
    let address_width = widest(|host| host.address.len());
    let state_width = widest(|host| host.state.len());
    let mut rows = Vec::new();
    for host in hosts {
        let Host { address, state, .. } = host;
        let remarks = remarks(host).join("  ");
        let line = format!("{address:address_width$}  {state:state_width$}  {remarks}");
        rows.push(("Host", line.trim_end().into()));
        rows.extend(host.store.as_ref().map(store_row));
    }
    rows
}

fn store_row(store: &Store) -> Row {
    let Store {
        puts,
        gets,
        lists,
        deletes,
        ..
    } = store;
    let mut line = format!(
        "{} stored; {} ({puts} put, {gets} get, {lists} list, {deletes} delete)",
        Size(store.stored),
        count(store.requests, "request")
    );
    if store.keeps_versions {
        line += "; it keeps versions, so deleted objects stay billed until a lifecycle rule removes them";
    }
    ("  Store", line)
}

fn remarks(host: &Host) -> Vec<String> {
    let mut remarks = Vec::new();
    if let Some(latency) = host.latency_ms {
        remarks.push(format!("{latency:5.1} ms"));
        remarks.extend(host.throughput.map(rates));
    }
    if host.missing > 0 {
        remarks.push(format!("{} missing", Size(host.missing)));
    }
    remarks.extend(host.detail.clone());
    remarks
}

fn rates(Throughput { read, written }: Throughput) -> String {
    format!("read {:>10}/s  write {:>10}/s", Size(read), Size(written))
}
