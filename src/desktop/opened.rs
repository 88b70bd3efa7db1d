//! The copies of links that have been opened, each alone in a folder that is named after its link.
//!
//! Nothing in a copy is executable or leads out of it. Nothing is writable either, so an old copy can be
//! deleted, unless the user has made part of it writable to save work there.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use sectorfs_linkfile::Link;
use tempfile::TempDir;

use crate::xdg;

/// How long a copy outlasts its latest opening.
const KEPT: Duration = Duration::from_secs(7 * 24 * 3600);

pub(crate) struct Opened(PathBuf);

impl Opened {
    /// Also deletes the copies that have had their time.
    pub(crate) fn in_cache() -> Result<Self> {
        let folder = xdg::cache()?.join("sectorfs/opened");
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder);
        let copies = made.and_then(|()| fs::read_dir(&folder));
        for copy in copies
            .with_context(|| format!("cannot use {}", folder.display()))?
            .flatten()
        {
            let age = copy
                .metadata()
                .ok()
                .filter(|stat| stat.is_dir())
                .and_then(|stat| stat.modified().ok()?.elapsed().ok());
            let is_draft = copy.file_name().as_encoded_bytes().starts_with(b".");
            if age.is_some_and(|age| age > KEPT) && (is_draft || is_read_only(&copy.path())) {
                let _ = discard(&copy.path());
            }
        }
        Ok(Self(folder))
    }

    /// The file or folder, under its own name.
    pub(crate) fn find(&self, link: &Link) -> Option<PathBuf> {
        let folder = self.0.join(link.file_name());
        let _ = File::open(&folder).and_then(|folder| folder.set_modified(SystemTime::now()));
        Some(fs::read_dir(folder).ok()?.next()?.ok()?.path())
    }

    /// A folder to fetch into.
    pub(crate) fn draft(&self) -> Result<TempDir> {
        tempfile::tempdir_in(&self.0)
            .with_context(|| format!("cannot write in {}", self.0.display()))
    }

    /// Makes what is in `draft` harmless, and only then lets it be found.
    pub(crate) fn keep(&self, draft: TempDir, link: &Link) -> Result<PathBuf> {
        let kept = draft.path().canonicalize().and_then(|top| {
            disarm(&top, &top)?;
            fs::rename(top, self.0.join(link.file_name()))
        });
        let _ = discard(draft.path());
        // A second click may have been first.
        match (self.find(link), kept) {
            (Some(path), _) => Ok(path),
            (None, kept) => Err(kept.err().unwrap_or(io::ErrorKind::NotFound.into()))
                .with_context(|| format!("cannot keep the copy in {}", self.0.display())),
        }
    }
}

fn disarm(folder: &Path, top: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
        let (path, kind) = (entry.path(), entry.file_type()?);
        if kind.is_dir() {
            disarm(&path, top)?;
        } else if kind.is_file() {
            fs::set_permissions(path, Permissions::from_mode(0o400))?;
        } else if !path
            .canonicalize()
            .is_ok_and(|target| target.starts_with(top))
        {
            fs::remove_file(path)?;
        }
    }
    fs::set_permissions(folder, Permissions::from_mode(0o500))
}

/// Whether all that is in a folder is still as [`disarm`] left it.
fn is_read_only(folder: &Path) -> bool {
    let is_untouched = |entry: io::Result<fs::DirEntry>| {
        let Ok((stat, path)) = entry.and_then(|entry| Ok((entry.metadata()?, entry.path()))) else {
            return false;
        };
        stat.is_symlink()
            || stat.permissions().readonly() && (!stat.is_dir() || is_read_only(&path))
    };
    fs::read_dir(folder).is_ok_and(|mut entries| entries.all(is_untouched))
}

/// Follows no symlink.
fn discard(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(0o700))?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            discard(&entry.path())
        } else {
            fs::remove_file(entry.path())
        }?;
    }
    fs::remove_dir(folder)
}
