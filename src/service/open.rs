//! Opening a home: its key, its hosts, and the drive on them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use sectorfs_drive::Drive;
use sectorfs_renter::{
    Access, Client, Error, Objects, Options, Progress, Redundancy, Renter, Task, Trace, Volume,
};

use super::{Request, Service};
use crate::config::{Config, has_embedded_host};
use crate::home::{Home, Lock, open_disk};
use crate::hosts::{Address, Hosts};
use crate::keys::{self, Phrase, RESTORE};
use crate::terminal;

/// What a spinner says meanwhile.
pub(crate) const OPENING: &str = "opening the drive";
/// How often a host whose key is not known yet is tried again.
const FIRST_CONTACT_RETRY: Duration = Duration::from_secs(2);

/// The home has not been given a drive yet.
#[derive(Debug)]
pub(crate) struct NoDrive;

impl std::fmt::Display for NoDrive {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("this home has no drive yet; `sectorfs mount DIR` or `sectorfs init` makes one")
    }
}

/// A home whose key is loaded, and whose drive is about to be opened.
pub(crate) struct Opening {
    home: Home,
    pub(crate) config: Config,
    phrase: Phrase,
    pub(crate) hosts: Arc<Hosts>,
}

impl Opening {
    /// The home, about to be opened on its own hosts. With `create`, a new one is given a key.
    pub(crate) fn own(
        home: &Home,
        lock: &Lock,
        create: bool,
        trace: Option<Trace>,
    ) -> Result<Self> {
        if Config::load(home)?.is_embedded_only() && !has_embedded_host(home) {
            refuse_if_drive_is_missing(home)?;
            if !create {
                bail!(NoDrive);
            }
        }
        Self::new(home, lock, trace)
    }

    /// Opens the drive on the hosts that the config names. With `create`, a new home is given a drive.
    pub(crate) async fn open_own(&self, access: Access, create: bool) -> Result<Service> {
        if access == Access::Write {
            self.home.require_writable()?;
        }
        self.open(&self.config.drive_hosts(), access, create).await
    }

    /// Opens the drive for one request, and for writing only if that has something to write.
    pub(crate) async fn open_for(&self, request: &Request, progress: &Progress) -> Result<Service> {
        progress.start(OPENING, 0);
        if let Request::Repair {
            accept_older_state: true,
            ..
        } = request
        {
            let mut options = self.config.volume_options();
            options.accept_older_state = true;
            return self
                .open_with(&self.config.drive_hosts(), Access::Write, false, options)
                .await;
        }
        // A reader does not see the commits that this home has kept, and those are something to write.
        let may_only_read = !self.config.is_embedded_only() && !self.home.unsent().exists();
        if request.access() == Access::Write && may_only_read {
            let reader = self.open_own(Access::Read, false).await?;
            let needs_writer = reader.needs_writer(request, progress).await;
            if matches!(needs_writer, Ok(false)) {
                return Ok(reader);
            }
            reader.close().await?;
            needs_writer?;
            progress.start(OPENING, 0);
        }
        self.open_own(request.access(), request.stores()).await
    }

    /// A new home is given a key.
    pub(crate) fn new(home: &Home, lock: &Lock, trace: Option<Trace>) -> Result<Self> {
        let (phrase, is_new) = Phrase::load_or_create(home)?;
        if is_new {
            terminal::note(&keys::welcome(home));
        }
        Self::with_phrase(home, lock, phrase, trace)
    }

    pub(crate) fn with_phrase(
        home: &Home,
        _: &Lock,
        phrase: Phrase,
        trace: Option<Trace>,
    ) -> Result<Self> {
        let config = Config::load(home)?;
        let state = open_disk(&home.state())
            .with_context(|| format!("cannot open {}", home.state().display()))?;
        let renter = Renter::new(phrase.renter_key(), config.terms(), Arc::new(state), trace)?;
        Ok(Self {
            home: home.clone(),
            config,
            phrase,
            hosts: Arc::new(Hosts::new(home.clone(), renter)),
        })
    }

    /// Opens the drive on `addresses`. With `create`, one is made if they are just the embedded host.
    pub(crate) async fn open(
        &self,
        addresses: &[Address],
        access: Access,
        create: bool,
    ) -> Result<Service> {
        self.open_with(addresses, access, create, self.config.volume_options())
            .await
    }

    async fn open_with(
        &self,
        addresses: &[Address],
        access: Access,
        create: bool,
        options: Options,
    ) -> Result<Service> {
        let had_host_folder = self.home.host().exists();
        let addresses = &self.without_missing_embedded(addresses)[..];
        let (mut clients, mut unseen) = (Vec::new(), Vec::new());
        for (address, client) in addresses.iter().zip(self.clients(addresses).await) {
            match client {
                Ok(client) => clients.push(client),
                Err(error) if *address == Address::Embedded => return Err(error),
                Err(error) => unseen.push((address.clone(), error)),
            }
        }
        let volume = match Volume::open(distinct(clients.clone())?, access, options).await {
            Err(Error::NoVolume) if addresses == [Address::Embedded] => match self.is_wrong_key() {
                false => return self.create_first_drive(create, had_host_folder).await,
                true => bail!(
                    "the key {} is not the one that made this drive; move it away, then {RESTORE}",
                    self.home.key().display()
                ),
            },
            Err(error) => return Err(self.explain(error, &clients, &unseen).await),
            Ok(volume) => volume,
        };
        unseen
            .iter()
            .for_each(|(_, error)| tracing::warn!("{error:#}"));
        self.finish(
            volume,
            unseen.into_iter().map(|(address, _)| address).collect(),
        )
        .await
    }

