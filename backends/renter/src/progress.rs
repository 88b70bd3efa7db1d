//! How far a long job has come.

use std::sync::Arc;

use parking_lot::Mutex;

/// A job's current stage and its bytes, shared between the job and whoever shows them.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<(&'static str, u64, u64)>>);

impl Progress {
    /// Begins a stage of `total` bytes.
    pub fn start(&self, stage: &'static str, total: u64) {
        *self.0.lock() = (stage, 0, total);
    }

    /// Counts finished bytes.
    pub fn advance(&self, bytes: u64) {
        let (_, done, total) = &mut *self.0.lock();
        *done += bytes;
        *total = (*total).max(*done);
    }

    /// The stage, its finished bytes and its total.
    pub fn get(&self) -> (&'static str, u64, u64) {
        *self.0.lock()
    }
}
