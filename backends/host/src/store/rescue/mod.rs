//! Builds a new index from whatever is left in a host's folder and its bucket.
//!
//! Nothing is trusted because of where it was found. A revision counts if both sides signed it, and a list
//! of sectors if it leads to that revision's Merkle root. Every file that is replaced is set aside first.

mod evidence;
mod order;
mod pages;
mod stock;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::Arc;

use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{ContractId, PublicKey, SectorRoot};

use self::evidence::Evidence;
use self::order::Version;
use self::stock::Stock;
use super::aside::Aside;
use super::catalog::Catalog;
use super::index::Index;
use super::recover::recover;
use super::{OpenError, checkpoint, open, tier};
use crate::disk::Disk;
use crate::{Bucket, paged};

/// A rescue could not be carried out. It has destroyed nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RescueError {
    /// The folder or the bucket cannot be used.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// The folder has never held a host.
    #[error("there is no host in it")]
    NoHost,
    /// No file has the host's key.
    #[error(
        "no copy of the host's key is left, and its contracts cannot be used without it. Nothing was changed. \
         If a backup has the file `index`, however old, copy that one file in and run this again"
    )]
    NoKey,
}

impl From<io::Error> for RescueError {
    fn from(error: io::Error) -> Self {
        Self::Open(error.into())
    }
}

/// What a rescue found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rescue {
    /// The host's key.
    pub key: PublicKey,
    /// Whether it wrote a new index. It does not if a start gets just as much, or if it got nothing back.
    pub rebuilt: bool,
    /// Whether the host opens without a new index.
    pub opens_as_it_is: bool,
    /// Every contract of which there is a trace.
    pub contracts: Vec<RescuedContract>,
}

/// What became of one contract.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RescuedContract {
    /// Which.
    pub id: ContractId,
    /// The revision that the host has now. `None` if the order of its sectors is lost.
    pub revision: Option<u64>,
    /// The latest revision that the host is known to have signed.
    pub latest_signed: u64,
    /// How many sectors it has now.
    pub sectors: u64,
    /// How many of those were not found.
    pub missing_sectors: u64,
}

impl RescuedContract {
    /// Whether it is at its latest known revision, with every sector.
    pub fn is_whole(&self) -> bool {
        self.revision == Some(self.latest_signed) && self.missing_sectors == 0
    }
}

