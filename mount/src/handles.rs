//! What an area keeps for each open file.

use std::collections::HashMap;

use fuser::Errno;
use parking_lot::Mutex;

use crate::error::Result;

/// Handles count up from 1, so 0 can stand for a file that needs nothing kept.
pub(crate) struct Handles<T>(Mutex<Table<T>>);

struct Table<T> {
    last: u64,
    open: HashMap<u64, T>,
}

impl<T: Clone> Handles<T> {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Table {
            last: 0,
            open: HashMap::new(),
        }))
    }

    pub(crate) fn insert(&self, value: T) -> u64 {
        let table = &mut *self.0.lock();
        table.last += 1;
        table.open.insert(table.last, value);
        table.last
    }

    pub(crate) fn get(&self, handle: u64) -> Result<T> {
        let table = self.0.lock();
        let value = table.open.get(&handle).ok_or(Errno::EBADF)?;
        Ok(value.clone())
    }

    pub(crate) fn remove(&self, handle: u64) {
        self.0.lock().open.remove(&handle);
    }
}
