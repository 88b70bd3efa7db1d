//! A disk in memory that does the worst that [the crate's rules](crate) allow, driven by a seed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::{Disk, File};

/// The unit in which space is taken.
const PAGE: usize = 4096;
/// The unit at which a write can tear.
const ATOM: usize = 512;

/// A simulated disk. Clones are the same disk.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<Platter>>);

/// The work that a disk has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// Bytes read.
    pub read: u64,
    /// Bytes written.
    pub written: u64,
    /// Syncs of files and folders.
    pub syncs: u64,
}

struct Platter {
    rng: fastrand::Rng,
    files: Vec<Contents>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Changes of name since their folder's last sync. Each group is atomic.
    renames: Vec<Vec<(String, Option<usize>)>>,
    capacity: u64,
    calls: u64,
    traffic: Traffic,
    power_off_at: u64,
    /// One call in this many fails; 0 for none.
    failure_odds: u32,
    /// How many more syncs of files succeed before one fails.
    good_syncs: Option<u64>,
}

#[derive(Clone, Default)]
struct Image {
    pages: BTreeMap<usize, Arc<[u8; PAGE]>>,
    len: usize,
}

#[derive(Clone, Default)]
struct Contents {
    live: Image,
    durable: Image,
    unsynced: Vec<(usize, Vec<u8>)>,
    allocated: usize,
    /// Whether a failed sync has dropped writes, which are then in `live` and nowhere else.
    has_dropped_writes: bool,
}

impl SimulatedDisk {
    /// An empty disk of 1 TiB that never fails.
    pub fn new(seed: u64) -> Self {
        Self::with(
            fastrand::Rng::with_seed(seed),
            Vec::new(),
            BTreeMap::new(),
            1 << 40,
        )
    }

    fn with(
        rng: fastrand::Rng,
        files: Vec<Contents>,
        names: BTreeMap<String, usize>,
        capacity: u64,
    ) -> Self {
        Self(Arc::new(Mutex::new(Platter {
            rng,
            files,
            durable_names: names.clone(),
            names,
            renames: Vec::new(),
            capacity,
            calls: 0,
            traffic: Traffic::default(),
            power_off_at: u64::MAX,
            failure_odds: 0,
            good_syncs: None,
        })))
    }

    /// The work done since this was last called.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.0.lock().traffic)
    }

    /// Cuts the power after this many more calls. From then on every call fails.
    pub fn power_off_after(&self, calls: u64) {
        let mut platter = self.0.lock();
        platter.power_off_at = platter.calls.saturating_add(calls);
    }

    /// Whether the power has been cut.
    pub fn is_off(&self) -> bool {
        let platter = self.0.lock();
        platter.calls >= platter.power_off_at
    }

    /// Fails one call in `odds` with an I/O error or a full disk; 0 ends that. A failed write or sync may
    /// have taken effect in part, and a failed sync may drop writes as [`Self::fail_sync_after`] does.
    pub fn fail_one_in(&self, odds: u32) {
        self.0.lock().failure_odds = odds;
    }

    /// Fails one sync of a file, after this many more. As on Linux, the writes that it should have stored
    /// can still be read, but no later sync stores them.
    pub fn fail_sync_after(&self, syncs: u64) {
        self.0.lock().good_syncs = Some(syncs);
    }

    /// A new disk with a copy of every file as it reads now, all of it durable. This disk goes on as it was.
    pub fn backup(&self) -> Self {
        let platter = self.0.lock();
        let mut files = vec![Contents::default(); platter.files.len()];
        for &id in platter.names.values() {
            let original = &platter.files[id];
            files[id] = Contents::stored(original.live.clone(), original.allocated);
        }
        Self::with(
            platter.rng.clone(),
            files,
            platter.names.clone(),
            platter.capacity,
        )
    }

    /// Sets how many bytes fit.
    pub fn set_capacity(&self, bytes: u64) {
        self.0.lock().capacity = bytes;
    }

    /// Bytes taken by files that have a name.
    pub fn used(&self) -> u64 {
        self.0.lock().used()
    }

    /// Cuts the power, and returns the disk as the next boot finds it: each unsynced change kept or
    /// lost, and each unsynced write torn, in any order.
    pub fn crash(&self) -> Self {
        let platter = &mut *self.0.lock();
        platter.power_off_at = 0;
        let mut rng = platter.rng.fork();
        let keep_odds = [0, 128, 240, 256][rng.usize(..4)];
        let mut names = platter.durable_names.clone();
        for group in platter
            .renames
            .iter()
            .filter(|_| rng.u16(..256) < keep_odds)
        {
            rename_in(&mut names, group);
        }
        let mut files = vec![Contents::default(); platter.files.len()];
        for &id in names.values() {
            let Contents {
                durable: mut image,
                mut unsynced,
                allocated,
                ..
            } = platter.files[id].clone();
            // The last write to a place wins if it lands at all, as it does through a page cache.
            unsynced.retain(|_| rng.u16(..256) < keep_odds.max(64));
            unsynced
                .iter()
                .for_each(|(offset, data)| image.write_torn(*offset, data, keep_odds, &mut rng));
            files[id] = Contents::stored(image, allocated);
        }
        Self::with(rng, files, names, platter.capacity)
    }

    /// Counts a call, and fails it if that is its fate.
    fn call(&self) -> io::Result<MutexGuard<'_, Platter>> {
        let mut platter = self.0.lock();
        platter.power()?;
        platter.luck()?;
        Ok(platter)
    }

    fn handle(&self, id: usize) -> Arc<dyn File> {
        Arc::new(Handle {
            disk: self.clone(),
            id,
        })
    }
}

