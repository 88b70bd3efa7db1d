//! What the packs of a paged index say about its contracts, read without following the tree.
//!
//! Of the leaves that have a key, the one that was written last has its current value. So no index is needed, and a
//! lost page costs only its own records. An older leaf may stand in for it, and the revision shows if that was right.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::Arc;

use sectorfs_mdm::{SECTOR, SectorRoot, SignedRevision};

use crate::disk::Disk;
use crate::paged::pages_in;
use crate::store::catalog::records::Fact;
use crate::store::index::{Index, Sectors};
use crate::store::packs::{self, Listing};
use crate::store::slot::{DRAFT, Slot};
use crate::store::{aside, read_named};

/// No contract has more sectors.
const MAX_SECTORS: u64 = 1 << 24;

#[derive(Default)]
struct Facts {
    contracts: BTreeMap<u32, Arc<SignedRevision>>,
    positions: HashMap<(u32, u64), SectorRoot>,
    slots: HashMap<SectorRoot, Option<Slot>>,
}

/// The contracts in the packs of each of `indexes`, and in all packs together. Nothing is checked here.
pub(super) fn contracts(
    disk: &(dyn Disk + 'static),
    indexes: &[&Index],
) -> io::Result<Vec<(Arc<SignedRevision>, Sectors)>> {
    let mut files = packs::list(disk)?;
    add_set_aside(disk, &mut files)?;
    let mut choices: BTreeSet<Vec<u64>> = indexes
        .iter()
        .map(|index| index.packs().collect())
        .collect();
    choices.insert(files.keys().copied().collect());

    let mut contracts = Vec::new();
    for numbers in choices {
        let mut facts = Facts::default();
        for number in numbers {
            for name in files.get(&number).into_iter().flatten() {
                facts.add_pack(&read_legible(disk, name)?);
            }
        }
        contracts.extend(facts.contracts());
    }
    Ok(contracts)
}

/// A copy in `set-aside/` is named `HASH.FOLDER.LABEL`.
fn add_set_aside(disk: &dyn Disk, files: &mut Listing) -> io::Result<()> {
    for file in disk.list(aside::FOLDER)? {
        let parts: Vec<&str> = file.trim_end_matches(DRAFT).split('.').collect();
        if let [_, folder, label] = parts[..]
            && packs::FOLDERS.contains(&folder)
            && let Some(slot) = Slot::from_label(label)
        {
            files
                .entry(slot.number())
                .or_default()
                .push(format!("{}/{file}", aside::FOLDER));
        }
    }
    Ok(())
}

/// A copy that the disk cannot read counts as empty, since the other may be whole.
fn read_legible(disk: &(dyn Disk + 'static), name: &str) -> io::Result<Vec<u8>> {
    match disk.read_whole(name) {
        Ok(bytes) => Ok(bytes.unwrap_or_default()),
        Err(error) if packs::is_damage(&error) => Ok(Vec::new()),
        Err(_) => read_named(disk, name).map(Option::unwrap_or_default),
    }
}

impl Facts {
    fn add_pack(&mut self, pack: &[u8]) {
        for (_, page) in pages_in(0u64, pack).filter(|(_, page)| page.height() == 0) {
            for fact in page
                .records()
                .filter_map(|(key, value)| Fact::of(key, value))
            {
                match fact {
                    Fact::Contract(number, signed) => _ = self.contracts.insert(number, signed),
                    Fact::Position(number, position, root) => {
                        _ = self.positions.insert((number, position), root)
                    }
                    Fact::Sector(root, slot) => _ = self.slots.insert(root, slot),
                }
            }
        }
    }

    /// A position that no leaf has gets a root of zeros, which no sector has.
    fn contracts(&self) -> impl Iterator<Item = (Arc<SignedRevision>, Sectors)> {
        self.contracts.iter().map(|(&number, signed)| {
            let sector = |position| {
                let root = self
                    .positions
                    .get(&(number, position))
                    .copied()
                    .unwrap_or_default();
                (root, self.slots.get(&root).copied().flatten())
            };
            let len = MAX_SECTORS.min(signed.revision.size / SECTOR);
            (signed.clone(), (0..len).map(sector).collect())
        })
    }
}
