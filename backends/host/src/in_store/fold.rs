//! Moving records from the layers into the tree, which keeps the layers small however large the host is.
//!
//! A *fold* makes the new tree beside the commits, and uploads its packs. One commit then puts it in place. The tree
//! holds on to the objects of its sectors, so a position that is overwritten or lost frees them only at the next fold.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use parking_lot::Mutex;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{Cause, ContractId, Fault, Hash};

use super::header::{NodeKey, StoredTree};
use super::index::Index;
use super::names::{ObjectName, Role, Term};
use super::pager::{IndexPages, IndexTree, PAGE_LEN};
use super::records::{self, At, ObjectUse};
use super::sector::{Place, Sector};
use super::shared::{Shared, WriterId};
use super::writer::Change;
use crate::blocking;
use crate::paged::{self, Changes, PackSink, pages_in};

/// A fold is due once so many positions are lost, since only a fold gives their room back.
const DUE_LOST: usize = 16;
/// Most positions in a fold, but for the first. Each takes up to five pages, in memory and in the new packs.
const MAX_POSITIONS: usize = 384;
/// A fold that writes more packs than this is an import, whose pages are not worth caching.
const CACHED_PACKS: usize = 8;

type Positions = BTreeMap<(ContractId, u64), Option<Arc<Sector>>>;

/// A new tree, and the records that it has taken in.
pub(super) struct Folded {
    /// The tree that it was made from. It can replace no other.
    pub(super) before: Option<StoredTree>,
    pub(super) tree: StoredTree,
    pub(super) positions: Positions,
    pub(super) nodes: BTreeMap<NodeKey, Hash>,
}

/// What a fold does to the tree's records.
#[derive(Default)]
pub(super) struct Effects {
    changes: Changes,
    /// The objects that the tree ceases to need, with their sizes.
    released: BTreeMap<ObjectName, u64>,
    /// The sizes of the objects that its sectors lie in, and the waste in them.
    pub(super) stored: u64,
    wasted: u64,
}

/// Gathers new packs in memory.
pub(super) struct NewPacks<'a> {
    shared: &'a Shared,
    id: WriterId,
    /// A fold that lacks a page starts again, and takes the same names.
    names: Vec<ObjectName>,
    packs: Vec<(ObjectName, Bytes)>,
}

impl Shared {
    pub(super) async fn fold_while_due(self: &Arc<Self>, id: WriterId) -> Result<(), Fault> {
        while self
            .fold_if(id, |index| {
                is_due(index, self.options.flat_sectors as usize)
            })
            .await?
        {}
        Ok(())
    }

    /// Lets the tree free what the commits so far have dropped. It does nothing for a small host.
    pub(super) async fn fold_now(self: &Arc<Self>, id: WriterId) -> Result<(), Fault> {
        self.fold_while_due(id).await?;
        let has_any = |index: &Index| index.tree.is_some() && index.positions().next().is_some();
        self.fold_if(id, has_any).await.map(drop)
    }

    /// Returns whether it was wanted.
    async fn fold_if(
        self: &Arc<Self>,
        id: WriterId,
        is_wanted: impl Fn(&Index) -> bool,
    ) -> Result<bool, Fault> {
        let _alone = self.folding.lock().await;
        let (before, positions, nodes, numbered) = {
            let mut state = self.state.lock();
            if !is_wanted(&state.index) {
                return Ok(false);
            }
            state.writer(id)?.leftovers.begin_fold();
            let index = &state.index;
            let limit = index.tree.map_or(usize::MAX, |_| MAX_POSITIONS);
            let positions: Positions = index
                .positions()
                .take(limit)
                .map(|(at, sector)| (at, sector.clone()))
                .collect();
            let with_number =
                |((id, position), sector): (&(ContractId, u64), &Option<Arc<Sector>>)| {
                    ((index.contracts[id].number, *position), sector.clone())
                };
            let numbered: Vec<_> = positions.iter().map(with_number).collect();
            (index.tree, positions, records::upper_nodes(index), numbered)
        };
        let (old, session) = (self.pager.whole(before).await?, self.pager.session());
        let mut effects = Effects::of(&session, &old, before, &numbered).await?;
        effects.changes.extend(
            nodes
                .iter()
                .map(|(key, hash)| (key.to_vec(), Some(hash.0.to_vec()))),
        );
        self.clean(&session, &old, &mut effects.changes).await?;

        let keys: Vec<&Vec<u8>> = effects.changes.keys().collect();
        session
            .run_each(&keys, |key, pages| old.get(pages, key).map(drop))
            .await?;
        let mut new_packs = NewPacks::new(self, id);
        let fold = |pages: &IndexPages| {
            new_packs.packs.clear();
            let changes = effects
                .changes
                .iter()
                .map(|(key, value)| (key.clone(), value.clone()));
            blocking(|| old.fold(pages, &mut new_packs, changes))
        };
        let new = session.run(fold).await?;
        drop(session);

        let emptied = old.packs().filter(|&(name, _)| !new.has_pack(name));
        let old_table = before.map(|tree| (tree.table.object, tree.table.len));
        for (name, len) in emptied.chain(old_table) {
            effects.released.extend([(name, len), (name.next(), len)]);
        }
        let tree = self.store_tree(new, new_packs, before, &effects).await?;
        self.put_in_place(
            id,
            Folded {
                before,
                tree,
                positions,
                nodes,
            },
            effects.released,
        )
        .await?;
        Ok(true)
    }

