//! Brings the hosts' changes into this machine's tree.
//!
//! The new base is entered in the table before anything here points into it. So whatever this machine's record on
//! its disk needs, the table on the hosts keeps.

use std::collections::BTreeSet;

use sectorfs_renter::SlabId;
use tokio::time::Instant;

use super::record::Tie;
use super::table::{INODE_RANGE, MAX_MACHINES, Member, SlabSet};
use super::turn::{Then, Turn};
use super::{Machine, news};
use crate::chunk::Chunk;
use crate::key::Field;
use crate::log::{Pointer, is_local};
use crate::merge::{Inputs, Merged, merge};
use crate::store::unseen::Arrival;
use crate::store::{Store, Txn};
use crate::tree::Diff;
use crate::{Error, Ino};

/// Keeps changes from being made while it lasts.
pub(super) struct Pause<'a>(&'a Store);

impl<'a> Pause<'a> {
    pub(super) fn new(store: &'a Store) -> Self {
        store.state.lock().is_paused = true;
        Self(store)
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.state.lock().is_paused = false;
        self.0.resumed.notify_waiters();
    }
}

impl Machine {
    /// Afterwards the tree is based on the one that the hosts have now.
    pub(super) async fn pull(&self, store: &Store, turn: &mut Turn) -> Result<(), Error> {
        let mut tie = self.tie();
        let token = turn.table.member(tie.id).map(|member| member.token);
        if let Some(landing) = tie.pending.take() {
            // The commit that this turn opened at may never have counted, and a rival may yet open at another that
            // did not. Only a commit of this turn settles which of them stands.
            turn.commit(Then::CommitAgain).await?;
            if token == Some(landing.token) {
                self.note_landed(landing);
            } else {
                self.change_tie(|tie| tie.pending = None);
            }
            tie = self.tie();
        }
        let theirs = turn.head().root;
        let is_own = |member: &&Member| {
            (member.token, member.identity) == (tie.token, self.options.identity)
        };
        let own_entry = turn.table.member(tie.id).filter(is_own);
        let is_known = own_entry.is_some();
        let is_kept = own_entry.is_some_and(|member| keeps(member, &tie));
        let is_short_of_inodes =
            store.state.lock().head.counters.next_inode + INODE_RANGE / 4 > tie.inodes_end;
        if is_kept && !is_short_of_inodes && tie.base == theirs && tie.our_base == theirs {
            return Ok(());
        }

        let is_salvage = !turn.table.machines.iter().any(|member| keeps(member, &tie));
        if !is_kept {
            self.forget_sent(store)?;
        }
        if !is_known {
            self.become_new_member(store, turn, &mut tie)?;
        }
        let mut next_inode = None;
        if !is_known || is_short_of_inodes {
            let start = turn.take_inode_range()?;
            tie.inodes_end = start + INODE_RANGE;
            next_inode = Some(start);
        }
        if next_inode.is_some() || tie.base != theirs || !is_kept {
            let mut member = self.member(store, &tie);
            if is_salvage {
                member.bases.clear();
                member.slabs = SlabSet::default();
            }
            member
                .bases
                .extend(theirs.filter(|theirs| !member.bases.contains(theirs)));
            turn.set_member(member);
            turn.commit(Then::CommitAgain).await?;
        }
        self.merge_in(store, turn, tie, next_inode, is_salvage)
            .await?;
        self.save(store)?;
        load_nodes_for_new_files(store).await
    }

    /// For a machine that has been forgotten, or whose home is a copy or a backup of another's.
    fn become_new_member(
        &self,
        store: &Store,
        turn: &mut Turn,
        tie: &mut Tie,
    ) -> Result<(), Error> {
        // An earlier try may have come as far as the table. The id is the same each time, so it is found there.
        let id = (tie.id.rotate_left(1) ^ tie.token ^ self.options.identity).max(1);
        let earlier_try = turn
            .table
            .member(id)
            .filter(|member| member.token == tie.token);
        tie.name = match earlier_try {
            Some(member) => member.name.clone(),
            None => turn.table.free_name(&tie.name),
        };
        tie.id = match (earlier_try, turn.table.member(id)) {
            (None, Some(_)) => store.log().cipher.random().max(1),
            _ => id,
        };
        if turn.table.member(tie.id).is_none() && turn.table.machines.len() == MAX_MACHINES {
            return Err(Error::Limit(
                "a drive has at most 32 machines; forget one first",
            ));
        }
        tie.identity = self.options.identity;
        tracing::warn!(
            "the drive does not know this home as it is: it was forgotten, copied or restored. It joins anew, as {}",
            tie.name
        );
        Ok(())
    }

