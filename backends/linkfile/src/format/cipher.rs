//! Encrypted links. The link is encrypted with AES-256-GCM, and holds the Merkle root of the ciphertext. That
//! authenticates the content, which can therefore be in counter mode, keep its size, and be read anywhere.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use sectorfs_mdm::Hash;
use zeroize::Zeroizing;

use crate::Error;

pub(super) const SALT_SIZE: usize = 16;
pub(super) const TAG_SIZE: usize = 16;
const BLOCK: usize = 16;
const MAX_NAME: usize = 64;
const KEY_PREFIX: &str = "linkkey1-";

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

/// What a key is called, and what follows the dot in its links.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyName(String);

impl FromStr for KeyName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        match (1..=MAX_NAME).contains(&text.len()) && text.chars().all(is_allowed) {
            true => Ok(Self(text.into())),
            false => Err(Error::Refused(format!(
                "a key's name is 1 to {MAX_NAME} letters, digits, `-` and `_`"
            ))),
        }
    }
}

impl fmt::Display for KeyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A secret from which the keys of any number of links follow.
#[derive(Clone, PartialEq, Eq)]
pub struct LinkKey(Zeroizing<[u8; 32]>);

impl LinkKey {
    /// A new, random key.
    pub fn generate() -> Self {
        Self(Zeroizing::new(random()))
    }

    /// The text that [`FromStr`] reads back. It has a checksum.
    pub fn export(&self) -> Zeroizing<String> {
        Zeroizing::new(format!(
            "{KEY_PREFIX}{}{}",
            hex::encode(&self.0[..]),
            hex::encode(self.checksum())
        ))
    }

    fn checksum(&self) -> Vec<u8> {
        self.derive("checksum", &[])[..4].to_vec()
    }

    fn derive(&self, purpose: &str, salt: &[u8]) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(Hash::of(&[b"sectorfs/link|", purpose.as_bytes(), b"|", &*self.0, salt]).0)
    }
}

impl FromStr for LinkKey {
    type Err = Error;

    /// Case, quotes and white space do not matter.
    fn from_str(text: &str) -> Result<Self, Error> {
        let kept = text
            .chars()
            .filter(|&c| c.is_ascii_alphanumeric() || c == '-');
        let text = Zeroizing::new(kept.map(|c| c.to_ascii_lowercase()).collect::<String>());
        let foreign = || {
            Error::Refused(format!(
                "that is not a link key, which starts with `{KEY_PREFIX}`"
            ))
        };
        let digits = text.strip_prefix(KEY_PREFIX).ok_or_else(foreign)?;
        let bytes = Zeroizing::new(hex::decode(digits).unwrap_or_default());
        let key = bytes
            .split_first_chunk()
            .map(|(key, sum)| (Self(Zeroizing::new(*key)), sum));
        let key = key
            .filter(|(key, sum)| key.checksum() == *sum)
            .map(|(key, _)| key);
        key.ok_or_else(|| Error::Refused("the key is mistyped or cut short".into()))
    }
}

/// The keys of one link. Each encrypts one message only, so nonces and counters start at zero.
#[derive(Clone)]
pub(crate) struct Cipher {
    key: LinkKey,
    pub(super) salt: [u8; SALT_SIZE],
}

impl Cipher {
    pub(crate) fn new(key: &LinkKey, salt: [u8; SALT_SIZE]) -> Self {
        Self {
            key: key.clone(),
            salt,
        }
    }

    /// Encrypts or decrypts the content at `offset`.
    pub(crate) fn content(&self, offset: u64, data: &mut [u8]) {
        let skip = offset as usize % BLOCK;
        let (head, rest) = data.split_at_mut(((BLOCK - skip) % BLOCK).min(data.len()));
        let mut stream = [0; BLOCK];
        self.apply("content", offset / BLOCK as u64, &mut stream);
        head.iter_mut()
            .zip(&stream[skip..])
            .for_each(|(byte, mask)| *byte ^= mask);
        self.apply("content", offset.div_ceil(BLOCK as u64), rest);
    }

    /// Encrypts or decrypts the metadata, padding included.
    pub(crate) fn metadata(&self, data: &mut [u8]) {
        self.apply("metadata", 0, data);
    }

    pub(super) fn encrypt_link(&self, mut link: Vec<u8>) -> Vec<u8> {
        let encrypted = self.link_key().seal_in_place_append_tag(
            Nonce::from(&[0u8; 12]),
            Aad::empty(),
            &mut link,
        );
        encrypted.expect("a link is short enough");
        link
    }

    pub(super) fn decrypt_link(&self, encrypted: &[u8]) -> Option<Vec<u8>> {
        let mut bytes = encrypted.to_vec();
        Some(
            self.link_key()
                .open_in_place(Nonce::from(&[0u8; 12]), Aad::empty(), &mut bytes)
                .ok()?
                .to_vec(),
        )
    }

    fn link_key(&self) -> LessSafeKey {
        let key = UnboundKey::new(&AES_256_GCM, &*self.key.derive("link", &self.salt));
        LessSafeKey::new(key.expect("the key has 32 bytes"))
    }

    fn apply(&self, purpose: &str, block: u64, data: &mut [u8]) {
        let counter = EncryptionContext::Iv128(u128::from(block).to_be_bytes().into());
        UnboundCipherKey::new(&AES_256, &*self.key.derive(purpose, &self.salt))
            .and_then(EncryptingKey::ctr)
            .and_then(|key| key.less_safe_encrypt(data, counter))
            .expect("counter mode takes any length");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_decrypts_alone() {
        let (cipher, mut whole) = (Cipher::new(&LinkKey::generate(), [7; SALT_SIZE]), [0; 100]);
        cipher.content(0, &mut whole);
        assert_ne!(whole, [0; 100]);
        for (start, end) in (0..100).flat_map(|start| (start..100).map(move |end| (start, end))) {
            let mut part = whole[start..end].to_vec();
            cipher.content(start as u64, &mut part);
            assert_eq!(part, vec![0; end - start]);
        }
    }
}
