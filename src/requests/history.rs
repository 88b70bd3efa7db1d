//! `versions` and `restore`.

use anyhow::Result;
use sectorfs_drive::{Kind, Version, Versions};
use sectorfs_library::internal::{PinPath, Service, one_line, shown_in_tree};
use sectorfs_renter::Progress;
use serde::{Deserialize, Serialize};

use super::reply::Reply;
use super::snapshots::dated_table;

/// These fields are the JSON of `sectorfs versions`.
#[derive(Serialize, Deserialize)]
pub(crate) struct ListedVersion {
    /// The first snapshot that has it.
    pub(crate) snapshot: String,
    /// When that was made, in seconds since 1970.
    pub(crate) created: i64,
    modified: i64,
    pub(crate) size: u64,
    kind: String,
    pub(crate) current: bool,
}

impl From<&Version> for ListedVersion {
    fn from(version: &Version) -> Self {
        let kind = match version.attr.kind {
            Kind::File => "file",
            Kind::Folder => "folder",
            Kind::Symlink => "symlink",
            _ => "other",
        };
        Self {
            snapshot: String::from_utf8_lossy(&version.snapshot.name).into(),
            created: version.snapshot.created.seconds,
            modified: version.attr.modified.seconds,
            size: version.size,
            kind: kind.into(),
            current: version.is_current,
        }
    }
}

pub(super) async fn versions(
    service: &Service,
    path: &PinPath,
    json: bool,
    progress: &Progress,
) -> Result<Reply> {
    progress.start("looking through the snapshots", 0);
    let versions = service
        .versions(&service.path_in_drive(path).await?)
        .await?;
    let mut notes = String::new();
    for snapshot in &versions.damaged {
        let name = one_line(&snapshot.name);
        notes += &format!("It cannot be read in the snapshot \"{name}\"; run `sectorfs check`.\n");
    }
    let states = versions.states.iter();
    let reply = if json {
        Reply::json(&states.map(ListedVersion::from).collect::<Vec<_>>())
    } else {
        notes += &present_state(&versions);
        let rows = states.map(|it| {
            (
                it.snapshot.created.seconds,
                Some(it.size),
                one_line(&it.snapshot.name),
            )
        });
        Reply::results(dated_table(["Taken", "Size", "Snapshot"], rows))
    };
    Ok(Reply { notes, ..reply })
}

fn present_state(versions: &Versions) -> String {
    if versions.states.is_empty() {
        return "No snapshot has it yet. `keep_snapshots` in config.toml has a mount take them."
            .into();
    }
    match versions.states.iter().rfind(|version| version.is_current) {
        Some(version) => format!("It is now as in \"{}\".", one_line(&version.snapshot.name)),
        None if versions.exists => "It has changed since.".into(),
        None => "It has been deleted or moved since.".into(),
    }
}

pub(super) async fn restore(
    service: &Service,
    path: &PinPath,
    from: Option<&[u8]>,
    progress: &Progress,
) -> Result<Reply> {
    progress.start("restoring", 0);
    let path = service.path_in_drive(path).await?;
    let restored = service.restore(&path, from).await?;
    let (path, snapshot) = (shown_in_tree(&path), one_line(&restored.snapshot.name));
    if !restored.has_changed {
        return Ok(Reply::notes(format!(
            "{path} is as in \"{snapshot}\" already. `sectorfs versions` lists its states, and --from picks one."
        )));
    }
    let mut notes = format!("Restored {path} from \"{snapshot}\".");
    for kept in &restored.kept {
        notes += &format!("\nWhat it replaced is kept as {}", shown_in_tree(kept));
    }
    Ok(Reply::notes(notes))
}
