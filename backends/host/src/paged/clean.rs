//! Emptying packs that are mostly dead. A pack goes when its last page is rewritten, and some pages never change.
//!
//! A fold also rewrites the live pages of a few *sparse* packs. How many depends on the fold's own size.

use std::io;

use super::fold::PACK_LEN;
use super::page::{Page, Pointer};
use super::{Changes, PackId, PackUse, Pages, Tree, is_lost};

/// This many sparse packs are left alone. Most of those die by themselves.
const SPARED: usize = 16;
/// The [cost](PackUse::cost) that any fold may spend. Each of its changes adds two pages to that, which is about what
/// it leaves dead. So cleaning keeps up.
const BUDGET: usize = PACK_LEN / 4;

impl PackUse {
    /// Moving a page rewrites its parent too, so it pays only if most of the pack is dead. Small packs count as well,
    /// which bounds the number of packs.
    fn is_sparse(self) -> bool {
        self.live < self.len / 4 || (self.live as usize) < PACK_LEN / 8
    }

    /// Stands for reading all of it, and writing what is live.
    fn cost(self) -> usize {
        self.live.max(self.len / 4) as usize
    }
}

impl<Id: PackId> Tree<Id> {
    /// The packs that a fold of so many `changes` should empty. Those that are `urgent` come first.
    pub(crate) fn packs_to_empty(
        &self,
        changes: usize,
        page_len: usize,
        urgent: impl Fn(Id) -> bool,
    ) -> Vec<Id> {
        let mut chosen: Vec<Id> = self
            .packs
            .keys()
            .copied()
            .filter(|&number| urgent(number))
            .collect();
        let mut sparse: Vec<(&Id, &PackUse)> = self.packs.iter().collect();
        sparse.retain(|&(&number, pack)| pack.is_sparse() && !urgent(number));
        if sparse.len() > SPARED {
            sparse.sort_by_key(|(_, pack)| pack.live);
            let excess = sparse.len() - SPARED / 2;
            chosen.extend(sparse[..excess].iter().map(|&(&number, _)| number));
        }
        let mut left = BUDGET + changes * 2 * page_len;
        let is_affordable = |number: &Id| {
            let has_budget = left > 0;
            left = left.saturating_sub(self.packs[number].cost());
            has_budget
        };
        chosen.into_iter().take_while(is_affordable).collect()
    }

    /// Adds to `changes` one of the page's records as it is, if the page is live. The fold then writes the page anew.
    pub(crate) fn touch(
        &self,
        pages: &dyn Pages<Id>,
        pointer: &Pointer<Id>,
        page: &Page,
        changes: &mut Changes,
    ) -> io::Result<()> {
        match self.record_to_touch(pages, pointer, page) {
            Ok(Some(value)) => _ = changes.entry(page.key(0).to_vec()).or_insert(Some(value)),
            Err(error) if !is_lost(&error) => return Err(error),
            _ => {}
        }
        Ok(())
    }

    /// The value of the page's first key, if the page is in this tree.
    fn record_to_touch(
        &self,
        pages: &dyn Pages<Id>,
        pointer: &Pointer<Id>,
        page: &Page,
    ) -> io::Result<Option<Vec<u8>>> {
        let (Some(mut reached), key) = (self.root, page.key(0)) else {
            return Ok(None);
        };
        while reached != *pointer {
            let above = pages.page(&reached)?;
            if above.height() <= page.height() {
                return Ok(None);
            }
            reached = above.pointer(above.child_for(key))?;
            if above.height() - 1 == page.height() && reached != *pointer {
                return Ok(None);
            }
        }
        match page.height() {
            0 => Ok(Some(page.value(0).to_vec())),
            _ => self.get(pages, key),
        }
    }
}
