//! A sectorfs home, opened: its key, its config, its hosts, and the backends joined over them.

#[doc(hidden)]
pub mod internal;

mod address;
mod config;
mod guest;
mod home;
mod hosts;
mod keys;
mod random;
mod service;
mod status;
mod text;
mod traffic;
mod units;

pub use address::Address;
pub use service::NewShare;