fn rename_in(names: &mut BTreeMap<String, usize>, group: &[(String, Option<usize>)]) {
    for (name, id) in group {
        match id {
            Some(id) => names.insert(name.clone(), *id),
            None => names.remove(name),
        };
    }
}

fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

impl Platter {
    fn power(&mut self) -> io::Result<()> {
        if self.calls >= self.power_off_at {
            return Err(io::Error::other("the simulated disk has no power"));
        }
        self.calls += 1;
        Ok(())
    }

    fn luck(&mut self) -> io::Result<()> {
        if self.failure_odds == 0 || self.rng.u32(..self.failure_odds) != 0 {
            return Ok(());
        }
        Err(if self.rng.bool() {
            io::ErrorKind::StorageFull.into()
        } else {
            io::Error::other("simulated failure")
        })
    }

    fn used(&self) -> u64 {
        let of = |file: &Contents| file.allocated.max(file.live.pages.len() * PAGE) as u64;
        self.names.values().map(|&id| of(&self.files[id])).sum()
    }

    fn room_for(&self, bytes: usize) -> io::Result<()> {
        match bytes > 0 && self.used() + bytes as u64 > self.capacity {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names
            .get(name)
            .copied()
            .ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, group: Vec<(String, Option<usize>)>) {
        rename_in(&mut self.names, &group);
        self.renames.push(group);
    }
}

impl Contents {
    fn stored(image: Image, allocated: usize) -> Self {
        Self {
            live: image.clone(),
            durable: image,
            allocated,
            ..Self::default()
        }
    }

    fn drop_unsynced(&mut self) {
        self.unsynced.clear();
        self.has_dropped_writes = true;
    }

    fn store_unsynced(&mut self) {
        if self.has_dropped_writes {
            for (offset, data) in &self.unsynced {
                self.durable.write(*offset, data);
            }
            self.durable.len = self.live.len;
        } else {
            self.durable = self.live.clone();
        }
        self.unsynced.clear();
    }
}

impl Image {
    fn read(&self, offset: usize, len: usize) -> Vec<u8> {
        let mut data = vec![0; len.min(self.len.saturating_sub(offset))];
        let end = offset + data.len();
        for (index, page) in self.pages.range(offset / PAGE..end.div_ceil(PAGE)) {
            let (from, to) = (offset.max(index * PAGE), end.min((index + 1) * PAGE));
            data[from - offset..to - offset].copy_from_slice(&page[from % PAGE..][..to - from]);
        }
        data
    }

    fn write(&mut self, mut offset: usize, mut data: &[u8]) {
        while let Some(part) = data
            .split_off(..data.len().min(PAGE - offset % PAGE))
            .filter(|part| !part.is_empty())
        {
            let page = self
                .pages
                .entry(offset / PAGE)
                .or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[offset % PAGE..][..part.len()].copy_from_slice(part);
            offset += part.len();
            self.len = self.len.max(offset);
        }
    }

