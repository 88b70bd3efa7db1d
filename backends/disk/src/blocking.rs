//! Waiting for a disk, or doing long work, from async code.

use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs work that blocks or takes long without holding up the runtime's other tasks. On a
/// single-threaded runtime it just runs, which keeps a simulation deterministic.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|handle| handle.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
