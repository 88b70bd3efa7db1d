//! Finding a record in the layers, or else in the tree under them.
//!
//! These run under the state's lock, and never wait. One that lacks a page fails, and is run again once that has been
//! fetched (`pager`).

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use sectorfs_mdm::merkle::{RootTree, zero_sector};
use sectorfs_mdm::{ContractId, Fault, SECTOR, SectorRoot};
use tokio::time::Instant;

use super::header::NodeKey;
use super::index::Index;
use super::names::ObjectName;
use super::pager::{IndexPages, IndexTree, tree_for_reading};
use super::records::{self, ObjectUse};
use super::sector::Sector;
use super::shared::{Shared, State};
use super::writer::Program;
use crate::paged::{self, Visit, roots};

/// How many of the tree's holders of a root are compared, at the least.
const HOLDERS_COMPARED: usize = 16;
/// Tries at reading a tree that its writer keeps replacing.
const ATTEMPTS: usize = 4;

impl Shared {
    /// Runs `work` on the latest state. A page counts as lost only if the latest commit still has that tree.
    ///
    /// The work fetches one page after the other. The pages of the positions `ahead` are fetched first, side by side.
    pub(super) async fn look_up<T>(
        &self,
        ahead: &[(ContractId, u64)],
        mut work: impl FnMut(&State, &IndexPages<'_>) -> io::Result<T>,
    ) -> Result<T, Fault> {
        let mut attempts = 1;
        loop {
            let (session, tree) = (self.pager.session(), self.state.lock().index.tree);
            let fetch = |&(id, position): &(ContractId, u64), pages: &IndexPages| {
                self.state
                    .lock()
                    .index
                    .sector_at(pages, id, position)
                    .map(drop)
            };
            let outcome = match session.run_each(ahead, fetch).await {
                Ok(_) => session.run(|pages| work(&self.state.lock(), pages)).await,
                Err(fault) => Err(fault),
            };
            if outcome.is_ok() || !session.has_lost_page() || attempts == ATTEMPTS {
                return outcome;
            }
            self.look_since(Instant::now()).await?;
            if self.state.lock().index.tree == tree {
                self.check_marker().await?;
                return outcome;
            }
            attempts += 1;
        }
    }
}

impl Index {
    pub(super) fn sector_at(
        &self,
        pages: &IndexPages<'_>,
        id: ContractId,
        position: u64,
    ) -> io::Result<Option<Arc<Sector>>> {
        let held = self.contracts.get(&id);
        let Some(held) = held.filter(|held| position < held.contract.signed.revision.size / SECTOR)
        else {
            return Ok(None);
        };
        if let Some(sector) = held.sectors.get(&position) {
            return Ok(sector.clone());
        }
        let value = self
            .readable()
            .get(pages, &records::position_key((held.number, position)))?;
        records::decode_sector(&value.ok_or_else(paged::lost)?).map(|sector| Some(Arc::new(sector)))
    }

    /// The sector with this root. If several positions hold it, one in the layers comes first. Then comes `preferred`
    /// contract's, and then the one that was written last, since that may have been written to replace a damaged one.
    pub(super) fn sector(
        &self,
        pages: &IndexPages<'_>,
        root: SectorRoot,
        preferred: Option<ContractId>,
    ) -> io::Result<Option<Arc<Sector>>> {
        if root == zero_sector().root() {
            return Ok(Some(Arc::new(Sector::zeros())));
        }
        let holders = match self.holders.get(&root) {
            Some(holders) => holders,
            None => &self.holders_in_tree(pages, root)?,
        };
        let of_preferred = holders.iter().rfind(|(id, _)| Some(*id) == preferred);
        match of_preferred.or(holders.last()) {
            Some(&(id, position)) => self.sector_at(pages, id, position),
            None => Ok(None),
        }
    }

