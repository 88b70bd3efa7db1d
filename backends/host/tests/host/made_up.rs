//! A large host whose index is real, and whose sectors are made when they are read. The benchmark uses this too.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use sectorfs_host::disk::{Disk, File};
use sectorfs_host::{LocalHost, Options, StoreHost};
use sectorfs_mdm::machine::Patch;
use sectorfs_mdm::merkle::{self, zero_sector};
use sectorfs_mdm::{Hash, Instruction, PAGE_SIZE, SECTOR, SECTOR_SIZE, SectorRoot};
use sectorfs_store::Store;

use crate::support::*;

/// Where a sector's bytes start in its file.
const DATA_START: usize = 32 << 10;
pub(crate) const IMAGE_SIZE: usize = DATA_START + SECTOR_SIZE;
const STORE_SECRET: [u8; 32] = [5; 32];
/// A sector's number is two digits in this base.
const BASE: u64 = 4096;

/// Each half of a sector starts with one digit of its number, and is otherwise zeros. So a root costs one hash.
fn digits(number: u64) -> [(usize, u64); 2] {
    [(0, number % BASE), (SECTOR_SIZE / 2, number / BASE)]
}

fn page(digit: u64) -> Vec<u8> {
    let mut page = vec![0; PAGE_SIZE];
    page[..8].copy_from_slice(&(digit + 1).to_le_bytes());
    page
}

/// The root of half a sector that starts with `digit`.
fn half(digit: u64) -> Hash {
    let (mut hash, mut zeros) = (merkle::root(&page(digit)), zero_sector().page(0));
    for _ in 0..(SECTOR_SIZE / 2 / PAGE_SIZE).ilog2() {
        (hash, zeros) = (merkle::node(&hash, &zeros), merkle::node(&zeros, &zeros));
    }
    hash
}

pub(crate) fn root(number: u64) -> SectorRoot {
    let [left, right] = digits(number).map(|(_, digit)| half(digit));
    merkle::node(&left, &right).into()
}

pub(crate) fn roots(count: u64) -> Vec<SectorRoot> {
    let halves: Vec<Hash> = (0..BASE).map(half).collect();
    let root = |number| {
        let [left, right] = digits(number).map(|(_, digit)| halves[digit as usize]);
        merkle::node(&left, &right).into()
    };
    (0..count).map(root).collect()
}

/// Part of the sector's file: its page hashes, and then its bytes.
pub(crate) fn image(number: u64, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len.min(IMAGE_SIZE.saturating_sub(offset))];
    for (start, digit) in digits(number) {
        let hash = merkle::root(&page(digit)).0.to_vec();
        for (at, data) in [
            (start / PAGE_SIZE * 32, hash),
            (DATA_START + start, page(digit)),
        ] {
            Patch {
                offset: at,
                data: data.into(),
            }
            .apply(offset, &mut bytes);
        }
    }
    bytes
}

/// Makes a host on `disk` with one contract of `sectors`.
pub(crate) async fn make_host(disk: Arc<dyn Disk>, sectors: u64) {
    let host = Arc::new(LocalHost::open(disk.clone(), [1; 32], Options::default()).unwrap());
    let renter = Renter::form(host.clone(), 0).await;
    host.make_up(&key(), &renter.revision, &roots(sectors))
        .unwrap();
    drop((host, renter));
    LocalHost::open(disk, [2; 32], Options::default()).unwrap();
}

/// A process that uses the host in `store`, where each made-up sector has an object.
pub(crate) fn open_store(store: Store, run: u8) -> (Store, Arc<StoreHost>) {
    let store = store.with_made_up(|name, range| {
        let number = u64::from_str_radix(name, 16).ok()?;
        Some(
            image(
                number,
                range.start as usize,
                (range.end - range.start) as usize,
            )
            .into(),
        )
    });
    let host = StoreHost::open(
        store.clone(),
        None,
        STORE_SECRET,
        [run; 32],
        Options::default(),
    );
    (store, Arc::new(host))
}

/// Makes a host in `store` with one contract of `sectors`.
pub(crate) async fn make_store(store: Store, sectors: u64) {
    StoreHost::create(&store, STORE_SECRET, [9; 32])
        .await
        .unwrap();
    let (_, host) = open_store(store, 1);
    let renter = Renter::form(host.clone(), 0).await;
    host.make_up(&key(), &renter.revision, &roots(sectors))
        .await
        .unwrap();
    host.leave().await.unwrap();
}

/// All that has been asked of `store`.
pub(crate) fn work_of(store: &Store) -> Work {
    Work {
        read: store.bytes_received(),
        written: store.bytes_sent(),
        calls: store.requests().total(),
    }
}

/// Reads each of a made-up contract's `sectors` by position and by root, and then makes a commit.
pub(crate) async fn assert_whole(mut renter: Renter, sectors: u64) {
    assert_eq!(renter.revision.size, sectors * SECTOR);
    for number in 0..sectors {
        let by_root = Instruction::ReadSector {
            root: root(number),
            offset: 0,
            length: 4096,
        };
        assert_eq!(
            query(&*renter.host, by_root).await.unwrap().data,
            page(number % BASE)
        );
        assert_eq!(
            renter.read(number * SECTOR, 4096).await.unwrap(),
            page(number % BASE)
        );
    }
    renter.run([write(0, "after")]).await.unwrap();
}

/// What a host has asked of its disk or its store.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    pub(crate) read: u64,
    pub(crate) written: u64,
    /// Calls or requests. Each name in a listing of a folder counts as one.
    pub(crate) calls: u64,
}

