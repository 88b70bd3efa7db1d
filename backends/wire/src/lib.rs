//! The protocol between a renter and a host, and [`RemoteHost`], which speaks it. `docs/hosts.md` has its bytes.
//!
//! The modules are public for the server in `sectorfs-host`, which is the other end. They may change in any release.
//!
//! To add a kind of request, give it a variant in [`protocol::Call`], an arm in the server's `Service::answer`
//! and a method on [`RemoteHost`]. An older host refuses that request alone.

#[cfg(fuzzing)]
pub mod fuzzing;
pub mod inbox;
pub mod outbox;
pub mod protocol;
pub mod tls;

mod client;
mod impatient;
#[cfg(feature = "simulation")]
mod proxy;

pub use client::RemoteHost;
#[cfg(feature = "simulation")]
pub use proxy::Proxy;