    /// Some of the positions that hold `root`, if any does. The latest written is last.
    fn holders_in_tree(
        &self,
        pages: &IndexPages<'_>,
        root: SectorRoot,
    ) -> io::Result<Vec<(ContractId, u64)>> {
        let (keys, mut limit) = (records::holder_keys(root), HOLDERS_COMPARED);
        loop {
            let found =
                self.readable()
                    .first_records(pages, &keys.start[..]..&keys.end[..], limit)?;
            let mut holders = Vec::new();
            for (key, fold) in &found {
                let at = records::parse_holder_key(key).ok_or_else(paged::lost)?;
                let fold: u64 = paged::decode(fold)?;
                holders.extend(self.unless_hidden(at).map(|holder| (fold, holder)));
            }
            if !holders.is_empty() || found.len() < limit {
                holders.sort_unstable();
                return Ok(holders.into_iter().map(|(_, holder)| holder).collect());
            }
            limit *= 4;
        }
    }

    /// A position of the tree's, unless the layers have a record for it.
    fn unless_hidden(&self, (number, position): records::At) -> Option<(ContractId, u64)> {
        let id = *self.ids.get(&number)?;
        (!self.contracts.get(&id)?.sectors.contains_key(&position)).then_some((id, position))
    }

    /// Loads `sectors` in `roots`, whose gaps must be parts of the contract as it is after the `queued` programs.
    pub(super) fn load_roots(
        &self,
        pages: &IndexPages<'_>,
        id: ContractId,
        roots: &mut RootTree,
        sectors: Range<u64>,
        queued: &[&Program],
    ) -> io::Result<()> {
        let Some(held) = self.contracts.get(&id) else {
            return Ok(());
        };
        let scan = |keys: Range<&[u8]>, visit: &mut Visit| {
            let node_key = |key: &[u8]| NodeKey::try_from(key).map_err(|_| paged::lost());
            let wanted = node_key(keys.start)?..node_key(keys.end)?;
            let mut hashes = BTreeMap::new();
            self.readable().scan(pages, keys, &mut |key, value| {
                hashes.insert(
                    node_key(key)?,
                    *value.first_chunk().ok_or_else(paged::lost)?,
                );
                Ok(())
            })?;
            if let Some(((_, first), (_, end))) =
                roots::parse_key(&wanted.start).zip(roots::parse_key(&wanted.end))
            {
                for (&position, sector) in held.sectors.range(first..end) {
                    let key = node_key(&records::position_key((held.number, position)))?;
                    hashes.extend(sector.as_ref().map(|sector| (key, sector.root.0)));
                }
            }
            for nodes in [&self.nodes]
                .into_iter()
                .chain(queued.iter().map(|program| &program.nodes))
            {
                hashes.extend(
                    nodes
                        .range(wanted.clone())
                        .map(|(&key, hash)| (key, hash.0)),
                );
            }
            hashes.iter().try_for_each(|(key, hash)| visit(key, hash))
        };
        roots::load(held.number, roots, sectors, scan)
    }

    /// The positions that only the tree has, and that lie in this object.
    pub(super) fn users_in_tree(
        &self,
        pages: &IndexPages<'_>,
        object: ObjectName,
    ) -> io::Result<Vec<(ContractId, u64)>> {
        let Some(value) = self.readable().get(pages, &records::object_key(object))? else {
            return Ok(Vec::new());
        };
        let users = paged::decode::<ObjectUse>(&value)?.users.into_iter();
        Ok(users.filter_map(|(at, _)| self.unless_hidden(at)).collect())
    }

    /// The tree's objects that are most worth emptying, each with its length and its waste.
    pub(super) fn emptiest_in_tree(
        &self,
        pages: &IndexPages<'_>,
        limit: usize,
    ) -> io::Result<Vec<(ObjectName, (u64, u64))>> {
        let found = self
            .readable()
            .first_records(pages, records::waste_keys(), limit)?;
        found
            .iter()
            .map(|(_, value)| paged::decode(value))
            .collect()
    }

    fn readable(&self) -> IndexTree {
        tree_for_reading(self.tree)
    }
}
