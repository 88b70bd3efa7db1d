//! A host: keeps contracts, and runs MDM programs on them. A [`LocalHost`] keeps them on a [`disk::Disk`], and a
//! [`StoreHost`] in a bucket, a folder or an rclone remote.
//!
//! A commit that has been answered is durable. Small work stays small: a program costs the bytes that
//! it touches plus a logarithm, whatever the size of the sector or the contract.

pub mod net;

mod bucket;
mod failure;
mod in_store;
mod local;
mod locks;
#[cfg(feature = "simulation")]
mod made_up;
mod mend;
mod options;
mod paged;
mod served;
mod store;
mod vault;

pub use bucket::{Bucket, BucketError};
#[cfg(fuzzing)]
pub use in_store::check_store_object;
pub use in_store::{StoreHost, StoreUsage};
pub use local::LocalHost;
pub use options::Options;
#[cfg(fuzzing)]
pub use paged::check as check_pack;
pub use sectorfs_disk::{self as disk, blocking};
pub use served::{Served, served_hosts};
pub use store::{
    EncryptingDisk, OpenError, Rescue, RescueError, RescuedContract, SealPlan, SetAside,
    bucket_address, has_encrypted_key, holds_host, rescue,
};
#[cfg(fuzzing)]
pub use store::{check_encrypted_file, check_index, check_journal};
