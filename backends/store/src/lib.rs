//! A *store* keeps immutable objects: put, ranged get, list and delete. It may be an S3 bucket, a folder, or
//! whatever the installed rclone reaches.
//!
//! An [`Address`] names one, and [`Store`] adds what every kind needs: deadlines, retries and counts. Nothing
//! that a store returns is checked here.

mod address;
mod backend;
mod counts;
mod error;
mod folder;
mod meter;
mod own_disk;
mod pace;
mod rclone;
mod reach;
mod route;
mod s3;
#[cfg(feature = "simulation")]
pub mod simulation;
mod store;
mod trial;
mod turns;

pub use address::{Address, AddressError};
pub use backend::Listed;
pub use counts::Requests;
pub use error::{Error, Kind};
#[cfg(fuzzing)]
pub use s3::check_texts;
pub use store::Store;
