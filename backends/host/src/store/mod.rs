//! The host's durable state: an index, a journal of the commits since, and a file for each sector.
//!
//! Sector files change only at a checkpoint, and then only in bytes that the journal also holds. So
//! recovery reads the index and the journal, and needs no free space. Both are kept twice. A large host's index
//! is a tree of pages, of which it reads and writes only those that its work needs.
//!
//! Stored bytes go only when a durable commit has dropped them. Whatever else is unused is set aside.

mod aside;
mod catalog;
mod checkpoint;
mod commit;
mod copies;
mod encrypted;
mod envelope;
mod found;
mod frame;
mod history;
mod image;
mod index;
mod journal;
mod ledger;
#[cfg(feature = "simulation")]
mod made_up;
mod moved;
mod open;
mod packs;
mod patches;
mod recover;
mod rescue;
mod reserve;
mod sealed;
mod slot;
mod slots;
mod sort_out;
mod stage;
mod tier;

use std::borrow::Cow;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use sectorfs_mdm::machine::{Contract, Reading, Source};
use sectorfs_mdm::merkle::{RootTree, SectorTree};
use sectorfs_mdm::{Cause, ContractId, Fault, PublicKey, SectorRoot};

pub(crate) use self::aside::Aside;
pub use self::aside::SetAside;
use self::catalog::{Catalog, Held};
use self::checkpoint::Writer;
#[cfg(fuzzing)]
pub use self::encrypted::check as check_encrypted_file;
pub use self::encrypted::{EncryptingDisk, has_encrypted_key};
#[cfg(fuzzing)]
pub use self::frame::check as check_journal;
pub(crate) use self::image::{DATA_START, IMAGE_SIZE, tree_of_hashes};
use self::image::{Image, tree_of_bytes};
#[cfg(fuzzing)]
pub use self::index::check as check_index;
pub(crate) use self::moved::{Contracts, Moved};
pub use self::open::holds_host;
pub use self::rescue::{Rescue, RescueError, RescuedContract, bucket_address, rescue};
use self::reserve::Reserve;
pub use self::sealed::SealPlan;
pub(crate) use self::sealed::answer as answer_snap;
use self::slots::Slots;
pub(crate) use self::tier::{MARK, Tier};
use crate::disk::Disk;
use crate::failure::fault;

/// Holds the MutableData objects, which the vault reads and writes.
pub(crate) const VAULT_FOLDER: &str = "mdata";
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
    /// The named file is missing or fails its checksum, and so does its copy.
    #[error(
        "its file `{0}` is damaged or missing, and there is no sound copy; run `sectorfs host rescue`, with \
         `--dir` unless this is the embedded host. Do not copy a backup over the folder"
    )]
    Damaged(&'static str),
    /// It is the embedded host of a home with a passphrase, and was not opened on an [`EncryptingDisk`].
    #[error(
        "its key is encrypted, because it is the embedded host of a home with a passphrase; run \
         `sectorfs key unprotect` in that home first"
    )]
    Encrypted,
    /// A later release wrote it.
    #[error("it has host format version {0}, which this sectorfs does not know; upgrade sectorfs")]
    Version(u64),
    /// Its sectors are in the named bucket, and it was opened with another or with none.
    #[error("it keeps its sectors in {0}; pass `--store {0}`")]
    Elsewhere(String),
    /// The bucket is another one of the same name, or is new to this host and did not take a trial object.
    #[error("{0}; check the bucket's name and the AWS_* variables")]
    Bucket(String),
    /// The whole host lies in the named store, and the folder was opened as if it held the host.
    #[error(
        "its host lies wholly in {0}, and the folder keeps only the key and that address; serve it with \
         `--store {0}`. Such a host needs no `host rescue` or `host discard`, and takes no `--sealed`"
    )]
    Moved(String),
    /// The folder is a copy from before its host moved into the named store.
    #[error(
        "it is a copy from before its host moved into its store; serve that host with an empty `--dir` and \
         `--store {0}`"
    )]
    Outdated(String),
    /// A store cannot be used, for the reason given.
    #[error("{0}")]
    Store(String),
}

pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    key_seed: [u8; 32],
    capacity: u64,
    /// See [`crate::Options`].
    flat_sectors: u64,
    /// Held for reading across a read of a file, so that the file is not removed under it.
    catalog: RwLock<Catalog>,
    /// Held by whoever changes the catalog, from before the decision until after the change.
    writer: Mutex<Writer>,
    slots: Slots,
    trees: Mutex<LruCache<SectorRoot, Arc<SectorTree>>>,
    reserve: Reserve,
    aside: Arc<Aside>,
}

