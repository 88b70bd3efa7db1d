//! Space set aside for when the disk is full. Deleting is itself a commit, so without it a full host
//! could never be emptied.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::Disk;

const NAME: &str = "reserve";
const SIZE: u64 = 8 << 20;

pub(super) struct Reserve {
    disk: Arc<dyn Disk>,
    held: Mutex<bool>,
}

impl Reserve {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Self {
        let held = disk
            .open(NAME)
            .and_then(|file| file.size())
            .is_ok_and(|size| size == SIZE);
        Self {
            disk,
            held: Mutex::new(held),
        }
    }

    /// Gives the space up, and says whether there was any to give.
    pub(super) fn release(&self) -> bool {
        let mut held = self.held.lock();
        let released = *held && self.disk.remove(NAME).is_ok();
        *held &= !released;
        released
    }

    /// Like [`Self::replenish`], but asks the disk only if the space is not held.
    pub(super) fn restore(&self) {
        let held = *self.held.lock();
        if !held && let Ok(free) = self.disk.free() {
            self.replenish(free);
        }
    }

    /// Takes the space back once there is plenty, and returns what is free beside it.
    pub(super) fn replenish(&self, free: u64) -> u64 {
        let mut held = self.held.lock();
        if *held {
            return free;
        }
        if free >= 3 * SIZE {
            *held = self
                .disk
                .create(NAME)
                .and_then(|file| file.allocate(SIZE))
                .is_ok();
        }
        free.saturating_sub(SIZE)
    }
}
