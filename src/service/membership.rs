//! `host add` and `host remove`.
//!
//! The config gains a host before the drive uses it, and loses one only afterwards. So whenever a crash
//! comes, the config names every host that the drive needs.

use anyhow::{Context, Result, bail};
use sectorfs_linkfile::Depth;
use sectorfs_renter::{Condition, Progress};

use super::{Reply, Service};
use crate::config::Config;
use crate::hosts::Address;

impl Service {
    pub(super) async fn add_host(&self, address: &Address, progress: &Progress) -> Result<Reply> {
        let (_alone, volume, name) = (self.membership.lock().await, self.drive.volume(), address.name());
        let mut hosts = Config::load(&self.home)?.drive_hosts();
        if hosts.iter().any(|known| known.name() == name) {
            bail!("{name} is one of the drive's hosts already; if it has a new key, remove it first");
        }
        let client = self.hosts.client(address).await?;
        if let Some(twin) = volume.clients().iter().find(|known| known.key() == client.key()) {
            bail!(
                "{name} is the same host as {}; if it has moved, change its address in the config",
                twin.name()
            );
        }
        volume.engage(&client).await.with_context(|| format!("cannot use {name}"))?;
        hosts.push(address.pinned(&client));
        Config::save_hosts(&self.home, &hosts)?;
        volume.enlist(client.clone());
        self.objects.level().await;
        let unfilled = || format!("{name} was added, but not filled; `sectorfs repair` goes on with that");
        volume.fill_vacancies(progress).await.with_context(unfilled)?;
        for problem in self.repair_shares(Depth::Signed, progress).await.with_context(unfilled)? {
            tracing::warn!("{problem}");
        }
        let status = volume.status().await;
        let is_spare =
            status.hosts.iter().any(|host| host.key == client.key() && host.condition == Condition::Spare);
        Ok(Reply::notes(match is_spare {
            true => format!(
                "{name} is a spare: the drive stays {}, and fills it when a host is removed.",
                status.redundancy
            ),
            false => format!("{name} now holds its share of the drive."),
        }))
    }

    pub(super) async fn remove_host(&self, address: &Address, progress: &Progress) -> Result<Reply> {
        let (_alone, volume, name) = (self.membership.lock().await, self.drive.volume(), address.name());
        let mut hosts = Config::load(&self.home)?.drive_hosts();
        let Some(index) = hosts.iter().position(|known| known.name() == name) else {
            let names: Vec<&str> = hosts.iter().map(Address::name).collect();
            bail!("{name} is not one of the drive's hosts, which are {}", names.join(", "));
        };
        if let Some(client) = volume.clients().iter().find(|client| client.name() == name) {
            volume
                .remove_host(client.key(), progress)
                .await
                .with_context(|| format!("cannot remove {name}"))?;
            // The shares go last, because they end by emptying the host.
            let moved = async {
                self.evacuate_objects(client).await?;
                anyhow::Ok(self.shares.evacuate(client, &self.share_hosts().await, progress).await?)
            };
            let moved = moved.await;
            moved
                .inspect_err(|_| volume.enlist(client.clone()))
                .with_context(|| format!("cannot remove {name}"))?;
        }
        hosts.remove(index);
        Config::save_hosts(&self.home, &hosts)?;
        self.hosts.pin(name, None)?;
        let status = volume.status().await;
        let mut notes = format!("{name} is no longer used.");
        if status.members().count() < status.redundancy.total() {
            notes += &format!(" {} is a host short until you `sectorfs host add` one.", status.redundancy);
        }
        if status.members().count() < status.redundancy.quorum() {
            notes += " Until then, nothing can be written.";
        }
        if *address == Address::Embedded {
            notes += &format!(
                " Raw contracts do not move: `host add embedded` shows them again. If you have none, delete {} when unmounted.",
                self.home.host().display()
            );
        }
        Ok(Reply::notes(notes))
    }
}
