//! The home: where its files are, and the lock that gives it to one process at a time.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use parking_lot::Mutex;
use sectorfs_host::disk::{RealDisk, sync_folder};

use crate::keys::Phrase;
use crate::passphrase::{Prompt, ProtectedKey};

/// Most bytes in a file that a person writes, other than a program.
pub const MAX_TEXT: u64 = 1 << 20;
/// How long the last holder of a home is given to let go of `host/` and `state/`.
const HANDOVER: Duration = Duration::from_secs(10);
const HANDOVER_POLL: Duration = Duration::from_millis(5);

/// The folder that has a drive's key, its settings and perhaps its embedded host.
#[derive(Clone)]
pub struct Home {
    path: PathBuf,
    /// The phrase, once it has been read. Clones share it, so that a passphrase is asked for once.
    phrase: Arc<Mutex<Option<Phrase>>>,
    pub(crate) prompt: Option<Prompt>,
}

/// Holds a home until dropped.
pub struct Lock {
    _folder: RealDisk,
}

impl Home {
    /// Nothing is made yet.
    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: std::path::absolute(path)?,
            phrase: Arc::default(),
            prompt: None,
        })
    }

    /// Has `prompt` asked for the passphrase, if neither a command nor a credential gives it.
    pub fn asking_with(self, prompt: Prompt) -> Self {
        let prompt = Some(prompt);
        Self { prompt, ..self }
    }

    /// Whether its key has a passphrase. One that cannot be read has none.
    pub fn is_protected(&self) -> bool {
        let text = read_text_file(&self.key()).ok().flatten();
        text.map(zeroize::Zeroizing::new)
            .is_some_and(|text| ProtectedKey::is_one(&text))
    }

    /// Spares asking for the passphrase, if `phrase` turns out to be the key's.
    pub fn remember(&self, phrase: Phrase) {
        *self.phrase.lock() = Some(phrase);
    }

    /// The phrase, if it has been read.
    pub fn remembered(&self) -> Option<Phrase> {
        self.phrase.lock().clone()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn key(&self) -> PathBuf {
        self.path.join("key")
    }

    pub fn config(&self) -> PathBuf {
        self.path.join("config.toml")
    }

    pub fn host(&self) -> PathBuf {
        self.path.join("host")
    }

    pub fn state(&self) -> PathBuf {
        self.path.join("state")
    }

    pub fn cache(&self) -> PathBuf {
        self.path.join("cache")
    }

    /// The latest revision that each host signed.
    pub fn revisions(&self) -> PathBuf {
        self.state().join(sectorfs_renter::REVISIONS_FILE)
    }

    /// Whether it is one of several machines of its drive, or uses `local_first`.
    pub fn is_machine(&self) -> bool {
        self.state().join(sectorfs_drive::MACHINE_FILE).exists()
    }

    /// Commits that no quorum has taken yet.
    pub(crate) fn unsent(&self) -> PathBuf {
        self.state().join(sectorfs_renter::UNSENT_FILE)
    }

    pub(crate) fn known_hosts(&self) -> PathBuf {
        self.path.join("known_hosts")
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("mount.log")
    }

    /// Whether this is the first call for this home. On a disk that takes no writes, none is.
    pub fn note_first_mount(&self) -> bool {
        let mut options = OpenOptions::new();
        options.write(true).create_new(true).mode(0o600);
        options.open(self.path.join("mounted-before")).is_ok()
    }

    pub fn create(&self) -> Result<()> {
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.path);
        made.with_context(|| format!("cannot make the home {}", self.path.display()))
    }

    /// `None` if another process has it.
    pub fn try_lock(&self) -> Result<Option<Lock>> {
        self.create()?;
        match RealDisk::open(&self.path) {
            Ok(folder) => Ok(Some(Lock { _folder: folder })),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => {
                Err(error).with_context(|| format!("cannot lock the home {}", self.path.display()))
            }
        }
    }

    /// Waits until `host/` and `state/` are free, or [`HANDOVER`] has passed. Their last user's tasks may be
    /// ending on this very thread, where the wait in [`open_disk`] would hold them up.
    pub async fn wait_for_handover(&self) {
        let is_taken = |folder: &Path| {
            // Opening would make the folder.
            folder.is_dir()
                && RealDisk::open(folder)
                    .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        let start = Instant::now();
        while (is_taken(&self.host()) || is_taken(&self.state())) && start.elapsed() < HANDOVER {
            tokio::time::sleep(HANDOVER_POLL).await;
        }
    }

    /// Fails, and says what to do, if the home or its embedded host is on a disk that has turned read-only.
    pub(crate) fn require_writable(&self) -> Result<()> {
        for folder in [self.path.clone(), self.state(), self.host()] {
            if access(&folder, AccessFlags::W_OK) == Err(Errno::EROFS) {
                bail!(
                    "{} is on a read-only disk, so nothing can be stored. To copy your files out, run \
                     `sectorfs mount --read-only DIR`",
                    folder.display()
                );
            }
        }
        Ok(())
    }
}

