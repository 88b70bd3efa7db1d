//! Ids, and the names that each folder can hold.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

use crate::Error;
use crate::base64url::{decode, encode};
use crate::hash::sha256;

/// The id of an item or transaction, or a wallet address: 32 bytes, written in base64url.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub(crate) [u8; 32]);

impl Id {
    /// The id that a signature gives, or the address that a public key has.
    pub(crate) fn of(bytes: &[u8]) -> Id {
        Id(sha256(&[bytes]))
    }
}

impl FromStr for Id {
    type Err = Error;

    fn from_str(text: &str) -> Result<Id, Error> {
        let bytes = if text.len() == 43 { decode(text) } else { None };
        bytes
            .and_then(|bytes| bytes.try_into().ok())
            .map(Id)
            .ok_or_else(|| {
                let shown: String = text.chars().take(60).collect();
                Error::NotFound(format!(
                    "{shown:?} is not an Arweave id, which is 32 bytes in 43 base64url characters"
                ))
            })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&encode(&self.0))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// WeaveDrive's top-level folders. None can be listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Folder {
    Data,
    Headers,
    Tx,
    Block,
}

impl Folder {
    pub const ALL: [Folder; 4] = [Folder::Data, Folder::Headers, Folder::Tx, Folder::Block];

    pub fn name(self) -> &'static str {
        match self {
            Folder::Data => "data",
            Folder::Headers => "headers",
            Folder::Tx => "tx",
            Folder::Block => "block",
        }
    }

    /// Whether `name` has the form of this folder's names.
    pub fn can_hold(self, name: &str) -> bool {
        if self == Folder::Block {
            name.parse::<BlockName>().is_ok()
        } else {
            name.parse::<Id>().is_ok()
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum BlockName {
    Height(u64),
    Hash(String),
    Holding(Id),
}

impl FromStr for BlockName {
    type Err = Error;

    fn from_str(name: &str) -> Result<BlockName, Error> {
        if let Some(height) = name
            .parse::<u64>()
            .ok()
            .filter(|height| height.to_string() == name)
        {
            Ok(BlockName::Height(height))
        } else if name.len() == 64 && decode(name).is_some() {
            Ok(BlockName::Hash(name.to_owned()))
        } else {
            let refused = |_| {
                Error::NotFound(format!(
                    "{name:?} is not a height, a block hash or a transaction id"
                ))
            };
            name.parse().map(BlockName::Holding).map_err(refused)
        }
    }
}
