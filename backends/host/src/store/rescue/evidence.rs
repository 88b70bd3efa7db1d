//! What the files that are left say about the host's key and its contracts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use sectorfs_mdm::encoding::Reader;
use sectorfs_mdm::{ContractId, PublicKey, SecretKey, SectorRoot, SignedRevision};

use super::{RescueError, pages};
use crate::disk::Disk;
use crate::mend;
use crate::store::catalog::Origin;
use crate::store::frame::{self, ALIGN, Frame, Place, Salt};
use crate::store::index::{Index, IndexFile, Sectors};
use crate::store::recover::Log;
use crate::store::{OpenError, aside, copies, envelope, read_named};

/// Where the host's key lies in an encoded revision: after the id, number, size, root and renter's key.
const HOST_KEY_AT: usize = 32 + 8 + 8 + 32 + 32;
/// An index or a journal has its first revision within this many bytes.
const FIRST_REVISION_WITHIN: usize = 1024;

pub(super) struct Evidence {
    pub(super) key_seed: [u8; 32],
    pub(super) key: PublicKey,
    /// The traces of each contract, oldest first.
    pub(super) contracts: BTreeMap<ContractId, Vec<Trace>>,
    /// The new sectors of every frame, oldest first.
    pub(super) origins: Vec<(SectorRoot, Origin)>,
    /// The files that a new index replaces or retires.
    pub(super) replaced_files: Vec<String>,
    pub(super) last_generation: u64,
}

/// A revision that both sides signed, and what was found with it.
pub(super) struct Trace {
    pub(super) signed: Arc<SignedRevision>,
    pub(super) detail: Detail,
}

pub(super) enum Detail {
    /// From a frame: the roots that changed since the revision before.
    Changes(Vec<(u64, SectorRoot)>),
    /// From an index: all of its sectors. The index may be damaged.
    Sectors(Sectors),
    Nothing,
}

impl Detail {
    /// A paged index has an empty list for every contract.
    fn of_index(signed: &SignedRevision, sectors: Sectors) -> Self {
        match sectors.is_empty() && signed.revision.size > 0 {
            true => Self::Nothing,
            false => Self::Sectors(sectors),
        }
    }
}

