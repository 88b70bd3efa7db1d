//! A renter that only reads, for someone who has no key and no drive.

use std::io;
use std::sync::Arc;

use sectorfs_host::disk::{Disk, File};
use sectorfs_mdm::SecretKey;
use sectorfs_renter::{Error, Renter, Terms};

use crate::random::random;

/// Reading takes no contract, so any key will do, and there is nothing to remember.
pub fn guest_renter(terms: Terms) -> Result<Arc<Renter>, Error> {
    let key = SecretKey::from_seed(&random());
    Renter::new(key, terms, Arc::new(NoState), None)
}

/// A reader's state folder, which is empty and takes nothing. The home's own is for one process at a time.
struct NoState;

impl Disk for NoState {
    fn open(&self, _: &str) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn create(&self, _: &str) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn list(&self, _: &str) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn sync_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn free(&self) -> io::Result<u64> {
        Ok(0)
    }
}
