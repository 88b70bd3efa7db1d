//! Sealed sectors: for each a record, a sector key and, once it has a deal, a replica.
//!
//! A sector in a replica is named by a [`Slot`] that has no file, so the catalog counts its users as it
//! does any other's. Files are replaced whole, a record after the files that it names, and the index
//! names a replica only after its record. A crash at any step thus leaves the plain sector or the sealed.

mod deal;
mod record;
mod tend;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::thread::Thread;

use parking_lot::{Mutex, RwLock};
use sectorfs_mdm::{Cause, Fault, Hash};
use sectorfs_snap::{Decoder, Params, Replica};

pub(crate) use self::deal::answer;
use self::record::Record;
pub use self::tend::SealPlan;
use super::OpenError;
use super::slots::{DATA_START, IMAGE_SIZE, Slot, tree_of_bytes, tree_of_hashes};
use crate::disk::Disk;

const FOLDER: &str = "sealed";
const RECORD: &str = "record";
/// The sector key, its tree and the seal's proof. Sealing again gives the same bytes.
const KEY: &str = "key";
/// The replica, its tree, and the page hashes of each sector in it.
const REPLICA: &str = "replica";

pub(super) struct Shelf {
    disk: Arc<dyn Disk>,
    entries: RwLock<BTreeMap<u64, Arc<Entry>>>,
    /// Held by whoever changes a file here, from before the decision until after the change.
    changing: Mutex<()>,
    /// One deal and one audit at a time, which bounds their memory.
    dealing: Arc<tokio::sync::Mutex<()>>,
    auditing: Arc<tokio::sync::Mutex<()>>,
    care: Mutex<Care>,
}

struct Entry {
    record: Record,
    /// There if the record has a deal.
    decoder: Option<Decoder>,
}

/// What the sealer has to do, and how it is getting on.
#[derive(Default)]
struct Care {
    planned: Option<(Params, u64)>,
    sealer: Option<Thread>,
    /// Sectors whose keys are to be checked, and made again if need be.
    suspects: BTreeSet<u64>,
    failing: bool,
}

fn name(number: u64, kind: &str) -> String {
    format!("{FOLDER}/{number}.{kind}")
}

fn parse_name(name: &str) -> Option<(u64, &str)> {
    let (number, kind) = name.split_once('.')?;
    Some((number.parse().ok().filter(|&number| number < SealPlan::MAX_SECTORS)?, kind))
}

fn refusal(cause: Cause, detail: impl Into<String>) -> io::Error {
    io::Error::other(Fault::new(cause, detail))
}

fn damaged(number: u64, what: impl std::fmt::Display) -> io::Error {
    refusal(Cause::Storage, format!("sealed sector {number} is damaged: {what}"))
}

impl Entry {
    fn new(record: Record) -> Result<Arc<Self>, sectorfs_snap::Error> {
        let decoder = record
            .deal
            .as_ref()
            .map(|deal| Decoder::new(record.params, &deal.comm_d, &record.info.key_cid()));
        Ok(Arc::new(Self { decoder: decoder.transpose()?, record }))
    }
}

impl Shelf {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Result<Self, OpenError> {
        let mut entries = BTreeMap::new();
        for file in disk.list(FOLDER)? {
            if let Some((number, RECORD)) = parse_name(&file) {
                let record =
                    Record::parse(number, &disk.read_whole(&name(number, RECORD))?.unwrap_or_default())?;
                entries.insert(number, Entry::new(record).map_err(|_| record::DAMAGED)?);
            }
        }
        // A killed process may have renamed a file without making that durable.
        disk.sync_folder(FOLDER)?;
        let (changing, dealing, auditing, care) = Default::default();
        Ok(Self { disk, entries: RwLock::new(entries), changing, dealing, auditing, care })
    }

