//! WeaveDrive through its public interface, against gateways on loopback.

mod availability;
#[path = "../../../../tests/support/deadline.rs"]
mod deadline;
mod failures;
mod habits;
mod halt;
mod items;
mod limits;
mod oracles;
mod parsing;
mod reading;
mod run;
mod samples;
mod signatures;
mod support;
