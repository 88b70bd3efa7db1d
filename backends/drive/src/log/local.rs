//! The local log: the blocks that this machine has written and that have not landed on the hosts.
//!
//! Its slabs are files under `local/` in the renter's folder, with ids that no volume uses. They are only appended
//! to. Bytes stay in memory until they have been synced, since a sync that fails may drop them from the disk.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use sectorfs_disk::Disk;
use sectorfs_renter::{Address, Error as VolumeError, SlabId};

const FOLDER: &str = "local";
/// Ids from here on are local.
const FIRST: SlabId = SlabId(1 << 63);
const SLAB_SIZE: usize = 8 << 20;
const MAX_UNSYNCED: usize = 16 << 20;

pub(crate) fn is_local(at: Address) -> bool {
    at.slab >= FIRST
}

fn name_of(slab: SlabId) -> String {
    format!("{FOLDER}/{}", slab.0 - FIRST.0)
}

pub(crate) fn disk_error(error: &io::Error) -> VolumeError {
    VolumeError::State(format!("`{FOLDER}/`: {error}"))
}

#[derive(Default)]
struct Slab {
    /// The bytes that its file is sure to have, and those after them.
    synced: usize,
    tail: Vec<u8>,
}

impl Slab {
    fn len(&self) -> usize {
        self.synced + self.tail.len()
    }
}

struct Slabs {
    by_id: BTreeMap<SlabId, Slab>,
    open: SlabId,
    unsynced: usize,
    /// Every byte since the log was opened, and those that it had then.
    appended: u64,
}

pub(crate) struct LocalLog {
    disk: Arc<dyn Disk>,
    slabs: Mutex<Slabs>,
    /// Held while files are written or removed.
    writing: Mutex<()>,
}

impl LocalLog {
    /// New slabs are numbered from `unused` on, or after those that are there.
    pub(crate) fn open(disk: Arc<dyn Disk>, unused: u64) -> io::Result<Self> {
        let mut by_id = BTreeMap::new();
        for name in disk.list(FOLDER)? {
            if let Ok(number) = name.parse::<u32>() {
                let id = SlabId(FIRST.0 + u64::from(number));
                let synced = disk.open(&name_of(id))?.size()? as usize;
                by_id.insert(
                    id,
                    Slab {
                        synced,
                        tail: Vec::new(),
                    },
                );
            }
        }
        let after_last = by_id.keys().next_back().map_or(0, |last| last.0 + 1);
        let slabs = Slabs {
            open: SlabId(after_last.max(FIRST.0 + unused)),
            unsynced: 0,
            appended: by_id.values().map(|slab| slab.len() as u64).sum(),
            by_id,
        };
        let slabs = Mutex::new(slabs);
        Ok(Self {
            disk,
            slabs,
            writing: Mutex::default(),
        })
    }

    /// Renames the slabs of a log whose record is lost, so that nothing takes them for dead. Returns how many.
    pub(crate) fn set_aside(disk: &dyn Disk, tag: u64) -> io::Result<usize> {
        let mut names = disk.list(FOLDER)?;
        names.retain(|name| name.parse::<u32>().is_ok());
        for name in &names {
            let path = format!("{FOLDER}/{name}");
            disk.rename(&path, &format!("{path}.set-aside-{tag:016x}"))?;
        }
        disk.sync_folder(FOLDER)?;
        Ok(names.len())
    }

    /// Adds `len` bytes, which `fill` writes. They can be read at once.
    pub(crate) fn append(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Address {
        let slabs = &mut *self.slabs.lock();
        if slabs
            .by_id
            .get(&slabs.open)
            .is_some_and(|open| open.len() + len > SLAB_SIZE)
        {
            slabs.open.0 += 1;
        }
        let open = slabs.by_id.entry(slabs.open).or_default();
        let offset = open.len() as u32;
        let start = open.tail.len();
        open.tail.resize(start + len, 0);
        fill(&mut open.tail[start..]);
        slabs.unsynced += len;
        slabs.appended += len as u64;
        Address {
            slab: slabs.open,
            offset,
        }
    }

    /// The bytes are unchecked.
    pub(crate) fn read(&self, at: Address, len: usize) -> Result<Bytes, VolumeError> {
        let (start, end) = (at.offset as usize, at.offset as usize + len);
        let cut_short = || VolumeError::Damaged(format!("state/{} is cut short", name_of(at.slab)));
        let slabs = self.slabs.lock();
        let slab = slabs.by_id.get(&at.slab).ok_or(VolumeError::Reclaimed)?;
        let in_tail = start.saturating_sub(slab.synced)..end.saturating_sub(slab.synced);
        let tail = slab.tail.get(in_tail).ok_or_else(cut_short)?.to_vec();
        drop(slabs);
        if tail.len() == len {
            return Ok(tail.into());
        }
        let file = self.disk.open(&name_of(at.slab));
        let mut bytes = match file.and_then(|file| file.read(start as u64, len - tail.len())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(VolumeError::Reclaimed);
            }
            read => read.map_err(|error| disk_error(&error))?,
        };
        bytes.extend(tail);
        if bytes.len() < len {
            return Err(cut_short());
        }
        Ok(bytes.into())
    }

