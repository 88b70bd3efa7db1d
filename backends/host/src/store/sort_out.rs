//! What becomes of the files that the index does not name. One goes only if a durable commit or checkpoint has dropped
//! it, or it is a draft that never took effect. Any other is set aside.

use std::io;

use super::Store;
use super::found::Found;
use super::packs::Listing;
use super::slot::{self, DRAFT, Slot};

impl Store {
    /// A draft is a sector file that was written for a commit, and is renamed once the commit is durable.
    /// So a draft that no commit names is what a crash left, unless commits may have been lost.
    pub(super) fn sort_out_drafts(&self, found: &Found, may_lack_commits: bool) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let catalog = self.catalog.read();
        for &slot in &found.drafts {
            if found.files.contains(&slot) {
                self.aside.note_file(&slot.draft_name())?;
            } else if catalog.history.contains(slot) || catalog.may_use(slot) {
                self.slots.confirm([slot]);
            } else if may_lack_commits || catalog.contracts.is_empty() {
                writer.unexplained_drafts.push(slot);
                writer.in_doubt = true;
            } else {
                self.slots.unlink(slot);
            }
        }
        Ok(())
    }

    /// Removes the files that a durable commit dropped, and sets aside those that no known commit named.
    pub(super) fn sort_out_sectors(&self, found: &Found) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let catalog = self.catalog.read();
        for slot in found.all().filter(|&slot| !catalog.may_use(slot)) {
            if !catalog.history.contains(slot) {
                self.aside.note_file(&slot.name())?;
            } else if writer.in_doubt {
                // The commit that dropped it is not known to be durable before the next checkpoint.
                writer.doubtful.push(slot);
            } else {
                self.slots.remove([slot]);
            }
        }
        Ok(())
    }

    /// The same for the packs of a paged index.
    pub(super) fn sort_out_packs(
        &self,
        listing: &Listing,
        may_lack_commits: bool,
    ) -> io::Result<()> {
        let mut writer = self.writer.lock();
        let catalog = self.catalog.read();
        for (&number, files) in listing {
            let drafts = files.iter().filter(|file| file.ends_with(DRAFT)).count();
            let was_dropped = catalog.history.contains(Slot::from_number(number));
            let never_counted = drafts == files.len() && !may_lack_commits;
            if catalog.tree().is_some_and(|tree| tree.has_pack(number)) {
                if drafts > 0 {
                    catalog.packs.confirm(number);
                }
            } else if !was_dropped && !never_counted {
                catalog.packs.confirm(number);
                for file in files {
                    self.aside.note_file(file.trim_end_matches(DRAFT))?;
                }
            } else if writer.in_doubt {
                writer.doubtful_packs.push(number);
            } else {
                catalog.packs.remove(number);
            }
        }
        Ok(())
    }

    /// Whether `sectors/` is known to have files that no contract uses. Each start then lists it.
    pub(super) fn has_strays(&self) -> bool {
        self.slots.has_leftovers() || self.aside.has_file_in(slot::FOLDER)
    }

    /// Does for a paged host what its start leaves out: lists every sector file, and reads both copies of every pack.
    pub(crate) fn survey(&self) -> io::Result<()> {
        let (tree, packs) = {
            let catalog = self.catalog.read();
            (catalog.tree().cloned(), catalog.packs.clone())
        };
        let Some(tree) = tree else { return Ok(()) };
        if self.slots.ledger.is_none() {
            // A file of this run may belong to a commit that is under way.
            let is_unused =
                |slot| !self.slots.is_of_this_run(slot) && !self.catalog.read().may_use(slot);
            let mut found = Found::unused(&*self.disk, is_unused)?;
            found.files.retain(|&slot| is_unused(slot));
            found.drafts.retain(|&slot| is_unused(slot));
            self.sort_out_sectors(&found)?;
            for slot in &found.drafts {
                self.aside.note_file(&slot.draft_name())?;
            }
            self.writer.lock().wants_checkpoint |= self.has_strays();
        }
        {
            // Keeps a checkpoint from removing a pack meanwhile.
            let _writer = self.writer.lock();
            let current = self.catalog.read().tree().cloned();
            packs.compare_copies(&current.unwrap_or(tree))?;
        }
        self.put_right();
        Ok(())
    }
}
