//! The real binary on real mounts. These need root, or at least `/dev/fuse`; they fail without it.

mod basics;
mod harness;
