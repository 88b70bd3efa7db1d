//! `init`: makes a drive on hosts, or finds one there. The home changes only once that has worked.

use std::io::{BufRead, IsTerminal};

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use sectorfs_renter::{Access, Redundancy};
use zeroize::Zeroizing;

use crate::cli::Init;
use crate::config::{Config, has_embedded_host};
use crate::control::{self, Reached};
use crate::home::{self, Home, Lock};
use crate::hosts::Address;
use crate::keys::Phrase;
use crate::service::{OPENING, Opening, Reply, Service};
use crate::terminal;
use crate::units::count;

pub(super) async fn run(home: &Home, arguments: Init) -> Result<Reply> {
    let phrase = arguments.recover.then(read_phrase).transpose()?;
    let Reached::Unmounted(lock) = control::reach(home).await? else {
        bail!(
            "the home {} is mounted, so it has a drive; give another --home for a new one",
            home.path().display()
        );
    };
    let config = Config::load(home)?;
    let mut addresses = if arguments.host.is_empty() {
        config.drive_hosts()
    } else {
        arguments.host.clone()
    };
    let service = match phrase {
        Some(phrase) => {
            control::waiting(OPENING, recover(home, &lock, phrase, &mut addresses)).await?
        }
        None if config.has_drive(home) => {
            bail!(
                "the home {} has a drive; `sectorfs host add` gives it hosts, and another --home makes a new one",
                home.path().display()
            )
        }
        None => {
            let redundancy = arguments
                .redundancy
                .map_or_else(|| Redundancy::for_hosts(addresses.len()), Ok)?;
            control::waiting(
                "forming contracts",
                Opening::new(home, &lock, None)?.create(&addresses, redundancy),
            )
            .await?
        }
    };
    let clients = service.drive.volume().clients();
    let pin = |address: &Address| {
        clients
            .iter()
            .find(|client| client.name() == address.name())
            .map_or(address.clone(), |client| address.pinned(client))
    };
    if addresses != [Address::Embedded] || !config.hosts.is_empty() {
        Config::save_hosts(home, &addresses.iter().map(pin).collect::<Vec<_>>())?;
    }
    let status = service.drive.volume().status().await;
    service.close().await?;
    let (redundancy, complete) = (
        status.redundancy,
        status
            .hosts
            .iter()
            .filter(|host| host.is_complete())
            .count(),
    );
    let mut notes = format!(
        "{} the drive: {redundancy}, on {}.",
        if arguments.recover { "Found" } else { "Made" },
        count(complete as u64, "host")
    );
    if complete < redundancy.quorum() {
        notes += &format!(
            " It is read-only until {} hosts are there.",
            redundancy.quorum()
        );
    }
    let is_named = |host: &&Address| {
        arguments
            .host
            .iter()
            .any(|named| named.name() == host.name())
    };
    for kept in addresses
        .iter()
        .filter(|host| !arguments.host.is_empty() && !is_named(host))
    {
        notes += &format!(
            "\n{} stays one of its hosts; `sectorfs host remove` drops one.",
            kept.name()
        );
    }
    for old in config
        .hosts
        .iter()
        .filter(|old| addresses.iter().all(|new| new.name() != old.name()))
    {
        notes += &format!("\nThe config named {old} before, and no longer does.");
    }
    Ok(Reply::notes(notes))
}

/// `addresses` gains the hosts that the home has already.
async fn recover(
    home: &Home,
    lock: &Lock,
    phrase: Phrase,
    addresses: &mut Vec<Address>,
) -> Result<Service> {
    if Phrase::load(home)?.is_some_and(|own| own != phrase) {
        bail!(
            "the home has another key, {}; move it away if you are sure, or give another --home",
            home.key().display()
        );
    }
    if *addresses == [Address::Embedded] && !has_embedded_host(home) {
        bail!(
            "name the drive's hosts with --host, or copy its `host` folder into {}",
            home.path().display()
        );
    }
    let opening = Opening::with_phrase(home, lock, phrase.clone(), None)?;
    add_known_hosts(home, &opening, addresses).await;
    let service = opening
        .open(addresses, Access::Read, false)
        .await
        .context("cannot recover from this phrase")?;
    phrase.save(home)?;
    Ok(service)
}

/// Naming some hosts must not make the home forget the others, which may hold the latest data. Only
/// a host that is named again under a new address loses its old one.
async fn add_known_hosts(home: &Home, opening: &Opening, addresses: &mut Vec<Address>) {
    let mut known = opening.config.existing_hosts(home);
    known.retain(|old| addresses.iter().all(|named| named.name() != old.name()));
    if known.is_empty() {
        return;
    }
    let remote = addresses
        .iter()
        .filter(|address| **address != Address::Embedded);
    let named = join_all(remote.map(|address| opening.hosts.client(address))).await;
    let old_clients = join_all(known.iter().map(|address| opening.hosts.client(address))).await;
    for (old, client) in known.into_iter().zip(old_clients) {
        let has_moved =
            client.is_ok_and(|old| named.iter().flatten().any(|new| new.key() == old.key()));
        if !has_moved {
            addresses.push(old);
        }
    }
}

/// On a terminal it reads until the phrase is whole or a line is empty, and elsewhere to the end.
fn read_phrase() -> Result<Phrase> {
    let input = std::io::stdin().lock();
    if !input.is_terminal() {
        return Phrase::parse(&Zeroizing::new(home::read_text(
            input,
            "the phrase",
            home::MAX_TEXT,
        )?));
    }
    terminal::note("Type the recovery phrase, and end with an empty line:");
    let mut text = Zeroizing::new(String::new());
    for line in input.lines() {
        let line = Zeroizing::new(line?);
        text.extend([" ", line.as_str()]);
        if line.trim().is_empty() || Phrase::parse(&text).is_ok() {
            break;
        }
    }
    Phrase::parse(&text)
}
