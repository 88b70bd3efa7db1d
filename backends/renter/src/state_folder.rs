//! The files in the renter's own folder, and the envelope that shows whether one is intact.
//!
//! An envelope is a version, a checksum and a body. In version 1 the checksum covers the body. In every
//! later version it covers the version too, and the file holds the envelope twice.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_disk::Disk;
use sectorfs_disk::blocking;
use sectorfs_mdm::Hash;
use sectorfs_mdm::encoding::Encoding;

use crate::Error;

/// The version and the checksum.
const HEADER: usize = 8 + 32;

pub(crate) struct StateFolder {
    disk: Arc<dyn Disk>,
}

/// What a file was found to hold.
pub(crate) enum Content {
    Missing,
    Damaged,
    Intact { version: u64, body: Bytes },
}

impl StateFolder {
    pub(crate) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk }
    }

    pub(crate) fn disk(&self) -> Arc<dyn Disk> {
        self.disk.clone()
    }

    /// Reads a file, and refuses one that is intact but has a version above `newest`.
    pub(crate) fn read(&self, name: &'static str, newest: u64) -> Result<Content, Error> {
        let file = self
            .disk
            .read_whole(name)
            .map_err(|error| failed(name, &error))?;
        let Some(file) = file.map(Bytes::from) else {
            return Ok(Content::Missing);
        };
        let half = file.len() / 2;
        let envelopes = [file.clone(), file.slice(..half), file.slice(half..)];
        match envelopes.into_iter().find_map(open_envelope) {
            None => Ok(Content::Damaged),
            Some((version, _)) if version > newest => Err(Error::Version(name, version)),
            Some((version, body)) => Ok(Content::Intact { version, body }),
        }
    }

    /// Replaces a file, durably.
    pub(crate) fn write(
        &self,
        name: &str,
        version: u64,
        value: &impl Encoding,
    ) -> Result<(), Error> {
        blocking(|| {
            let mut file = (version, Hash::default()).to_bytes();
            value.encode(&mut file);
            let sum = checksum(version, &file[HEADER..]);
            file[8..HEADER].copy_from_slice(&sum.0);
            if version > 1 {
                file.extend_from_within(..);
            }
            self.disk
                .replace(name, &file)
                .map_err(|error| failed(name, &error))
        })
    }

    pub(crate) fn remove(&self, name: &str) -> Result<(), Error> {
        self.disk
            .remove(name)
            .map_err(|error| failed(name, &error))?;
        self.disk
            .sync_folder("")
            .map_err(|error| failed(name, &error))
    }

    /// Renames a file to `stem`, or if that is taken to `stem.2` and so on. Returns the new name.
    pub(crate) fn set_aside(&self, name: &str, stem: &str) -> Result<String, Error> {
        let taken = self.disk.list("").map_err(|error| failed(name, &error))?;
        let mut new_name = stem.to_owned();
        let mut number = 1;
        while taken.contains(&new_name) {
            number += 1;
            new_name = format!("{stem}.{number}");
        }
        self.disk
            .rename(name, &new_name)
            .map_err(|error| failed(name, &error))?;
        self.disk
            .sync_folder("")
            .map_err(|error| failed(name, &error))?;
        Ok(new_name)
    }
}

fn checksum(version: u64, body: &[u8]) -> Hash {
    match version {
        1 => Hash::of(&[body]),
        _ => Hash::of(&[&version.to_le_bytes(), body]),
    }
}

/// The version and the body, if the checksum holds. The stated version is believed only if the checksum
/// covers it, so damage never passes for the work of a later release.
fn open_envelope(envelope: Bytes) -> Option<(u64, Bytes)> {
    let (stated, rest) = envelope.split_first_chunk::<8>()?;
    let (sum, body) = rest.split_first_chunk::<32>()?;
    let versions = [u64::from_le_bytes(*stated), 1];
    let version = versions
        .into_iter()
        .find(|&version| checksum(version, body).0 == *sum)?;
    Some((version, envelope.slice(HEADER..)))
}

fn failed(name: &str, error: &io::Error) -> Error {
    Error::State(format!("`{name}`: {error}"))
}