/// Opens `host/` or `state/` for whoever holds the home. The process that held it before may take a
/// moment longer to let go of these.
pub fn open_disk(path: &Path) -> io::Result<RealDisk> {
    let start = Instant::now();
    loop {
        match RealDisk::open(path) {
            Err(error)
                if error.kind() == io::ErrorKind::WouldBlock && start.elapsed() < HANDOVER =>
            {
                std::thread::sleep(HANDOVER_POLL);
            }
            opened => return opened,
        }
    }
}

/// Reads text as editors save it. `name` is what messages call it.
pub fn read_text(source: impl Read, name: &str, limit: u64) -> Result<String> {
    let mut bytes = zeroize::Zeroizing::new(Vec::new());
    source
        .take(limit + 1)
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {name}"))?;
    if bytes.len() as u64 > limit {
        bail!("{name} is larger than {} MiB", limit >> 20);
    }
    sectorfs_mdm::text::decode(&bytes)
        .map_err(|error| anyhow::anyhow!("{name}: line {}: {error}", error.line))
}

/// `None` if there is no such file.
pub(crate) fn read_text_file(path: &Path) -> Result<Option<String>> {
    match File::open(path) {
        Ok(file) => read_text(file, &path.display().to_string(), MAX_TEXT).map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Takes other users' rights off a secret, which a copy or a restored backup may have given them. It fails, with
/// the reason, if the file stays open to them.
pub(crate) fn make_private(path: &Path) -> io::Result<()> {
    let open_mode = || {
        let mode = fs::metadata(path).ok()?.permissions().mode();
        (mode & 0o077 != 0).then_some(mode)
    };
    let Some(mode) = open_mode() else {
        return Ok(());
    };
    fs::set_permissions(path, fs::Permissions::from_mode(mode & 0o700))?;
    // Filesystems such as exFAT take the call, and change nothing.
    if open_mode().is_some() {
        return Err(io::Error::other("its filesystem keeps no permissions"));
    }
    tracing::warn!(
        "{} was open to other users; now it is yours alone",
        path.display()
    );
    Ok(())
}

/// Writes a file that only its owner can read, durably and whole or not at all. Unless `replace` is
/// set, a file that is there already wins.
pub(crate) fn write_private(path: &Path, content: &[u8], replace: bool) -> Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let draft = path.with_added_extension(format!("{}.new", std::process::id()));
    let write = || {
        let mut file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        if replace {
            fs::rename(&draft, &path)?;
        } else {
            place_unless_taken(&draft, &path)?;
        }
        sync_folder(path.parent().unwrap_or(&path))
    };
    let written = write();
    let _ = fs::remove_file(&draft);
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Gives `draft` the name `path`, unless a file has it already.
fn place_unless_taken(draft: &Path, path: &Path) -> io::Result<()> {
    match fs::hard_link(draft, path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        // Not every filesystem has hard links.
        Err(_) if !path.exists() => fs::rename(draft, path),
        linked => linked,
    }
}
