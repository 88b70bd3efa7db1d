//! The sectors that exist: in files, in the bucket, in replicas, and as writes that only frames hold.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use sectorfs_mdm::machine::Patch;
use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{Cause, Fault, SectorRoot};

use super::evidence::{Detail, Evidence};
use crate::Bucket;
use crate::disk::Disk;
use crate::store::catalog::{Catalog, Origin};
use crate::store::found::Found;
use crate::store::image::{
    DATA_START, IMAGE_SIZE, Image, image_patches, tree_of_bytes, tree_of_hashes,
};
use crate::store::slot::Slot;
use crate::store::slots::Slots;
use crate::store::{OpenError, fault};

/// Requests to the bucket at one time.
const PARALLEL: usize = 16;

pub(super) struct Stock<'a> {
    slots: Slots,
    bucket: Option<Bucket>,
    /// The slots that only the bucket has.
    objects: BTreeSet<Slot>,
    /// What each slot holds, going by its page hashes.
    roots: BTreeMap<Slot, SectorRoot>,
    slots_by_root: HashMap<SectorRoot, Slot>,
    /// Where an index or a frame says that each sector is.
    recorded: HashMap<SectorRoot, Slot>,
    /// The sectors that frames describe as writes over another.
    patched: HashMap<SectorRoot, Patched<'a>>,
}

#[derive(Clone)]
struct Patched<'a> {
    base: SectorRoot,
    patches: Vec<&'a Patch>,
}

impl<'a> Stock<'a> {
    /// Reads the page hashes of every sector.
    pub(super) async fn take(
        disk: Arc<dyn Disk>,
        bucket: Option<Bucket>,
        evidence: &'a Evidence,
        entropy: &[u8; 32],
    ) -> Result<Self, OpenError> {
        let files: BTreeSet<Slot> = Found::everything(&*disk)?.all().collect();
        let mut slots = Slots::open(disk)?;
        let mut objects = list(bucket.as_ref()).await?;
        objects.retain(|slot| !files.contains(slot));
        let recorded = recorded_slots(evidence);
        slots.start_above(
            files
                .iter()
                .chain(&objects)
                .chain(recorded.values())
                .copied(),
            entropy,
        );
        let mut stock = Self {
            slots,
            bucket,
            objects,
            roots: BTreeMap::new(),
            slots_by_root: HashMap::new(),
            recorded,
            patched: HashMap::new(),
        };

        let identify = async |slot: Slot| {
            let hashes = stock.read(slot, 0..DATA_START).await?;
            Ok::<_, OpenError>(hashes.map(|hashes| (slot, tree_of_hashes(&hashes).root())))
        };
        let all = stream::iter(files.iter().chain(&stock.objects).copied());
        let identified: Vec<_> = all.map(identify).buffered(PARALLEL).try_collect().await?;
        stock.roots = identified
            .into_iter()
            .flatten()
            .chain(stock.slots.shelf.pieces())
            .collect();
        stock.slots_by_root = stock
            .roots
            .iter()
            .map(|(&slot, &root)| (root, slot))
            .collect();
        stock.add_patches(&evidence.origins);
        Ok(stock)
    }

    fn add_patches(&mut self, origins: &'a [(SectorRoot, Origin)]) {
        // Every frame leaves a sector behind that only the next one builds on, so the chain is kept whole
        // and is followed only for the sectors that are wanted.
        for (root, origin) in origins {
            if let Origin::Patched { base, patches } = origin {
                self.patched.entry(*root).or_insert(Patched {
                    base: *base,
                    patches: patches.iter().collect(),
                });
            }
        }
    }

    /// Follows the writes back to a sector that has a slot, or to zeros. Returns that and the writes since.
    fn chain(&self, root: SectorRoot) -> Option<(SectorRoot, Vec<&'a Patch>)> {
        let mut steps = vec![self.patched.get(&root)?];
        loop {
            let base = steps.last()?.base;
            let is_start = self.has(base);
            // Writes that undo each other make a loop.
            match self
                .patched
                .get(&base)
                .filter(|_| !is_start && steps.len() < self.patched.len())
            {
                Some(step) => steps.push(step),
                None => {
                    return Some((
                        base,
                        steps
                            .iter()
                            .rev()
                            .flat_map(|step| step.patches.clone())
                            .collect(),
                    ));
                }
            }
        }
    }

    pub(super) fn has_sectors(&self) -> bool {
        !self.roots.is_empty()
    }

    /// Whether a slot has this sector. The zero sector needs none.
    pub(super) fn has(&self, root: SectorRoot) -> bool {
        root == zero_sector().root() || self.slots_by_root.contains_key(&root)
    }

    /// The stored sector that frames build this one on.
    pub(super) fn base_of(&self, root: SectorRoot) -> Option<SectorRoot> {
        self.chain(root).map(|(base, _)| base)
    }

    pub(super) fn root_in(&self, slot: Slot) -> Option<SectorRoot> {
        self.roots.get(&slot).copied()
    }

    /// Slots are numbered in the order in which they were made.
    pub(super) fn roots_by_age(&self) -> impl Iterator<Item = SectorRoot> {
        self.roots.values().copied()
    }

    /// Whether the catalog looks for a sector where it is not, while another slot has it.
    pub(super) fn is_misplaced(&self, catalog: &Catalog, root: SectorRoot) -> bool {
        let Ok(image) = catalog.image(root) else {
            return true;
        };
        let Some(Image {
            slot: Some(slot),
            patches,
        }) = image.as_deref()
        else {
            return false;
        };
        match patches.is_empty() {
            true => self.root_in(*slot) != Some(root) && self.slots_by_root.contains_key(&root),
            // No checkpoint succeeds while there are writes over a file that is missing.
            false => self.root_in(*slot).is_none(),
        }
    }

