//! The user's folders, as the XDG base directory specification places them.

use std::path::PathBuf;

use anyhow::{Context, Result};
use sectorfs_library::internal::Home;

fn folder(variable: &str, usual: &str) -> Result<PathBuf> {
    let given = std::env::var_os(variable)
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    given
        .or_else(|| Some(std::env::home_dir()?.join(usual)))
        .context("there is no home folder; set HOME")
}

pub(crate) fn data() -> Result<PathBuf> {
    folder("XDG_DATA_HOME", ".local/share")
}

pub(crate) fn config() -> Result<PathBuf> {
    folder("XDG_CONFIG_HOME", ".config")
}

pub(crate) fn cache() -> Result<PathBuf> {
    folder("XDG_CACHE_HOME", ".cache")
}

/// The user's data folder, then the system's.
pub(crate) fn all_data() -> Vec<PathBuf> {
    let system = std::env::var_os("XDG_DATA_DIRS").filter(|list| !list.is_empty());
    let system = system.unwrap_or_else(|| "/usr/local/share:/usr/share".into());
    data()
        .into_iter()
        .chain(std::env::split_paths(&system))
        .filter(|path| path.is_absolute())
        .collect()
}

/// The sectorfs home that was given, or else the user's usual one. Nothing is made yet.
pub(crate) fn locate_home(given: Option<PathBuf>) -> Result<Home> {
    let path = match given {
        Some(path) => path,
        None => {
            let data = data().ok();
            data.context("there is no home folder; give --home DIR")?
                .join("sectorfs")
        }
    };
    crate::passphrase::equip(Home::at(&path)?)
}
