//! `snapshot list`.

use anyhow::Result;
use sectorfs_drive::Snapshot;
use sectorfs_library::internal::{Service, one_line};
use serde_json::{Value, json};

use super::reply::Reply;

pub(super) async fn list(service: &Service, json: bool) -> Result<Reply> {
    let snapshots = service.drive.snapshots().await?;
    if json {
        let objects: Vec<Value> = snapshots.iter().map(as_json).collect();
        return Ok(Reply::json(&objects));
    }
    let lines = snapshots
        .iter()
        .map(|snapshot| one_line(&snapshot.name) + "\n");
    Ok(Reply::results(lines.collect::<String>()))
}

fn as_json(snapshot: &Snapshot) -> Value {
    json!({
        "name": String::from_utf8_lossy(&snapshot.name),
        "created": snapshot.created.seconds,
    })
}
