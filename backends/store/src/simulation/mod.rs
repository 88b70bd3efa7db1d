//! Stores that misbehave on demand, for tests.

mod memory;

pub use memory::{Conditions, Faults, SimulatedStore};
