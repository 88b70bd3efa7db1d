//! Copies a link to the local filesystem. An [`Export`] walks the link and an [`Extractor`] writes it; what
//! passes between them is bytes, so they can be in two processes.

mod export;
mod extractor;

use bytes::Bytes;
use sectorfs_mdm::encode_enum;

pub use self::export::Export;
pub use self::extractor::{Extractor, Target};
use crate::Attributes;

/// A file is `Begin`, its `Data`, and `End`. A folder has its entries between the two.
enum Part {
    Begin {
        name: Bytes,
        attributes: Attributes,
        size: u64,
    },
    Data {
        bytes: Bytes,
    },
    End,
    Symlink {
        name: Bytes,
        target: Bytes,
    },
}

encode_enum!(Part { 0 => Begin { name, attributes, size }, 1 => Data { bytes }, 2 => End, 3 => Symlink { name, target } });
