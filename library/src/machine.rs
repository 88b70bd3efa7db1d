//! What a home calls itself among a drive's machines, and how it tells itself from a copy.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};
use sectorfs_drive::{MAX_MACHINE_NAME, MachineOptions};
use sectorfs_mdm::Hash;

use crate::address::Address;
use crate::config::Config;
use crate::home::Home;

/// It becomes part of file names.
fn suits_a_name(character: char) -> bool {
    character.is_alphanumeric() || "-_. '".contains(character)
}

/// Refuses a name that a person has given, unless it can be a machine's.
pub fn check_machine_name(name: &str) -> Result<()> {
    ensure!(
        (1..=MAX_MACHINE_NAME).contains(&name.len())
            && name.chars().all(suits_a_name)
            && name.trim() == name,
        "a machine's name has up to {MAX_MACHINE_NAME} bytes of letters, digits, spaces and - _ . '"
    );
    Ok(())
}

/// The first part of the computer's own name.
fn default_name() -> String {
    let hostname = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let first = hostname.trim().split('.').next().unwrap_or_default();
    let name: String = first
        .chars()
        .filter(char::is_ascii)
        .filter(|&it| suits_a_name(it))
        .take(MAX_MACHINE_NAME)
        .collect();
    if name.is_empty() {
        "machine".into()
    } else {
        name
    }
}

/// A copy of a home has a newer `state/`, or lies on another computer. Where a filesystem keeps no time of birth,
/// the folder's inode number stands in for that.
fn identity(home: &Home) -> u64 {
    let computer = fs::read("/etc/machine-id").unwrap_or_default();
    let folder = fs::metadata(home.state()).map_or(0, |stat| {
        let born = stat
            .created()
            .ok()
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        born.map_or(stat.ino().into(), |born| born.as_nanos())
    });
    let hash = Hash::of(&[&computer, &folder.to_le_bytes()]);
    u64::from_le_bytes(std::array::from_fn(|at| hash.0[at]))
}

/// `joining` is the name that `join` was given, or an empty one.
pub(crate) fn options(home: &Home, config: &Config, joining: Option<&str>) -> MachineOptions {
    let name = joining
        .filter(|name| !name.is_empty())
        .map_or_else(default_name, String::from);
    let mut options = MachineOptions::new(&name, identity(home));
    options.has_written_alone = home
        .state()
        .join(sectorfs_renter::LAST_COMMIT_FILE)
        .exists();
    options.joins = joining.is_some();
    options.local_first = config.local_first;
    // A bucket or a cloud charges for each question.
    let is_free_to_ask = |host: &Address| match host {
        Address::Store { at, .. } => !at.starts_with("s3:") && !at.starts_with("rclone:"),
        _ => true,
    };
    options.watches = config.hosts.iter().all(is_free_to_ask);
    options
}
