//! The folder of second copies: of the index, of the journal and of the host's key.
//!
//! The copies of the index and the journal never have the same name twice. So an old backup that is copied
//! over the host's folder does not replace them, and the next start goes on from the newer state.

use std::io;

use super::envelope::{self, Magic};
use crate::disk::Disk;
use crate::mend::{self, Recovered};

pub(super) const FOLDER: &str = "copies";
/// The key outlives both copies of the index, so that a rescue brings back the same host.
pub(super) const KEY: &str = "copies/key";
const KEY_MAGIC: &Magic = b"sectorfs key\0\0\0\0";

pub(super) fn index_name(generation: u64) -> String {
    format!("{FOLDER}/{generation}.index")
}

/// `run` is new at each start.
pub(super) fn journal_name(run: u64) -> String {
    format!("{FOLDER}/{run:016x}.journal")
}

/// The files here whose names end with `suffix`.
pub(super) fn list(disk: &dyn Disk, suffix: &str) -> io::Result<Vec<String>> {
    let mut names = disk.list(FOLDER)?;
    names.retain(|name| name.ends_with(suffix));
    names.sort();
    Ok(names
        .iter()
        .map(|name| format!("{FOLDER}/{name}"))
        .collect())
}

pub(super) fn read_key(disk: &(dyn Disk + 'static)) -> io::Result<Option<Recovered<[u8; 32]>>> {
    let parse = |copy: &[u8]| envelope::unwrap(KEY_MAGIC, copy)?.1.try_into().ok();
    Ok(disk
        .read_whole(KEY)?
        .and_then(|file| mend::from_either_copy(&file, parse)))
}

pub(super) fn write_key(disk: &(dyn Disk + 'static), seed: &[u8; 32]) -> io::Result<()> {
    disk.replace(KEY, &mend::twice(&envelope::wrap(KEY_MAGIC, 1, seed)))
}
