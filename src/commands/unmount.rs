//! `unmount`: has the mount's own process unmount and commit, and waits for it to end.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail};
use sectorfs_host::blocking;
use sectorfs_library::internal::Home;
use sectorfs_mount::{MountEntry, MountError};

use super::mount_table;
use crate::control::Connection;
use crate::requests::{Reply, Request};

pub(super) async fn run(dir: &Path) -> Result<Reply> {
    let entry = mount_table::find(dir)?
        .with_context(|| format!("{} is not a sectorfs mount", dir.display()))?;
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    entry.check_alone()?;
    if !entry.is_exposed() {
        bail!(MountError::Hidden(entry.point));
    }
    if entry.is_dead() {
        entry.unmount(true)?;
        bail!(
            "unmounted {}, but its process had died: writes of its last seconds that were not fsynced may be lost",
            dir.display()
        );
    }
    if let Some(first) = MountEntry::of_device(entry.device)?
        .pop()
        .filter(|first| first.point != entry.point)
    {
        return unmount_bind(&entry, &first);
    }
    let unreachable = || {
        format!(
            "cannot reach the process that serves {}; run this as the user who mounted it",
            dir.display()
        )
    };
    let home = Home::at(&entry.source)?;
    let mut connection = Connection::open(&home).await.with_context(unreachable)?;
    let reply = connection.ask(&Request::Unmount).await?;
    connection.closed().await;
    // The process may have been in another mount namespace, where it could not see this mount.
    if !reply.failed {
        for left in MountEntry::of_device(entry.device)?
            .iter()
            .filter(|left| left.is_dead())
        {
            left.unmount(true)?;
        }
    }
    Ok(reply)
}

/// Commits, and removes only this bind mount. The tree stays where it was first mounted.
fn unmount_bind(bind: &MountEntry, first: &MountEntry) -> Result<Reply> {
    let committed = blocking(|| File::open(&bind.point)?.sync_all());
    committed.with_context(|| format!("cannot commit {}", bind.point.display()))?;
    blocking(|| bind.unmount(false))?;
    Ok(Reply::notes(format!(
        "That was a bind mount. The drive is still mounted on {}.",
        first.point.display()
    )))
}
