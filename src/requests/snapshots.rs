//! `snapshot list`.

use anyhow::Result;
use chrono::{DateTime, Local};
use sectorfs_drive::Snapshot;
use sectorfs_library::internal::{Service, Size, one_line};
use sectorfs_renter::Progress;
use serde_json::{Value, json};

use super::reply::Reply;

/// Scripts read the plain list as names, so the figures are only in the `long` one and in JSON.
pub(super) async fn list(
    service: &Service,
    json: bool,
    long: bool,
    progress: &Progress,
) -> Result<Reply> {
    if !json && !long {
        let snapshots = service.drive.snapshots().await?;
        let lines = snapshots.iter().map(|it| one_line(&it.name) + "\n");
        return Ok(Reply::results(lines.collect::<String>()));
    }
    progress.start("measuring the snapshots", 0);
    let mut notes = String::new();
    let rows: Vec<(Snapshot, Option<u64>)> = match service.drive.measure_snapshots().await {
        Ok(measured) => measured
            .into_iter()
            .map(|(it, bytes)| (it, Some(bytes)))
            .collect(),
        Err(error) => {
            notes = format!("Cannot tell what deleting them would free: {error}");
            let snapshots = service.drive.snapshots().await?;
            snapshots.into_iter().map(|it| (it, None)).collect()
        }
    };
    let reply = if json {
        Reply::json(&rows.iter().map(as_json).collect::<Vec<_>>())
    } else {
        let table = rows
            .iter()
            .map(|(snapshot, frees)| (snapshot.created.seconds, *frees, one_line(&snapshot.name)));
        Reply::results(dated_table(["Taken", "Would free", "Name"], table))
    };
    Ok(Reply { notes, ..reply })
}

fn as_json((snapshot, frees): &(Snapshot, Option<u64>)) -> Value {
    json!({
        "name": String::from_utf8_lossy(&snapshot.name),
        "created": snapshot.created.seconds,
        "automatic": snapshot.is_automatic(),
        "frees": frees,
    })
}

/// Seconds since 1970, as this machine's clock would show them.
pub(crate) fn local_time(seconds: i64) -> String {
    let time = DateTime::from_timestamp(seconds, 0).unwrap_or_default();
    time.with_timezone(&Local).format("%F %T").to_string()
}

/// A time, a size and a name in each row. With no rows there are no headings either.
pub(super) fn dated_table(
    headings: [&str; 3],
    rows: impl Iterator<Item = (i64, Option<u64>, String)>,
) -> String {
    let line = |[time, size, name]: [&str; 3]| format!("{time:<19}  {size:>10}  {name}\n");
    let mut table = String::new();
    for (seconds, bytes, name) in rows {
        if table.is_empty() {
            table = line(headings);
        }
        let size = bytes.map_or("?".into(), |bytes| Size(bytes).to_string());
        table += &line([&local_time(seconds), &size, &name]);
    }
    table
}
