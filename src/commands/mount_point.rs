//! Gets a folder ready to be mounted on, and makes sure that the mount hides nothing that it needs.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sectorfs_library::Address;
use sectorfs_library::internal::{Config, Home};

use super::mount_table::{self, real_path};
use crate::terminal;

/// As many symlinks as the kernel follows in one path.
const MAX_SYMLINKS: u32 = 40;

/// Makes the folder, clears a mount that a crash left on it, and returns its real path.
pub(super) fn prepare(dir: &Path, home: &Home) -> Result<PathBuf> {
    clear_dead_mount(dir)?;
    let folder = fs::create_dir_all(dir).and_then(|()| dir.canonicalize());
    let folder = folder
        .with_context(|| format!("cannot use {} as the folder to mount on", dir.display()))?;
    let shown = folder.display();

    let parts = [home.host(), home.state(), home.cache()];
    let is_in_part = |part: &PathBuf| real_path(part).is_some_and(|part| folder.starts_with(part));
    let mut needed = parts.iter().map(PathBuf::as_path).chain([home.path()]);
    if parts.iter().any(is_in_part) || needed.any(|path| leads_through(path, &folder, 0)) {
        let home = home.path().display();
        bail!("mounting on {shown} would hide the home {home}; choose another folder");
    }
    for store in folder_stores(&Config::load(home)?) {
        if leads_through(&store, &folder, 0) {
            let store = store.display();
            bail!(
                "mounting on {shown} would hide the drive's store {store}; choose another folder"
            );
        }
    }
    if fs::read_dir(&folder).is_ok_and(|mut entries| entries.next().is_some()) {
        terminal::note(&format!(
            "{shown} is not empty. Its files are not in the drive, and are hidden until you unmount."
        ));
    }
    Ok(folder)
}

fn clear_dead_mount(dir: &Path) -> Result<()> {
    let Some(old) = mount_table::find(dir)? else {
        return Ok(());
    };
    if !old.is_dead() {
        bail!(
            "{} is a sectorfs mount already, of the home {}",
            dir.display(),
            old.source.display()
        );
    }
    Ok(old.unmount(true)?)
}

fn folder_stores(config: &Config) -> impl Iterator<Item = PathBuf> {
    config
        .drive_hosts()
        .into_iter()
        .filter_map(|host| match host {
            Address::Store { at, .. } if at.starts_with('/') => Some(at.into()),
            _ => None,
        })
}

/// Whether following `path` ever passes `folder`, also by way of a symlink.
fn leads_through(path: &Path, folder: &Path, symlinks: u32) -> bool {
    path.ancestors().any(|step| {
        let target = fs::read_link(step).ok().filter(|_| symlinks < MAX_SYMLINKS);
        let target = target.map(|target| step.with_file_name("").join(target));
        step.canonicalize()
            .is_ok_and(|real| real.starts_with(folder))
            || target.is_some_and(|target| leads_through(&target, folder, symlinks + 1))
    })
}
