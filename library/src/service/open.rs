//! Opening a home: its key, its hosts, and the drive on them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use sectorfs_cache::{DiskCache, EncryptedCache};
use sectorfs_drive::{Drive, MachineOptions};
use sectorfs_renter::{
    Access, Client, Error, Objects, Options, Redundancy, Renter, Task, Trace, Volume,
};

use super::Service;
use super::machines::follow_hosts;
use crate::address::Address;
use crate::config::{Config, has_embedded_host};
use crate::home::{Home, Lock, open_disk};
use crate::hosts::Hosts;
use crate::keys::{self, Phrase, RESTORE};
use crate::machine;
use crate::random::random;
use crate::stores::Stores;

/// How often a host whose key is not known yet is tried again.
const FIRST_CONTACT_RETRY: Duration = Duration::from_secs(2);

/// The home has not been given a drive yet.
#[derive(Debug, thiserror::Error)]
#[error("this home has no drive yet; `sectorfs mount DIR` or `sectorfs init` makes one")]
pub struct NoDrive;

/// The hosts did not give the drive up. The explanation has the words of the cause in it already.
#[derive(Debug, thiserror::Error)]
#[error("cannot open the drive: {explanation}")]
pub(crate) struct CannotOpen {
    explanation: String,
    pub(crate) cause: Error,
    /// Some hosts could not even be asked for their keys.
    pub(crate) has_unseen_hosts: bool,
}

/// Passes on something that a person should hear at once, even if the opening then fails.
type Tell = fn(&str);

/// A home whose key is loaded, and whose drive is about to be opened.
pub struct Opening {
    home: Home,
    pub config: Config,
    phrase: Phrase,
    pub hosts: Arc<Hosts>,
    cache: DiskCache,
    /// With too few hosts in reach, the drive is opened from the cache. It goes online when they return.
    pub may_open_offline: bool,
    /// It shows the drive as the hosts have it, even if the home is a machine with changes of its own.
    pub follows_hosts: bool,
    /// The home is to become one more machine, under this name or, if that is empty, the computer's.
    pub joining: Option<String>,
    tell: Tell,
}

impl Opening {
    /// The home, about to be opened on its own hosts. With `create`, a new one is given a key.
    pub fn own(
        home: &Home,
        lock: &Lock,
        create: bool,
        trace: Option<Trace>,
        tell: Tell,
    ) -> Result<Self> {
        if Config::load(home)?.is_embedded_only() && !has_embedded_host(home) {
            refuse_if_drive_is_missing(home)?;
            if !create {
                bail!(NoDrive);
            }
        }
        Self::new(home, lock, trace, tell)
    }

    /// Opens the drive on the hosts that the config names. With `create`, a new home is given a drive.
    pub async fn open_own(&self, access: Access, create: bool) -> Result<Service> {
        if access == Access::Write {
            self.home.require_writable()?;
        }
        self.open(&self.config.drive_hosts(), access, create).await
    }

    /// Opens the drive for writing, even if its hosts have gone back to an older state.
    pub async fn open_accepting_older_state(&self) -> Result<Service> {
        let mut options = self.volume_options();
        options.accept_older_state = true;
        self.open_with(&self.config.drive_hosts(), Access::Write, false, options)
            .await
    }

    /// Whether to find out as a reader that there is something to write, before opening for writing.
    ///
    /// No other machine can be disturbed if the drive lies in the home. And a reader does not see the
    /// commits that this home has kept, though those are something to write.
    pub fn should_read_first(&self) -> bool {
        !self.config.is_embedded_only() && !self.home.unsent().exists() && !self.home.is_machine()
    }

    /// A new home is given a key.
    pub fn new(home: &Home, lock: &Lock, trace: Option<Trace>, tell: Tell) -> Result<Self> {
        let (phrase, is_new) = Phrase::load_or_create(home)?;
        if is_new {
            tell(&keys::new_key_notice(home));
        }
        Self::with_phrase(home, lock, phrase, trace, tell)
    }

