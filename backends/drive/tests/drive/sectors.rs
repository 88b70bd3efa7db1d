//! Reaching into a simulated host's sector files, to damage them.

use std::sync::Arc;

use sectorfs_host::disk::{Disk, File};

use crate::world::World;

/// Where a sector's bytes start in its file, after its page hashes.
const DATA_START: u64 = 32 << 10;

pub(crate) struct SectorFile(Arc<dyn File>);

impl SectorFile {
    /// The host's table, once its journal is emptied. `None` if it has none yet.
    pub(crate) fn table(world: &World, host: usize) -> Option<Self> {
        Self::all(world, host).into_iter().find(Self::is_table)
    }

    /// The host's other sectors, the largest first.
    pub(crate) fn shards(world: &World, host: usize) -> Vec<Self> {
        let mut files = Self::all(world, host);
        files.retain(|file| !file.is_table() && file.len() > 0);
        files.sort_by_cached_key(|file| std::cmp::Reverse(file.len()));
        files
    }

    fn all(world: &World, host: usize) -> Vec<Self> {
        world.weather(host).host.flush().unwrap();
        let disk = &world.sites[host].disk;
        let names = disk.list("sectors").unwrap();
        let slots = names
            .iter()
            .filter(|name| u64::from_str_radix(name, 16).is_ok());
        slots
            .map(|name| Self(disk.open(&format!("sectors/{name}")).unwrap()))
            .collect()
    }

    /// The version in a table's superblock.
    pub(crate) fn version(&self) -> u8 {
        self.0.read(DATA_START + 16, 1).unwrap()[0]
    }

    fn is_table(&self) -> bool {
        let start = self.0.read(DATA_START, 16).unwrap();
        start
            .iter()
            .zip(b"sectorfs volume\0")
            .filter(|(found, magic)| found == magic)
            .count()
            >= 12
    }

    /// Up to its last written page.
    pub(crate) fn len(&self) -> u64 {
        self.0
            .size()
            .unwrap()
            .saturating_sub(DATA_START)
            .min(sectorfs_mdm::SECTOR)
    }

    /// Up to its last byte that is not zero.
    pub(crate) fn used(&self) -> u64 {
        let bytes = self.0.read(DATA_START, self.len() as usize).unwrap();
        bytes
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |last| last as u64 + 1)
    }

    /// Flipping the same bit again undoes it.
    pub(crate) fn flip(&self, offset: u64, bit: u8) {
        let byte = self
            .0
            .read(DATA_START + offset, 1)
            .unwrap()
            .first()
            .copied()
            .unwrap_or(0);
        self.overwrite(offset, &[byte ^ 1 << bit]);
    }

    pub(crate) fn overwrite(&self, offset: u64, bytes: &[u8]) {
        self.0.write(DATA_START + offset, bytes).unwrap();
        self.0.sync().unwrap();
    }
}
