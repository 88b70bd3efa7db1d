//! The settings that every kind of host takes.

use std::time::Duration;

use sectorfs_mdm::PriceTable;

/// How a host runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// What programs cost.
    pub prices: PriceTable,
    /// The most that its contracts may hold together, in bytes.
    pub capacity: u64,
    /// Whether a small commit syncs on the task's own thread. That saves two hand-overs between threads,
    /// but holds up one of the runtime's workers, so it suits only a host with one renter.
    pub inline_commits: bool,
    /// With a [`crate::Bucket`], the most bytes of sectors to keep on disk. Each sector counts as 4 MiB.
    pub cache_size: u64,
    /// With a [`crate::Bucket`], how long a sector is left unchanged before it is uploaded, if there is room.
    pub(crate) linger: Duration,
    /// The most sectors with which a host keeps its index whole. With more, it keeps it in pages from then on.
    pub(crate) flat_sectors: u64,
}

#[cfg(feature = "simulation")]
impl Options {
    /// Keeps the index in pages from the first sector on, so that a small test meets what a large host does.
    pub fn always_paged(self) -> Self {
        Self {
            flat_sectors: 0,
            ..self
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            prices: PriceTable::default(),
            capacity: u64::MAX,
            inline_commits: false,
            cache_size: 1 << 30,
            linger: Duration::from_secs(30),
            flat_sectors: 1024,
        }
    }
}
