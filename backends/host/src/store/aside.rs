//! What the host cannot account for. It is kept and shown, and goes only on a person's word.

use std::collections::BTreeMap;
use std::io;

use parking_lot::Mutex;

use crate::disk::Disk;

/// How much a host has set aside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAside {
    /// Files on its disk and objects in its bucket.
    pub count: u64,
    /// Their lengths together.
    pub bytes: u64,
}

/// The length of each file that is set aside.
#[derive(Default)]
pub(super) struct Aside(Mutex<BTreeMap<String, u64>>);

impl Aside {
    pub(super) fn note_file(&self, disk: &dyn Disk, name: String) -> io::Result<()> {
        let len = disk.open(&name)?.size()?;
        self.0.lock().insert(name, len);
        Ok(())
    }

    pub(super) fn total(&self) -> SetAside {
        let files = self.0.lock();
        SetAside { count: files.len() as u64, bytes: files.values().sum() }
    }
}