/// The address of the bucket that the host on `disk` uses, if it has one.
pub fn bucket_address(disk: &(dyn Disk + 'static)) -> Result<Option<String>, OpenError> {
    let marked = Evidence::marked_bucket(disk)?;
    Ok(marked.or(tier::recorded_bucket(disk)?))
}

/// Rebuilds the index of the host on `disk`, which must not be open.
///
/// `hints` are files in any format that may hold revisions which this host signed, such as a renter's list of
/// them. `entropy` must be secret and new each time.
pub async fn rescue(
    disk: Arc<dyn Disk>,
    entropy: [u8; 32],
    bucket: Option<Bucket>,
    hints: &[Vec<u8>],
) -> Result<Rescue, RescueError> {
    if !open::holds_host(&*disk)? {
        return Err(RescueError::NoHost);
    }
    let marked_bucket = Evidence::marked_bucket(&*disk)?;
    tier::check_address(
        &*disk,
        marked_bucket.as_deref(),
        bucket.as_ref().map(Bucket::url),
    )?;
    let mut at_start = match recover(&disk) {
        Ok(recovery) => recovery,
        Err(OpenError::Damaged(_)) => None,
        Err(error) => return Err(error.into()),
    };
    let evidence = Evidence::gather(&*disk, at_start.as_ref().map(|found| &found.index), hints)?;
    let opens_as_it_is = at_start.is_some();
    if let Some(Err(error)) = at_start
        .as_ref()
        .map(|found| found.catalog.read_all_pages())
    {
        if !paged::is_lost(&error) {
            return Err(error.into());
        }
        at_start = None;
    }
    let bucket = bucket.map(|bucket| bucket.folder(evidence.key));
    let mut stock = Stock::take(disk.clone(), bucket, &evidence, &entropy).await?;
    let versions = order::latest_versions(&evidence, &stock);

    let mut missing = HashSet::new();
    let rebuilt = match at_start.filter(|found| is_as_good(&found.catalog, &versions, &stock)) {
        Some(found) => {
            for root in versions.values().flat_map(|version| &version.roots) {
                if !stock.serves(&found.catalog, *root).await? {
                    missing.insert(*root);
                }
            }
            false
        }
        None if versions.is_empty() && stock.has_sectors() => false,
        None => {
            let mut index = place_sectors(&versions, &mut stock, &mut missing).await?;
            index.marked_bucket = marked_bucket;
            write_index(&disk, index, &evidence, &entropy)?;
            true
        }
    };
    Ok(Rescue {
        key: evidence.key,
        rebuilt,
        opens_as_it_is,
        contracts: report(&evidence, &versions, &missing),
    })
}

/// Whether a start reaches these versions too, and looks for no sector in the wrong place.
fn is_as_good(catalog: &Catalog, versions: &BTreeMap<ContractId, Version>, stock: &Stock) -> bool {
    versions.iter().all(|(id, version)| {
        let is_reached = catalog
            .contracts
            .get(id)
            .is_some_and(|held| held.contract.signed == version.signed);
        is_reached
            && !version
                .roots
                .iter()
                .any(|&root| stock.is_misplaced(catalog, root))
    })
}

async fn place_sectors(
    versions: &BTreeMap<ContractId, Version>,
    stock: &mut Stock<'_>,
    missing: &mut HashSet<SectorRoot>,
) -> Result<Index, OpenError> {
    let mut index = Index::default();
    let mut slots = BTreeMap::from([(zero_sector().root(), None)]);
    for version in versions.values() {
        let mut sectors = Vec::new();
        for &root in &version.roots {
            let slot = match slots.get(&root) {
                Some(&slot) => slot,
                None => Some(match stock.find(root).await? {
                    Some(slot) => slot,
                    None => {
                        missing.insert(root);
                        stock.slot_for_missing(root)
                    }
                }),
            };
            slots.insert(root, slot);
            sectors.push((root, slot));
        }
        index.contracts.push((version.signed.clone(), sectors));
    }
    Ok(index)
}

/// The new index has no history, so the next start sets aside every sector and every pack that it does not name. It
/// is flat, and that start pages it if it is large.
fn write_index(
    disk: &Arc<dyn Disk>,
    index: Index,
    evidence: &Evidence,
    entropy: &[u8; 32],
) -> io::Result<()> {
    let aside = Aside::open(disk.clone())?;
    for name in &evidence.replaced_files {
        aside.keep_copy_of(name)?;
    }
    let generation = evidence.last_generation + 1;
    let salt = checkpoint::salt(entropy, index.salt, generation);
    Index {
        key_seed: evidence.key_seed,
        salt,
        generation,
        ..index
    }
    .stage(&**disk)?;
    Index::publish(&**disk, generation)
}

fn report(
    evidence: &Evidence,
    versions: &BTreeMap<ContractId, Version>,
    missing: &HashSet<SectorRoot>,
) -> Vec<RescuedContract> {
    let mut contracts = Vec::new();
    for (&id, traces) in &evidence.contracts {
        let version = versions.get(&id);
        let roots = version.map_or(&[][..], |version| &version.roots);
        contracts.push(RescuedContract {
            id,
            revision: version.map(|version| version.signed.revision.number),
            latest_signed: traces
                .last()
                .map_or(0, |trace| trace.signed.revision.number),
            sectors: roots.len() as u64,
            missing_sectors: roots.iter().filter(|root| missing.contains(root)).count() as u64,
        });
    }
    contracts
}