    /// Adds to `changes` what makes the fold empty some frail and sparse packs.
    async fn clean(
        &self,
        session: &IndexPages<'_>,
        tree: &IndexTree,
        changes: &mut Changes,
    ) -> Result<(), Fault> {
        self.pager.frail.lock().retain(|&name| tree.has_pack(name));
        let frail = self.pager.frail.lock().clone();
        let chosen = tree.packs_to_empty(changes.len(), PAGE_LEN, |name| frail.contains(&name));
        let chosen: Vec<_> = tree
            .packs()
            .filter(|(name, _)| chosen.contains(name))
            .collect();
        let changes = Mutex::new(changes);
        for (name, len) in chosen {
            for copy in [name, name.next()] {
                let pages: Vec<_> = pages_in(name, &self.pager.get(copy, 0..len).await?).collect();
                session
                    .run_each(&pages, |(pointer, page), pages| {
                        tree.touch(pages, pointer, page, &mut changes.lock())
                    })
                    .await?;
                let legible: u64 = pages
                    .iter()
                    .map(|(pointer, _)| pointer.range().count() as u64)
                    .sum();
                if legible == len {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Uploads both copies of the new packs, and of the list of all packs.
    pub(super) async fn store_tree(
        &self,
        new: IndexTree,
        mut made: NewPacks<'_>,
        before: Option<StoredTree>,
        effects: &Effects,
    ) -> Result<StoredTree, Fault> {
        let table = Bytes::from(new.to_bytes());
        let (name, len) = (made.next_id(), table.len() as u64);
        let packs_len: u64 = new.packs().map(|(_, len)| len).sum();
        let tree = StoredTree {
            root: new.root(),
            table: Place {
                object: name,
                object_len: len,
                offset: 0,
                len,
            },
            table_hash: Hash::of(&[&table]),
            folds: before.map_or(0, |tree| tree.folds.saturating_add(1)),
            stored: effects.stored.saturating_add(2 * (packs_len + len)),
            wasted: effects.wasted,
        };
        made.packs.push((name, table));
        let copies: Vec<_> = made
            .packs
            .iter()
            .flat_map(|(name, bytes)| [(*name, bytes.clone()), (name.next(), bytes.clone())])
            .collect();
        // Names are made up once the writer has ended.
        drop(self.writer(made.id)?);
        let mut uploads = Vec::new();
        for (name, bytes) in &copies {
            uploads.push(async move {
                self.store
                    .upload(&name.path(), std::slice::from_ref(bytes))
                    .await
            });
        }
        if let Err(error) = try_join_all(uploads).await {
            let lengths = copies
                .iter()
                .map(|(name, bytes)| (*name, bytes.len() as u64));
            self.writer(made.id)?
                .leftovers
                .add_dropped(lengths.collect());
            return Err(self.write_failed(error));
        }
        if made.packs.len() <= CACHED_PACKS {
            made.packs
                .iter()
                .for_each(|(name, bytes)| self.pager.keep_pack(*name, bytes));
        }
        self.pager.keep_table(tree.table_hash, Arc::new(new));
        Ok(tree)
    }

    /// What is `released` goes only after a second commit. So if the head vanishes, the commit before it has its tree.
    pub(super) async fn put_in_place(
        self: &Arc<Self>,
        id: WriterId,
        folded: Folded,
        released: BTreeMap<ObjectName, u64>,
    ) -> Result<(), Fault> {
        let terms = released.keys().map(|name| name.term);
        self.writer(id)?.leftovers.unsettled.extend(terms);
        let tree = folded.tree;
        self.commit(id, Change::Fold(Arc::new(folded))).await?;
        if self.state.lock().index.tree != Some(tree) {
            return Err(Fault::new(
                Cause::Busy,
                "its index was replaced during a fold",
            ));
        }
        self.commit(id, Change::Evacuate(BTreeSet::new())).await?;
        self.writer(id)?.leftovers.settle_fold(released);
        Ok(())
    }
}

/// `flat_sectors` is the most that a host has without a tree. Above one, the layers have a quarter of that.
fn is_due(index: &Index, flat_sectors: usize) -> bool {
    let in_layers: usize = index
        .contracts
        .values()
        .map(|held| held.sectors.len())
        .sum();
    if index.tree.is_none() {
        return in_layers > flat_sectors;
    }
    let lost = index.positions().filter(|(_, sector)| sector.is_none());
    in_layers > (flat_sectors / 4).max(2) || lost.count() >= DUE_LOST
}

impl Effects {
    /// Of giving each of these positions its sector, in the tree `old`.
    async fn of(
        session: &IndexPages<'_>,
        old: &IndexTree,
        before: Option<StoredTree>,
        positions: &[(At, Option<Arc<Sector>>)],
    ) -> Result<Self, Fault> {
        let mut effects = Self::default();
        if let Some(before) = before {
            let own_len = old.packs().map(|(_, len)| len).sum::<u64>() + before.table.len;
            (effects.stored, effects.wasted) =
                (before.stored.saturating_sub(2 * own_len), before.wasted);
        }
        let fold = before.map_or(0, |tree| tree.folds.saturating_add(1));
        let old_sector = |(at, _): &(At, _), pages: &IndexPages| {
            let value = old.get(pages, &records::position_key(*at))?;
            value.as_deref().map(records::decode_sector).transpose()
        };
        let old_sectors = session.run_each(positions, old_sector).await?;

        // For each object that is affected, what the new sectors need of it.
        let mut gained: BTreeMap<ObjectName, ObjectUse> = BTreeMap::new();
        for ((at, new), old) in positions.iter().zip(old_sectors) {
            if let Some(old) = old {
                effects
                    .changes
                    .insert(records::holder_key(old.root, *at), None);
                old.extents
                    .iter()
                    .for_each(|extent| _ = gained.entry(extent.bytes.object).or_default());
            }
            effects.changes.insert(
                records::position_key(*at),
                new.as_ref().map(Encoding::to_bytes),
            );
            let Some(new) = new
                .as_ref()
                .filter(|new| new.root != zero_sector().root() || !new.extents.is_empty())
            else {
                continue;
            };
            effects
                .changes
                .insert(records::holder_key(new.root, *at), Some(fold.to_bytes()));
            for extent in &new.extents {
                let used = gained.entry(extent.bytes.object).or_default();
                used.len = extent.bytes.object_len;
                used.users
                    .push((*at, extent.bytes.len + extent.hashes().len));
            }
        }

        let names: Vec<ObjectName> = gained.keys().copied().collect();
        let old_use = |&name: &ObjectName, pages: &IndexPages| {
            let value = old.get(pages, &records::object_key(name))?;
            value
                .as_deref()
                .map_or(Ok(ObjectUse::default()), paged::decode)
        };
        let old_uses = session.run_each(&names, old_use).await?;
        let replaced: BTreeSet<At> = positions.iter().map(|(at, _)| *at).collect();
        for ((name, mut new), old) in gained.into_iter().zip(old_uses) {
            new.len = new.len.max(old.len);
            new.users
                .extend(old.users.iter().filter(|(at, _)| !replaced.contains(at)));
            effects.replace_use(name, &old, &new);
        }
        Ok(effects)
    }

    fn replace_use(&mut self, name: ObjectName, old: &ObjectUse, new: &ObjectUse) {
        self.stored = self.stored.saturating_sub(old.len);
        self.wasted = self.wasted.saturating_sub(old.wasted());
        self.changes
            .extend(old.waste_record(name).map(|(key, _)| (key, None)));
        self.changes.extend(
            new.waste_record(name)
                .map(|(key, value)| (key, Some(value))),
        );
        let is_needed = !new.users.is_empty();
        self.changes
            .insert(records::object_key(name), is_needed.then(|| new.to_bytes()));
        if is_needed {
            self.stored = self.stored.saturating_add(new.len);
            self.wasted = self.wasted.saturating_add(new.wasted());
        } else {
            self.released.insert(name, new.len);
        }
    }
}

impl<'a> NewPacks<'a> {
    pub(super) fn new(shared: &'a Shared, id: WriterId) -> Self {
        Self {
            shared,
            id,
            names: Vec::new(),
            packs: Vec::new(),
        }
    }
}

impl PackSink<ObjectName> for NewPacks<'_> {
    fn page_len(&self) -> usize {
        PAGE_LEN
    }

    fn next_id(&mut self) -> ObjectName {
        if self.names.len() == self.packs.len() {
            let made_up = Term::default().object(Role::Pack, self.names.len() as u64);
            self.names.push(
                self.shared
                    .writer(self.id)
                    .map_or(made_up, |mut writer| writer.name_pack()),
            );
        }
        self.names[self.packs.len()]
    }

    fn store(&mut self, id: ObjectName, bytes: Vec<u8>) -> io::Result<()> {
        self.packs.push((id, bytes.into()));
        Ok(())
    }
}
