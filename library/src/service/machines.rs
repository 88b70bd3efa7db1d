//! A drive's other machines, and the conflict copies that merging with them leaves.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use sectorfs_drive::{Drive, Error};
use tokio::sync::Mutex;

use super::Service;
use crate::address::Address;
use crate::config::Config;
use crate::home::Home;
use crate::hosts::Hosts;
use crate::status::Machine;
use crate::text::one_line;

/// How often the addresses that other machines have announced are looked at. That asks no host.
const FOLLOW_EVERY: Duration = Duration::from_secs(2);

impl Service {
    /// Each conflict copy's path, such as `drive/notes (conflict from laptop 2026-01-31).txt`, on one line.
    pub async fn conflicts(&self) -> Result<Vec<String>> {
        let paths = self.drive.conflicts().await?.into_iter();
        let in_tree = paths.map(|path| Path::new("drive").join(path));
        Ok(in_tree
            .map(|path| one_line(path.as_os_str().as_bytes()))
            .collect())
    }

    pub async fn forget_machine(&self, name: &str) -> Result<()> {
        match self.drive.forget_machine(name).await {
            Err(Error::NotFound) => bail!(
                "the drive has no machine called {name:?}; `sectorfs machine list` shows them"
            ),
            outcome => outcome.with_context(|| format!("cannot forget {name:?}")),
        }
    }

    /// `None` if the home has the drive to itself.
    pub async fn machine_status(&self) -> Option<Machine> {
        let status = self.drive.machine_status()?;
        let lost = status.lost.iter().map(|path| Path::new("drive").join(path));
        Some(Machine {
            name: status.name,
            local_only: status.unlanded,
            trouble: status.trouble.map(|error| error.to_string()),
            conflicts: self.conflicts().await.unwrap_or_default(),
            lost: lost.map(|path| path.to_string_lossy().into()).collect(),
        })
    }
}

/// Starts using each host that another machine has added.
pub(super) async fn follow_hosts(
    home: Home,
    hosts: Arc<Hosts>,
    drive: Arc<Drive>,
    membership: Arc<Mutex<()>>,
) {
    let mut followed_head = None;
    loop {
        let head = drive.volume().head();
        if drive.is_machine() && followed_head.as_ref() != Some(&head) {
            let _alone = membership.lock().await;
            match follow_once(&home, &hosts, &drive).await {
                Ok(()) => followed_head = Some(head),
                Err(error) => tracing::debug!("cannot follow the other machines' hosts: {error:#}"),
            }
        }
        tokio::time::sleep(FOLLOW_EVERY).await;
    }
}

async fn follow_once(home: &Home, hosts: &Hosts, drive: &Drive) -> Result<()> {
    for announced in drive.announced_hosts().await? {
        let address: Address = announced.parse()?;
        let client = hosts.client(&address).await?;
        let mut configured = Config::load(home)?.drive_hosts();
        let is_in_use = drive
            .volume()
            .clients()
            .iter()
            .any(|known| known.key() == client.key());
        if !is_in_use
            && configured
                .iter()
                .all(|known| known.name() != address.name())
        {
            tracing::info!("another machine has added the host {}", address.name());
            configured.push(address);
            Config::save_hosts(home, &configured)?;
            drive.volume().enlist(client);
        }
    }
    Ok(())
}
