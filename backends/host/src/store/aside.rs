//! What the host cannot account for. It is kept and shown, and goes only on a person's word.
//!
//! Sectors stay where they are, on the disk or in the bucket. A file whose name is needed again, such as a
//! damaged index, is copied to `set-aside/` first.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_mdm::Hash;

use super::slot::Slot;
use crate::disk::Disk;

pub(super) const FOLDER: &str = "set-aside";

/// How much a host has set aside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAside {
    /// Files on its disk and objects in its bucket.
    pub count: u64,
    /// Their lengths together.
    pub bytes: u64,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Item {
    File(String),
    /// An object in the bucket.
    Object(Slot),
    /// The replica of the sealed sector with this number, whose deal the index does not know.
    Deal(u64),
}

pub(crate) struct Aside {
    disk: Arc<dyn Disk>,
    lengths: Mutex<BTreeMap<Item, u64>>,
}

impl Aside {
    pub(crate) fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let aside = Self {
            disk,
            lengths: Mutex::default(),
        };
        for name in aside
            .disk
            .list(FOLDER)?
            .iter()
            .filter(|name| !name.ends_with(".new"))
        {
            aside.note_file(&format!("{FOLDER}/{name}"))?;
        }
        Ok(aside)
    }

    pub(super) fn note(&self, item: Item, len: u64) {
        self.lengths.lock().insert(item, len);
    }

    /// Counts a file, if it exists.
    pub(super) fn note_file(&self, name: &str) -> io::Result<()> {
        self.note_file_as(Item::File(name.into()), name)
    }

    pub(super) fn note_file_as(&self, item: Item, name: &str) -> io::Result<()> {
        match self.disk.open(name).and_then(|file| file.size()) {
            Ok(len) => self.note(item, len),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::IsADirectory
                ) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub(super) fn forget(&self, item: &Item) {
        self.lengths.lock().remove(item);
    }

    /// Makes a durable copy of a file that is about to be replaced, unless it holds only zeros. The copy's
    /// name follows from its bytes, so that it replaces nothing and a retry adds nothing.
    pub(crate) fn keep_copy_of(&self, name: &str) -> io::Result<()> {
        let bytes = self.disk.read_whole(name)?.unwrap_or_default();
        if bytes.iter().all(|&byte| byte == 0) {
            return Ok(());
        }
        let copy = format!(
            "{FOLDER}/{:.16}.{}",
            Hash::of(&[&bytes]).to_string(),
            name.replace('/', ".")
        );
        // Listing makes the folder, if there was no room for it at the start.
        self.disk.list(FOLDER)?;
        self.disk.replace(&copy, &bytes)?;
        tracing::info!("the host's `{name}` is set aside as `{copy}`");
        self.note(Item::File(copy), bytes.len() as u64);
        Ok(())
    }

    /// Whether any file in `folder` is set aside.
    pub(super) fn has_file_in(&self, folder: &str) -> bool {
        let prefix = format!("{folder}/");
        let lengths = self.lengths.lock();
        let first = lengths.range(Item::File(prefix.clone())..).next();
        matches!(first, Some((Item::File(name), _)) if name.starts_with(&prefix))
    }

    pub(super) fn items(&self) -> Vec<Item> {
        self.lengths.lock().keys().cloned().collect()
    }

    pub(crate) fn total(&self) -> SetAside {
        let lengths = self.lengths.lock();
        SetAside {
            count: lengths.len() as u64,
            bytes: lengths.values().sum(),
        }
    }

    pub(super) fn warn_of_total(&self) {
        let SetAside { count, bytes } = self.total();
        if count > 0 {
            tracing::warn!(
                "the host has set aside what it cannot account for (files: {count}, bytes: {bytes}). If data is \
                 missing, stop the host and run `sectorfs host rescue`. If not, `sectorfs host discard` deletes it"
            );
        }
    }

    /// Deletes the files. The bucket and the sealed sectors see to the other items.
    pub(super) fn discard_files(&self) -> io::Result<()> {
        for item in self.items() {
            let Item::File(name) = &item else { continue };
            match self.disk.remove(name) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.forget(&item),
            }
        }
        Ok(())
    }
}
