//! The layouts, as `docs/formats.md` gives them. Whatever is decoded here comes from a stranger.

mod cipher;
mod folder;
mod layout;
mod link;
mod metadata;

pub(crate) use cipher::{Cipher, random};
pub use cipher::{KeyName, LinkKey};
pub use folder::{Entry, FolderWriter, Listing};
pub(crate) use folder::{MAX_DEPTH, MAX_LISTINGS, MAX_TARGET, TRAILER, is_safe_name};
pub(crate) use layout::{Coding, HEADER_END, Index, Layout, METADATA_SIZE, ROOT_SIZE, Stripe};
pub use link::Link;
pub(crate) use link::Sialink;
pub use metadata::{Attributes, Kind, Metadata, content_type};
