//! Ed25519 signatures. Every signature covers a purpose, so none can be reused for another.

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};

use crate::encoding::{DecodeError, Encoding, Reader};
use crate::{Hash, PublicKey};

/// A signing key. It is wiped when dropped.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

/// An Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature(pub [u8; 64]);

impl SecretKey {
    /// The key with this RFC 8032 seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// Signs `message` for `purpose`.
    pub fn sign(&self, purpose: &str, message: &impl Encoding) -> Signature {
        Signature(self.0.sign(&digest(purpose, message).0).to_bytes())
    }
}

impl PublicKey {
    /// Whether this key signed `message` for `purpose`.
    pub fn signed(&self, purpose: &str, message: &impl Encoding, signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| key.verify_strict(&digest(purpose, message).0, &signature).is_ok())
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
