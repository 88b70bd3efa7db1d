//! What an area keeps for each open file.

use std::collections::HashMap;

use fuser::Errno;
use parking_lot::Mutex;

use crate::error::Result;

/// Handles count up from 1, so 0 can stand for a file that needs nothing kept.
pub(crate) struct Handles<T>(Mutex<(u64, HashMap<u64, T>)>);

impl<T: Clone> Handles<T> {
    pub(crate) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(crate) fn insert(&self, value: T) -> u64 {
        let (last, open) = &mut *self.0.lock();
        *last += 1;
        open.insert(*last, value);
        *last
    }

    pub(crate) fn get(&self, handle: u64) -> Result<T> {
        self.0.lock().1.get(&handle).cloned().ok_or(Errno::EBADF.into())
    }

    pub(crate) fn remove(&self, handle: u64) {
        self.0.lock().1.remove(&handle);
    }
}
