//! What the steps of one collection share: its pace, its limits, and what it has learnt of the trees.

use sectorfs_renter::SlabId;

use super::pace::{Pace, Urgency};
use super::reach::Reach;
use crate::log::Pointer;
use crate::ops::list_snapshots;
use crate::store::{Rooting, Store};
use crate::tree::JointWalk;
use crate::{Error, Options};

/// The bounds on a collection's memory. They follow the drive's settings, and the figures are the defaults'.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// Runs of live blocks that are marked at once: 524,288.
    pub(super) ranges: usize,
    /// Nodes that [`Reach`] sums up together: 128.
    pub(super) nodes_per_part: usize,
    /// Blocks that are moved for one stretch of keys: 32,768.
    pub(super) blocks_per_stretch: usize,
    /// Bytes of nodes that are rewritten for it, which holds up checkpoints meanwhile: 8 MiB.
    pub(super) node_bytes_per_stretch: usize,
}

impl Limits {
    fn of(options: &Options) -> Self {
        Self {
            ranges: (options.cache / 128).max(64),
            nodes_per_part: (options.cache >> 19).max(1),
            blocks_per_stretch: (options.memtable / 256).max(64),
            node_bytes_per_stretch: options.memtable,
        }
    }
}

/// The trees that say what is alive.
pub(super) struct Roots {
    pub(super) drive: Option<Pointer>,
    pub(super) snapshots: Vec<Pointer>,
}

pub(super) struct Job<'a> {
    pub(super) store: &'a Store,
    pub(super) pace: Pace<'a>,
    pub(super) limits: Limits,
    pub(super) reach: Reach,
}

impl<'a> Job<'a> {
    pub(super) fn new(store: &'a Store, urgency: Urgency) -> Self {
        let limits = Limits::of(&store.options);
        Self {
            store,
            pace: Pace::new(store, urgency),
            limits,
            reach: Reach::new(limits.nodes_per_part),
        }
    }

    /// The drive's tree is the walk's main one.
    pub(super) async fn walk(&self, roots: &Roots) -> Result<JointWalk<'a>, Error> {
        JointWalk::new(&self.store.forest, roots.drive.as_slice(), &roots.snapshots).await
    }
}

/// A moment after which nothing is added to the slabs before `boundary`, and nothing dead in them comes back.
pub(super) struct Baseline {
    pub(super) boundary: SlabId,
    pub(super) roots: Roots,
    /// The garbage that had been counted by then.
    pub(super) garbage: u64,
}

impl Store {
    /// Closes the open slab, and returns once a quorum holds trees that have every change from before that.
    pub(super) async fn take_baseline(&self) -> Result<Baseline, Error> {
        let rooting = self.rooting.lock().await;
        let boundary = self.log().volume.close_slab();
        let roots = self.current_roots(&rooting).await?;
        // This moves the table beyond the baseline.
        if let Some(table) = self.read_table().await? {
            self.write_table(&table);
        }
        let garbage = self.state.lock().head.counters.garbage;
        drop(rooting);
        self.sync().await?;
        Ok(Baseline {
            boundary,
            roots,
            garbage,
        })
    }

    /// Checkpoints, and returns the trees.
    pub(super) async fn current_roots(&self, rooting: &Rooting<'_>) -> Result<Roots, Error> {
        self.checkpoint(rooting).await?;
        let drive = self.state.lock().head.root;
        let snapshots = self.run_as_upkeep(list_snapshots).await?;
        Ok(Roots {
            drive,
            snapshots: snapshots.iter().map(|kept| kept.tree).collect(),
        })
    }
}
