//! `unmount`: has the mount's own process unmount and commit, and waits for it to end.

use std::path::Path;

use anyhow::{Context, Result, bail};

use super::mount_table;
use crate::control::{self, Connection};
use crate::home::Home;
use crate::service::{Reply, Request};

pub(super) async fn run(dir: &Path) -> Result<Reply> {
    let entry =
        mount_table::find(dir)?.with_context(|| format!("{} is not a sectorfs mount", dir.display()))?;
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    if entry.is_dead() {
        sectorfs_mount::unmount(&entry.point, true)?;
        bail!(
            "unmounted {}, but its process had died: writes of its last seconds that were not fsynced may be lost",
            dir.display()
        );
    }
    let unreachable = || {
        format!("cannot reach the process that serves {}; run this as the user who mounted it", dir.display())
    };
    let mut connection =
        Connection::open(&Home::locate(Some(entry.home))?).await.with_context(unreachable)?;
    let reply = control::waiting("committing", connection.ask(&Request::Unmount)).await?;
    connection.closed().await;
    Ok(reply)
}
