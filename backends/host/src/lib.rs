//! A host: keeps contracts on a [`disk::Disk`] and runs MDM programs on them.
//!
//! A commit that has been answered is on disk. Small work stays small: a program costs the bytes that
//! it touches plus a logarithm, whatever the size of the sector or the contract.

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
pub use sectorfs_disk::{self as disk, blocking};
pub use store::{
    OpenError, Rescue, RescueError, RescuedContract, SealPlan, SetAside, bucket_address,
    holds_host, rescue,
};
