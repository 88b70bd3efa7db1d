//! Opens an unmounted home for one request, and for writing only if that has something to write.
//!
//! A writer takes the drive over from a mount on another machine. So a reader looks first: a request
//! that is bound to fail does so now, and one with nothing to write is answered by that reader.

use anyhow::Result;
use sectorfs_library::internal::{Opening, Service};
use sectorfs_renter::{Access, Progress};

use super::request::Request;
use super::{links, weave};

/// What a spinner says meanwhile.
pub(crate) const OPENING: &str = "opening the drive";

pub(crate) async fn open_for(
    opening: &Opening,
    request: &Request,
    progress: &Progress,
) -> Result<Service> {
    progress.start(OPENING, 0);
    if let Request::Repair {
        accept_older_state: true,
        ..
    } = request
    {
        return opening.open_accepting_older_state().await;
    }
    if request.access() == Access::Write && opening.should_read_first() {
        let reader = opening.open_own(Access::Read, false).await?;
        let needs_writer = needs_writer(&reader, request, progress).await;
        if matches!(needs_writer, Ok(false)) {
            return Ok(reader);
        }
        reader.close().await?;
        needs_writer?;
        progress.start(OPENING, 0);
    }
    opening.open_own(request.access(), request.stores()).await
}

/// Whether `request` needs the drive opened for writing. An error is the request's own.
async fn needs_writer(reader: &Service, request: &Request, progress: &Progress) -> Result<bool> {
    let writes = match request {
        // These restore a quorum, so they do not need one.
        Request::AddHost { address } => return reader.adding_host_writes(address).await,
        Request::RemoveHost { address } => return reader.removing_host_writes(address).await,
        Request::Redundancy { target } => return reader.recoding_writes(target.parse()?).await,
        Request::Repair { .. } => return reader.repair_writes(progress).await,

        // A home that is no machine, and keeps no unsent writes, has nothing to exchange.
        Request::Sync => false,
        Request::ForgetMachine { .. } => !reader.drive.machines().await?.is_empty(),
        Request::Gc { .. } => reader.gc_writes().await?,
        Request::CreateSnapshot { name } => {
            reader.check_new_snapshot(name).await?;
            true
        }
        Request::DeleteSnapshot { name } => {
            reader.check_old_snapshot(name).await?;
            true
        }
        Request::Restore { path, from } => {
            let path = reader.path_in_drive(path).await?;
            reader.restore_writes(&path, from.as_deref()).await?
        }
        Request::Links(request) => links::would_write(reader, request).await?,
        Request::Weave(request) => weave::would_write(reader, request).await?,
        _ => request.access() == Access::Write,
    };
    if writes {
        reader.require_quorum().await?;
    }
    Ok(writes)
}
