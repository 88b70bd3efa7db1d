//! Sealed sectors: for each a record, a sector key and, once it has a deal, a replica.
//!
//! A sector in a replica is named by a [`Slot`] that has no file, so the catalog counts its users as it
//! does any other's. Files are replaced whole, a record after the files that it names, and the index
//! names a replica only after its record. A crash at any step thus leaves the plain sector or the sealed.

mod account;
mod deal;
mod record;
mod tend;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::thread::Thread;

use parking_lot::{Mutex, RwLock};
use sectorfs_mdm::{Cause, Fault, Hash, SectorRoot};
use sectorfs_snap::{Decoder, Params, Replica};

pub(crate) use self::deal::answer;
use self::record::Record;
pub use self::tend::SealPlan;
use super::OpenError;
use super::image::{DATA_START, IMAGE_SIZE, tree_of_bytes, tree_of_hashes};
use super::slot::Slot;
use crate::disk::{Disk, cannot_write};

pub(super) const FOLDER: &str = "sealed";
const RECORD: &str = "record";
/// The sector key, its tree and the seal's proof. Sealing again gives the same bytes.
const KEY: &str = "key";
/// The replica, its tree, and the page hashes of each sector in it.
const REPLICA: &str = "replica";

pub(super) struct Shelf {
    disk: Arc<dyn Disk>,
    entries: RwLock<BTreeMap<u64, Arc<Entry>>>,
    /// The sectors whose records are damaged beyond mending. Their files are left alone.
    unreadable: BTreeSet<u64>,
    /// The sectors whose records have only one sound copy.
    frail: Vec<u64>,
    /// The checksums of the replicas that belong to the index's history.
    known_deals: Mutex<BTreeSet<Hash>>,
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
    Some((
        number
            .parse()
            .ok()
            .filter(|&number| number < SealPlan::MAX_SECTORS)?,
        kind,
    ))
}

fn refusal(cause: Cause, detail: impl Into<String>) -> io::Error {
    io::Error::other(Fault::new(cause, detail))
}

fn damaged(number: u64, what: impl std::fmt::Display) -> io::Error {
    refusal(
        Cause::Storage,
        format!("sealed sector {number} is damaged: {what}"),
    )
}

impl Entry {
    fn new(record: Record) -> Result<Arc<Self>, sectorfs_snap::Error> {
        let decoder = record
            .deal
            .as_ref()
            .map(|deal| Decoder::new(record.params, &deal.comm_d, &record.info.key_cid()));
        Ok(Arc::new(Self {
            decoder: decoder.transpose()?,
            record,
        }))
    }
}

impl Shelf {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Result<Self, OpenError> {
        let (mut entries, mut unreadable, mut frail) =
            (BTreeMap::new(), BTreeSet::new(), Vec::new());
        let files = disk.list(FOLDER)?;
        for file in &files {
            let Some((number, RECORD)) = parse_name(file) else {
                continue;
            };
            let bytes = super::read_named(&*disk, &name(number, RECORD))?.unwrap_or_default();
            let found = Record::parse(number, &bytes)?;
            if found.as_ref().is_some_and(|found| !found.is_whole) {
                frail.push(number);
            }
            if let Some(entry) = found.and_then(|found| Entry::new(found.value).ok()) {
                entries.insert(number, entry);
            } else {
                tracing::warn!(
                    "`{FOLDER}/{file}` is damaged, so the sectors sealed there cannot be read"
                );
                unreadable.insert(number);
            }
        }
        if !files.is_empty() {
            // A killed process may have renamed a file without making that durable.
            disk.sync_folder(FOLDER).or_else(|error| {
                if cannot_write(&error) {
                    Ok(())
                } else {
                    Err(error)
                }
            })?;
        }
        let (known_deals, changing, dealing, auditing, care) = Default::default();
        let entries = RwLock::new(entries);
        Ok(Self {
            disk,
            entries,
            unreadable,
            frail,
            known_deals,
            changing,
            dealing,
            auditing,
            care,
        })
    }

    /// Gives each record its two copies again.
    pub(super) fn rewrite_frail_records(&self) -> io::Result<()> {
        let _changing = self.changing.lock();
        for entry in self.frail.iter().filter_map(|&number| self.entry(number)) {
            self.save(entry.record.clone())?;
        }
        Ok(())
    }

    pub(super) fn known_deals(&self) -> Vec<Hash> {
        self.known_deals.lock().iter().copied().collect()
    }

    /// The sector in each piece of each replica.
    pub(super) fn pieces(&self) -> Vec<(Slot, SectorRoot)> {
        let mut pieces = Vec::new();
        for entry in self.all() {
            let roots = entry
                .record
                .deal
                .iter()
                .flat_map(|deal| deal.roots.iter().enumerate());
            pieces.extend(
                roots.map(|(piece, &root)| {
                    (Slot::in_replica(entry.record.info.number, piece), root)
                }),
            );
        }
        pieces
    }

    /// A range of the image of a replica's piece. Only the nodes under the range are read and decoded.
    pub(super) fn read(
        &self,
        number: u64,
        piece: usize,
        range: Range<usize>,
    ) -> io::Result<Vec<u8>> {
        let entry = self
            .entry(number)
            .ok_or_else(|| damaged(number, "its record is missing or damaged"))?;
        let decoder = entry
            .decoder
            .as_ref()
            .ok_or_else(|| damaged(number, "its record has no deal"))?;
        let (params, mut image) = (entry.record.params, Vec::new());
        if range.start < DATA_START {
            let start = Replica::stored_len(params) + piece * DATA_START;
            image = self.read_part(
                number,
                REPLICA,
                start + range.start..start + range.end.min(DATA_START),
            )?;
        }
        let place = |at: usize| {
            piece * params.piece_len() + at.saturating_sub(DATA_START).min(params.piece_len())
        };
        let wanted = place(range.start)..place(range.end);
        if wanted.is_empty() {
            return Ok(image);
        }
        let replica = self.read_part(number, REPLICA, Decoder::span(&wanted))?;
        let key = self
            .read_part(number, KEY, Decoder::span(&wanted))
            .inspect_err(|_| self.suspect(number))?;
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
            && tree_of_hashes(&image[..DATA_START]).root()
                != tree_of_bytes(&image[DATA_START..]).root()
        {
            self.suspect(number);
            return Err(damaged(number, "a sector decodes to the wrong bytes"));
        }
        Ok(image)
    }

    fn read_part(&self, number: u64, kind: &str, range: Range<usize>) -> io::Result<Vec<u8>> {
        let lost = || damaged(number, format!("its {kind} is missing or cut short"));
        match self
            .disk
            .open(&name(number, kind))
            .and_then(|file| file.read(range.start as u64, range.len()))
        {
            Ok(bytes) if bytes.len() == range.len() => Ok(bytes),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(lost()),
        }
    }

    /// A whole file, unless it is missing or fails its checksum.
    fn read_checked(&self, number: u64, kind: &str, sum: Hash) -> io::Result<Option<Vec<u8>>> {
        Ok(self
            .disk
            .read_whole(&name(number, kind))?
            .filter(|bytes| Hash::of(&[bytes]) == sum))
    }

    fn entry(&self, number: u64) -> Option<Arc<Entry>> {
        self.entries.read().get(&number).cloned()
    }

    fn has_deal(&self, number: u64) -> bool {
        self.entry(number)
            .is_some_and(|entry| entry.record.deal.is_some())
    }

    /// Whether this number has no record, sound or damaged, and so can be sealed.
    fn is_vacant(&self, number: u64) -> bool {
        self.entry(number).is_none() && !self.unreadable.contains(&number)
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
