//! Stores that misbehave on demand, for tests.

mod link;
mod made_up;
mod memory;

pub use link::Link;
pub(crate) use made_up::MadeUp;
pub use made_up::MakeUp;
pub use memory::{Conditions, Faults, SimulatedStore};
