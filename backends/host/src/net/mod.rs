//! A host over the network: a [`Server`] in front of a [`crate::LocalHost`], and [`RemoteHost`] to reach
//! one. `docs/hosts.md` has the protocol.
//!
//! To add a kind of request, give it a variant in `wire::Call`, an arm in `Service::answer` and a method
//! on [`RemoteHost`]. An older host refuses that request alone.

#[cfg(fuzzing)]
pub mod fuzzing;

mod client;
mod inbox;
mod outbox;
#[cfg(feature = "simulation")]
mod proxy;
mod server;
#[cfg(test)]
mod tests;
mod tls;
mod wire;

pub use client::RemoteHost;
#[cfg(feature = "simulation")]
pub use proxy::Proxy;
pub use server::{Limits, Server};
