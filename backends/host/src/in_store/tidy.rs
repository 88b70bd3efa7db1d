//! Deleting objects. One goes only if a commit that was made has dropped it, or if it is left over from an
//! earlier term and no such commit needs it.
//!
//! A term with commits that cannot be accounted for is *set aside*: nothing in it is deleted for being left over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use sectorfs_mdm::{Cause, Fault};
use tokio::time::sleep;

use super::failure::{fault, term_ended};
use super::header::{Header, STOP, StoredTree};
use super::names::{ObjectName, Role, Term};
use super::shared::{Shared, WriterId};

/// Dropped objects are deleted once there are this many, or this many bytes of them.
const DUE_OBJECTS: usize = 128;
const DUE_BYTES: u64 = 16 << 20;
/// Or once this many writers in a row have been stopped before they could tidy up.
const DUE_CLAIMS: usize = 8;
const DELETED_AT_ONCE: usize = 16;
/// How often a listing is asked for a commit that it should show.
const LISTING_ATTEMPTS: usize = 30;
const LISTING_PAUSE: Duration = Duration::from_secs(1);
/// How long tidying rests after it has failed.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);
/// Every commit of the term is accounted for.
const ALL: u64 = u64::MAX;

/// What a writer has yet to delete.
#[derive(Clone, Default)]
pub(super) struct Leftovers {
    /// With their sizes. The layers or the tree have ceased to need each, but the other may still do so.
    dropped: BTreeMap<ObjectName, u64>,
    /// Terms whose folders must be listed to find out, each with its last commit that can be accounted for.
    inherited: BTreeMap<Term, u64>,
    /// With the bytes that are kept, or 0 if those have not been counted.
    set_aside: BTreeMap<Term, u64>,
    old_claims: BTreeSet<Term>,
    /// Terms with objects that a fold is adding or dropping.
    pub(super) unsettled: BTreeSet<Term>,
    /// The same, of folds that were cut short. The next writer sorts those out.
    abandoned: BTreeSet<Term>,
}

impl Leftovers {
    /// What a new writer takes over, with `head`, from the writers that made the `earlier` claims.
    pub(super) fn inherit(
        head: Option<&Header>,
        earlier: &[Term],
        damaged: BTreeSet<Term>,
    ) -> Self {
        let mut leftovers = Self {
            old_claims: earlier.iter().copied().collect(),
            ..Self::default()
        };
        // A writer has one commit under way at a time, and that may have landed after it was stopped.
        let after_head = earlier
            .iter()
            .filter(|term| head.is_none_or(|head| **term > head.name().term));
        leftovers
            .inherited
            .extend(after_head.map(|&term| (term, 0)));
        if let Some(head) = head {
            leftovers.inherited.extend(head.untidy.iter().copied());
            leftovers
                .inherited
                .insert(head.name().term, head.name().number + 1);
            leftovers.set_aside.extend(head.set_aside.iter().copied());
        }
        for term in damaged {
            leftovers.inherited.insert(term, 0);
            leftovers.set_aside.entry(term).or_default();
        }
        leftovers
    }

    pub(super) fn add_dropped(&mut self, dropped: BTreeMap<ObjectName, u64>) {
        self.dropped.extend(dropped);
    }

    pub(super) fn begin_fold(&mut self) {
        self.abandoned.append(&mut self.unsettled);
    }

    /// The fold's packs are in the tree, and what it has `released` may go.
    pub(super) fn settle_fold(&mut self, released: BTreeMap<ObjectName, u64>) {
        self.unsettled.clear();
        self.add_dropped(released);
    }

    pub(super) fn add_claim(&mut self, term: Term) {
        self.old_claims.insert(term);
    }

    pub(super) fn dropped_bytes(&self) -> u64 {
        self.dropped.values().sum()
    }

