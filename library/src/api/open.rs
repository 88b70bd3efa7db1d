//! Opening and closing a home.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use sectorfs_drive::Ino;
use sectorfs_mdm::PublicKey;
use sectorfs_renter::Access;
use zeroize::Zeroizing;

use super::error::{Refusal, Result, attempt, failed};
use super::session::Session;
use super::view::View;
use crate::address::Address;
use crate::home::{Home, Lock};
use crate::keys::Phrase;
use crate::service::{NoDrive, Opening, create_drive};

/// An open home, and the drive that it is the key to.
///
/// It is also a [`View`] of the drive, which is where `read`, `list` and `stat` come from. Many tasks may
/// use it at once. End with [`Sectorfs::close`]: dropping it is like a crash, and may lose the changes
/// since the last [`Sectorfs::sync`].
pub struct Sectorfs {
    pub(super) session: Arc<Session>,
    files: View,
}

impl Sectorfs {
    /// Opens the drive of the home in the folder `home`, on the hosts that its config names.
    ///
    /// Like a mount, this takes the drive over from a writer on another machine.
    pub async fn open(home: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(home.as_ref(), None, Access::Write, false).await
    }

    /// Like [`Self::open`], for a home whose key has a passphrase from `sectorfs key protect`.
    pub async fn open_with_passphrase(
        home: impl AsRef<Path>,
        passphrase: impl AsRef<[u8]>,
    ) -> Result<Self> {
        Self::open_with(
            home.as_ref(),
            Some(passphrase.as_ref()),
            Access::Write,
            false,
        )
        .await
    }

    /// Like [`Self::open`], but a new home is given a key, and a drive on its embedded host.
    pub async fn open_or_create(home: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(home.as_ref(), None, Access::Write, true).await
    }

    /// Opens the drive without disturbing a writer on another machine. Every change is refused.
    pub async fn open_read_only(home: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(home.as_ref(), None, Access::Read, false).await
    }

    /// Makes a drive on `hosts`, as `sectorfs init --host` does. Each must allow the home's [`public_key`].
    pub async fn create_on(home: impl AsRef<Path>, hosts: &[Address]) -> Result<Self> {
        let path = home.as_ref();
        attempt("make a drive for the home", path, async {
            let home = Home::at(path)?;
            let lock = take(&home).await?;
            let made = create_drive(&home, &lock, hosts, None, log).await?;
            Ok(Self::new(Session::new(made.service, lock)))
        })
        .await
    }

    async fn open_with(
        path: &Path,
        passphrase: Option<&[u8]>,
        access: Access,
        create: bool,
    ) -> Result<Self> {
        attempt("open the home", path, async {
            let home = Home::at(path)?;
            // Taking the lock would make the folder.
            if !create && !home.path().try_exists()? {
                bail!(NoDrive);
            }
            let lock = take(&home).await?;
            if let Some(passphrase) = passphrase {
                Phrase::unlock_with(&home, passphrase)?;
            }
            let opening = Opening::own(&home, &lock, create, None, log)?;
            let service = opening.open_own(access, create).await?;
            Ok(Self::new(Session::new(service, lock)))
        })
        .await
    }

    pub(super) fn new(session: Arc<Session>) -> Self {
        let files = View::of_drive(&session, Ino::ROOT);
        Self { session, files }
    }

    pub(super) fn home(&self) -> &Home {
        self.session.service.home()
    }

    /// The twelve words from which `sectorfs init --recover` gets the drive back. Whoever has them has the drive.
    pub fn recovery_phrase(&self) -> Result<Zeroizing<String>> {
        let loaded = Phrase::load(self.home()).and_then(|phrase| phrase.context("it is missing"));
        let phrase = loaded.map_err(|cause| failed("read the key", self.home().key(), cause))?;
        Ok(phrase.words())
    }

    /// Returns once every change so far is on the disks of a quorum of hosts.
    pub async fn sync(&self) -> Result<()> {
        let synced = self.session.drive().sync().await;
        synced.map_err(|cause| failed("store the changes of", self.home().path(), cause))
    }

    /// Stores every change, and unlocks the home. A [`View`], [`Reader`](crate::Reader) or
    /// [`Writer`](crate::Writer) of the drive keeps the home locked until it is dropped.
    pub async fn close(self) -> Result<()> {
        let closed = attempt(
            "close the home",
            self.home().path(),
            self.session.service.close(),
        )
        .await;
        drop(self.files);
        if let Some(session) = Arc::into_inner(self.session) {
            session.release().await;
        }
        closed
    }
}

impl Deref for Sectorfs {
    type Target = View;

    fn deref(&self) -> &View {
        &self.files
    }
}

/// The key that a host must allow before this home can store there. A new home is given a key.
pub fn public_key(home: impl AsRef<Path>) -> Result<PublicKey> {
    let path = home.as_ref();
    let load = || {
        let (phrase, _is_new) = Phrase::load_or_create(&Home::at(path)?)?;
        anyhow::Ok(phrase.renter_key().public())
    };
    load().map_err(|cause| failed("read the key of the home", path, cause))
}

async fn take(home: &Home) -> anyhow::Result<Lock> {
    let lock = home.try_lock()?.ok_or(Refusal::HomeInUse)?;
    home.wait_for_handover().await;
    Ok(lock)
}

/// What the command would tell a person goes to the program's log.
fn log(notice: &str) {
    tracing::warn!("{notice}");
}
