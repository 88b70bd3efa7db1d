//! The real binary on real mounts. These need root, and fail without it: `scripts/test` sees to that.

mod basics;
mod buckets;
mod contracts;
mod daily;
mod desktop;
mod durability;
mod failures;
mod harness;
mod install;
mod last_copies;
mod limits;
mod links;
mod mdata;
mod older;
mod page_cache;
mod posix;
mod programs;
mod releases;
mod remote;
mod rescue;
mod sealing;
mod stores;
mod takeover;
mod unmounting;
mod weave;
mod xattrs;