impl Work {
    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            read: self.read - earlier.read,
            written: self.written - earlier.written,
            calls: self.calls - earlier.calls,
        }
    }

    pub(crate) fn is_within_twice(self, other: Self) -> bool {
        self.read + self.written <= 2 * (other.read + other.written)
            && self.calls <= 2 * other.calls
    }
}

/// A disk that also has a file for each made-up sector, and counts all work.
pub(crate) struct MadeUpDisk {
    disk: Arc<dyn Disk>,
    sectors: u64,
    removed: Mutex<HashSet<u64>>,
    work: Arc<Mutex<Work>>,
}

struct Counted(Arc<dyn File>, Arc<Mutex<Work>>);

struct MadeUpFile(u64);

impl MadeUpDisk {
    pub(crate) fn new(disk: Arc<dyn Disk>, sectors: u64) -> Arc<Self> {
        Arc::new(Self {
            disk,
            sectors,
            removed: Mutex::default(),
            work: Arc::default(),
        })
    }

    pub(crate) fn take_work(&self) -> Work {
        std::mem::take(&mut self.work.lock())
    }

    fn sector_in(&self, name: &str) -> Option<u64> {
        let number = u64::from_str_radix(name.strip_prefix("sectors/")?, 16).ok()?;
        (number < self.sectors && !self.removed.lock().contains(&number)).then_some(number)
    }

    fn call(&self) -> &dyn Disk {
        self.work.lock().calls += 1;
        &*self.disk
    }
}

impl Disk for MadeUpDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let disk = self.call();
        let file = match self.sector_in(name) {
            Some(number) => Arc::new(MadeUpFile(number)),
            None => disk.open(name)?,
        };
        Ok(Arc::new(Counted(file, self.work.clone())))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Counted(
            self.call().create(name)?,
            self.work.clone(),
        )))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let disk = self.call();
        let Some(number) = self.sector_in(name) else {
            return disk.remove(name);
        };
        self.removed.lock().insert(number);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call().rename(from, to)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names = self.call().list(folder)?;
        if folder == "sectors" {
            let removed = self.removed.lock();
            let left = (0..self.sectors).filter(|number| !removed.contains(number));
            names.extend(left.map(|number| format!("{number:016x}")));
        }
        self.work.lock().calls += names.len() as u64;
        Ok(names)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.call().sync_folder(folder)
    }

    fn free(&self) -> io::Result<u64> {
        self.call().free()
    }
}

impl Counted {
    fn call(&self, read: usize, written: usize) -> &dyn File {
        let mut work = self.1.lock();
        work.calls += 1;
        work.read += read as u64;
        work.written += written as u64;
        &*self.0
    }
}

impl File for Counted {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.call(len, 0).read(offset, len)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.call(0, data.len()).write(offset, data)
    }

    fn punch(&self, offset: u64, len: usize) -> io::Result<()> {
        self.call(0, 0).punch(offset, len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.call(0, 0).allocate(len)
    }

    fn size(&self) -> io::Result<u64> {
        self.call(0, 0).size()
    }

    fn sync(&self) -> io::Result<()> {
        self.call(0, 0).sync()
    }
}

/// A host never changes a file of an earlier run while its disk has room.
impl File for MadeUpFile {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        Ok(image(self.0, offset as usize, len))
    }

    fn size(&self) -> io::Result<u64> {
        Ok(IMAGE_SIZE as u64)
    }

    fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn punch(&self, _: u64, _: usize) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// One kind of work on a made-up contract. Every answer's proof is checked.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Job {
    Read,
    ReadSector,
    HasSector,
    Roots(u64),
    /// What a drive's fsync does: 4 KiB in the last sector, and a little in the first.
    SmallCommit,
    Append,
    /// What a collection does: the last sector takes the place of one in the first half.
    DropSector,
}

impl Job {
    /// Sectors in the second half keep their places, but for those at the very end.
    pub(crate) async fn run(self, renter: &mut Renter, rng: &mut fastrand::Rng) {
        let (contract, len) = (renter.revision.id, renter.revision.size / SECTOR);
        let (kept, last) = (rng.u64(len / 2..len * 3 / 4), len - 1);
        let ask = async |instruction| query(&*renter.host, instruction).await.unwrap().data;
        match self {
            Self::Read => assert_eq!(
                ask(renter.reading(kept * SECTOR, 4096)).await,
                page(kept % BASE)
            ),
            Self::ReadSector => drop(
                ask(Instruction::ReadSector {
                    root: root(kept),
                    offset: 0,
                    length: 4096,
                })
                .await,
            ),
            Self::HasSector => assert_eq!(
                ask(Instruction::HasSector { root: root(kept) }).await[..],
                [1]
            ),
            Self::Roots(count) => drop(
                ask(Instruction::SectorRoots {
                    contract,
                    first: rng.u64(..len / count) * count,
                    count,
                })
                .await,
            ),
            Self::SmallCommit => {
                let offset = last * SECTOR + renter.revision.number % 1024 * 4096;
                let writes = [
                    write(offset, noise(rng.u64(..), 4096)),
                    write(0, noise(rng.u64(..), 256)),
                ];
                renter.run(writes).await.unwrap();
            }
            Self::Append => drop(renter.run(append(len, rng.u64(..))).await.unwrap()),
            Self::DropSector => {
                let swap = Instruction::Swap {
                    first: rng.u64(1..len / 3) * SECTOR,
                    second: last * SECTOR,
                    size: SECTOR,
                };
                renter.run([swap, resize(last)]).await.unwrap();
            }
        }
    }
}