    /// For a header: where a successor must look, if this writer is stopped. Uploads of the `former` term may
    /// still be under way, and the commit itself may drop objects of the `replaced` terms.
    pub(super) fn untidy_terms(
        &self,
        former: Option<Term>,
        replaced: BTreeSet<Term>,
    ) -> Vec<(Term, u64)> {
        let own = self
            .dropped
            .keys()
            .map(|name| name.term)
            .chain(self.unsettled.union(&self.abandoned).copied())
            .chain(former)
            .chain(replaced);
        let mut untidy: BTreeMap<Term, u64> = own.map(|term| (term, ALL)).collect();
        untidy.extend(&self.inherited);
        untidy.remove(&Term::default());
        untidy.into_iter().collect()
    }

    pub(super) fn set_aside_terms(&self) -> Vec<(Term, u64)> {
        self.set_aside.clone().into_iter().collect()
    }

    fn is_due(&self) -> bool {
        self.dropped.len() >= DUE_OBJECTS
            || self.old_claims.len() >= DUE_CLAIMS
            || self.dropped_bytes() >= DUE_BYTES
    }

    fn is_empty(&self) -> bool {
        self.dropped.is_empty() && self.inherited.is_empty() && self.old_claims.is_empty()
    }
}

impl Shared {
    /// The writer's second task. It wakes only after a commit.
    pub(super) async fn tidy_when_due(self: Arc<Self>, id: WriterId) {
        while let Ok(due) = self.writer(id).map(|writer| writer.tidying_due.clone()) {
            due.notified().await;
            let tidied = async {
                // A full store may refuse a fold, and must still be tidied.
                let folded = self.fold_while_due(id).await;
                if folded.is_ok() {
                    self.compact_if_due(id).await?;
                }
                let is_due = self.writer(id)?.leftovers.is_due();
                if is_due {
                    self.tidy(id).await.and(folded)
                } else {
                    folded
                }
            };
            if let Err(fault) = tidied.await {
                tracing::warn!(
                    "{}: cannot delete what is no longer needed: {fault}",
                    self.store.name()
                );
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    /// Deletes all that is left over now. That is safe even if a rival has taken over, since it builds on this
    /// writer's commits.
    pub(super) async fn tidy(&self, id: WriterId) -> Result<(), Fault> {
        let _alone = self.tidying.lock().await;
        let (mut leftovers, head, tree) = {
            let state = &mut *self.state.lock();
            state.writer(id)?;
            let (index, writer) = (&state.index, state.writer.as_mut().ok_or_else(term_ended)?);
            writer
                .leftovers
                .dropped
                .retain(|name, _| !index.usage.needs(*name));
            // Until this writer has a commit, a later one may build on another head than this one's.
            match index
                .head_name()
                .filter(|_| writer.has_committed() && !writer.leftovers.is_empty())
            {
                Some(head) => (writer.leftovers.clone(), head, index.tree),
                None => return Ok(()),
            }
        };
        self.spare_what_the_tree_needs(id, tree, &mut leftovers)
            .await?;
        let inherited = leftovers.inherited.iter();
        let searches = stream::iter(
            inherited
                .map(|(&term, &last)| (term, last))
                .collect::<Vec<_>>(),
        );
        let searches = searches.map(|(term, last)| self.left_over_in(id, term, last));
        let searches = searches.buffered(DELETED_AT_ONCE).try_concat();
        let (mut paths, ()) = tokio::try_join!(searches, self.await_listing_of(head))?;

        paths.extend(leftovers.dropped.keys().map(|name| name.path()));
        paths.extend(
            leftovers
                .old_claims
                .iter()
                .filter(|term| **term < head.term)
                .map(|term| term.claim()),
        );
        let delete = |path: String| async move { self.store.delete(&path).await.map_err(fault) };
        let deletions = stream::iter(paths)
            .map(delete)
            .buffer_unordered(DELETED_AT_ONCE);
        deletions.try_collect::<()>().await?;

        for term in self.note_deleted(id, &leftovers, head.term)? {
            self.store.remove_folder(&term.folder()).await;
        }
        Ok(())
    }

    /// The fold that ceases to need such an object drops it again.
    async fn spare_what_the_tree_needs(
        &self,
        id: WriterId,
        tree: Option<StoredTree>,
        leftovers: &mut Leftovers,
    ) -> Result<(), Fault> {
        // A pack is dropped only by the fold that has emptied it.
        let names = leftovers
            .dropped
            .keys()
            .copied()
            .filter(|name| name.role != Role::Pack);
        let needed = self.pager.needed_of(tree, names.collect()).await?;
        leftovers.dropped.retain(|name, _| !needed.contains(name));
        let mut state = self.state.lock();
        if state.index.tree == tree {
            state
                .writer(id)?
                .leftovers
                .dropped
                .retain(|name, _| !needed.contains(name));
        }
        Ok(())
    }

    /// A start that is shown a late listing goes on from the last commit in it. So that one must never be deleted.
    async fn await_listing_of(&self, head: ObjectName) -> Result<(), Fault> {
        for _ in 0..LISTING_ATTEMPTS {
            let listed = self.store.list(&head.term.folder()).await.map_err(fault)?;
            if listed
                .iter()
                .any(|object| ObjectName::parse(&object.name) == Some(head))
            {
                return Ok(());
            }
            sleep(LISTING_PAUSE).await;
        }
        Err(Fault::new(
            Cause::Unreachable,
            "it does not list its latest commit",
        ))
    }

    /// The paths to delete in an earlier writer's term, whose commits are accounted for up to `last`.
    async fn left_over_in(
        &self,
        id: WriterId,
        term: Term,
        last: u64,
    ) -> Result<Vec<String>, Fault> {
        let listed = self.store.list(&term.folder()).await.map_err(fault)?;
        let names = listed
            .iter()
            .filter_map(|object| ObjectName::parse(&object.name));
        let mut unneeded: BTreeSet<ObjectName> = names.collect();
        // The layers and the tree are asked as of the same commit, since a sector may move from either to the other.
        let tree = {
            let index = &self.state.lock().index;
            unneeded.retain(|name| !index.usage.needs(*name));
            index.tree
        };
        let needed = self
            .pager
            .needed_of(tree, unneeded.iter().copied().collect())
            .await?;
        let state = &mut *self.state.lock();
        let (mut paths, mut bytes) = (Vec::new(), 0);
        let mut is_accounted_for = true;
        for object in listed {
            // A folder store writes to a draft first, whose name starts with the object's.
            let (stem, draft) = object.name.split_once('.').unwrap_or((&object.name, ""));
            let Some(name) = ObjectName::parse(stem).filter(|name| name.term == term) else {
                continue;
            };
            let is_commit = name.role == Role::Commit && draft.is_empty();
            let is_stop = is_commit && object.len == STOP.len() as u64;
            let is_unneeded = match draft {
                "" => !is_stop && unneeded.contains(&name) && !needed.contains(&name),
                _ => draft.ends_with(".part"),
            };
            if is_unneeded {
                is_accounted_for &= !is_commit || name.number <= last;
                bytes += object.len;
                paths.push(format!("{}/{}", term.folder(), object.name));
            }
        }
        let set_aside = &mut state.writer(id)?.leftovers.set_aside;
        if is_accounted_for && !set_aside.contains_key(&term) {
            return Ok(paths);
        }
        set_aside.insert(term, bytes);
        Ok(Vec::new())
    }

    /// Returns the terms whose folders may now be empty for good. One in which the tree needs something is not.
    fn note_deleted(
        &self,
        id: WriterId,
        deleted: &Leftovers,
        head_term: Term,
    ) -> Result<Vec<Term>, Fault> {
        let state = &mut *self.state.lock();
        let writer = state.writer(id)?;
        let leftovers = &mut writer.leftovers;
        leftovers
            .dropped
            .retain(|name, _| !deleted.dropped.contains_key(name));
        leftovers
            .inherited
            .retain(|term, _| !deleted.inherited.contains_key(term));
        leftovers
            .old_claims
            .retain(|term| *term >= head_term || !deleted.old_claims.contains(term));

        let in_use = [Some(writer.term), writer.former_term, Some(Term::default())];
        let mut terms: BTreeSet<Term> = deleted.dropped.keys().map(|name| name.term).collect();
        terms.extend(deleted.inherited.keys());
        terms
            .retain(|&term| !in_use.contains(&Some(term)) && !state.index.usage.needs_any_of(term));
        Ok(terms.into_iter().collect())
    }
}
