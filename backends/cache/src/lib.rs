//! The disk cache: copies of what hosts and gateways hold, in a folder on this machine.
//!
//! It is trusted no more than a host. It holds only ciphertext, and whoever reads an entry checks it. So a
//! damaged or missing entry is a miss, and a failure to write costs only speed.
//!
//! Entries that were made together share a file, which is called a *group*. A group's name follows from its
//! entries' keys, so the filesystem is the index, and memory does not grow with the cache.
//!
//! [`DiskCache::put`] adds to the `queue`, and `writer` moves that into `group` files. `room` keeps them within the
//! limit. What is `pinned` lies outside the limit. `docs/formats.md` has the bytes.

mod cache;
mod encrypted;
mod folder;
mod group;
mod key;
mod pinned;
mod queue;
mod record;
mod room;
mod writer;

pub use cache::{DiskCache, Usage};
pub use encrypted::EncryptedCache;
pub use group::MAX_ENTRY;
#[cfg(fuzzing)]
pub use group::check as check_group;
pub use key::{Class, Key, KeySet};
