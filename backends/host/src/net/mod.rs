//! A host over the network: a [`Server`] in front of a [`crate::LocalHost`], and [`RemoteHost`] to reach
//! one. The protocol and its client are in `sectorfs-wire`.

mod server;
#[cfg(test)]
mod tests;

#[cfg(feature = "simulation")]
pub use sectorfs_wire::Proxy;
pub use sectorfs_wire::RemoteHost;
#[cfg(fuzzing)]
pub use sectorfs_wire::fuzzing;
pub use server::{Limits, Server};
