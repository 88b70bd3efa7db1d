//! Makes a drive on hosts, or finds one there. The config changes only once that has worked.

use anyhow::{Context, Result, bail};
use futures::future::{join_all, try_join_all};
use sectorfs_renter::{Access, Redundancy};

use super::{Opening, Service};
use crate::address::Address;
use crate::config::{Config, has_embedded_host};
use crate::home::{Home, Lock};
use crate::keys::{Phrase, StoredKey};
use crate::stores::find_served;

/// The home has a drive already, so it is not given another.
#[derive(Debug, thiserror::Error)]
#[error("the home {} has a drive; `sectorfs host add` gives it hosts, and another --home makes a new one", .0.display())]
pub(crate) struct HasDrive(std::path::PathBuf);

/// A drive that has been made or found, and is still open.
pub struct Initialized {
    pub service: Service,
    /// Hosts that were not named, and stay the drive's all the same.
    pub kept: Vec<Address>,
    /// Hosts that the config named, and no longer does.
    pub dropped: Vec<Address>,
}

/// Makes a drive on the hosts that are `named`, or else on the config's. A new home is given a key,
/// which `tell` hears of.
pub async fn create_drive(
    home: &Home,
    lock: &Lock,
    named: &[Address],
    redundancy: Option<Redundancy>,
    tell: fn(&str),
) -> Result<Initialized> {
    let config = Config::load(home)?;
    if config.has_drive(home) {
        bail!(HasDrive(home.path().into()));
    }
    let addresses = named_or_configured(named, &config);
    let redundancy = match redundancy {
        Some(redundancy) => redundancy,
        None => Redundancy::for_hosts(addresses.len())?,
    };
    let opening = Opening::new(home, lock, None, tell)?;
    let service = opening.create(&addresses, redundancy).await?;
    remember_hosts(service, &config, &addresses, Vec::new())
}

/// Finds the drive of `phrase` on the hosts that are `named` and on the config's, and opens it for reading.
pub async fn recover_drive(
    home: &Home,
    lock: &Lock,
    phrase: Phrase,
    named: &[Address],
) -> Result<Initialized> {
    let config = Config::load(home)?;
    let named = try_join_all(named.iter().map(find_served)).await?;
    let mut addresses = named_or_configured(&named, &config);
    if StoredKey::read(home)?.is_some_and(|own| !own.holds(&phrase)) {
        bail!(
            "the home has another key, {}; move it away if you are sure, or give another --home",
            home.key().display()
        );
    }
    if addresses == [Address::Embedded] && !has_embedded_host(home) {
        bail!(
            "name the drive's hosts with --host, or copy its `host` folder into {}",
            home.path().display()
        );
    }
    // Neither a key nor a drive is made here, so there is nothing to tell.
    let opening = Opening::with_phrase(home, lock, phrase.clone(), None, |_| {})?;
    let kept = other_known_hosts(home, &opening, &addresses).await;
    addresses.extend(kept.clone());
    let opened = opening.open(&addresses, Access::Read, false).await;
    let service = opened.context("cannot recover from this phrase")?;
    phrase.save(home)?;
    home.remember(phrase);
    remember_hosts(service, &config, &addresses, kept)
}

/// Finds the drive as [`recover_drive`] does, and makes the home one more of its machines. An empty `name` stands
/// for the computer's.
pub async fn join_drive(
    home: &Home,
    lock: &Lock,
    phrase: Phrase,
    named: &[Address],
    name: String,
) -> Result<Service> {
    let found = recover_drive(home, lock, phrase, named).await?.service;
    let machines = found.drive.machines().await?;
    found.close().await?;
    drop(found);
    home.wait_for_handover().await;
    if machines.iter().any(|machine| machine.name == name) {
        bail!(
            "the drive has a machine called {name} already; choose another --name, or forget that one first"
        );
    }
    let mut opening = Opening::new(home, lock, None, |_| {})?;
    opening.joining = Some(name);
    opening
        .open_own(Access::Write, false)
        .await
        .context("cannot join the drive")
}

fn named_or_configured(named: &[Address], config: &Config) -> Vec<Address> {
    if named.is_empty() {
        config.drive_hosts()
    } else {
        named.to_vec()
    }
}

fn is_among(host: &Address, others: &[Address]) -> bool {
    others.iter().any(|other| other.name() == host.name())
}

/// The hosts that the home has, beside `named`.
///
/// Naming some hosts must not make the home forget the others, which may hold the latest data. Only
/// a host that is named again under a new address loses its old one.
async fn other_known_hosts(home: &Home, opening: &Opening, named: &[Address]) -> Vec<Address> {
    let mut known = opening.config.existing_hosts(home);
    known.retain(|old| !is_among(old, named));
    if known.is_empty() {
        return known;
    }
    let remote = named.iter().filter(|host| **host != Address::Embedded);
    let new_clients = join_all(remote.map(|host| opening.hosts.client(host))).await;
    let old_clients = join_all(known.iter().map(|host| opening.hosts.client(host))).await;
    let new_keys: Vec<_> = new_clients.iter().flatten().map(|new| new.key()).collect();
    let mut kept = Vec::new();
    for (old, client) in known.into_iter().zip(old_clients) {
        let has_moved = client.is_ok_and(|client| new_keys.contains(&client.key()));
        if !has_moved {
            kept.push(old);
        }
    }
    kept
}

/// Writes the drive's `addresses` to the config, each with its host's key if that has been seen.
fn remember_hosts(
    service: Service,
    old: &Config,
    addresses: &[Address],
    kept: Vec<Address>,
) -> Result<Initialized> {
    let clients = service.drive.volume().clients();
    let mut pinned = Vec::new();
    for address in addresses {
        let client = clients.iter().find(|known| known.name() == address.name());
        pinned.push(match client {
            Some(client) => address.pinned(client),
            None => address.clone(),
        });
    }
    // A config that names no hosts means the embedded one.
    let goes_without_saying = addresses == [Address::Embedded] && old.hosts.is_empty();
    if !goes_without_saying {
        Config::save_hosts(&service.home, &pinned)?;
    }
    let mut dropped = old.hosts.clone();
    dropped.retain(|host| !is_among(host, addresses));
    Ok(Initialized {
        service,
        kept,
        dropped,
    })
}
