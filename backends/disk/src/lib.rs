//! The calls that a host or a renter makes on its disk, so that tests can stand in for it.
//!
//! Until a sync, any write may be lost, torn at 512 bytes or reordered. A write never harms bytes
//! outside its own range, and a rename is atomic. After a sync that fails, the writes before it may still
//! be read and yet never be stored, whatever later syncs say. Only writing them again stores them.

mod blocking;
mod errors;
mod interface;
mod lock;
mod real;
#[cfg(feature = "simulation")]
mod simulated;

pub use blocking::blocking;
pub use errors::{cannot_write, is_full, refuses_writes};
pub use interface::{Disk, File};
pub use real::{RealDisk, sync_folder};
#[cfg(feature = "simulation")]
pub use simulated::{SimulatedDisk, Traffic};
