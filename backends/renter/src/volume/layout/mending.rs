//! Planning the repair of damaged tables. A layout that has any is loaded whole.

use sectorfs_mdm::merkle::zero_sector;
use sectorfs_mdm::{SECTOR, SECTOR_SIZE, SectorRoot};

use super::{Layout, Obstacle, Placed, Plan};
use crate::volume::superblock::Superblock;
use crate::volume::table::GROUP;

impl Layout {
    /// Whether a table or the index is damaged on the host.
    pub(in crate::volume) fn has_rotten_table(&self) -> bool {
        !self.rotten_tables.is_empty() || self.has_rotten_index
    }

    /// Whether a table could not be mended, so that it is not known what its sectors hold.
    pub(in crate::volume) fn has_lost_table(&self) -> bool {
        !self.lost_tables.is_empty()
    }

    /// Writes each damaged table whole, which depends on nothing that the host has. A damaged index is given up.
    pub(in crate::volume) fn rewrite_rotten_tables(
        &mut self,
        plan: &mut Plan,
    ) -> Result<(), Obstacle> {
        for number in std::mem::take(&mut self.rotten_tables) {
            let offset = number * GROUP * SECTOR;
            let table = self.mirror.read(offset, SECTOR_SIZE);
            plan.write(offset, table.map_err(Obstacle::Page)?.into());
        }
        match self.has_rotten_index {
            true => self.drop_index(plan),
            false => Ok(()),
        }
    }

    /// The sectors that lost tables described, each with its position.
    pub(in crate::volume) fn unlabelled_sectors(&self) -> Vec<(u64, SectorRoot)> {
        let described_by = |number: &u64| {
            let table = number * GROUP;
            table + 1..self.mirror.len().min(table + GROUP)
        };
        let positions = self.lost_tables.iter().flat_map(described_by);
        positions
            .filter_map(|position| Some((position, self.mirror.sector_root(position)?)))
            .collect()
    }

    /// Makes the lost tables anew. There must be a label for each of [`Self::unlabelled_sectors`].
    pub(in crate::volume) fn relabel(
        &mut self,
        plan: &mut Plan,
        labels: Vec<Placed>,
        superblock: Superblock,
    ) -> Result<(), Obstacle> {
        for number in std::mem::take(&mut self.lost_tables) {
            let empty = zero_sector().root();
            self.mirror.set_sector_root(number * GROUP, empty);
        }
        self.distrust_index();
        // The host could not make these small writes to a damaged table. It gets their sum.
        let mut unsent = Plan::default();
        for placed in labels {
            self.place(&mut unsent, placed)?;
        }
        self.set_superblock(&mut unsent, superblock.clone())?;
        self.rewrite_rotten_tables(plan)?;
        self.set_superblock(plan, superblock)
    }
}