    /// A range of the image of a replica's piece. Only the nodes under the range are read and decoded.
    pub(super) fn read(&self, number: u64, piece: usize, range: Range<usize>) -> io::Result<Vec<u8>> {
        let entry = self.entry(number).ok_or_else(|| damaged(number, "its record is missing"))?;
        let decoder = entry.decoder.as_ref().ok_or_else(|| damaged(number, "its record has no deal"))?;
        let (params, mut image) = (entry.record.params, Vec::new());
        if range.start < DATA_START {
            let start = Replica::stored_len(params) + piece * DATA_START;
            image =
                self.read_part(number, REPLICA, start + range.start..start + range.end.min(DATA_START))?;
        }
        let place =
            |at: usize| piece * params.piece_len() + at.saturating_sub(DATA_START).min(params.piece_len());
        let wanted = place(range.start)..place(range.end);
        if wanted.is_empty() {
            return Ok(image);
        }
        let replica = self.read_part(number, REPLICA, Decoder::span(&wanted))?;
        let key =
            self.read_part(number, KEY, Decoder::span(&wanted)).inspect_err(|_| self.suspect(number))?;
        let data = decoder.decode(wanted, &key, &replica).map_err(|error| {
            self.suspect(number);
            damaged(number, error)
        })?;
        if image.is_empty() {
            return Ok(data);
        }
        image.extend(data);
        image.resize(range.len(), 0);
        // A whole image is read to be copied, and the copy would outlive the mending of a damaged key.
        if range == (0..IMAGE_SIZE)
            && tree_of_hashes(&image[..DATA_START]).root() != tree_of_bytes(&image[DATA_START..]).root()
        {
            self.suspect(number);
            return Err(damaged(number, "a sector decodes to the wrong bytes"));
        }
        Ok(image)
    }

    fn read_part(&self, number: u64, kind: &str, range: Range<usize>) -> io::Result<Vec<u8>> {
        let lost = || damaged(number, format!("its {kind} is missing or cut short"));
        match self.disk.open(&name(number, kind)).and_then(|file| file.read(range.start as u64, range.len()))
        {
            Ok(bytes) if bytes.len() == range.len() => Ok(bytes),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(lost()),
        }
    }

    /// A whole file, unless it is missing or fails its checksum.
    fn read_checked(&self, number: u64, kind: &str, sum: Hash) -> io::Result<Option<Vec<u8>>> {
        Ok(self.disk.read_whole(&name(number, kind))?.filter(|bytes| Hash::of(&[bytes]) == sum))
    }

    fn entry(&self, number: u64) -> Option<Arc<Entry>> {
        self.entries.read().get(&number).cloned()
    }

    fn all(&self) -> Vec<Arc<Entry>> {
        self.entries.read().values().cloned().collect()
    }

    fn suspect(&self, number: u64) {
        let mut care = self.care.lock();
        if care.suspects.insert(number) {
            care.sealer.iter().for_each(Thread::unpark);
        }
    }

    fn write(&self, number: u64, kind: &str, bytes: &[u8]) -> io::Result<()> {
        self.disk.replace(&name(number, kind), bytes)
    }

    fn save(&self, record: Record) -> io::Result<()> {
        let (number, bytes) = (record.info.number, record.file());
        let entry = Entry::new(record).map_err(|error| damaged(number, error))?;
        self.write(number, RECORD, &bytes)?;
        self.entries.write().insert(number, entry);
        Ok(())
    }
}

impl super::Store {
    /// Whether any sector's bytes are read from this sealed sector.
    fn reads_from(&self, number: u64) -> bool {
        let catalog = self.catalog.read();
        (0..sectorfs_snap::PIECES).any(|piece| catalog.users_of(Slot::in_replica(number, piece)) > 0)
    }

    /// Ends the deals of which no contract holds a sector. The caller holds `changing`.
    fn reclaim(&self) -> io::Result<()> {
        let shelf = &self.slots.shelf;
        let mut ended = shelf.all();
        ended.retain(|entry| {
            let unheld = |deal: &record::Dealt| !deal.roots.iter().any(|&root| self.has_sector(root));
            entry.record.deal.as_ref().is_some_and(unheld) && !self.reads_from(entry.record.info.number)
        });
        if !ended.is_empty() {
            // After a failed write, the index on disk may name a replica that the catalog does not.
            self.flush().map_err(io::Error::other)?;
        }
        for entry in ended {
            let mut record = Record { deal: None, ..entry.record.clone() };
            record.info.end_deals();
            shelf.save(record)?;
            let _ = shelf.disk.remove(&name(entry.record.info.number, REPLICA));
        }
        Ok(())
    }
}
