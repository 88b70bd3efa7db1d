//! Adding hosts to the drive, and removing them.
//!
//! The config gains a host before the drive uses it, and loses one only afterwards. So whenever a crash
//! comes, the config names every host that the drive needs.

use anyhow::{Context, Result, bail};
use sectorfs_linkfile::Depth;
use sectorfs_renter::{Client, Condition, Progress, Redundancy, Status};

use super::Service;
use crate::address::Address;
use crate::config::Config;

/// What became of a host that was added.
pub struct AddedHost {
    /// It holds nothing until another host is removed.
    pub is_spare: bool,
    pub redundancy: Redundancy,
    /// What the owner of its store should know.
    pub advice: Option<String>,
}

/// What is left after a host was removed.
pub struct RemovedHost {
    /// The drive had a client for it, so whatever had to move has been moved off it.
    pub was_evacuated: bool,
    pub status: Status,
}

impl Service {
    /// Whether `host add` has a host to fill. A new spare changes only this home's config.
    pub async fn adding_host_writes(&self, address: &Address) -> Result<bool> {
        let client = self.vet_new_host(address).await?;
        self.drive.volume().enlist(client);
        // Another machine may have filled it already, which a reader learns only by looking again.
        self.drive.volume().refresh().await?;
        Ok(self.hosts_need_filling().await)
    }

    /// Whether `host remove` has anything to move. Dropping a spare changes only this home's config.
    pub async fn removing_host_writes(&self, address: &Address) -> Result<bool> {
        let address = self.as_configured(address)?;
        let name = address.name();
        self.hosts_without(name)?;
        let status = self.drive.volume().status().await;
        let Some(leaving) = status.hosts.iter().find(|host| host.name == name) else {
            return Ok(false);
        };
        if leaving.condition == Condition::Spare {
            return Ok(self.shares.relies_on(leaving.key).await?);
        }
        let (others, needed) = (status.hosts.len() - 1, status.redundancy.needed());
        if others < needed {
            bail!(
                "cannot remove {name}: reading takes {needed} of the hosts, and there are only {others} others; add a host first"
            );
        }
        Ok(true)
    }

    /// Fails unless the host is new to this home, answers, and could take a shard.
    async fn vet_new_host(&self, address: &Address) -> Result<Client> {
        let (volume, name) = (self.drive.volume(), address.name());
        let hosts = Config::load(&self.home)?.drive_hosts();
        if hosts.iter().any(|known| known.name() == name) {
            bail!(
                "{name} is one of the drive's hosts already; if it has a new key, remove it first"
            );
        }
        let client = self.hosts.client_to_join(address).await?;
        let is_twin = |known: &&Client| known.key() == client.key() && known.name() != name;
        if let Some(twin) = volume.clients().iter().find(is_twin) {
            bail!(
                "{name} is the same host as {}; if it has moved, change its address in the config",
                twin.name()
            );
        }
        volume
            .engage(&client)
            .await
            .with_context(|| format!("cannot use {name}"))?;
        Ok(client)
    }

    /// The config's address for a host that is named without its settings, if only one fits.
    fn as_configured(&self, address: &Address) -> Result<Address> {
        let mut fitting = Config::load(&self.home)?.drive_hosts();
        fitting.retain(|known| address.is_short_for(known));
        Ok(match &fitting[..] {
            [only] => only.clone(),
            _ => address.clone(),
        })
    }

    /// The config's hosts, less one that must be among them.
    fn hosts_without(&self, name: &str) -> Result<Vec<Address>> {
        let mut hosts = Config::load(&self.home)?.drive_hosts();
        let Some(index) = hosts.iter().position(|known| known.name() == name) else {
            let names: Vec<&str> = hosts.iter().map(Address::name).collect();
            bail!(
                "{name} is not one of the drive's hosts, which are {}",
                names.join(", ")
            );
        };
        hosts.remove(index);
        if hosts.is_empty() {
            bail!("cannot remove {name}: it is the drive's only host; add a host first");
        }
        Ok(hosts)
    }

    pub async fn add_host(&self, address: &Address, progress: &Progress) -> Result<AddedHost> {
        let _alone = self.membership.lock().await;
        let volume = self.drive.volume();
        let name = address.name();
        let client = self.vet_new_host(address).await?;
        let mut hosts = Config::load(&self.home)?.drive_hosts();
        hosts.push(address.pinned(&client));
        Config::save_hosts(&self.home, &hosts)?;
        let clients = volume.clients();
        if clients.iter().all(|known| known.key() != client.key()) {
            volume.enlist(client.clone());
        }
        self.objects.level().await;
        if !self.is_reader() {
            let unfilled =
                || format!("{name} was added, but not filled; `sectorfs repair` goes on with that");
            let filled = self.drive.fill_vacancies(progress).await;
            filled.with_context(unfilled)?;
            self.announce(address, &client, true).await;
            let repaired = self.repair_shares(Depth::Signed, progress).await;
            for problem in repaired.with_context(unfilled)? {
                tracing::warn!("{problem}");
            }
        }
        let status = volume.status().await;
        let is_spare = status
            .hosts
            .iter()
            .any(|host| host.key == client.key() && host.condition == Condition::Spare);
        Ok(AddedHost {
            is_spare,
            redundancy: status.redundancy,
            advice: self.hosts.stores.advice(name),
        })
    }

    /// Tells the drive's other machines of a host. They cannot reach the embedded one.
    async fn announce(&self, address: &Address, client: &Client, is_added: bool) {
        if *address == Address::Embedded {
            return;
        }
        let pinned = address.pinned(client).to_string();
        if let Err(error) = self.drive.announce_host(&pinned, is_added).await {
            tracing::warn!(
                "the other machines were not told of {}; change their config by hand: {error}",
                address.name()
            );
        }
    }

    /// Stops using a host, once the others have proved the drive, its objects and its shares.
    async fn evacuate(&self, leaving: &Client, progress: &Progress) -> Result<()> {
        let volume = self.drive.volume();
        if self.is_reader() {
            // It is a spare that no share relies on. It may still order objects.
            return self.evacuate_objects(leaving).await;
        }
        self.drive.remove_host(leaving.key(), progress).await?;
        // The shares go last, because they end by emptying the host.
        let moved = async {
            self.evacuate_objects(leaving).await?;
            let staying = self.share_hosts().await;
            self.shares.evacuate(leaving, &staying, progress).await?;
            anyhow::Ok(())
        };
        let moved = moved.await;
        if moved.is_err() {
            // It may have the only copy of something, so the drive goes on using it.
            volume.enlist(leaving.clone());
        }
        moved
    }

    pub async fn remove_host(&self, address: &Address, progress: &Progress) -> Result<RemovedHost> {
        let _alone = self.membership.lock().await;
        let volume = self.drive.volume();
        let address = self.as_configured(address)?;
        let name = address.name();
        let hosts = self.hosts_without(name)?;
        let leaving = volume
            .clients()
            .into_iter()
            .find(|client| client.name() == name);
        if let Some(leaving) = &leaving {
            self.evacuate(leaving, progress)
                .await
                .with_context(|| format!("cannot remove {name}"))?;
        }
        if let Some(leaving) = &leaving {
            self.announce(&address, leaving, false).await;
        }
        Config::save_hosts(&self.home, &hosts)?;
        self.hosts.pin(name, None)?;
        self.hosts.stores.close(name).await;
        let status = volume.status().await;
        Ok(RemovedHost {
            was_evacuated: leaving.is_some(),
            status,
        })
    }
}