/// A whole file, or `None` if there is none. An error names the file, since moving it away may help.
fn read_named(disk: &(dyn Disk + 'static), name: &str) -> io::Result<Option<Vec<u8>>> {
    disk.read_whole(name)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot read `{name}`: {error}")))
}

impl Store {
    pub(crate) fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub(crate) fn aside(&self) -> &Arc<Aside> {
        &self.aside
    }

    pub(crate) fn key_seed(&self) -> &[u8; 32] {
        &self.key_seed
    }

    /// Bytes that could still be stored. What the journal holds has yet to be written to sector files.
    pub(crate) fn free(&self) -> Result<u64, Fault> {
        let on_disk = self
            .reserve
            .replenish(self.disk.free().map_err(|error| fault(&error))?);
        let unused = self
            .capacity
            .saturating_sub(self.catalog.read().contracted_bytes());
        let on_disk = on_disk.saturating_sub(journal::SIZE);
        let passes_through = self.slots.ledger.is_some() && on_disk >= 2 * sectorfs_mdm::SECTOR;
        Ok(unused.min(if passes_through { BUCKET_SIZE } else { on_disk }))
    }

    pub(crate) fn contract(&self, id: ContractId) -> Result<Contract, Fault> {
        Ok(find(&self.catalog.read(), id)?.contract.clone())
    }

    pub(crate) fn load_roots(
        &self,
        id: ContractId,
        roots: &mut RootTree,
        sectors: Range<u64>,
    ) -> Result<(), Fault> {
        let loaded = self.catalog.read().load_roots(id, roots, sectors);
        loaded.map_err(|error| fault(&error))
    }

    pub(crate) fn contracts_of(&self, renter: PublicKey) -> Vec<ContractId> {
        let catalog = self.catalog.read();
        let owned = catalog
            .contracts
            .iter()
            .filter(|(_, held)| held.contract.signed.revision.renter_key == renter);
        owned.map(|(id, _)| *id).collect()
    }

    /// How many contracts there are, and their sizes together.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let catalog = self.catalog.read();
        (catalog.contracts.len() as u64, catalog.contracted_bytes())
    }

    /// Sector files that are waiting for the bucket, if there is one.
    pub(crate) fn pending_uploads(&self) -> usize {
        self.slots
            .ledger
            .as_ref()
            .map_or(0, |ledger| ledger.lock().pending())
    }

    pub(crate) fn contract_count(&self) -> usize {
        self.catalog.read().contracts.len()
    }

    pub(crate) fn has_sector(&self, root: SectorRoot) -> io::Result<bool> {
        Ok(self.catalog.read().image(root)?.is_some())
    }

    pub(crate) fn read(
        &self,
        source: Source,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let catalog = self.catalog.read();
        self.read_from_disk(locate(&catalog, source, with_tree)?, range, with_tree)
    }

    fn read_from_disk(
        &self,
        located: Located,
        range: Range<usize>,
        with_tree: bool,
    ) -> Result<Reading, Fault> {
        let (root, image, contract) = (located.root, &*located.image, located.contract);
        let data = self
            .slots
            .read(image, DATA_START + range.start..DATA_START + range.end);
        let data = data.map_err(|error| fault(&error))?.into();
        Ok(Reading {
            data,
            tree: with_tree.then(|| self.tree(root, image)).transpose()?,
            contract,
        })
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
            return Err(Fault::new(
                Cause::Storage,
                format!("sector {root} is damaged"),
            ));
        }
        let tree = Arc::new(tree);
        self.trees.lock().put(root, tree.clone());
        Ok(tree)
    }
}

/// A sector that is about to be read. It borrows the catalog, whose lock keeps the sector's file in place.
struct Located<'a> {
    root: SectorRoot,
    image: Cow<'a, Image>,
    contract: Option<Contract>,
}

/// `for_proof` also loads the position in the contract's tree.
fn locate(catalog: &Catalog, source: Source, for_proof: bool) -> Result<Located<'_>, Fault> {
    let (root, contract) = match source {
        Source::Root(root) => (root, None),
        Source::Position(id, position) => {
            let held = find(catalog, id)?;
            let mut contract = held.contract.clone();
            if position >= contract.roots.len() {
                return Err(Fault::new(
                    Cause::Bounds,
                    format!("the contract has no sector {position}"),
                ));
            }
            if for_proof {
                let loaded = catalog.load_roots(id, &mut contract.roots, position..position + 1);
                loaded.map_err(|error| fault(&error))?;
            }
            let root = catalog.root_at(held, position);
            (root.map_err(|error| fault(&error))?, Some(contract))
        }
    };
    let missing = || Fault::new(Cause::NotFound, format!("the host has no sector {root}"));
    let image = catalog
        .image(root)
        .map_err(|error| fault(&error))?
        .ok_or_else(missing)?;
    Ok(Located {
        root,
        image,
        contract,
    })
}

fn find(catalog: &Catalog, id: ContractId) -> Result<&Held, Fault> {
    catalog
        .contracts
        .get(&id)
        .ok_or_else(|| Fault::new(Cause::NotFound, format!("the host has no contract {id}")))
}
