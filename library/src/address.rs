//! Hosts' addresses, as the config and the command line write them. `hosts` turns one into a client.

use std::fmt;
use std::str::FromStr;

use sectorfs_mdm::PublicKey;
use sectorfs_renter::Client;
use sectorfs_store::Address as StoreAddress;
use serde::{Deserialize, Serialize};

use crate::text::identity;

/// A host, as users name it: `HOST:PORT`, `embedded`, or a store such as `s3://BUCKET/PREFIX`, `/PATH` or
/// `rclone:REMOTE:PATH`. `KEY@` may come in front. Make one with [`str::parse`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum Address {
    /// The host in the home's own folder.
    Embedded,
    /// A host that `sectorfs host serve` runs.
    Remote {
        /// The key that it must show. Without one, it is trusted on first use.
        key: Option<PublicKey>,
        /// `HOST:PORT`.
        at: String,
    },
    /// A host in a bucket, a folder or an rclone remote. It runs in this process.
    #[non_exhaustive]
    Store {
        /// The key that it must have. Without one, the store is read to learn it.
        key: Option<PublicKey>,
        /// The store's address, in its one printed form.
        at: String,
    },
}

/// Text that is not a host's address.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct AddressError(String);

impl Address {
    /// The address without its key. Messages call the host by this name.
    pub fn name(&self) -> &str {
        match self {
            Self::Embedded => "embedded",
            Self::Remote { at, .. } | Self::Store { at, .. } => at,
        }
    }

    /// The same address, with the key that `client` found there.
    pub(crate) fn pinned(&self, client: &Client) -> Self {
        match self {
            Self::Embedded => Self::Embedded,
            Self::Remote { at, .. } => Self::Remote {
                key: Some(client.key()),
                at: at.clone(),
            },
            Self::Store { at, .. } => Self::Store {
                key: Some(client.key()),
                at: at.clone(),
            },
        }
    }

    /// Whether both name one place. A bucket's settings are only ways to reach it, so `self` may leave them out.
    pub(crate) fn is_short_for(&self, other: &Self) -> bool {
        let store = other.name().parse::<StoreAddress>();
        self.name() == other.name()
            || store.is_ok_and(|store| store.without_settings() == self.name())
    }

    /// `None` if `text` is not meant as a store. Its path may have an `@` of its own.
    fn parse_store(text: &str) -> Option<Result<Self, String>> {
        let keyed = text
            .split_once('@')
            .and_then(|(key, at)| Some((identity(key).ok()?, at)));
        let (key, at) = keyed.map_or((None, text), |(key, at)| (Some(key), at));
        StoreAddress::is_meant_by(at).then(|| match at.parse::<StoreAddress>() {
            Ok(store) => Ok(Self::Store {
                key,
                at: store.to_string(),
            }),
            Err(error) => Err(error.to_string()),
        })
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        Self::parse(text).map_err(AddressError)
    }
}

impl Address {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text == "embedded" {
            return Ok(Self::Embedded);
        }
        if let Some(store) = Self::parse_store(text) {
            return store;
        }
        let (key, at) = match text.split_once('@') {
            Some((key, at)) => (
                Some(identity(key).map_err(|error| format!("the key before `@`: {error}"))?),
                at,
            ),
            None => (None, text),
        };
        let is_name = |host: &str| {
            !host.is_empty()
                && host
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-._:[]%".contains(c))
        };
        match at.rsplit_once(':') {
            Some((host, port)) if is_name(host) && port.parse::<u16>().is_ok() => {
                Ok(Self::Remote {
                    key,
                    at: at.to_ascii_lowercase(),
                })
            }
            _ => Err(format!(
                "{text:?} is not HOST:PORT or KEY@HOST:PORT, nor a store like s3://BUCKET/PREFIX, /PATH or rclone:REMOTE:PATH"
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Remote { key: Some(key), at } | Self::Store { key: Some(key), at } => {
                write!(f, "{key}@{at}")
            }
            _ => f.write_str(self.name()),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}
