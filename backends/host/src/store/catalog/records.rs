//! The records of a paged catalog. A key's first byte gives its kind; [`roots`] has the kind for positions.

use std::ops::Range;
use std::sync::Arc;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{SectorRoot, SignedRevision, encode_struct};

use super::{Catalog, Edit, Held};
use crate::paged::{Changes, roots};
use crate::store::slot::Slot;

/// A contract's number gives its revision. The index has that too, so only a rescue reads it.
const CONTRACT: u8 = 0;
/// A root gives a [`SectorRecord`].
const SECTOR: u8 = 2;
/// A slot in use gives how many sectors use it.
const SLOT: u8 = 3;

pub(in crate::store) struct SectorRecord {
    pub(in crate::store) slot: Option<Slot>,
    pub(in crate::store) holders: Vec<(u32, u64)>,
}

encode_struct!(SectorRecord { slot, holders });

/// What a rescue can learn from one record.
pub(in crate::store) enum Fact {
    Contract(u32, Arc<SignedRevision>),
    Position(u32, u64, SectorRoot),
    Sector(SectorRoot, Option<Slot>),
}

pub(in crate::store) fn contract_key(number: u32) -> Vec<u8> {
    [&[CONTRACT][..], &number.to_be_bytes()].concat()
}

pub(in crate::store) fn sector_key(root: SectorRoot) -> Vec<u8> {
    [&[SECTOR][..], &root.0].concat()
}

pub(in crate::store) fn slot_key(slot: Slot) -> Vec<u8> {
    [&[SLOT][..], &slot.number().to_be_bytes()].concat()
}

pub(super) fn parse_slot_key(key: &[u8]) -> Option<Slot> {
    let number = key.strip_prefix(&[SLOT])?.try_into().ok()?;
    Some(Slot::from_number(u64::from_be_bytes(number)))
}

/// Sealed slots sort after all the others.
pub(super) fn plain_slot_keys() -> Range<Vec<u8>> {
    vec![SLOT]..slot_key(Slot::in_replica(0, 0))
}

impl Fact {
    pub(in crate::store) fn of(key: &[u8], value: &[u8]) -> Option<Self> {
        match key.split_first()? {
            (&CONTRACT, number) => {
                let number = u32::from_be_bytes(number.try_into().ok()?);
                Some(Self::Contract(
                    number,
                    Encoding::from_bytes(value.to_vec()).ok()?,
                ))
            }
            (&SECTOR, root) => {
                let record = SectorRecord::from_bytes(value.to_vec()).ok()?;
                Some(Self::Sector(SectorRoot(root.try_into().ok()?), record.slot))
            }
            _ => {
                let (contract, position) = roots::parse_key(key)?;
                Some(Self::Position(
                    contract,
                    position,
                    SectorRoot(value.try_into().ok()?),
                ))
            }
        }
    }
}

impl Catalog {
    /// What the tree lacks, once a checkpoint's `edit` is applied. For a flat catalog that is everything.
    pub(in crate::store) fn changes_with(&self, edit: &Edit) -> Changes {
        let mut changes = Changes::new();
        for held in self.contracts.values() {
            match (&self.tree, &held.changed) {
                (None, _) => add_contract(&mut changes, held, 0..held.contract.roots.len()),
                (Some(_), Some(changed)) => {
                    add_contract(&mut changes, held, changed.iter().copied())
                }
                (Some(_), None) => {}
            }
        }
        for (&root, sector) in self.sectors.iter().chain(&edit.sectors) {
            let record = SectorRecord {
                slot: sector.image.slot,
                holders: sector.holders.clone(),
            };
            changes.insert(
                sector_key(root),
                (!record.holders.is_empty()).then(|| record.to_bytes()),
            );
        }
        for (&slot, users) in self.slot_users.iter().chain(&edit.slot_users) {
            changes.insert(slot_key(slot), (*users > 0).then(|| users.to_bytes()));
        }
        changes
    }
}

fn add_contract(changes: &mut Changes, held: &Held, positions: impl Iterator<Item = u64> + Clone) {
    changes.insert(
        contract_key(held.number),
        Some(held.contract.signed.to_bytes()),
    );
    for level in 0..roots::LEVELS {
        changes.extend(roots::records(
            held.number,
            level,
            &held.contract.roots,
            positions.clone(),
        ));
    }
}