    /// Makes all that has been appended durable.
    pub(crate) fn sync(&self) -> io::Result<()> {
        let _alone = self.writing.lock();
        let unsynced: Vec<SlabId> = {
            let slabs = self.slabs.lock();
            let with_tail = slabs.by_id.iter().filter(|(_, slab)| !slab.tail.is_empty());
            with_tail.map(|(id, _)| *id).collect()
        };
        unsynced.into_iter().try_for_each(|id| self.sync_slab(id))
    }

    /// Syncs if much is in memory alone.
    pub(crate) fn bound_memory(&self) -> io::Result<()> {
        if self.unsynced() < MAX_UNSYNCED {
            return Ok(());
        }
        sectorfs_disk::blocking(|| self.sync())
    }

    fn sync_slab(&self, id: SlabId) -> io::Result<()> {
        let copy = |slab: &Slab| (slab.synced, slab.tail.clone());
        let Some((offset, tail)) = self.slabs.lock().by_id.get(&id).map(copy) else {
            return Ok(());
        };
        let file = match offset {
            0 => self.disk.create(&name_of(id))?,
            _ => self.disk.open(&name_of(id))?,
        };
        file.write(offset as u64, &tail)?;
        file.sync()?;
        if offset == 0 {
            self.disk.sync_folder(FOLDER)?;
        }
        let slabs = &mut *self.slabs.lock();
        if let Some(slab) = slabs.by_id.get_mut(&id) {
            slab.synced += tail.len();
            slab.tail = slab.tail.split_off(tail.len());
            slabs.unsynced -= tail.len();
        }
        Ok(())
    }

    /// Ends the open slab. Whatever is appended from now on lies in the returned slab or later ones.
    pub(crate) fn close_slab(&self) -> SlabId {
        let mut slabs = self.slabs.lock();
        if slabs.by_id.contains_key(&slabs.open) {
            slabs.open.0 += 1;
        }
        slabs.open
    }

    /// Removes the slabs before `end` that are not `alive`. The record on the disk must not need them.
    pub(crate) fn free(&self, end: SlabId, alive: &BTreeSet<SlabId>) -> io::Result<()> {
        let _alone = self.writing.lock();
        let ids: Vec<SlabId> = self
            .slabs
            .lock()
            .by_id
            .range(..end)
            .map(|(id, _)| *id)
            .collect();
        for id in ids.into_iter().filter(|id| !alive.contains(id)) {
            match self.disk.remove(&name_of(id)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
            let slabs = &mut *self.slabs.lock();
            slabs.unsynced -= slabs.by_id.remove(&id).map_or(0, |slab| slab.tail.len());
        }
        Ok(())
    }

    /// The lowest number that no slab has had.
    pub(crate) fn unused(&self) -> u64 {
        self.slabs.lock().open.0 + 1 - FIRST.0
    }

    /// The bytes of its slabs, alive or dead.
    pub(crate) fn size(&self) -> u64 {
        let slabs = self.slabs.lock();
        slabs.by_id.values().map(|slab| slab.len() as u64).sum()
    }

    pub(crate) fn unsynced(&self) -> usize {
        self.slabs.lock().unsynced
    }

    /// A count of bytes that only grows.
    pub(crate) fn appended(&self) -> u64 {
        self.slabs.lock().appended
    }

    /// Bytes that its disk has left.
    pub(crate) fn free_space(&self) -> u64 {
        self.disk.free().unwrap_or(u64::MAX)
    }
}