    pub(crate) fn with_phrase(
        home: &Home,
        _: &Lock,
        phrase: Phrase,
        trace: Option<Trace>,
        tell: Tell,
    ) -> Result<Self> {
        let config = Config::load(home)?;
        let state = open_disk(&home.state())
            .with_context(|| format!("cannot open {}", home.state().display()))?;
        let renter = Renter::new(phrase.renter_key(), config.terms(), Arc::new(state), trace)?;
        let line = config.line();
        let stores = Stores::new(phrase.secret("store"), line.clone());
        Ok(Self {
            home: home.clone(),
            cache: DiskCache::new(&home.cache(), config.disk_cache()),
            may_open_offline: false,
            follows_hosts: false,
            joining: None,
            config,
            hosts: Arc::new(Hosts::new(
                home.clone(),
                Some(phrase.clone()),
                renter,
                stores,
                line,
            )),
            phrase,
            tell,
        })
    }

    fn volume_options(&self) -> Options {
        let mut options = self.config.volume_options();
        options.disk_cache = Some(self.cache.clone());
        options.may_open_offline = self.may_open_offline;
        options
    }

    /// Opens the drive on `addresses`. With `create`, one is made if they are just the embedded host.
    pub(super) async fn open(
        &self,
        addresses: &[Address],
        access: Access,
        create: bool,
    ) -> Result<Service> {
        self.open_with(addresses, access, create, self.volume_options())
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
        let machine = self.machine_options(access, addresses);
        // A machine only reads the volume, and opens it for writing whenever it takes a turn.
        let takes_turns = self.home.is_machine() || self.joining.is_some();
        let access = if takes_turns && !options.accept_older_state {
            Access::Read
        } else {
            access
        };
        let volume = match Volume::open(distinct(clients.clone())?, access, options).await {
            Err(Error::NoVolume) if addresses == [Address::Embedded] => {
                return self.create_first_drive(create, had_host_folder).await;
            }
            Err(error) => return Err(self.explain(error, &clients, &unseen).await.into()),
            Ok(volume) => volume,
        };
        let mut to_contact = Vec::new();
        for (address, error) in unseen {
            tracing::warn!("{error:#}");
            to_contact.push(address);
        }
        if takes_turns && access == Access::Write {
            // It was opened as a writer only to record the person's word.
            volume.close().await?;
            drop(volume);
            return Box::pin(self.open(addresses, Access::Write, false)).await;
        }
        self.finish(volume, machine, to_contact).await
    }

    /// `None` if the home cannot be one of several machines while it is open.
    fn machine_options(&self, access: Access, addresses: &[Address]) -> Option<MachineOptions> {
        let may_become_one = access == Access::Write && addresses != [Address::Embedded];
        if self.follows_hosts || !(may_become_one || self.home.is_machine()) {
            return None;
        }
        let mut options = machine::options(&self.home, &self.config, self.joining.as_deref());
        // A command that only reads does not wait for earlier changes to land.
        options.local_first |= access == Access::Read;
        Some(options)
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
        if self.is_wrong_key() {
            bail!(
                "the key {} is not the one that made this drive; move it away, then {RESTORE}",
                self.home.key().display()
            );
        }
        refuse_if_drive_is_missing(&self.home)?;
        if !create {
            bail!(NoDrive);
        }
        let service = self
            .create(&[Address::Embedded], Redundancy::for_hosts(1)?)
            .await?;
        if had_host_folder {
            (self.tell)(&format!(
                "{} held no drive, so a new and empty one was made there. If a disk belongs at that path, it is not mounted.",
                self.home.host().display()
            ));
        }
        Ok(service)
    }

