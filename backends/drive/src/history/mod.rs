//! What the snapshots say about the past, and the ones that a drive takes by itself.
//!
//! `retention` is the rule for those, and `automatic` follows it. `versions` finds a path's different states, and
//! `space` what each snapshot alone keeps. Making, deleting and restoring are in `ops`.

mod automatic;
mod retention;
mod space;
mod versions;

pub use self::retention::Retention;
pub use self::versions::{Version, Versions};
