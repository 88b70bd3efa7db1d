//! A worker's care of its layout: loading what a change needs, making the index, and keeping memory bounded.

use sectorfs_disk::blocking;
use sectorfs_mdm::SECTOR;

use super::failures::is_unproved;
use super::layout::{Layout, Plan};
use super::superblock::SlabId;
use super::worker::Worker;
use crate::Error;

/// A layout may grow by this many bytes for each slab that a host's facts may keep, before it is loaded afresh.
const BYTES_FOR_A_SLAB: usize = 128;

impl Worker {
    /// Loads what it takes to write to one slab, and then to free others.
    pub(super) async fn prepare(
        &mut self,
        written: Option<SlabId>,
        freed: &[SlabId],
    ) -> Result<(), Error> {
        let client = &self.replica.client;
        let prepared = self.layout.prepare(client, written, freed).await;
        self.note_if_rotten(prepared)
    }

    /// After a part could not be proved, the next look at the host reads the tables whole and mends them.
    pub(super) fn note_if_rotten(&self, loaded: Result<(), Error>) -> Result<(), Error> {
        let Err(error) = &loaded else {
            return loaded;
        };
        if !is_unproved(error) {
            return loaded;
        }
        self.replica.facts().note_rotten_table(&self.replica.client);
        // Writers should wait for the mending, as they do not for a refusal.
        Err(Error::Unavailable(error.to_string()))
    }

    /// Afterwards the layout and the facts know all of the host's slabs.
    pub(super) async fn load_whole(&mut self) -> Result<(), Error> {
        self.drain().await?;
        if !self.layout.slabs.is_complete() {
            let expected = self.layout.revision().clone();
            let whole = Layout::load(&self.replica.client, expected.clone(), None).await?;
            if whole.has_rotten_table() {
                self.replica.facts().note_rotten_table(&self.replica.client);
            }
            if *whole.revision() != expected || whole.has_rotten_table() {
                return Err(Error::Unavailable("its table has to be read again".into()));
            }
            self.layout = whole;
        }
        let mut facts = self.replica.facts();
        if !facts.slabs.is_complete() {
            facts.take_slabs(self.layout.slabs.clone());
        }
        Ok(())
    }

    /// Makes the index of a contract that has grown large, or whose index was given up. Commits wait meanwhile.
    pub(super) async fn index_if_due(&mut self) -> Result<(), Error> {
        let paging = self.shared.options.paging;
        let Some(paging) = paging.filter(|paging| self.layout.needs_index(*paging)) else {
            return Ok(());
        };
        let sectors = paging.index_sectors;
        let mut plan = Plan::default();
        self.layout.clear_index_sectors(&mut plan, sectors)?;
        self.send(plan, None).await?;

        let mut draft = blocking(|| self.layout.draft_index(sectors))?;
        while !draft.0.is_empty() {
            let mut plan = Plan::default();
            self.layout.write_some_of_index(&mut plan, &mut draft)?;
            self.send(plan, None).await?;
        }
        let mut plan = Plan::default();
        self.layout.finish_index(&mut plan, sectors)?;
        self.send(plan, None).await?;
        self.drain().await
    }

    /// Whether the layout has to be given an index, or should be loaded afresh because it takes too much memory.
    pub(super) fn has_outgrown_layout(&self) -> bool {
        let Some(paging) = self.shared.options.paging else {
            return false;
        };
        if self.layout.needs_index(paging) {
            return true;
        }
        let limit = self.weight_at_start + paging.most_slabs * BYTES_FOR_A_SLAB;
        let is_large = self.layout.revision().size / SECTOR >= paging.from_sectors;
        is_large && self.layout.weight() > limit && self.shared.state.lock().paging().is_some()
    }
}
