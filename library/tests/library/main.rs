//! The library as another program uses it, on real homes in temporary folders.

#[path = "../../../tests/support/deadline.rs"]
mod deadline;
mod files;
mod homes;
mod links;
mod model;
mod paths;
mod support;
