//! Stores that misbehave on demand, for tests.

mod link;
mod memory;

pub use link::Link;
pub use memory::{Conditions, Faults, SimulatedStore};
