//! The FUSE adapter. It only translates: each top-level folder is an *area* that says what its paths
//! mean, `fuse` hands the kernel's requests to the right one, and `error` alone chooses an errno.

mod area;
mod areas;
mod caller;
mod dispatch;
mod durability;
mod error;
mod fuse;
mod handles;
mod nodes;
mod options;
mod permission;
mod rest;
mod session;
mod table;
mod turns;

pub use areas::{Sources, drive_inode, holds_contracts};
pub use options::Options;
pub use permission::check_permitted;
pub use session::{MountError, Mounted, check_ready, check_subdir, mount, unmount};
pub use table::MountEntry;
