//! For tests and benchmarks: a gateway on loopback that can take on the habits of real ones, and a
//! store in memory.

mod ledger;
mod routes;
mod server;
mod state;
mod store;

pub use ledger::Content;
pub use server::TestGateway;
pub use state::{Fault, Habits};
pub use store::MemoryStore;