    /// Whether the sector is where the catalog looks for it.
    pub(super) async fn serves(
        &self,
        catalog: &Catalog,
        root: SectorRoot,
    ) -> Result<bool, OpenError> {
        match catalog.image(root)?.as_deref() {
            Some(Image {
                slot: Some(slot),
                patches,
            }) if patches.is_empty() => self.holds(*slot, root).await,
            image => Ok(image.is_some()),
        }
    }

    /// A slot that has this sector. One that only frames describe is written to a new slot.
    pub(super) async fn find(&mut self, root: SectorRoot) -> Result<Option<Slot>, OpenError> {
        let recorded = self.recorded.get(&root).copied();
        let stored = match recorded {
            Some(slot) if self.holds(slot, root).await? => Some(slot),
            _ => self.slots_by_root.get(&root).copied(),
        };
        let Some((base, patches)) = self.chain(root) else {
            return Ok(stored);
        };
        // A checkpoint that was cut short may have written a file's hashes and not its bytes.
        if let Some(slot) = stored
            && self.has_bytes_of(slot, root).await?
        {
            return Ok(stored);
        }
        Ok(self.rebuild(root, base, &patches).await?.or(stored))
    }

    /// Where reads of a lost sector should look: where it was, in case that file comes back.
    pub(super) fn slot_for_missing(&self, root: SectorRoot) -> Slot {
        // A file that holds another sector must stay set aside.
        let recorded = self
            .recorded
            .get(&root)
            .filter(|slot| !self.roots.contains_key(slot));
        recorded
            .copied()
            .unwrap_or_else(|| self.slots.take_number())
    }

    async fn rebuild(
        &self,
        root: SectorRoot,
        base: SectorRoot,
        patches: &[&Patch],
    ) -> Result<Option<Slot>, OpenError> {
        let base_slot = self.slots_by_root.get(&base).or(self.recorded.get(&base));
        let base_image = match base_slot.filter(|_| base != zero_sector().root()) {
            Some(&slot) => self.read(slot, 0..IMAGE_SIZE).await?,
            None => None,
        };
        let mut image = base_image.unwrap_or_else(|| vec![0; IMAGE_SIZE]);
        patches.iter().for_each(|patch| patch.apply(0, &mut image));
        // With the right hashes, a damaged page of the base costs only that page.
        let by_bytes = tree_of_bytes(&image[DATA_START..]);
        let parts = if by_bytes.root() == root {
            image_patches(
                &[Patch {
                    offset: 0,
                    data: image.split_off(DATA_START).into(),
                }],
                &by_bytes,
            )
        } else if tree_of_hashes(&image[..DATA_START]).root() == root {
            vec![Patch {
                offset: 0,
                data: image.into(),
            }]
        } else {
            return Ok(None);
        };
        let (slot, file) = self.slots.create(&parts, &mut Vec::new())?;
        self.slots.sync(&[file])?;
        self.slots.confirm([slot]);
        Ok(Some(slot))
    }

    /// Its page hashes may be damaged while its bytes are whole.
    async fn holds(&self, slot: Slot, root: SectorRoot) -> Result<bool, OpenError> {
        match self.root_in(slot) {
            Some(found) => Ok(found == root || self.has_bytes_of(slot, root).await?),
            None => Ok(false),
        }
    }

    async fn has_bytes_of(&self, slot: Slot, root: SectorRoot) -> Result<bool, OpenError> {
        let image = self.read(slot, 0..IMAGE_SIZE).await?;
        Ok(image.is_some_and(|image| tree_of_bytes(&image[DATA_START..]).root() == root))
    }

    /// `None` if the slot is lost. One that is only out of reach is an error, and stops the rescue.
    async fn read(&self, slot: Slot, range: Range<usize>) -> Result<Option<Vec<u8>>, OpenError> {
        if let Some(bucket) = self
            .bucket
            .as_ref()
            .filter(|_| self.objects.contains(&slot))
        {
            return Ok(Some(
                bucket
                    .get_range(&slot.label(), range)
                    .await
                    .map_err(unreachable)?
                    .into(),
            ));
        }
        match self.slots.read(&Image::of(Some(slot)), range) {
            Ok(bytes) => Ok(Some(bytes)),
            Err(error) if fault(&error).cause == Cause::Storage => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

fn unreachable(fault: Fault) -> OpenError {
    OpenError::Bucket(fault.detail)
}

/// A folder in the bucket with nothing in it, not even a mark, is taken for the wrong service.
async fn list(bucket: Option<&Bucket>) -> Result<BTreeSet<Slot>, OpenError> {
    let Some(bucket) = bucket else {
        return Ok(BTreeSet::new());
    };
    let mut slots = BTreeSet::new();
    let mut is_empty = true;
    let mut objects = pin!(bucket.list());
    while let Some(object) = objects.next().await {
        slots.extend(Slot::from_label(&object.map_err(unreachable)?.name));
        is_empty = false;
    }
    if is_empty {
        return Err(OpenError::Bucket(format!(
            "the store {} has nothing of this host's",
            bucket.url()
        )));
    }
    Ok(slots)
}

fn recorded_slots(evidence: &Evidence) -> HashMap<SectorRoot, Slot> {
    let mut recorded = HashMap::new();
    for trace in evidence.contracts.values().flatten() {
        if let Detail::Sectors(sectors) = &trace.detail {
            recorded.extend(
                sectors
                    .iter()
                    .filter_map(|&(root, slot)| Some((root, slot?))),
            );
        }
    }
    for (root, origin) in &evidence.origins {
        if let Origin::Slot { slot } = origin {
            recorded.insert(*root, *slot);
        }
    }
    recorded
}
