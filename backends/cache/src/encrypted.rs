//! The cache for what does not arrive as the drive's ciphertext, such as links and gateways' data.
//!
//! The caller verifies such bytes once, before it puts them here. They are stored under AES-256-GCM, bound to
//! their name and number, so what comes back is what was verified. File names are keyed hashes.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use bytes::Bytes;

use crate::cache::DiskCache;
use crate::key::{Class, Key, SLOTS};

/// Numbered parts of named things, in a [`DiskCache`]. Clones are the same cache.
#[derive(Clone)]
pub struct EncryptedCache {
    cache: DiskCache,
    keys: Arc<Keys>,
}

struct Keys {
    cipher: RandomizedNonceKey,
    naming: [u8; 32],
}

impl std::fmt::Debug for EncryptedCache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.cache.fmt(f)
    }
}

impl EncryptedCache {
    /// What was put under another `secret` is not found.
    pub fn new(cache: DiskCache, secret: &[u8; 32]) -> Self {
        let cipher_key: [u8; 32] = keyed_hash(secret, &[b"cipher"]);
        let cipher = RandomizedNonceKey::new(&AES_256_GCM, &cipher_key);
        let keys = Keys {
            cipher: cipher.expect("the key has 32 bytes"),
            naming: keyed_hash(secret, &[b"naming"]),
        };
        Self {
            cache,
            keys: Arc::new(keys),
        }
    }

    /// The cache beneath it.
    pub fn disk(&self) -> &DiskCache {
        &self.cache
    }

    /// A part, exactly as it was put.
    pub fn get(&self, name: &[u8], number: u64) -> Option<Bytes> {
        let mut plain = None;
        self.cache.get(&[self.key(name, number)], |_, stored| {
            plain = self.decrypt(name, number, stored);
            plain.is_some()
        });
        plain
    }

    /// Whether a part seems to be here.
    pub fn has(&self, name: &[u8], number: u64) -> bool {
        self.cache.has(&[self.key(name, number)]) == [true]
    }

    /// Adds a part that had to be fetched. Its bytes must be the same whenever it is put.
    pub fn put_missed(&self, name: &[u8], number: u64, class: Class, plain: &[u8]) {
        if let Some(stored) = self.encrypt(name, number, plain) {
            self.cache.put_missed(self.key(name, number), class, stored);
        }
    }

    /// Neighbouring parts of one thing share a group.
    fn key(&self, name: &[u8], number: u64) -> Key {
        let slots = SLOTS as u64;
        let hash = keyed_hash(&self.keys.naming, &[&(number / slots).to_le_bytes(), name]);
        let first = u128::from_le_bytes(hash) / u128::from(slots) * u128::from(slots);
        Key(first + u128::from(number % slots))
    }

    /// The ciphertext, the tag and the nonce.
    fn encrypt(&self, name: &[u8], number: u64, plain: &[u8]) -> Option<Bytes> {
        let mut stored = Vec::with_capacity(plain.len() + AES_256_GCM.tag_len() + NONCE_LEN);
        stored.extend_from_slice(plain);
        let cipher = &self.keys.cipher;
        let nonce = cipher.seal_in_place_append_tag(binding(name, number), &mut stored);
        stored.extend_from_slice(nonce.ok()?.as_ref());
        Some(stored.into())
    }

    fn decrypt(&self, name: &[u8], number: u64, stored: &[u8]) -> Option<Bytes> {
        let (encrypted, nonce) = stored.split_last_chunk::<NONCE_LEN>()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let mut plain = encrypted.to_vec();
        let cipher = &self.keys.cipher;
        let opened = cipher.open_in_place(nonce, binding(name, number), &mut plain);
        let len = opened.ok()?.len();
        plain.truncate(len);
        Some(plain.into())
    }
}

/// Keeps one part from passing for another.
fn binding(name: &[u8], number: u64) -> Aad<Vec<u8>> {
    Aad::from([&number.to_le_bytes(), name].concat())
}

fn keyed_hash<const LEN: usize>(key: &[u8; 32], parts: &[&[u8]]) -> [u8; LEN] {
    let mut params = blake2b_simd::Params::new();
    let mut state = params.key(key).hash_length(LEN).to_state();
    for part in parts {
        state.update(part);
    }
    let mut hash = [0; LEN];
    hash.copy_from_slice(state.finalize().as_bytes());
    hash
}
