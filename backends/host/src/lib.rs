//! A host: keeps contracts on a [`disk::Disk`] and runs MDM programs on them.
//!
//! A commit that has been answered is on disk. Small work stays small: a program costs the bytes that
//! it touches plus a logarithm, whatever the size of the sector or the contract.

pub mod disk;
pub mod net;

mod bucket;
mod failure;
mod local;
mod locks;
mod mend;
mod store;
mod vault;

pub use bucket::{Bucket, BucketError};
pub use local::{LocalHost, Options};
pub use store::{
    OpenError, Rescue, RescueError, RescuedContract, SealPlan, SetAside, bucket_address,
    holds_host, rescue,
};

use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs work that blocks or takes long without holding up the runtime's other tasks. On a
/// single-threaded runtime it just runs, which keeps a simulation deterministic.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|handle| handle.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
