//! AOP-5's WeaveDrive: Arweave data as read-only files, with the availability rules and the WASM ABI.
//!
//! A [`Weave`] looks for an id in the caller's [`Store`] and then at the gateways that it was given,
//! and nowhere else. Bytes that fail a check are never returned. Dropping a future cancels its wait.

#[cfg(feature = "simulation")]
pub mod simulation;

mod availability;
mod base64url;
mod cache;
mod config;
mod disk_cache;
mod error;
mod evidence;
mod file;
mod format;
mod gateway;
mod halt;
mod hash;
mod header;
mod id;
mod own;
mod process;
mod remote;
mod run;
mod shared;
mod text;
mod verified;
mod weave;

pub use config::Config;
pub use error::Error;
pub use file::File;
pub use format::{Tag, Wallet};
pub use gateway::check_gateway;
pub use halt::Halt;
pub use id::{Folder, Id};
#[cfg(fuzzing)]
pub use own::fuzzing;
pub use own::{CheckedBundle, Draft, Items, Listing, Store};
pub use process::Process;
pub use run::{MAX_MODULE, RunError, RunLimits};
pub use text::{MAX_TEXT, ParseError, parse_id_list};
pub use verified::Verified;
pub use weave::Weave;
