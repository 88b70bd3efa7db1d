//! Opens the embedded host, whose key is encrypted for as long as the home's key has a passphrase.
//!
//! The home's key changes first, and the host's files follow. Every opening finishes what a kill has left undone.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sectorfs_host::disk::Disk;
use sectorfs_host::{EncryptingDisk, LocalHost, has_encrypted_key, holds_host};
use sectorfs_mdm::PublicKey;

use crate::config::has_embedded_host;
use crate::home::{self, Home, Lock};
use crate::keys::Phrase;
use crate::random::random;

pub(crate) struct Embedded {
    pub(crate) host: Arc<LocalHost>,
    /// With the key of the home's renter. `None` for a reader that has no phrase.
    owned: Option<(Arc<EncryptingDisk>, PublicKey)>,
}

impl Embedded {
    /// Without a `phrase`, the home's is loaded only if the host cannot do without it.
    pub(crate) fn open(home: &Home, phrase: Option<&Phrase>) -> Result<Self> {
        let embedded = Self::open_as_it_is(home, phrase).with_context(|| {
            format!("cannot open the embedded host in {}", home.host().display())
        })?;
        if let Err(error) = embedded.follow_key(home) {
            tracing::warn!("{error:#}");
        }
        Ok(embedded)
    }

    fn open_as_it_is(home: &Home, phrase: Option<&Phrase>) -> Result<Self> {
        let mut disk: Arc<dyn Disk> = Arc::new(home::open_disk(&home.host())?);
        let is_encrypted = has_encrypted_key(&*disk)?;
        let phrase = match phrase {
            None if is_encrypted => Phrase::load(home)?,
            given => given.cloned(),
        };
        let mut owned = None;
        if let Some(phrase) = phrase {
            let encrypts = is_encrypted || (home.is_protected() && !holds_host(&*disk)?);
            let encrypting = Arc::new(host_disk(disk, &phrase, encrypts));
            disk = encrypting.clone();
            owned = Some((encrypting, phrase.renter_key().public()));
        }
        let mut options = sectorfs_host::Options::default();
        options.inline_commits = true;
        let host = Arc::new(LocalHost::open(disk, random(), options)?);
        Ok(Self { host, owned })
    }

    /// Encrypts the host's key if the home is protected, and decrypts it if not.
    pub(crate) fn follow_key(&self, home: &Home) -> Result<()> {
        let Some((disk, renter)) = &self.owned else {
            return Ok(());
        };
        let is_protected = home.is_protected();
        let convert = || {
            // A folder that was copied into the wrong home must not come to depend on that home's phrase.
            ensure!(
                !is_protected || !self.host.serves_only_others(*renter),
                "the host belongs to another drive"
            );
            Ok(disk.convert(is_protected)?)
        };
        convert().with_context(|| not_converted(home))
    }
}

/// The embedded host's `disk`, on which files that are encrypted under `phrase` can be read.
pub fn host_disk(disk: Arc<dyn Disk>, phrase: &Phrase, encrypts: bool) -> EncryptingDisk {
    EncryptingDisk::new(disk, *phrase.secret("embedded host"), encrypts)
}

/// Has the embedded host, if there is one, follow a passphrase that has just been set or removed.
pub fn follow_key(home: &Home, _: &Lock) -> Result<()> {
    match Phrase::load(home)? {
        Some(phrase) => follow_key_while_stopped(home, &phrase),
        None => Ok(()),
    }
}

pub(crate) fn follow_key_while_stopped(home: &Home, phrase: &Phrase) -> Result<()> {
    if !has_embedded_host(home) {
        return Ok(());
    }
    let disk = home::open_disk(&home.host()).with_context(|| not_converted(home))?;
    if !home.is_protected() {
        // This works on a damaged host too.
        let converted = host_disk(Arc::new(disk), phrase, false).convert(false);
        return converted.with_context(|| not_converted(home));
    }
    if !holds_host(&disk).with_context(|| not_converted(home))? {
        return Ok(());
    }
    drop(disk);
    let embedded = Embedded::open_as_it_is(home, Some(phrase));
    embedded
        .with_context(|| not_converted(home))?
        .follow_key(home)
}

fn not_converted(home: &Home) -> String {
    let verb = if home.is_protected() {
        "encrypt"
    } else {
        "decrypt"
    };
    format!(
        "cannot {verb} the embedded host's signing key in {}",
        home.host().display()
    )
}
