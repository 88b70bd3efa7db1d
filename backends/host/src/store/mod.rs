//! The host's durable state: an index, a journal of the commits since, and a file for each sector.
//!
//! Sector files change only at a checkpoint, and then only in bytes that the journal also holds. So
//! recovery reads the index and the journal, and needs no free space.

mod aside;
mod catalog;
mod commit;
mod index;
mod journal;
mod ledger;
mod patches;
mod reserve;
mod sealed;
mod slots;
mod tier;

use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use sectorfs_mdm::machine::{Contract, Reading, Source};
use sectorfs_mdm::merkle::SectorTree;
use sectorfs_mdm::{Cause, ContractId, Fault, Hash, PublicKey, SectorRoot};

use self::aside::Aside;
pub use self::aside::SetAside;
use self::catalog::{Catalog, Image, Inconsistent};
use self::commit::Writer;
use self::index::Index;
use self::journal::{Journal, Salt};
use self::ledger::Ledger;
use self::reserve::Reserve;
pub use self::sealed::SealPlan;
pub(crate) use self::sealed::answer as answer_snap;
use self::slots::{DATA_START, IMAGE_SIZE, Slots, tree_of_bytes, tree_of_hashes};
pub(crate) use self::tier::Tier;
use crate::disk::{Disk, is_full};

/// What a bucket is said to have room for, since none tells.
const BUCKET_SIZE: u64 = 1 << 50;
/// 64 KiB each.
const CACHED_TREES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// A host's folder cannot be opened. Nothing in it was changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The disk failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The named file is missing or fails its checksum.
    #[error("its file `{0}` is damaged or missing; restore the folder from a backup")]
    Damaged(&'static str),
    /// A later release wrote it.
    #[error("it has host format version {0}, which this sectorfs does not know; upgrade sectorfs")]
    Version(u64),
    /// Its sectors are in the named bucket, and it was opened with another or with none.
    #[error("it keeps its sectors in {0}; pass `--store {0}`")]
    Elsewhere(String),
    /// A bucket that is new to this host did not take a trial object.
    #[error("{0}; check the bucket's name and the AWS_* variables")]
    Bucket(String),
}

pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    key_seed: [u8; 32],
    capacity: u64,
    /// Held for reading across a read of a file, so that the file is not removed under it.
    catalog: RwLock<Catalog>,
    /// Held by whoever changes the catalog, from before the decision until after the change.
    writer: Mutex<Writer>,
    slots: Slots,
    trees: Mutex<LruCache<SectorRoot, Arc<SectorTree>>>,
    reserve: Reserve,
    aside: Aside,
}

/// A refusal that is not the disk's travels inside the error.
pub(crate) fn fault(error: &io::Error) -> Fault {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<Fault>()) {
        Some(refusal) => refusal.clone(),
        None if is_full(error) => Fault::new(Cause::Full, "the host's disk is full"),
        None => Fault::new(Cause::Storage, format!("the host's disk failed: {error}")),
    }
}

