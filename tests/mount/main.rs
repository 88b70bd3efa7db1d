//! The real binary on real mounts. These need root, and fail without it: `scripts/test` sees to that.

mod basics;
mod contracts;
mod daily;
mod desktop;
mod failures;
mod harness;
mod install;
mod last_copies;
mod limits;
mod links;
mod mdata;
mod posix;
mod programs;
mod releases;
mod remote;
mod sealing;
mod takeover;
mod weave;
mod xattrs;
