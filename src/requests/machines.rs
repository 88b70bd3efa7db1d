//! `sync`, `machine list` and `conflicts`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sectorfs_drive::MachineInfo;
use sectorfs_library::internal::{Service, Size, about, count, one_line};
use serde_json::{Value, json};

use super::reply::Reply;

pub(super) async fn sync(service: &Service) -> Result<Reply> {
    let drive = &service.drive;
    let failure = "cannot exchange changes with the hosts";
    ensure!(
        drive.is_machine() || !drive.volume().is_offline(),
        "{failure}: the drive is offline"
    );
    drive.exchange().await.context(failure)?;
    let Some(machine) = service.machine_status().await else {
        service.require_quorum().await.context(failure)?;
        return Ok(Reply::default());
    };
    let mut notes = String::new();
    if !machine.conflicts.is_empty() {
        let copies = count(machine.conflicts.len() as u64, "conflict");
        notes += &format!("The drive has {copies}; `sectorfs conflicts` lists the copies.\n");
    }
    for path in &machine.lost {
        notes += &format!(
            "This machine's version of {} could not be kept.\n",
            one_line(path.as_bytes())
        );
    }
    Ok(Reply::notes(notes))
}

pub(super) async fn list(service: &Service, json: bool) -> Result<Reply> {
    let machines = service.drive.machines().await?;
    if json {
        return Ok(Reply::json(
            &machines.iter().map(as_json).collect::<Vec<_>>(),
        ));
    }
    if machines.is_empty() {
        return Ok(Reply::notes(
            "The drive has one machine. `sectorfs join` on another adds that one.",
        ));
    }
    let now = service.drive.now().seconds;
    let width = machines
        .iter()
        .map(|it| it.name.chars().count())
        .max()
        .unwrap_or(0);
    let mut lines = String::new();
    for machine in &machines {
        let age = Duration::from_secs(now.saturating_sub(machine.seen.seconds).max(0) as u64);
        let seen = match machine.is_this {
            true => "this machine".into(),
            false => format!("last seen {} ago", about(age)),
        };
        let name = one_line(machine.name.as_bytes());
        lines += &format!("{name:width$}  {seen}; holds {}\n", Size(machine.held));
    }
    Ok(Reply::results(lines))
}

fn as_json(machine: &MachineInfo) -> Value {
    json!({
        "name": machine.name,
        "last_seen": machine.seen.seconds,
        "held": machine.held,
        "this": machine.is_this,
    })
}

pub(super) async fn conflicts(service: &Service, json: bool) -> Result<Reply> {
    let paths = service.conflicts().await?;
    if json {
        return Ok(Reply::json(&paths));
    }
    Ok(Reply::results(
        paths
            .into_iter()
            .map(|path| path + "\n")
            .collect::<String>(),
    ))
}
