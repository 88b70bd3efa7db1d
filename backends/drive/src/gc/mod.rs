//! Space: when there is room, and giving dead space back.
//!
//! Nothing counts references to blocks, which is what makes snapshots and clones free. Instead a
//! round closes the open slab, checkpoints, and marks what the trees reach. A block that was dead then
//! stays dead, so the round runs beside readers and writers. A slab is freed only when a marking finds
//! it dead, in trees that a quorum holds. Collections start when a share of the drive has died, so their
//! cost is in proportion to the deleting.

mod choose;
mod evacuate;
mod held;
mod job;
mod mark;
mod pace;
mod ranges;
mod reach;
mod recode;
mod repoint;
mod rounds;
mod worth;

use std::collections::BTreeSet;

use sectorfs_mdm::SECTOR;
use sectorfs_renter::{Error as VolumeError, Progress};

pub(crate) use self::mark::chunks;
pub(crate) use self::pace::{Collecting, Urgency};
pub(crate) use self::ranges::Ranges;
use crate::Error;
use crate::store::Store;

const MIB: u64 = 1 << 20;
/// Room on each host that only deleting and collecting may use.
const MARGIN: u64 = 3 * SECTOR;
/// Most blocks whose new places a round has to remember until it ends, which bounds its memory.
const MAX_REMEMBERED: u32 = 1 << 18;

impl Store {
    /// What users may still write, out of the volume's `free` bytes.
    pub(crate) fn available(&self, free: u64) -> u64 {
        free.saturating_sub(MARGIN * self.log().volume.redundancy().needed() as u64)
    }

    pub(crate) fn has_room(&self, bytes: u64) -> bool {
        if let (Some(machine), Some(local)) = (&self.machine, self.log().local.get()) {
            return machine.has_room(local, bytes);
        }
        self.available(self.log().volume.free()) > bytes && !self.log().volume.is_full()
    }

    /// Tries what there is to try before a write is refused for lack of room.
    pub(crate) async fn make_room(&self, bytes: u64) -> Result<(), Error> {
        if self.active_machine().is_some() {
            return Err(Error::Limit(
                "the disk of this machine's home is nearly full",
            ));
        }
        // What is in flight counts twice, as backlog and on the hosts' disks, until it is confirmed.
        self.sync().await?;
        self.log().volume.measure_free().await;
        if !self.has_room(bytes) {
            self.reap_released().await;
            drop(self.reaping.write().await);
            drop(self.collecting.lock().await);
            if self.state.lock().head.counters.garbage >= MIB / 4 {
                self.collect(Urgency::Blocking, BTreeSet::new(), &Progress::default())
                    .await?;
            }
            self.log().volume.measure_free().await;
        }
        if self.has_room(bytes) {
            Ok(())
        } else {
            Err(VolumeError::Full.into())
        }
    }

    /// A busy drive puts up with more garbage, since more of what would be moved is about to die.
    pub(crate) fn is_collection_due(&self, idle: bool) -> bool {
        let garbage = self.state.lock().head.counters.garbage;
        self.is_worth_collecting(garbage, idle) && self.log().volume.writable().is_ok()
    }

    fn is_short_of_room(&self, garbage: u64) -> bool {
        self.available(self.log().volume.free()) < garbage
    }

    pub(crate) fn is_worth_collecting(&self, garbage: u64, idle: bool) -> bool {
        let volume = &self.log().volume;
        let threshold = match idle || self.is_short_of_room(garbage) {
            true => (4 * MIB).max(volume.stored() / 20),
            false => (64 * MIB).max(volume.stored() / 2),
        };
        garbage >= threshold
    }
}
