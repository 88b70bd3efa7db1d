//! The host, and through it the machine and its proofs.

mod bucket;
mod crashes;
mod damage;
mod encrypted;
mod flaky_bucket;
mod harm;
mod in_store;
mod limits;
mod made_up;
mod model;
mod network;
mod paged;
mod programs;
mod proofs;
mod rescue;
mod revisions;
#[cfg(feature = "sealing")]
mod sealed;
mod seaweed;
mod served;
mod storage;
mod support;
mod vault;
