//! Writes the index of a large host in one go, for tests and benchmarks. Filling it by commits would take days.

use std::io;
use std::sync::Arc;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Revision, SecretKey, SectorRoot};

use super::catalog::records::{SectorRecord, contract_key, sector_key, slot_key};
use super::index::{Index, Paging};
use super::slot::Slot;
use super::{Store, checkpoint};
use crate::made_up::{by_root, grown, upper_records};
use crate::paged::{Tree, roots};

impl Store {
    /// See [`crate::LocalHost::make_up`].
    pub(crate) fn make_up(
        &self,
        renter: &SecretKey,
        empty: &Revision,
        all: &[SectorRoot],
    ) -> io::Result<()> {
        let (mut writer, catalog) = (self.writer.lock(), self.catalog.read());
        let (upper, merkle_root) = upper_records(all);
        let signed = Arc::new(grown(
            empty,
            all,
            merkle_root,
            renter,
            &SecretKey::from_seed(&self.key_seed),
        ));
        let sector = |position: usize| {
            let slot = Some(Slot::from_number(position as u64));
            let record = SectorRecord {
                slot,
                holders: vec![(0, 1)],
            };
            (sector_key(all[position]), record.to_bytes())
        };
        let numbers = 0..all.len() as u64;
        let records = [(contract_key(0), signed.to_bytes())]
            .into_iter()
            .chain(
                numbers
                    .clone()
                    .map(|at| (roots::key(0, 0, at), all[at as usize].to_bytes())),
            )
            .chain(upper)
            .chain(by_root(all).map(sector))
            .chain(
                numbers
                    .clone()
                    .map(|at| (slot_key(Slot::from_number(at)), 1u32.to_bytes())),
            );
        let (changes, mut made) = (records.map(|(key, value)| (key, Some(value))), Vec::new());
        let tree = catalog
            .packs
            .fold(&Tree::default(), changes, &self.slots, &mut made)?;

        writer.last_generation += 1;
        let index = Index {
            key_seed: self.key_seed,
            salt: checkpoint::salt(
                &self.key_seed,
                writer.journal.salt(),
                writer.last_generation,
            ),
            contracts: vec![(signed, Vec::new())],
            generation: writer.last_generation,
            history: vec![(0, numbers.end), (made[0], made[0] + made.len() as u64)],
            paging: Some(Paging {
                tree,
                recent: Vec::new(),
                has_strays: false,
            }),
            ..Index::default()
        };
        index.stage(&*self.disk)?;
        Index::publish(&*self.disk, index.generation)
    }
}
