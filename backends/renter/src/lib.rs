//! The renter: builds programs, checks what hosts answer, and spreads a log over several of them.
//!
//! A [`Renter`] is a key with its terms. A [`Client`] is that renter at one host. On top of clients
//! stand [`RawContract`], a contract as plain bytes, and [`Volume`], the K-of-N log that a drive lives in.

mod any_host;
mod cache;
mod client;
mod coding;
mod commit_id;
mod contact;
mod error;
mod ledger;
mod objects;
mod progress;
mod races;
mod raw;
mod sealing;
mod sector_set;
mod state_folder;
mod task;
mod terms;
mod trace;
mod volume;

pub use any_host::{HostFault, find_sector, read_sector_from_any};
pub use cache::Cache;
pub use client::{Client, Renter};
pub use coding::{Coder, Redundancy};
pub use contact::RestartWait;
pub use error::Error;
pub use objects::{EntryFileError, EntryFiles, EntryWriter, ObjectError, Objects, Unrepaired};
pub use progress::Progress;
pub use races::{Race, Races};
pub use raw::{Executed, RawContract};
pub use sealing::{Commitment, Commitments};
pub use sector_set::{Sector, SectorSet};
pub use task::Task;
pub use terms::Terms;
pub use trace::Trace;
#[cfg(fuzzing)]
pub use volume::fuzzing;
pub use volume::{
    Access, Address, Condition, HostStatus, Options, Paging, Recoding, RecodingPlan, SlabId,
    Status, Upload, Volume,
};

/// The file in a renter's folder that has the latest revision that each host signed.
pub const REVISIONS_FILE: &str = "revisions";
/// The file in a renter's folder that has commits that no quorum has taken yet.
pub const UNSENT_FILE: &str = "unsent";
/// How the names start of the files in a renter's folder that have commits which no longer fit the drive.
pub const SET_ASIDE_FILE: &str = "unsent.superseded";
/// The file in a renter's folder that names the last commit which it made and a quorum took.
pub const LAST_COMMIT_FILE: &str = "last-commit";
