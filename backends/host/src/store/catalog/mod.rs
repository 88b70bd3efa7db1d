//! What the host holds: contracts, and the reference-counted sectors that they name.
//!
//! A small host's catalog is *flat*: all in memory. A large one's is *paged*: memory has what has changed since the
//! last checkpoint, and the rest is looked up in a [`Tree`].
//!
//! A lookup can fail, so a change has two steps. Making an [`Edit`] does all the lookups. [`Catalog::apply`] cannot fail.

mod edit;
pub(super) mod records;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::machine::{Contract, Patch};
use sectorfs_mdm::merkle::RootTree;
use sectorfs_mdm::{ContractId, SECTOR, SectorRoot, SignedRevision, encode_enum, encode_struct};

pub(super) use self::edit::{Edit, EditError};
use super::history::History;
use super::image::Image;
use super::index::Sectors;
use super::packs::Packs;
use super::slot::Slot;
use crate::paged::{self, Tree, Visit, roots};

/// One commit.
pub(super) struct Record {
    pub(super) signed: Arc<SignedRevision>,
    /// New roots by sector number, in order.
    pub(super) roots: Vec<(u64, SectorRoot)>,
    pub(super) sectors: Vec<(SectorRoot, Origin)>,
}

/// Where a new sector's bytes are.
pub(super) enum Origin {
    /// Whole in a slot that was synced before the record.
    Slot { slot: Slot },
    /// In the record, over another sector or the zero sector.
    Patched {
        base: SectorRoot,
        patches: Vec<Patch>,
    },
}

encode_struct!(Record {
    signed,
    roots,
    sectors
});
encode_enum!(Origin { 0 => Slot { slot }, 1 => Patched { base, patches } });

pub(super) struct Held {
    pub(super) contract: Contract,
    /// Stands for the contract in records. Contracts are numbered from 0, and none is ever removed.
    number: u32,
    /// The positions that were set or dropped since the last checkpoint. `None` if it has had no commit since.
    changed: Option<BTreeSet<u64>>,
}

#[derive(Clone, Default)]
struct Sector {
    /// The numbers of the contracts that hold it, each with how often. With none, the sector is gone.
    holders: Vec<(u32, u64)>,
    image: Image,
    stored: Stored,
}

/// What the tree has under a sector's root.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stored {
    Nothing,
    /// A record, which the sector in memory replaces.
    Replaced,
    /// Nobody has looked. If there is a record, its holders count too. A small write makes such a sector, and the
    /// next one mostly drops it again, so neither has to read a page.
    #[default]
    Unknown,
}

pub(super) struct Catalog {
    pub(super) contracts: BTreeMap<ContractId, Held>,
    /// The zero sector is counted here too, with an empty image.
    sectors: HashMap<SectorRoot, Sector>,
    /// How many sectors' images start from each slot.
    slot_users: HashMap<Slot, u32>,
    /// These sectors, and their slots, are always in memory.
    pub(super) patched: BTreeSet<SectorRoot>,
    pub(super) history: History,
    /// The sum over the contracts' changed positions.
    changed_positions: usize,
    /// `None` while it is flat.
    tree: Option<Tree>,
    pub(super) packs: Arc<Packs>,
}

impl Catalog {
    /// The catalog of a flat index. `None` if its sectors do not add up to its revisions.
    pub(super) fn flat(
        packs: Arc<Packs>,
        history: History,
        contracts: &[(Arc<SignedRevision>, Sectors)],
    ) -> Option<Self> {
        let mut catalog = Self::empty(packs, history, None);
        for (signed, sectors) in contracts {
            let roots = RootTree::new(&sectors.iter().map(|&(root, _)| root).collect::<Vec<_>>());
            if roots.root() != signed.revision.merkle_root {
                return None;
            }
            let number = catalog.add_contract(signed, roots);
            for &(root, slot) in sectors {
                let sector = catalog.sectors.entry(root).or_default();
                if sector.holders.is_empty() {
                    (sector.image, sector.stored) = (Image::of(slot), Stored::Nothing);
                    if let Some(slot) = slot {
                        *catalog.slot_users.entry(slot).or_default() += 1;
                        catalog.history.insert(slot);
                    }
                }
                sector.add_holder(number, 1);
            }
        }
        Some(catalog)
    }

