//! Links on real hosts in this process, over a network that tests can watch and break.

mod costs;
#[path = "../../../../tests/support/deadline.rs"]
mod deadline;
mod folders;
mod format;
mod last_copies;
mod limits;
mod reading;
mod spreading;
mod support;
mod upkeep;