impl Store {
    /// `entropy` must be secret and new each time. It gives a new host its key, and salts the journal.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        entropy: [u8; 32],
        capacity: u64,
        bucket: Option<&str>,
    ) -> Result<Self, OpenError> {
        let recorded = tier::recorded_bucket(&*disk)?;
        if let Some(recorded) = recorded.as_deref().filter(|&recorded| Some(recorded) != bucket) {
            return Err(OpenError::Elsewhere(recorded.into()));
        }
        let (mut slots, files) = Slots::open(disk.clone())?;
        let (index, index_len) = match Index::read(&*disk)? {
            Some(found) => found,
            None if files.is_empty() && recorded.is_none() && !Journal::was_used(&*disk)? => {
                format(&disk, entropy)?
            }
            None => return Err(OpenError::Damaged(index::NAME)),
        };
        // A killed process may have renamed the index without making that durable.
        disk.sync_folder("")?;
        let (journal, records) = Journal::open(&*disk, index.salt)?;
        let mut catalog = Catalog::default();
        for (signed, sectors) in index.contracts {
            catalog.restore(signed, &sectors).map_err(|Inconsistent| OpenError::Damaged(index::NAME))?;
        }
        for record in records {
            catalog.apply(record).map_err(|Inconsistent| OpenError::Damaged(journal::NAME))?;
        }
        files.iter().copied().chain(catalog.highest_slot()).for_each(|slot| slots.skip_past(slot));
        if bucket.is_some() {
            slots.skip_at_random(&entropy);
            slots.ledger = Some(Ledger::new(&files));
        }
        let aside = Aside::default();
        for slot in files.into_iter().filter(|&slot| catalog.users_of(slot) == 0) {
            aside.note_file(&*disk, slot.name())?;
        }
        Ok(Self {
            key_seed: index.key_seed,
            capacity,
            catalog: RwLock::new(catalog),
            writer: Mutex::new(Writer::new(journal, index_len, entropy)),
            slots,
            trees: Mutex::new(LruCache::new(CACHED_TREES)),
            reserve: Reserve::open(disk.clone()),
            aside,
            disk,
        })
    }

    pub(crate) fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub(crate) fn set_aside(&self) -> SetAside {
        self.aside.total()
    }

    pub(crate) fn key_seed(&self) -> &[u8; 32] {
        &self.key_seed
    }

    /// Bytes that could still be stored. What the journal holds has yet to be written to sector files.
    pub(crate) fn free(&self) -> Result<u64, Fault> {
        let on_disk = self.reserve.replenish(self.disk.free().map_err(|error| fault(&error))?);
        let unused = self.capacity.saturating_sub(self.catalog.read().contracted_bytes());
        let on_disk = on_disk.saturating_sub(journal::SIZE);
        let passes_through = self.slots.ledger.is_some() && on_disk >= 2 * sectorfs_mdm::SECTOR;
        Ok(unused.min(if passes_through { BUCKET_SIZE } else { on_disk }))
    }

    pub(crate) fn contract(&self, id: ContractId) -> Result<Contract, Fault> {
        find(&self.catalog.read(), id).cloned()
    }

    pub(crate) fn contracts_of(&self, renter: PublicKey) -> Vec<ContractId> {
        let catalog = self.catalog.read();
        let owned =
            catalog.contracts.iter().filter(|(_, contract)| contract.signed.revision.renter_key == renter);
        owned.map(|(id, _)| *id).collect()
    }

    /// How many contracts there are, and their sizes together.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let catalog = self.catalog.read();
        (catalog.contracts.len() as u64, catalog.contracted_bytes())
    }

    /// Sector files that are waiting for the bucket, if there is one.
    pub(crate) fn pending_uploads(&self) -> usize {
        self.slots.ledger.as_ref().map_or(0, |ledger| ledger.lock().pending())
    }

    pub(crate) fn contract_count(&self) -> usize {
        self.catalog.read().contracts.len()
    }

    pub(crate) fn has_sector(&self, root: SectorRoot) -> bool {
        self.catalog.read().image(root).is_some()
    }

    pub(crate) fn read(
        &self,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        self.read_from_disk(&self.catalog.read(), source, range, with_tree)
    }

    fn read_from_disk(
        &self,
        catalog: &Catalog,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let (root, image, contract) = locate(catalog, source)?;
        let data = self.slots.read(image, DATA_START + range.start..DATA_START + range.end);
        let data = data.map_err(|error| fault(&error))?.into();
        Ok(Reading { data, tree: with_tree.then(|| self.tree(root, image)).transpose()?, contract })
    }

    fn tree(&self, root: SectorRoot, image: &Image) -> Result<Arc<SectorTree>, Fault> {
        if let Some(tree) = self.trees.lock().get(&root) {
            return Ok(tree.clone());
        }
        let read = |range| self.slots.read(image, range).map_err(|error| fault(&error));
        // If the kept hashes are damaged, the bytes may still be whole.
        self.keep_tree(root, tree_of_hashes(&read(0..DATA_START)?))
            .or_else(|_| self.keep_tree(root, tree_of_bytes(&read(DATA_START..IMAGE_SIZE)?)))
    }

    /// Caches `tree`, if it is the tree of `root`.
    fn keep_tree(&self, root: SectorRoot, tree: SectorTree) -> Result<Arc<SectorTree>, Fault> {
        if tree.root() != root {
            return Err(Fault::new(Cause::Storage, format!("sector {root} is damaged")));
        }
        let tree = Arc::new(tree);
        self.trees.lock().put(root, tree.clone());
        Ok(tree)
    }
}

fn locate(catalog: &Catalog, source: Source) -> Result<(SectorRoot, &Image, Option<Contract>), Fault> {
    let (root, contract) = match source {
        Source::Root(root) => (root, None),
        Source::Position(id, position) => {
            let contract = find(catalog, id)?;
            if position >= contract.roots.len() {
                return Err(Fault::new(Cause::Bounds, format!("the contract has no sector {position}")));
            }
            (contract.roots.get(position), Some(contract.clone()))
        }
    };
    let missing = || Fault::new(Cause::NotFound, format!("the host has no sector {root}"));
    Ok((root, catalog.image(root).ok_or_else(missing)?, contract))
}

fn find(catalog: &Catalog, id: ContractId) -> Result<&Contract, Fault> {
    catalog
        .contracts
        .get(&id)
        .ok_or_else(|| Fault::new(Cause::NotFound, format!("the host has no contract {id}")))
}

/// The index is written last, so a crash before that leaves a folder that is still new.
fn format(disk: &Arc<dyn Disk>, entropy: [u8; 32]) -> io::Result<(Index, u64)> {
    let (key_seed, salt) = (Hash::of(&[b"key", &entropy]).0, commit::salt(&entropy, Salt::default(), 0));
    Journal::create(&**disk, salt)?;
    let index = Index { key_seed, salt, contracts: Vec::new() };
    let len = index.stage(&**disk)?;
    disk.publish(index::NAME)?;
    Ok((index, len))
}
