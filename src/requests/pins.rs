//! `pin`, `unpin` and `pin --list`.

use anyhow::Result;
use sectorfs_library::internal::{PinPath, Service};
use sectorfs_renter::Progress;

use super::reply::Reply;

pub(super) async fn pin(
    service: &Service,
    paths: &[PinPath],
    progress: &Progress,
) -> Result<Reply> {
    service.pin(paths, progress).await?;
    if service.drive.volume().is_remote() {
        return Ok(Reply::default());
    }
    Ok(Reply::notes(
        "The whole drive is on this machine already. The pin takes effect if the drive gets other hosts.",
    ))
}

pub(super) async fn unpin(service: &Service, paths: &[PinPath]) -> Result<Reply> {
    let never_pinned = service.unpin(paths).await?;
    let notes = never_pinned
        .iter()
        .map(|path| format!("{path} was not pinned.\n"));
    Ok(Reply::notes(notes.collect::<String>()))
}

pub(super) async fn list(service: &Service, json: bool) -> Result<Reply> {
    if json {
        return Ok(Reply::json(&service.measure_pins().await?));
    }
    let lines = service.pinned_paths().await?.into_iter();
    Ok(Reply::results(
        lines.map(|path| path + "\n").collect::<String>(),
    ))
}