impl Evidence {
    /// The bucket that the newest sound index names.
    pub(super) fn marked_bucket(disk: &(dyn Disk + 'static)) -> Result<Option<String>, OpenError> {
        let files = IndexFile::read_all(disk)?;
        Ok(IndexFile::newest(&files)
            .and_then(|newest| files[newest].index.as_ref()?.marked_bucket.clone()))
    }

    /// `chosen` is the index that a start would use.
    pub(super) fn gather(
        disk: &(dyn Disk + 'static),
        chosen: Option<&Index>,
        hints: &[Vec<u8>],
    ) -> Result<Self, RescueError> {
        let mut indexes = IndexFile::read_all(disk)?;
        let mut logs = Log::read_all(disk)?;
        let index_names = indexes.iter().map(|file| file.name.clone());
        let replaced_files = index_names
            .chain(logs.iter().map(|log| log.name.clone()))
            .collect();
        read_set_aside(disk, &mut indexes, &mut logs)?;

        let key_seed = match (chosen, copies::read_key(disk)?) {
            (Some(index), _) => index.key_seed,
            (None, Some(kept)) => kept.value,
            (None, None) => salvage_key(&indexes, &logs).ok_or(RescueError::NoKey)?,
        };
        let mut evidence = Self {
            key_seed,
            key: SecretKey::from_seed(&key_seed).public(),
            contracts: BTreeMap::new(),
            origins: Vec::new(),
            replaced_files,
            last_generation: 0,
        };

        let sound: Vec<&Index> = indexes
            .iter()
            .filter_map(|file| file.index.as_ref())
            .chain(chosen)
            .collect();
        for index in &sound {
            evidence.add_index(index);
        }
        for (signed, sectors) in pages::contracts(disk, &sound)? {
            evidence.add(signed, Detail::Sectors(sectors));
        }
        let first_salts = logs.iter().filter_map(|log| frame::first_salt(&log.bytes));
        let salts = first_salts
            .chain(sound.iter().map(|index| index.salt))
            .collect();
        evidence.add_frames(&logs, &salts);
        for damaged in indexes.iter().filter(|file| file.index.is_none()) {
            evidence.scavenge(&damaged.bytes, true);
        }
        for hint in hints {
            evidence.scavenge(hint, false);
        }
        for traces in evidence.contracts.values_mut() {
            traces.sort_by_key(|trace| trace.signed.revision.number);
        }
        Ok(evidence)
    }

    /// Returns whether the revision is this host's, and signed by both sides.
    fn add(&mut self, signed: Arc<SignedRevision>, detail: Detail) -> bool {
        let is_genuine = signed.revision.host_key == self.key && signed.is_valid();
        if is_genuine {
            self.contracts
                .entry(signed.revision.id)
                .or_default()
                .push(Trace { signed, detail });
        }
        is_genuine
    }

    fn add_index(&mut self, index: &Index) {
        self.last_generation = self.last_generation.max(index.generation);
        for (signed, sectors) in &index.contracts {
            self.add(signed.clone(), Detail::of_index(signed, sectors.clone()));
        }
    }

    /// Takes every frame with one of these salts, also those after a gap.
    fn add_frames(&mut self, logs: &[Log], salts: &BTreeSet<Salt>) {
        let mut frames: BTreeMap<(Salt, usize), Frame> = BTreeMap::new();
        for log in logs {
            for offset in (0..log.bytes.len()).step_by(ALIGN) {
                let Some(salt) = frame::first_salt(&log.bytes[offset..]) else {
                    continue;
                };
                if salt == Salt::default()
                    || !salts.contains(&salt)
                    || frames.contains_key(&(salt, offset))
                {
                    continue;
                }
                let Some(place) = Place::at(&log.bytes, offset, &salt) else {
                    continue;
                };
                if let Some(frame) = place
                    .sound()
                    .or_else(|| place.mended())
                    .or_else(|| place.searched())
                {
                    frames.insert((salt, offset), frame);
                }
            }
        }
        let mut frames: Vec<Frame> = frames.into_values().collect();
        frames.sort_by_key(|frame| frame.generation);
        for Frame {
            record, generation, ..
        } in frames
        {
            self.last_generation = self.last_generation.max(generation);
            if self.add(record.signed, Detail::Changes(record.roots)) {
                self.origins.extend(record.sectors);
            }
        }
    }

    /// Finds this host's revisions in a file of any format, by the key in them. In an index, a contract's
    /// sectors follow its revision.
    fn scavenge(&mut self, file: &[u8], is_index: bool) {
        let file = Bytes::copy_from_slice(file);
        let key = self.key.0;
        for (start, _) in file
            .windows(key.len())
            .skip(HOST_KEY_AT)
            .enumerate()
            .filter(|(_, at)| *at == key)
        {
            let mut reader = Reader::new(file.slice(start..));
            let Ok(signed) = reader.get::<Arc<SignedRevision>>() else {
                continue;
            };
            let sectors = is_index.then(|| reader.get().ok()).flatten();
            let detail = sectors.map_or(Detail::Nothing, |sectors| {
                Detail::of_index(&signed, sectors)
            });
            self.add(signed, detail);
        }
    }
}

fn read_set_aside(
    disk: &(dyn Disk + 'static),
    indexes: &mut Vec<IndexFile>,
    logs: &mut Vec<Log>,
) -> Result<(), OpenError> {
    for file in disk.list(aside::FOLDER)? {
        let name = format!("{}/{file}", aside::FOLDER);
        if name.ends_with(".index") {
            let bytes = read_named(disk, &name)?.unwrap_or_default();
            indexes.push(IndexFile {
                index: Index::parse(&bytes)?,
                name,
                bytes,
            });
        } else if name.ends_with(".journal") {
            logs.push(Log {
                bytes: read_named(disk, &name)?.unwrap_or_default(),
                name,
            });
        }
    }
    Ok(())
}

/// Takes the key from its place in a damaged index. It is the right one if a revision names it.
fn salvage_key(indexes: &[IndexFile], logs: &[Log]) -> Option<[u8; 32]> {
    let files = || {
        indexes
            .iter()
            .map(|file| &file.bytes)
            .chain(logs.iter().map(|log| &log.bytes))
    };
    let confirmed = |seed: &[u8]| {
        let seed: [u8; 32] = seed.try_into().ok()?;
        let key = SecretKey::from_seed(&seed).public().0;
        let names_key = |file: &Vec<u8>| {
            file.windows(32)
                .take(FIRST_REVISION_WITHIN)
                .any(|at| at == key)
        };
        files().any(names_key).then_some(seed)
    };
    indexes.iter().find_map(|file| {
        let seed = file.bytes.get(envelope::HEADER..envelope::HEADER + 32)?;
        confirmed(seed).or_else(|| mend::flip_each_bit(seed, seed.len(), confirmed))
    })
}
