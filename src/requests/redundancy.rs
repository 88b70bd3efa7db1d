//! `redundancy K-of-N`.

use anyhow::Result;
use sectorfs_library::internal::{Recoded, Service};
use sectorfs_renter::{Condition, Progress, Redundancy};

use super::reply::Reply;

pub(super) async fn change(
    service: &Service,
    target: Redundancy,
    progress: &Progress,
) -> Result<Reply> {
    let Recoded {
        was_done,
        status,
        not_emptied,
    } = service.recode(target, progress).await?;
    let mut notes = if was_done {
        format!("The drive is {target} already.")
    } else {
        format!("The drive is now {target}.")
    };
    let spares = status.hosts.iter();
    let spares = spares.filter(|host| host.condition == Condition::Spare);
    let spares: Vec<&str> = spares.map(|host| &*host.name).collect();
    if !spares.is_empty() {
        notes += &format!(" Spare: {}.", spares.join(", "));
    }
    if !not_emptied.is_empty() {
        notes += &format!(
            "\nSome space may not have been freed, and running this again retries that:\n{}",
            not_emptied.join("\n")
        );
    }
    Ok(Reply::notes(notes))
}
