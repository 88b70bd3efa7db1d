//! Pinned entries. They lie outside the limit and are never evicted.
//!
//! They are synced before the table names them, so after a power cut one that seems to be here is here.

use std::fs;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use sectorfs_disk::blocking;

use crate::cache::{DiskCache, Shared};
use crate::folder::{BLOCK, Listed, Shelf};
use crate::group::{Group, TABLE_LEN};
use crate::key::{Class, GroupId, Key, KeySet, Slots, by_group};
use crate::writer::Files;

/// The most that reservations add to the limit.
const MAX_RESERVED: u64 = 64 << 20;
/// Pins leave this much of the disk to the rest of the home, or a tenth of a small disk.
const LEFT_FREE: u64 = 256 << 20;
/// A group is rewritten once more than one part in this many is no longer wanted.
const DEAD_SHARE: u64 = 4;

impl DiskCache {
    /// Which of `keys` are pinned. Their bytes are not read.
    pub fn has_pinned(&self, keys: &[Key]) -> Vec<bool> {
        self.0.has_on(&[Shelf::Pinned], keys)
    }

    /// Stores entries durably, until [`Self::unpin_all_but`] lets them go.
    pub fn pin(&self, entries: &[(Key, Bytes)]) -> io::Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        blocking(|| self.0.pin(&mut self.0.files.lock(), entries))
    }

    /// Fails as [`Self::pin`] would if the disk has no room for `bytes` more.
    pub fn check_room_to_pin(&self, bytes: u64) -> io::Result<()> {
        self.flush();
        self.0.check_space(bytes)
    }

    /// Drops the pinned entries that are not `wanted`. Whole groups of them become ordinary ones.
    pub fn unpin_all_but(&self, wanted: &KeySet) -> io::Result<()> {
        blocking(|| {
            let mut outcome = Ok(());
            for group in self.0.folder.list(Shelf::Pinned) {
                outcome = outcome.and(self.0.thin(group, wanted.slots_of(group.id)));
            }
            self.0.write_queue(&mut self.0.files.lock());
            outcome
        })
    }

    /// Raises the limit for an entry of `len` bytes that may turn out to need pinning, so that it is not
    /// evicted first. All reservations together raise it by 64 MiB at most.
    pub fn reserve(&self, len: usize) {
        let at_most = len as u64 + TABLE_LEN + BLOCK;
        self.0.reserved.fetch_add(at_most, Relaxed);
    }

    /// What has been reserved so far, to be given to [`Self::release`].
    pub fn reserved(&self) -> u64 {
        self.0.reserved.load(Relaxed)
    }

    /// Ends reservations, once those of their entries that needed it have been pinned.
    pub fn release(&self, reserved: u64) {
        let less = |now: u64| Some(now.saturating_sub(reserved));
        let _ = self.0.reserved.fetch_update(Relaxed, Relaxed, less);
    }
}

impl Shared {
    pub(crate) fn reserved_now(&self) -> u64 {
        self.reserved.load(Relaxed).min(MAX_RESERVED)
    }

    fn pin(&self, files: &mut Files, entries: &[(Key, Bytes)]) -> io::Result<()> {
        files.prepare(&self.folder)?;
        // This also lets ordinary entries make way, if pins have left the disk short.
        self.write_queue(files);
        self.check_space(entries.iter().map(|(_, bytes)| bytes.len() as u64).sum())?;
        let keys: Vec<Key> = entries.iter().map(|(key, _)| *key).collect();
        for (id, positions) in by_group(&keys) {
            let mut group = Group::open_to_add(&self.folder.group(Shelf::Pinned, id))?;
            let size_before = group.len().next_multiple_of(BLOCK);
            let members = positions.iter().map(|&position| &entries[position]);
            group.append(members.map(|(key, bytes)| (key.slot(), &bytes[..])))?;
            group.sync()?;
            group.write_table()?;
            group.sync()?;
            if let Some(pinned) = &mut files.pinned_bytes {
                *pinned += group.len().next_multiple_of(BLOCK) - size_before;
            }
            self.drop_copies(files, id, group.slots());
        }
        sectorfs_disk::sync_folder(&self.folder.shelf(Shelf::Pinned))
    }

    fn check_space(&self, bytes: u64) -> io::Result<()> {
        match self.folder.space() {
            Some(space) if space.free < bytes + LEFT_FREE.min(space.total / 10) => {
                Err(io::ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }

    /// Removes the ordinary files of a group that hold nothing but what is `pinned`.
    fn drop_copies(&self, files: &mut Files, id: GroupId, pinned: Slots) {
        for class in Class::ALL {
            let path = self.folder.group(Shelf::Cached(class), id);
            if let Some(copy) = Group::open(&path)
                && pinned.includes(copy.slots())
                && fs::remove_file(&path).is_ok()
                && let Some(room) = &mut files.room
            {
                room.subtract(class, copy.len().next_multiple_of(BLOCK));
            }
        }
    }

    /// Leaves little more than the `wanted` slots in a pinned group.
    fn thin(&self, listed: Listed, wanted: Slots) -> io::Result<()> {
        let mut files = self.files.lock();
        if wanted == Slots::default() {
            return self.unpin_group(&mut files, listed);
        }
        let path = self.folder.group(Shelf::Pinned, listed.id);
        let Some(group) = Group::open(&path) else {
            return Ok(());
        };
        let dead = group
            .len()
            .saturating_sub(TABLE_LEN + group.bytes_in(wanted));
        if dead <= BLOCK.max(group.len() / DEAD_SHARE) {
            return Ok(());
        }
        files.pinned_bytes = None;
        let draft_path = self.folder.path().join("draft");
        let _ = fs::remove_file(&draft_path);
        let mut draft = Group::open_to_add(&draft_path)?;
        let mut buffer = Vec::new();
        for slot in wanted.iter().filter(|&slot| group.has(slot)) {
            group.read(slot, &mut buffer)?;
            draft.append([(slot, &buffer[..])])?;
        }
        draft.write_table()?;
        draft.sync()?;
        fs::rename(draft_path, path)
    }

    fn unpin_group(&self, files: &mut Files, listed: Listed) -> io::Result<()> {
        let path = self.folder.group(Shelf::Pinned, listed.id);
        let shelf = Shelf::Cached(Class::Data);
        if self.folder.look_at(shelf, listed.id).is_some() {
            fs::remove_file(path)?;
        } else {
            fs::rename(path, self.folder.group(shelf, listed.id))?;
            if let Some(room) = &mut files.room {
                room.add(Class::Data, listed.bytes);
            }
        }
        if let Some(pinned) = &mut files.pinned_bytes {
            *pinned = pinned.saturating_sub(listed.bytes);
        }
        Ok(())
    }
}
