//! The FUSE adapter. It only translates: each top-level folder is an *area* that says what its paths
//! mean, `fuse` hands the kernel's requests to the right one, and `error` alone chooses an errno.

mod area;
mod areas;
mod author;
mod auto_unmount;
mod caller;
mod connect;
mod durability;
mod error;
mod fuse;
mod fusermount;
mod handles;
mod idle;
mod merges;
mod mount_error;
mod mount_table;
mod node;
mod node_table;
mod options;
mod permission;
mod session;

pub use areas::{Sources, drive_inode, holds_contracts};
pub use fusermount::unmount;
pub use mount_error::MountError;
pub use mount_table::MountEntry;
pub use options::Options;
pub use permission::{check_permitted, check_ready};
pub use session::{Mounted, check_subdir, mount};