    /// The catalog of a paged index, whose contracts are in the order of their numbers. It reads no page.
    pub(super) fn paged(
        packs: Arc<Packs>,
        history: History,
        contracts: &[(Arc<SignedRevision>, Sectors)],
        tree: Tree,
    ) -> Self {
        let mut catalog = Self::empty(packs, history, Some(tree));
        for (signed, _) in contracts {
            catalog.add_contract(signed, unloaded(signed));
        }
        catalog
    }

    fn empty(packs: Arc<Packs>, history: History, tree: Option<Tree>) -> Self {
        Self {
            contracts: BTreeMap::new(),
            sectors: HashMap::new(),
            slot_users: HashMap::new(),
            patched: BTreeSet::new(),
            history,
            changed_positions: 0,
            tree,
            packs,
        }
    }

    fn add_contract(&mut self, signed: &Arc<SignedRevision>, roots: RootTree) -> u32 {
        let (number, signed) = (self.contracts.len() as u32, signed.clone());
        let id = signed.revision.id;
        let contract = Contract { signed, roots };
        self.contracts.insert(
            id,
            Held {
                contract,
                number,
                changed: None,
            },
        );
        number
    }

    pub(super) fn tree(&self) -> Option<&Tree> {
        self.tree.as_ref()
    }

    /// After a checkpoint, whose index names `tree` if it is paged. Memory then has nothing that the tree lacks.
    pub(super) fn rebase(&mut self, tree: Option<Tree>) {
        self.changed_positions = 0;
        for held in self.contracts.values_mut() {
            held.changed = None;
            if tree.is_some() {
                held.contract.roots = unloaded(&held.contract.signed);
            }
        }
        if tree.is_some() {
            (self.sectors, self.slot_users) = Default::default();
        }
        self.tree = tree;
    }

    /// How many positions have changed since the last checkpoint. Memory grows with this.
    pub(super) fn changed_positions(&self) -> usize {
        self.changed_positions
    }

    /// The revisions, in the order of their contracts' numbers.
    pub(super) fn revisions(&self) -> Vec<Arc<SignedRevision>> {
        let mut all: Vec<&Held> = self.contracts.values().collect();
        all.sort_by_key(|held| held.number);
        all.iter()
            .map(|held| held.contract.signed.clone())
            .collect()
    }

