//! `host add` and `host remove`.

use anyhow::Result;
use sectorfs_library::Address;
use sectorfs_library::internal::{AddedHost, RemovedHost, Service};
use sectorfs_renter::Progress;

use super::reply::Reply;

pub(super) async fn add(
    service: &Service,
    address: &Address,
    progress: &Progress,
) -> Result<Reply> {
    let AddedHost {
        is_spare,
        redundancy,
        advice,
    } = service.add_host(address, progress).await?;
    let name = address.name();
    let mut notes = if is_spare {
        format!(
            "{name} is a spare: the drive stays {redundancy}, and fills it when a host is removed. `sectorfs redundancy K-of-N` puts it to use now."
        )
    } else {
        format!("{name} now holds its share of the drive.")
    };
    notes.extend(advice.map(|advice| format!("\n{advice}")));
    Ok(Reply::notes(notes))
}

pub(super) async fn remove(
    service: &Service,
    address: &Address,
    progress: &Progress,
) -> Result<Reply> {
    let RemovedHost {
        was_evacuated,
        status,
    } = service.remove_host(address, progress).await?;
    let name = address.name();
    let mut notes = format!("{name} is no longer used.");
    if let Some(reason) = &status.older_state {
        return Ok(Reply::notes(format!(
            "{notes} Nothing can be written yet: {reason}. So does removing them."
        )));
    }
    if status.members().count() < status.redundancy.total() {
        notes += &format!(
            " {} is a host short until you `sectorfs host add` one.",
            status.redundancy
        );
    }
    if status.members().count() < status.redundancy.quorum() {
        notes += " Until then, nothing can be written.";
    }
    if matches!(address, Address::Store { .. }) {
        notes += " Its objects stay in the store until you delete them.";
    }
    if *address == Address::Embedded && was_evacuated {
        notes += &format!(
            " Raw contracts do not move, nor objects that you gave to another key: `host add embedded` shows them \
                 again. If you have neither and `sectorfs check` passes, you can delete {} when unmounted.",
            service.home().host().display()
        );
    }
    Ok(Reply::notes(notes))
}
