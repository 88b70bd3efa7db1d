//! The passphrase on a home's key, and where it comes from when nobody types it.
//!
//! `format` has the bytes of a protected key, and `protect` replaces one kind of key by the other.

mod format;
mod protect;

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use bip39::Mnemonic;
use nix::sys::resource::{Resource, setrlimit};
use zeroize::Zeroizing;

pub(crate) use self::format::ProtectedKey;
#[cfg(any(test, fuzzing))]
pub(crate) use self::format::SAMPLE;
pub(crate) use self::protect::remove_abandoned_drafts;
pub use self::protect::{protect, unprotect, unprotect_after_recovery};
use crate::home::Home;

/// The variable with a shell command that prints the passphrase.
pub const PASSPHRASE_COMMAND: &str = "SECTORFS_PASSPHRASE_COMMAND";
/// The name under which systemd hands the passphrase to a unit.
const CREDENTIAL: &str = "sectorfs.passphrase";
/// Most bytes in a passphrase.
const MAX_PASSPHRASE: usize = 4096;

/// Asks a person for a home's passphrase. `None` if there is nobody to ask.
pub(crate) type Prompt = fn(&Home) -> Result<Option<Passphrase>>;

/// The passphrase is wrong, or there is none to be had.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Locked {
    #[error(
        "wrong passphrase for the key {}. If it is forgotten, `sectorfs init --recover` takes the twelve words instead",
        .0.display()
    )]
    Wrong(PathBuf),
    #[error(
        "the key {} has a passphrase, and there is no terminal to ask for it on; set {PASSPHRASE_COMMAND} to a \
         command that prints it, or give the unit the credential {CREDENTIAL}",
        .0.display()
    )]
    NobodyToAsk(PathBuf),
    #[error("cannot get the passphrase for the key {}", .0.display())]
    Unavailable(PathBuf, #[source] anyhow::Error),
}

/// Any bytes, but at least one. Text is in Unicode's form NFKD, so that keyboards which differ agree on it.
#[derive(PartialEq, Eq)]
pub struct Passphrase(Zeroizing<Vec<u8>>);

impl Passphrase {
    /// Line ends after it are not part of it. Spaces are.
    pub fn new(mut bytes: &[u8]) -> Result<Self> {
        while let [before @ .., b'\n' | b'\r'] = bytes {
            bytes = before;
        }
        ensure!(!bytes.is_empty(), "the passphrase is empty");
        ensure!(
            bytes.len() <= MAX_PASSPHRASE,
            "the passphrase is longer than {MAX_PASSPHRASE} bytes"
        );
        let Ok(text) = str::from_utf8(bytes) else {
            return Ok(Self(Zeroizing::new(bytes.to_vec())));
        };
        let mut text = Cow::Borrowed(text);
        Mnemonic::normalize_utf8_cow(&mut text);
        Ok(Self(Zeroizing::new(text.into_owned().into_bytes())))
    }

    /// What the shell command in `variable` prints, if that is set.
    pub fn from_variable(variable: &str) -> Result<Option<Self>> {
        let Some(line) = std::env::var_os(variable).filter(|line| !line.is_empty()) else {
            return Ok(None);
        };
        let mut shell = Command::new("/bin/sh");
        shell.args([OsStr::new("-c"), &line]);
        let printed = Self::printed_by(shell).with_context(|| variable.to_owned())?;
        Ok(Some(printed))
    }

    /// Runs `command`. It gets no standard input, since that may carry data for sectorfs.
    pub fn printed_by(mut command: Command) -> Result<Self> {
        command.stdin(Stdio::null()).stdout(Stdio::piped());
        let mut child = command.spawn().context("cannot run it")?;
        let output = child.stdout.take().context("it has no pipe")?;
        let printed = read_limited(output);
        let was_cut_off = printed
            .as_ref()
            .map_or(true, |bytes| bytes.len() > MAX_PASSPHRASE + 2);
        if was_cut_off {
            let _ = child.kill();
        }
        let status = child.wait()?;
        if !status.success() && !was_cut_off {
            bail!("it failed ({status})");
        }
        Self::new(&printed?)
    }

    /// From the command in the environment, or else from systemd's credential. `None` if there is neither.
    pub fn unattended() -> Result<Option<Self>> {
        match Self::from_variable(PASSPHRASE_COMMAND)? {
            Some(passphrase) => Ok(Some(passphrase)),
            None => Self::from_credential(),
        }
    }

    fn from_credential() -> Result<Option<Self>> {
        let Some(folder) = std::env::var_os("CREDENTIALS_DIRECTORY") else {
            return Ok(None);
        };
        let path = PathBuf::from(folder).join(CREDENTIAL);
        let passphrase = match File::open(&path).and_then(read_limited) {
            Ok(bytes) => Self::new(&bytes),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => Err(error.into()),
        };
        passphrase
            .map(Some)
            .with_context(|| path.display().to_string())
    }

    /// From the first source that there is. A later one is not tried if that fails.
    pub(crate) fn of(home: &Home) -> Result<Self, Locked> {
        let found = match (Self::unattended(), home.prompt) {
            (Ok(None), Some(prompt)) => prompt(home),
            (found, _) => found,
        };
        let found = found.map_err(|cause| Locked::Unavailable(home.key(), cause))?;
        found.ok_or_else(|| Locked::NobodyToAsk(home.key()))
    }
}

/// Reads a passphrase with its line end, and a byte more to show that one is too long.
fn read_limited(source: impl Read) -> io::Result<Zeroizing<Vec<u8>>> {
    let limit = MAX_PASSPHRASE + 3;
    // A buffer that grew would leave copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * limit));
    source.take(limit as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Keeps this process's memory, and so the key, out of core dumps and away from its user's debuggers.
///
/// The limit alone would not do, since the kernel ignores it when it pipes a dump to a program.
pub fn forbid_core_dumps() -> Result<()> {
    let forbidden =
        nix::sys::prctl::set_dumpable(false).and_then(|()| setrlimit(Resource::RLIMIT_CORE, 0, 0));
    forbidden.context("cannot turn off core dumps")
}
