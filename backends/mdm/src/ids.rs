//! The 32-byte identities. Each has its own type, and all print as lower-case hex.

use std::fmt;
use std::str::FromStr;

use crate::encoding::{DecodeError, Encoding, Reader};

/// The text was not an identity.
#[derive(Debug, thiserror::Error)]
#[error("expected 64 lower-case hex digits")]
pub struct ParseIdError;

macro_rules! identity {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; 32]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIdError;

            fn from_str(text: &str) -> Result<Self, ParseIdError> {
                parse(text).map(Self)
            }
        }

        impl Encoding for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                self.0.encode(out);
            }

            fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
                reader.get().map(Self)
            }
        }
    };
}

identity! {
    /// A BLAKE2b-256 digest: a node of a Merkle tree, or one word of a proof.
    Hash
}
identity! {
    /// The Merkle root of a sector, which is also its name on a host.
    SectorRoot
}
identity! {
    /// Names a contract. See [`crate::Offer::contract`].
    ContractId
}
identity! {
    /// An Ed25519 public key.
    PublicKey
}

/// Upper case is refused so that an identity has one spelling, as a file name must.
fn parse(text: &str) -> Result<[u8; 32], ParseIdError> {
    let mut bytes = [0; 32];
    if text.bytes().any(|c| c.is_ascii_uppercase()) {
        return Err(ParseIdError);
    }
    hex::decode_to_slice(text, &mut bytes).map_err(|_| ParseIdError)?;
    Ok(bytes)
}

impl Hash {
    /// BLAKE2b-256 of the parts, one after another.
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut state = blake2b_simd::Params::new().hash_length(32).to_state();
        for part in parts {
            state.update(part);
        }
        let mut digest = [0; 32];
        digest.copy_from_slice(state.finalize().as_bytes());
        Self(digest)
    }
}

impl From<Hash> for SectorRoot {
    fn from(hash: Hash) -> Self {
        Self(hash.0)
    }
}

impl From<SectorRoot> for Hash {
    fn from(root: SectorRoot) -> Self {
        Self(root.0)
    }
}
