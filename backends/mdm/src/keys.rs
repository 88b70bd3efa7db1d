//! Ed25519 signatures. Every signature covers a purpose, so none can be reused for another.
//!
//! Each commit takes two signatures and two checks, so they are done by aws-lc's assembly.

use std::sync::Arc;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

use crate::encoding::{DecodeError, Encoding, Reader};
use crate::{Hash, PublicKey};

/// A signing key. It is wiped when dropped.
#[derive(Clone)]
pub struct SecretKey(Arc<Ed25519KeyPair>);

/// An Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature(pub [u8; 64]);

impl SecretKey {
    /// The key with this RFC 8032 seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Arc::new(
            Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"),
        ))
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        PublicKey(
            self.0
                .public_key()
                .as_ref()
                .try_into()
                .expect("a public key has 32 bytes"),
        )
    }

    /// Signs `message` for `purpose`.
    pub fn sign(&self, purpose: &str, message: &impl Encoding) -> Signature {
        Signature(
            self.0
                .sign(&digest(purpose, message).0)
                .as_ref()
                .try_into()
                .expect("a signature has 64 bytes"),
        )
    }
}

impl PublicKey {
    /// Whether this key signed `message` for `purpose`.
    pub fn signed(&self, purpose: &str, message: &impl Encoding, signature: &Signature) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0)
            .verify(&digest(purpose, message).0, &signature.0)
            .is_ok()
    }
}

fn digest(purpose: &str, message: &impl Encoding) -> Hash {
    Hash::of(&[b"sectorfs/", purpose.as_bytes(), b"|", &message.to_bytes()])
}

impl Encoding for Signature {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.get().map(Self)
    }
}
