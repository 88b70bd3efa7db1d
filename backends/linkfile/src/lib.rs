//! SIP-0007's linkfiles: a file or a folder on hosts, named by a sialink that commits to every byte.
//!
//! `format` has the layouts and does no I/O. `read` opens anyone's links through [`Links`], and trusts
//! neither the hosts nor the link's author. `share` publishes and maintains one's own through [`Shares`].
//! `pack` and `extract` go between a link and the local filesystem.

mod error;
mod extract;
mod format;
mod pack;
mod read;
mod share;

pub use error::Error;
pub use extract::{Export, Extractor, Target};
pub use format::{
    Attributes, Entry, FolderWriter, KeyName, Kind, Link, LinkKey, Listing, Metadata, content_type,
};
pub use pack::pack_folder;
pub use read::{Budget, Cursor, Linkfile, Links};
#[cfg(fuzzing)]
pub use share::fuzzing;
pub use share::{Catalog, Depth, Finding, Published, Share, Shares, Shelf, Swept, Verdict};
