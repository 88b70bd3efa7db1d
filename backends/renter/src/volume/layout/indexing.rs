//! Keeping a contract's index in step with its tables, and making it.
//!
//! The entry of its first sector says whether it is finished. One that is not is ignored, and made anew from the tables.

use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{Cause, PAGE_SIZE, SECTOR};

use super::{Layout, Obstacle, Placed, Plan};
use crate::volume::failures::is_damage;
use crate::volume::index::{Buckets, Draft, Edit, HEADER_PAGE, Header};
use crate::volume::mirror::PAGES_PER_SECTOR;
use crate::volume::options::Paging;
use crate::volume::superblock::{Slab, SlabId};
use crate::{Client, Error};

/// The position of the index's first sector.
const FIRST: u64 = 1;

impl Layout {
    pub(super) fn take_index_entry(&mut self) -> Result<(), Obstacle> {
        let entry = Slab::from_entry(&self.entry(FIRST)?);
        self.has_index_sectors = entry.id == SlabId::INDEX;
        let is_usable = self.has_index_sectors && entry.epoch < self.mirror.len();
        self.summary.index_sectors = if is_usable { entry.epoch } else { 0 };
        Ok(())
    }

    fn buckets(&self) -> Option<Buckets> {
        let sectors = self.summary.index_sectors;
        (sectors > 0).then_some(Buckets { sectors })
    }

    pub(super) fn position_in_index(&self, id: SlabId) -> Result<Option<u64>, Obstacle> {
        let buckets = self.buckets().ok_or(Obstacle::Index)?;
        let position = buckets.find(id, |number| self.mirror.page(number))?;
        match position {
            Some(position) if position >= self.mirror.len() => Err(Obstacle::Index),
            position => Ok(position),
        }
    }

    pub(super) fn index_edits(
        &self,
        id: SlabId,
        position: Option<u64>,
    ) -> Result<Vec<Edit>, Obstacle> {
        match self.buckets() {
            Some(buckets) => Ok(buckets.edits(id, position, |number| self.mirror.page(number))?),
            None => Ok(Vec::new()),
        }
    }

    pub(super) fn set_in_index(
        &mut self,
        plan: &mut Plan,
        id: SlabId,
        position: Option<u64>,
    ) -> Result<(), Obstacle> {
        for (offset, bytes) in self.index_edits(id, position)? {
            self.write(plan, offset, bytes.into())?;
        }
        Ok(())
    }

    /// Writes the header, if there is an index and the header has changed.
    pub(super) fn write_header(&mut self, plan: &mut Plan) -> Result<(), Obstacle> {
        if self.buckets().is_none() {
            return Ok(());
        }
        let latest = self.recent(1).first().and_then(|id| self.slabs.get(id));
        self.header.totals = self
            .summary
            .totals
            .without(latest.map(|placed| placed.slab));
        self.header.guessed = self.summary.guessed;
        let page = self.header.encode();
        if self
            .mirror
            .page(HEADER_PAGE)
            .is_some_and(|old| old[..] == page)
        {
            return Ok(());
        }
        self.write(plan, HEADER_PAGE * PAGE_SIZE as u64, page.into())
    }

    /// For a layout that is loaded whole: stops using the index, since the host cannot prove all of it.
    pub(in crate::volume) fn distrust_index(&mut self) {
        self.has_rotten_index |= self.buckets().is_some();
        self.summary.index_sectors = 0;
    }

    /// Whether the host fails to prove a sector of the index. One that has changed meanwhile is not asked about.
    pub(in crate::volume) async fn is_index_damaged(&self, client: &Client) -> Result<bool, Error> {
        let positions = FIRST..FIRST + self.summary.index_sectors;
        let roots = positions.filter_map(|position| self.mirror.sector_root(position));
        let roots: Vec<_> = roots.filter(|root| *root != zero_sector().root()).collect();
        for root in roots {
            match client.read_sector(root, 0, SECTOR).await {
                Err(fault) if fault.cause == Cause::NotFound => {}
                Err(fault) if is_damage(&fault) => return Ok(true),
                read => drop(read?),
            }
        }
        Ok(false)
    }

    /// Says in the table that the index is not to be used.
    pub(super) fn drop_index(&mut self, plan: &mut Plan) -> Result<(), Obstacle> {
        self.summary.index_sectors = 0;
        self.has_rotten_index = false;
        match self.has_index_sectors {
            true => self.write_entry(plan, FIRST, index_entry(0)),
            false => Ok(()),
        }
    }

    /// Whether the contract should have an index, and has none.
    pub(in crate::volume) fn needs_index(&self, paging: Paging) -> bool {
        let is_large = self.mirror.len() >= paging.from_sectors;
        (is_large || self.has_index_sectors) && self.buckets().is_none()
    }

    /// The first step in making an index: gives it empty sectors. The slabs that were there move to the end.
    pub(in crate::volume) fn clear_index_sectors(
        &mut self,
        plan: &mut Plan,
        sectors: u64,
    ) -> Result<(), Obstacle> {
        plan.moves_sectors = true;
        for position in FIRST..FIRST + sectors {
            let last = self.add_listed_sector(plan);
            if last != position {
                plan.swap(position, last);
                match self.placed_at(position)? {
                    Some(moved) => self.place(
                        plan,
                        Placed {
                            position: last,
                            ..moved
                        },
                    )?,
                    None => self.remove_listed_sector(plan)?,
                }
            }
            self.mirror.set_sector_root(position, zero_sector().root());
            self.write_entry(plan, position, index_entry(0))?;
        }
        self.has_index_sectors = true;
        self.rewrite_superblock(plan)
    }

    /// The second step: works out its buckets.
    pub(in crate::volume) fn draft_index(&self, sectors: u64) -> Result<Draft, Obstacle> {
        let mut draft = Draft::default();
        for (&id, placed) in self.slabs.iter() {
            draft.set(Buckets { sectors }, id, Some(placed.position))?;
        }
        Ok(draft)
    }

    /// The third step: moves up to a sector's worth of the draft into a plan.
    pub(in crate::volume) fn write_some_of_index(
        &mut self,
        plan: &mut Plan,
        draft: &mut Draft,
    ) -> Result<(), Obstacle> {
        for _ in 0..PAGES_PER_SECTOR {
            if let Some((number, page)) = draft.0.pop_first() {
                self.write(plan, number * PAGE_SIZE as u64, page.to_vec().into())?;
            }
        }
        Ok(())
    }

    /// The last step: says that it can be used.
    pub(in crate::volume) fn finish_index(
        &mut self,
        plan: &mut Plan,
        sectors: u64,
    ) -> Result<(), Obstacle> {
        let highest = self.highest_slab_before(SlabId::FIRST_UNKNOWN);
        self.header = Header {
            highest: highest.unwrap_or_default(),
            recent: std::mem::take(&mut self.header.recent),
            ..Header::default()
        };
        self.summary.index_sectors = sectors;
        self.write_entry(plan, FIRST, index_entry(sectors))
    }
}

/// The entry of a sector of the index. That of the first has the count of its sectors, once it is finished.
fn index_entry(sectors: u64) -> Slab {
    Slab {
        id: SlabId::INDEX,
        epoch: sectors,
        len: 0,
    }
}
