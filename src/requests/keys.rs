//! What follows from the home's key, and is no secret.

use sectorfs_library::internal::Phrase;
use serde::{Deserialize, Serialize};

use super::reply::Reply;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PublicPart {
    /// For `key public`.
    RenterKey,
    /// For `item address`.
    WalletAddress,
}

impl PublicPart {
    pub(crate) fn of(self, phrase: &Phrase) -> Reply {
        Reply::results(match self {
            Self::RenterKey => phrase.renter_key().public().to_string(),
            Self::WalletAddress => phrase.wallet().address().to_string(),
        })
    }
}
