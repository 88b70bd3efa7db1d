//! A group's file: a table of 64 slots, and then the entries. A slot is an offset and a length.
//!
//! Entries are only appended, and the table is written after them. Nothing in the file is believed.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};
use nix::libc;

use crate::key::{SLOTS, Slots};

/// Most bytes in an entry.
pub const MAX_ENTRY: usize = 512 << 10;
const SLOT_LEN: usize = 8;
pub(crate) const TABLE_LEN: u64 = (SLOTS * SLOT_LEN) as u64;
/// Only damage makes a file longer than this, and it is then begun anew.
const MAX_FILE: u64 = 2 * (SLOTS * MAX_ENTRY) as u64;
/// A hit renews a file's time only if that is older than this.
const RENEW_AFTER: Duration = Duration::from_secs(1);

/// Where an entry lies. An empty slot has no length.
#[derive(Clone, Copy, Default)]
struct Extent {
    offset: u32,
    len: u32,
}

pub(crate) struct Group {
    file: File,
    table: [Extent; SLOTS],
    len: u64,
    used: SystemTime,
}

/// Neither follows a symlink nor waits for a pipe, should someone have put one there.
fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).mode(0o600);
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

impl Group {
    /// `None` if there is no such file, or it cannot be read.
    pub(crate) fn open(path: &Path) -> Option<Self> {
        Self::load(options().open(path).ok()?).ok()
    }

    /// Opens a file for adding to it, and makes it if it is missing.
    pub(crate) fn open_to_add(path: &Path) -> io::Result<Self> {
        let file = options().write(true).create(true).open(path)?;
        if file.metadata()?.len() > MAX_FILE {
            file.set_len(0)?;
        }
        Self::load(file)
    }

    /// Slots that point outside the file count as empty.
    fn load(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let len = metadata.len();
        let mut bytes = [0; TABLE_LEN as usize];
        if len >= TABLE_LEN {
            file.read_exact_at(&mut bytes, 0)?;
        }
        let mut rest = &bytes[..];
        let table = std::array::from_fn(|_| {
            let extent = Extent {
                offset: rest.get_u32_le(),
                len: rest.get_u32_le(),
            };
            let start = u64::from(extent.offset);
            let is_inside = start >= TABLE_LEN && start + u64::from(extent.len) <= len;
            if is_inside && extent.len as usize <= MAX_ENTRY {
                extent
            } else {
                Extent::default()
            }
        });
        Ok(Self {
            file,
            table,
            len,
            used: metadata.modified()?,
        })
    }

    /// The slots that have an entry.
    pub(crate) fn slots(&self) -> Slots {
        let mut slots = Slots::default();
        for slot in (0..SLOTS).filter(|&slot| self.has(slot)) {
            slots.add(slot);
        }
        slots
    }

    pub(crate) fn has(&self, slot: usize) -> bool {
        self.table[slot].len > 0
    }

    /// The length of the file.
    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// The bytes of the entries in `slots`.
    pub(crate) fn bytes_in(&self, slots: Slots) -> u64 {
        let lengths = slots.iter().map(|slot| u64::from(self.table[slot].len));
        lengths.sum()
    }

    /// Reads an entry into `buffer`, in place of what that holds.
    pub(crate) fn read(&self, slot: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let extent = self.table[slot];
        buffer.resize(extent.len as usize, 0);
        self.file.read_exact_at(buffer, extent.offset.into())
    }

    /// Notes a hit, which puts the group last in line for eviction.
    pub(crate) fn renew(&self) {
        let is_recent = self.used.elapsed().is_ok_and(|age| age < RENEW_AFTER);
        if !is_recent {
            // On a read-only disk nothing is evicted either.
            let _ = self.file.set_modified(SystemTime::now());
        }
    }

    /// Writes the entries whose slots are empty. No reader finds them before [`Self::write_table`].
    pub(crate) fn append<'a>(
        &mut self,
        entries: impl IntoIterator<Item = (usize, &'a [u8])>,
    ) -> io::Result<()> {
        for (slot, bytes) in entries {
            if self.has(slot) {
                continue;
            }
            let offset = self.len.max(TABLE_LEN);
            self.file.write_all_at(bytes, offset)?;
            self.len = offset + bytes.len() as u64;
            self.table[slot] = Extent {
                offset: offset as u32,
                len: bytes.len() as u32,
            };
        }
        Ok(())
    }

    pub(crate) fn write_table(&self) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(TABLE_LEN as usize);
        for extent in self.table {
            bytes.put_u32_le(extent.offset);
            bytes.put_u32_le(extent.len);
        }
        self.file.write_all_at(&bytes, 0)
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// Empties a slot whose entry has failed its check, so that a good copy can take its place.
pub(crate) fn empty_slot(path: &Path, slot: usize) -> io::Result<()> {
    let file = options().write(true).open(path)?;
    file.write_all_at(&[0; SLOT_LEN], (slot * SLOT_LEN) as u64)
}

/// Takes `input` as a group's file. Each entry that it seems to have must be there to read.
#[cfg(fuzzing)]
pub fn check(input: &[u8]) {
    let path = std::env::temp_dir().join(format!("sectorfs-fuzz-{}", std::process::id()));
    std::fs::write(&path, input).unwrap();
    let group = Group::open(&path).unwrap();
    std::fs::remove_file(&path).unwrap();
    for slot in group.slots().iter() {
        group.read(slot, &mut Vec::new()).unwrap();
    }
}
