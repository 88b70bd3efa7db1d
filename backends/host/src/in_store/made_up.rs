//! Writes the index of a large host in one go, for tests and benchmarks. Filling it by commits would take days.

use std::collections::BTreeMap;
use std::sync::Arc;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Fault, Revision, SecretKey, SectorRoot};

use super::StoreHost;
use super::fold::{Effects, Folded, NewPacks};
use super::import::sector_in_slot;
use super::index::unloaded;
use super::names::{Role, Term};
use super::pager::IndexTree;
use super::records::{ObjectUse, holder_key, object_key, position_key};
use super::writer::{Change, Program};
use crate::made_up::{by_root, grown, upper_records};
use crate::store::IMAGE_SIZE;

impl StoreHost {
    /// Gives its only contract, which is `empty`, the sectors with these roots, as if a host that has moved into the store
    /// had them in its slots from 0 on. It writes a real index and no sector.
    pub async fn make_up(
        &self,
        renter: &SecretKey,
        empty: &Revision,
        all: &[SectorRoot],
    ) -> Result<(), Fault> {
        let (shared, len) = (&self.0, IMAGE_SIZE as u64);
        let id = shared.take_over().await?;
        let (upper, merkle_root) = upper_records(all);
        let position = |at: u64| {
            (
                position_key((0, at)),
                sector_in_slot(all[at as usize], at, None).to_bytes(),
            )
        };
        let holder = |at: usize| (holder_key(all[at], (0, at as u64)), 0u64.to_bytes());
        let object = |at: u64| {
            let used = ObjectUse {
                len,
                users: vec![((0, at), len)],
            };
            (
                object_key(Term::default().object(Role::Slot, at)),
                used.to_bytes(),
            )
        };
        let numbers = 0..all.len() as u64;
        let records = numbers.clone().map(position).chain(upper);
        let records = records
            .chain(by_root(all).map(holder))
            .chain(numbers.map(object));
        let (changes, mut packs) = (
            records.map(|(key, value)| (key, Some(value))),
            NewPacks::new(shared, id),
        );
        let tree = IndexTree::default().fold(&shared.pager.session(), &mut packs, changes);
        let tree = tree.map_err(|error| crate::failure::fault(&error))?;

        let mut effects = Effects::default();
        effects.stored = all.len() as u64 * len;
        let folded = Folded {
            before: None,
            tree: shared.store_tree(tree, packs, None, &effects).await?,
            positions: BTreeMap::new(),
            nodes: BTreeMap::new(),
        };
        shared.put_in_place(id, folded, BTreeMap::new()).await?;
        let signed = grown(
            empty,
            all,
            merkle_root,
            renter,
            &shared.identity().await?.key,
        );
        let program = Program::of_revision(unloaded(Arc::new(signed)));
        shared.commit(id, Change::Program(Arc::new(program))).await
    }
}