    /// Makes a drive on `addresses`, all of which must answer.
    pub(super) async fn create(
        &self,
        addresses: &[Address],
        redundancy: Redundancy,
    ) -> Result<Service> {
        let answers = join_all(
            addresses
                .iter()
                .map(|address| self.hosts.client_to_join(address)),
        )
        .await;
        let clients = distinct(answers.into_iter().collect::<Result<_>>()?)?;
        let key = self.phrase.renter_key().public();
        let volume = Volume::create(clients.clone(), redundancy, self.volume_options()).await;
        let volume = volume.context("cannot make the drive")?;
        for client in &clients {
            let refused = || {
                format!(
                    "{} forms no contract; it must run with `--allow {key}`",
                    client.name()
                )
            };
            let engaged = volume.engage(client).await;
            if self.hosts.stores.usage(client.name()).is_some() {
                engaged.with_context(|| format!("cannot use {}", client.name()))?;
            } else {
                engaged.with_context(refused)?;
            }
            if let Some(advice) = self.hosts.stores.advice(client.name()) {
                (self.tell)(&advice);
            }
        }
        self.finish(volume, None, Vec::new()).await
    }

    async fn clients(&self, addresses: &[Address]) -> Vec<Result<Client>> {
        join_all(addresses.iter().map(|address| self.hosts.client(address))).await
    }

    /// Whether the embedded host has contracts of another key than the home's.
    fn is_wrong_key(&self) -> bool {
        self.hosts
            .embedded()
            .is_some_and(|host| host.serves_others(self.hosts.renter.public_key()))
    }

    /// Adds what is known of each host to `error`, and what to do about it.
    async fn explain(
        &self,
        error: Error,
        clients: &[Client],
        unseen: &[(Address, anyhow::Error)],
    ) -> CannotOpen {
        let mut message = match &error {
            Error::NoVolume if !unseen.is_empty() => {
                "no host that answers has the drive".to_owned()
            }
            Error::NoVolume => {
                format!("{error}; check the addresses, and that the key or phrase is the drive's")
            }
            _ => error.to_string(),
        };
        for (_, error) in unseen {
            message += &format!("; {error:#}");
        }
        let rolled_back = join_all(clients.iter().map(Volume::has_rolled_back)).await;
        if rolled_back.contains(&true) {
            message += ". If a host's index is damaged or old, `sectorfs host rescue` may bring its latest state \
                back. If you restored it from a backup and accept its older state, run `sectorfs repair \
                --accept-older-state`";
        }
        CannotOpen {
            explanation: message,
            cause: error,
            has_unseen_hosts: !unseen.is_empty(),
        }
    }

    /// Opens the drive in `volume`, and joins the other backends to it. `unseen` hosts are tried until they answer.
    async fn finish(
        &self,
        volume: Volume,
        machine: Option<MachineOptions>,
        unseen: Vec<Address>,
    ) -> Result<Service> {
        let key = self.phrase.secret("drive");
        let mut options = self.config.drive_options();
        let may_have_company = machine.is_some();
        options.machine = machine;
        let drive = Drive::open(volume, &key, options).await;
        let drive = Arc::new(drive.context("cannot open the drive")?);
        let contact =
            |address| Task::spawn(first_contact(self.hosts.clone(), drive.clone(), address));
        let mut tasks: Vec<Task<()>> = unseen.into_iter().map(contact).collect();
        let membership = Arc::new(tokio::sync::Mutex::new(()));
        if may_have_company {
            let follow = follow_hosts(
                self.home.clone(),
                self.hosts.clone(),
                drive.clone(),
                membership.clone(),
            );
            tasks.push(Task::spawn(follow));
        }
        let own = drive.clone();
        let cache = EncryptedCache::new(self.cache.clone(), &self.phrase.secret("cache"));
        Ok(Service {
            objects: Objects::new(
                self.hosts.renter.clone(),
                move || own.volume().clients(),
                random(),
            ),
            home: self.home.clone(),
            hosts: self.hosts.clone(),
            shares: super::shares::open(&drive, &cache),
            cache,
            weaves: super::weave::Weaves::new(&drive, self.phrase.wallet())?,
            drive,
            peers: Vec::new(),
            membership,
            replacing: Default::default(),
            _tasks: tasks,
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
