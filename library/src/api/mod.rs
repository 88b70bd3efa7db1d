//! What other programs see: an open home, and its files by path.

mod changes;
mod error;
mod links;
mod metadata;
mod node;
mod open;
mod reader;
mod resolve;
pub(crate) mod served;
mod session;
mod snapshots;
mod view;
mod writer;

pub use self::error::{Error, Failure, Result};
pub use self::links::open_link;
pub use self::metadata::{Entry, Kind, Metadata};
pub use self::open::{Sectorfs, public_key};
pub use self::reader::{MAX_READ, Reader};
pub use self::resolve::{MAX_PATH, MAX_SYMLINKS};
pub use self::snapshots::Snapshot;
pub use self::view::View;
pub use self::writer::Writer;
