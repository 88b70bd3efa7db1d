//! The host, and through it the machine and its proofs.

mod crashes;
mod limits;
mod model;
mod network;
mod programs;
mod proofs;
mod revisions;
mod storage;
mod support;