    pub(super) fn image(&self, root: SectorRoot) -> io::Result<Option<Cow<'_, Image>>> {
        Ok(match self.sectors.get(&root) {
            Some(sector) if sector.holders.is_empty() => None,
            Some(sector) => Some(Cow::Borrowed(&sector.image)),
            None => self
                .stored_sector(root)?
                .map(|sector| Cow::Owned(sector.image)),
        })
    }

    /// False may be wrong for a paged catalog, but this reads no page.
    pub(super) fn has_in_memory(&self, root: SectorRoot) -> bool {
        self.sectors
            .get(&root)
            .is_some_and(|sector| !sector.holders.is_empty())
    }

    /// Whether this contract holds the sector.
    pub(super) fn holds(&self, id: ContractId, root: SectorRoot) -> io::Result<bool> {
        let Some(held) = self.contracts.get(&id) else {
            return Ok(false);
        };
        let is_holder = |sector: &Sector| sector.count_of(held.number) > 0;
        match self.sectors.get(&root) {
            Some(sector) if is_holder(sector) || sector.stored != Stored::Unknown => {
                Ok(is_holder(sector))
            }
            _ => Ok(self.stored_sector(root)?.as_ref().is_some_and(is_holder)),
        }
    }

    /// The patched sectors, with their images.
    pub(super) fn patched_images(&self) -> impl Iterator<Item = (SectorRoot, &Image)> {
        self.patched
            .iter()
            .map(|&root| (root, &self.sectors[&root].image))
    }

    pub(super) fn users_of(&self, slot: Slot) -> io::Result<u32> {
        match self.slot_users.get(&slot) {
            Some(&users) => Ok(users),
            None => Ok(self.lookup(&records::slot_key(slot))?.unwrap_or(0)),
        }
    }

    /// Whether the slot is in use, or that cannot be told for now.
    pub(super) fn may_use(&self, slot: Slot) -> bool {
        !matches!(self.users_of(slot), Ok(0))
    }

    /// How many of the slots in use are files or objects. This reads the records of all of them.
    pub(super) fn count_plain_slots(&self) -> io::Result<usize> {
        let mut count = self.plain_slots_in_memory().count();
        let keys = records::plain_slot_keys();
        self.scan(&keys.start[..]..&keys.end[..], &mut |key, _| {
            let slot = records::parse_slot_key(key).ok_or_else(paged::lost)?;
            count += usize::from(!self.slot_users.contains_key(&slot));
            Ok(())
        })?;
        Ok(count)
    }

    fn plain_slots_in_memory(&self) -> impl Iterator<Item = Slot> {
        let used = self
            .slot_users
            .iter()
            .filter(|&(slot, &users)| users > 0 && !slot.is_sealed());
        used.map(|(&slot, _)| slot)
    }

    /// Leaves only the slots in use in the history of a flat catalog.
    pub(super) fn forget_freed_slots(&mut self) {
        let mut history = History::default();
        self.plain_slots_in_memory()
            .for_each(|slot| history.insert(slot));
        self.history = history;
    }

    /// Whether the contract is here, at this revision's number or a later one.
    pub(super) fn has_reached(&self, signed: &SignedRevision) -> bool {
        let held = self.contracts.get(&signed.revision.id);
        held.is_some_and(|held| held.contract.signed.revision.number >= signed.revision.number)
    }

    /// The contracts' sizes together.
    pub(super) fn contracted_bytes(&self) -> u64 {
        let sizes = self
            .contracts
            .values()
            .map(|held| held.contract.signed.revision.size);
        sizes.sum()
    }

    /// Loads `sectors` in `roots`, whose gaps must be parts of the contract as it is now.
    pub(super) fn load_roots(
        &self,
        id: ContractId,
        roots: &mut RootTree,
        sectors: Range<u64>,
    ) -> io::Result<()> {
        match self.contracts.get(&id) {
            Some(held) => roots::load(held.number, roots, sectors, |keys, visit| {
                self.scan(keys, visit)
            }),
            None => Ok(()),
        }
    }

    /// The root at a position that exists. It is cheaper than loading the position.
    pub(super) fn root_at(&self, held: &Held, position: u64) -> io::Result<SectorRoot> {
        if held.contract.roots.is_loaded(&(position..position + 1)) {
            return Ok(held.contract.roots.get(position));
        }
        self.lookup(&roots::key(held.number, 0, position))?
            .ok_or_else(paged::lost)
    }

    /// Every sector of a contract, in order, with its image.
    pub(super) fn visit_sectors(
        &self,
        held: &Held,
        mut visit: impl FnMut(SectorRoot, &Image),
    ) -> io::Result<()> {
        for position in 0..held.contract.roots.len() {
            let root = self.root_at(held, position)?;
            visit(root, &*self.image(root)?.ok_or_else(paged::lost)?);
        }
        Ok(())
    }

    /// Reads every page of the tree.
    pub(super) fn read_all_pages(&self) -> io::Result<()> {
        self.scan(&[][..]..&[u8::MAX][..], &mut |_, _| Ok(()))
    }

    fn stored_sector(&self, root: SectorRoot) -> io::Result<Option<Sector>> {
        let record: Option<records::SectorRecord> = self.lookup(&records::sector_key(root))?;
        Ok(record.map(|record| Sector {
            holders: record.holders,
            image: Image::of(record.slot),
            stored: Stored::Replaced,
        }))
    }

    fn lookup<T: Encoding>(&self, key: &[u8]) -> io::Result<Option<T>> {
        let Some(tree) = &self.tree else {
            return Ok(None);
        };
        let value = tree.get(&*self.packs, key)?;
        value.as_deref().map(paged::decode).transpose()
    }

    fn scan(&self, keys: Range<&[u8]>, visit: &mut Visit) -> io::Result<()> {
        match &self.tree {
            Some(tree) => tree.scan(&*self.packs, keys, visit),
            None => Ok(()),
        }
    }
}

fn unloaded(signed: &SignedRevision) -> RootTree {
    RootTree::unloaded(signed.revision.size / SECTOR, signed.revision.merkle_root)
}

impl Sector {
    fn count_of(&self, contract: u32) -> u64 {
        let found = self.holders.iter().find(|(holder, _)| *holder == contract);
        found.map_or(0, |&(_, count)| count)
    }

    fn add_holder(&mut self, contract: u32, count: u64) {
        self.set_count(contract, self.count_of(contract) + count);
    }

    fn set_count(&mut self, contract: u32, count: u64) {
        self.holders.retain(|(holder, _)| *holder != contract);
        if count > 0 {
            self.holders.reserve_exact(1);
            self.holders.push((contract, count));
        }
    }
}