    /// Opening an embedded host that has vanished would make a new one in its place. With other hosts
    /// to go on with, it is left out, like one that does not answer.
    fn without_missing_embedded(&self, addresses: &[Address]) -> Vec<Address> {
        let mut addresses = addresses.to_vec();
        if addresses.len() > 1
            && addresses.contains(&Address::Embedded)
            && !has_embedded_host(&self.home)
        {
            tracing::warn!(
                "the embedded host's folder {} is empty or missing; restore it, or replace it with \
                 `sectorfs host remove embedded` and `host add`",
                self.home.host().display()
            );
            addresses.retain(|address| *address != Address::Embedded);
        }
        addresses
    }

    /// For a home whose embedded host holds no drive.
    async fn create_first_drive(&self, create: bool, had_host_folder: bool) -> Result<Service> {
        refuse_if_drive_is_missing(&self.home)?;
        if !create {
            bail!(NoDrive);
        }
        let service = self
            .create(&[Address::Embedded], Redundancy::for_hosts(1)?)
            .await?;
        if had_host_folder {
            terminal::note(&format!(
                "{} held no drive, so a new and empty one was made there. If a disk belongs at that path, it is not mounted.",
                self.home.host().display()
            ));
        }
        Ok(service)
    }

    /// Makes a drive on `addresses`, all of which must answer.
    pub(crate) async fn create(
        &self,
        addresses: &[Address],
        redundancy: Redundancy,
    ) -> Result<Service> {
        let clients = distinct(
            self.clients(addresses)
                .await
                .into_iter()
                .collect::<Result<_>>()?,
        )?;
        let key = self.phrase.renter_key().public();
        let volume =
            Volume::create(clients.clone(), redundancy, self.config.volume_options()).await;
        let volume = volume.map_err(|error| anyhow!("cannot make the drive: {error}"))?;
        for client in &clients {
            let refused = || {
                format!(
                    "{} forms no contract; it must run with `--allow {key}`",
                    client.name()
                )
            };
            volume.engage(client).await.with_context(refused)?;
        }
        self.finish(volume, Vec::new()).await
    }

    async fn clients(&self, addresses: &[Address]) -> Vec<Result<Client>> {
        futures::future::join_all(addresses.iter().map(|address| self.hosts.client(address))).await
    }

    fn is_wrong_key(&self) -> bool {
        self.hosts
            .embedded()
            .is_some_and(|host| host.serves_others(self.hosts.renter.public_key()))
    }

    async fn explain(
        &self,
        error: Error,
        clients: &[Client],
        unseen: &[(Address, anyhow::Error)],
    ) -> anyhow::Error {
        let mut message = match &error {
            Error::NoVolume if !unseen.is_empty() => {
                "no host that answers has the drive".to_owned()
            }
            Error::NoVolume => {
                format!("{error}; check the addresses, and that the key or phrase is the drive's")
            }
            _ => error.to_string(),
        };
        unseen
            .iter()
            .for_each(|(_, error)| message += &format!("; {error:#}"));
        if futures::future::join_all(clients.iter().map(Volume::has_rolled_back))
            .await
            .contains(&true)
        {
            message += ". If a host's index is damaged or old, `sectorfs host rescue` may bring its latest state \
                back. If you restored it from a backup and accept its older state, run `sectorfs repair \
                --accept-older-state`";
        }
        anyhow!("cannot open the drive: {message}")
    }

    async fn finish(&self, volume: Volume, unseen: Vec<Address>) -> Result<Service> {
        let drive = Drive::open(
            volume,
            &self.phrase.secret("drive"),
            self.config.drive_options(),
        )
        .await;
        let drive = Arc::new(drive.context("cannot open the drive")?);
        let contact =
            |address| Task::spawn(first_contact(self.hosts.clone(), drive.clone(), address));
        let first_contacts = unseen.into_iter().map(contact).collect();
        let own = drive.clone();
        Ok(Service {
            objects: Objects::new(
                self.hosts.renter.clone(),
                move || own.volume().clients(),
                keys::random(),
            ),
            home: self.home.clone(),
            hosts: self.hosts.clone(),
            shares: super::shares::open(&drive),
            weaves: super::weave::Weaves::new(&drive, self.phrase.wallet())?,
            drive,
            peers: Vec::new(),
            mount_point: None,
            mount_device: Default::default(),
            membership: Default::default(),
            _first_contacts: first_contacts,
        })
    }
}

/// A home that has recorded revisions has had a drive. An empty one must not take its place unasked.
fn refuse_if_drive_is_missing(home: &Home) -> Result<()> {
    if home.revisions().exists() {
        bail!(
            "the home {} has had a drive, but names no hosts, and there is none in {}. Mount the disk that belongs \
             there, restore that folder, or run `sectorfs init --recover --host ADDR`. To start an empty drive, \
             move the folder away if there is one, and run `sectorfs init`",
            home.path().display(),
            home.host().display()
        );
    }
    Ok(())
}

/// One host under two addresses would count twice towards a quorum.
fn distinct(clients: Vec<Client>) -> Result<Vec<Client>> {
    for (index, client) in clients.iter().enumerate() {
        if let Some(twin) = clients[..index]
            .iter()
            .find(|other| other.key() == client.key())
        {
            bail!(
                "{} and {} are the same host; name it once",
                twin.name(),
                client.name()
            );
        }
    }
    Ok(clients)
}

/// Waits for a host that was named without its key, as after a recovery while it was down.
async fn first_contact(hosts: Arc<Hosts>, drive: Arc<Drive>, address: Address) {
    loop {
        tokio::time::sleep(FIRST_CONTACT_RETRY).await;
        if let Ok(client) = hosts.client(&address).await {
            return drive.volume().enlist(client);
        }
    }
}