    async fn merge_in(
        &self,
        store: &Store,
        turn: &Turn,
        mut tie: Tie,
        next_inode: Option<u64>,
        is_salvage: bool,
    ) -> Result<(), Error> {
        let their_head = turn.head();
        let theirs = their_head.root;
        // If only the places of blocks differ, the changes in the memtable fit the new tree as they are.
        let has_news = tie.base != theirs || is_salvage;
        if has_news && !is_salvage {
            // This fetches their nodes, so that changes need not wait for the network below.
            let mut changes = Diff::new(&store.forest, tie.base, theirs);
            while changes.next().await?.is_some() {}
        }
        let rooting = store.rooting.lock().await;
        let _pause = (has_news || next_inode.is_some()).then(|| Pause::new(store));
        store.checkpoint(&rooting).await?;
        let (our_head, open) = {
            let state = store.state.lock();
            (state.head, state.files_in_use())
        };
        let inputs = Inputs {
            our_base: tie.our_base,
            ours: our_head.root,
            their_base: tie.base,
            theirs,
            their_inodes: their_head.counters.inodes,
            next_inode: next_inode.unwrap_or(our_head.counters.next_inode),
            open,
            our_name: tie.name.clone(),
            their_name: turn.table.last_lander.clone(),
            now: (store.options.clock)(),
            is_salvage,
        };
        let merged = Box::pin(merge(store, inputs)).await?;
        let news = match has_news {
            true => news::between(store, our_head.root, merged.root).await?,
            false => Default::default(),
        };
        tie.slabs = SlabSet::default().with(&slabs_beyond(store, theirs, merged.root).await?);
        tie.base = theirs;
        tie.our_base = theirs;
        let own_numbers = self.tie().inodes_end.saturating_sub(INODE_RANGE);
        let arrival = Arrival {
            machine: turn.table.last_lander.clone(),
            made_before: own_numbers..our_head.counters.next_inode,
            at: Instant::now(),
        };
        if has_news {
            store.state.lock().unseen.add(&news.arrived, arrival);
        }
        self.adopt(store, tie, &merged, has_news || next_inode.is_some());
        self.news.add(news.outdated);
        self.note_lost(store, merged.lost);
        Ok(())
    }

    /// Makes the merged tree this machine's. Unless changes were paused, the counts are those of the memtable.
    fn adopt(&self, store: &Store, tie: Tie, merged: &Merged, was_paused: bool) {
        let mut state = store.state.lock();
        state.head.root = merged.root;
        state.inodes_end = tie.inodes_end;
        if was_paused {
            state.head.counters.inodes = merged.inodes;
            state.head.counters.next_inode = merged.next_inode;
        }
        for &(file, copy) in &merged.copies {
            state.divert(file, copy);
        }
        for &orphan in &merged.orphans {
            state.note_orphan(orphan);
        }
        // The record pairs the last committed head with the tie, so both change under the one lock.
        state.commit(store.log());
        self.change_tie(|old| *old = tie);
        drop(state);
        store.reaping_due.notify_one();
        store.head_moved.send_replace(());
    }
}

/// Making a file needs these nodes, so they should be on this machine before it goes offline.
pub(super) async fn load_nodes_for_new_files(store: &Store) -> Result<(), Error> {
    let load = |txn: &mut Txn<'_>| {
        let next = Ino(txn.counters.next_inode);
        txn.get(next, &Field::Inode.key(next))?;
        txn.get(Ino::LISTS, &Field::Orphan.numbered(Ino::LISTS, next.0))?;
        txn.inode(Ino::ROOT).map(drop)
    };
    store.run(load).await
}

/// Whether a member of the table keeps all that a machine with this tie needs.
fn keeps(member: &Member, tie: &Tie) -> bool {
    tie.base.is_some_and(|base| member.bases.contains(&base)) && member.slabs.includes(&tie.slabs)
}

/// The slabs on the hosts that `tree` points into where it differs from `base`.
async fn slabs_beyond(
    store: &Store,
    base: Option<Pointer>,
    tree: Option<Pointer>,
) -> Result<BTreeSet<SlabId>, Error> {
    let mut slabs = BTreeSet::new();
    let mut changes = Diff::new(&store.forest, base, tree);
    while let Some(change) = changes.next().await? {
        if let Some(value) = change.new.filter(|_| Field::Chunk.is_of(&change.key)) {
            let places = Chunk::decode(&value)?
                .0
                .into_iter()
                .map(|piece| piece.block.at);
            slabs.extend(places.filter(|&at| !is_local(at)).map(|at| at.slab));
        }
    }
    Ok(slabs)
}
