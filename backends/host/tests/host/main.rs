//! The host, and through it the machine and its proofs.

mod crashes;
mod model;
mod programs;
mod proofs;
mod revisions;
mod storage;
mod support;
