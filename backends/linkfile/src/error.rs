//! Why a link could not be read, made or kept.

use std::path::Path;

use crate::KeyName;

/// A failure. Each message says what a person can do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is no link, or disagrees with the sector that it names.
    #[error("the link is mistyped or cut short: {0}")]
    Mistyped(String),
    /// The named thing has a version that this release does not know.
    #[error("{0} has the unknown version {1}; this sectorfs reads version 1")]
    Version(&'static str, u64),
    /// Every host has answered, and none has the leading sector.
    #[error(
        "no host has this link; check it for typing mistakes, and name a host that has it with --peer"
    )]
    NotFound,
    /// Hosts cannot be reached, or have too little intact.
    #[error("{0}")]
    Unavailable(String),
    /// The bytes are the ones that the link commits to, but break the format.
    #[error("the linkfile is malformed: {0}")]
    Malformed(&'static str),
    /// There is no key of this name.
    #[error("there is no link key named `{0}`; add it with `sectorfs key import {0}`")]
    NoKey(KeyName),
    /// The key of this name does not open the link.
    #[error(
        "the key `{0}` does not open this link: the link is mistyped, or was made with another key of that name"
    )]
    WrongKey(KeyName),
    /// The request cannot be met, for the reason given.
    #[error("{0}")]
    Refused(String),
    /// The input, the output or the catalog failed.
    #[error("{0}")]
    Io(String),
}

impl Error {
    /// For `map_err`, as in `Error::on("read", path)`.
    pub(crate) fn on<E: ToString>(verb: &str, path: &Path) -> impl Fn(E) -> Self {
        move |error| {
            Self::Io(format!(
                "cannot {verb} {}: {}",
                path.display(),
                error.to_string()
            ))
        }
    }
}