    fn write_torn(
        &mut self,
        mut offset: usize,
        mut data: &[u8],
        keep_odds: u16,
        rng: &mut fastrand::Rng,
    ) {
        while let Some(atom) = data
            .split_off(..data.len().min(ATOM - offset % ATOM))
            .filter(|atom| !atom.is_empty())
        {
            if rng.u16(..256) < keep_odds {
                self.write(offset, atom);
            }
            offset += atom.len();
        }
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.handle(self.call()?.find(name)?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut platter = self.call()?;
        let id = platter.files.len();
        platter.files.push(Contents::default());
        platter.change_names(vec![(name.into(), Some(id))]);
        Ok(self.handle(id))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut platter = self.call()?;
        platter.find(name)?;
        platter.change_names(vec![(name.into(), None)]);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut platter = self.call()?;
        let id = platter.find(from)?;
        platter.change_names(vec![(from.into(), None), (to.into(), Some(id))]);
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let platter = self.call()?;
        let inside = platter
            .names
            .keys()
            .filter(|name| folder_of(name) == folder);
        Ok(inside
            .filter_map(|name| name.rsplit('/').next())
            .map(str::to_owned)
            .collect())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let platter = &mut *self.call()?;
        platter.traffic.syncs += 1;
        for group in platter
            .renames
            .extract_if(.., |group| folder_of(&group[0].0) == folder)
        {
            rename_in(&mut platter.durable_names, &group);
        }
        Ok(())
    }

    fn free(&self) -> io::Result<u64> {
        let platter = self.call()?;
        Ok(platter.capacity.saturating_sub(platter.used()))
    }
}

struct Handle {
    disk: SimulatedDisk,
    id: usize,
}

impl File for Handle {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut platter = self.disk.call()?;
        platter.traffic.read += len as u64;
        Ok(platter.files[self.id].live.read(offset as usize, len))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let (offset, mut platter) = (offset as usize, self.disk.0.lock());
        platter.power()?;
        let pages = offset / PAGE..(offset + data.len()).div_ceil(PAGE);
        let new_pages = pages.len() - platter.files[self.id].live.pages.range(pages).count();
        platter.room_for(new_pages * PAGE)?;
        platter.traffic.written += data.len() as u64;
        let luck = platter.luck();
        let data = if luck.is_ok() {
            data
        } else {
            &data[..platter.rng.usize(..=data.len())]
        };
        platter.files[self.id].live.write(offset, data);
        platter.files[self.id]
            .unsynced
            .push((offset, data.to_vec()));
        luck
    }

    fn punch(&self, offset: u64, len: usize) -> io::Result<()> {
        let (offset, file) = (offset as usize, &mut self.disk.call()?.files[self.id]);
        let zeros = vec![0; len.min(file.live.len.saturating_sub(offset))];
        file.live.write(offset, &zeros);
        file.live
            .pages
            .retain(|page, _| page * PAGE < offset || (page + 1) * PAGE > offset + len);
        file.unsynced.push((offset, zeros));
        Ok(())
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        let mut platter = self.disk.call()?;
        platter.room_for(len as usize)?;
        let file = &mut platter.files[self.id];
        (file.allocated, file.live.len) = (len as usize, file.live.len.max(len as usize));
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.call()?.files[self.id].live.len as u64)
    }

    fn sync(&self) -> io::Result<()> {
        let mut platter = self.disk.0.lock();
        platter.power()?;
        let is_told_to_fail = platter.good_syncs == Some(0);
        platter.good_syncs = platter.good_syncs.and_then(|syncs| syncs.checked_sub(1));
        if is_told_to_fail {
            platter.files[self.id].drop_unsynced();
            return Err(io::Error::other("simulated failure"));
        }
        if let Err(error) = platter.luck() {
            if platter.rng.bool() {
                platter.files[self.id].drop_unsynced();
            }
            return Err(error);
        }
        platter.traffic.syncs += 1;
        platter.files[self.id].store_unsynced();
        Ok(())
    }
}
