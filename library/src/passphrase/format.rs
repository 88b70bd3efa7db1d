//! A protected key: the phrase's entropy, encrypted under what Argon2id makes of the passphrase.
//!
//! It is one line of text in the place of the phrase. A release that knows no passphrase takes it for a damaged
//! phrase, and so changes nothing.

use std::fmt;

use anyhow::{Context, Result, anyhow, bail, ensure};
use argon2::{Algorithm, Argon2, Params, Version};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use sectorfs_mdm::Hash;
use zeroize::Zeroizing;

use super::Passphrase;
use crate::keys::Phrase;
use crate::random::random;

const MAGIC: &str = "sectorfs-protected-key";
const VERSION: u32 = 1;
const ALGORITHM: &str = "argon2id";

/// What RFC 9106 recommends where memory is short.
const NEW_COST: Cost = Cost {
    memory_kib: 64 << 10,
    passes: 3,
    lanes: 4,
};
/// The most that a key may ask for.
const MAX_COST: Cost = Cost {
    memory_kib: 2 << 20,
    passes: 16,
    lanes: 16,
};

/// A key that this version wrote. It is never made again.
#[cfg(any(test, fuzzing))]
pub(crate) const SAMPLE: &str = include_str!("../../tests/library/fixtures/protected-key-1");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct ProtectedKey {
    cost: Cost,
    salt: [u8; 16],
    /// Tells whether twelve words are this key's, without the passphrase.
    fingerprint: [u8; 32],
    /// The entropy, and then the cipher's tag.
    encrypted: [u8; 32],
}

impl ProtectedKey {
    pub(crate) fn new(phrase: &Phrase, passphrase: &Passphrase) -> Result<Self> {
        let mut key = Self {
            cost: NEW_COST,
            salt: random(),
            fingerprint: fingerprint(phrase),
            encrypted: [0; 32],
        };
        let cipher = key.cipher(passphrase)?;
        let mut body = phrase.entropy();
        let tag = cipher.seal_in_place_separate_tag(nonce(), Aad::from(key.header()), &mut body);
        let tag = tag.ok().context("cannot encrypt the key")?;
        key.encrypted[..16].copy_from_slice(&body);
        key.encrypted[16..].copy_from_slice(tag.as_ref());
        Ok(key)
    }

    /// `None` if the passphrase is wrong.
    pub(crate) fn open(&self, passphrase: &Passphrase) -> Result<Option<Phrase>> {
        let cipher = self.cipher(passphrase)?;
        let mut body = Zeroizing::new(self.encrypted);
        match cipher.open_in_place(nonce(), Aad::from(self.header()), &mut *body) {
            Ok(entropy) => Phrase::from_entropy(entropy).map(Some),
            Err(_) => Ok(None),
        }
    }

    pub(crate) fn holds(&self, phrase: &Phrase) -> bool {
        self.fingerprint == fingerprint(phrase)
    }

    /// Whether `text` is meant to be a protected key, of whatever version.
    pub(crate) fn is_one(text: &str) -> bool {
        text.trim_start().starts_with(MAGIC)
    }

    /// The version of `text`, if that is later than this program knows.
    pub(crate) fn later_version(text: &str) -> Option<u32> {
        let version = text.split_whitespace().nth(1)?.parse().ok()?;
        (version > VERSION).then_some(version)
    }

    /// The checksum keeps damage from passing for a wrong passphrase.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let fields: Vec<&str> = text.split_whitespace().take(11).collect();
        let [
            MAGIC,
            "1",
            ALGORITHM,
            memory,
            passes,
            lanes,
            salt,
            fingerprint,
            encrypted,
            sum,
        ] = fields[..]
        else {
            bail!("it does not have the fields of version {VERSION}");
        };
        let key = Self {
            cost: Cost {
                memory_kib: memory.parse()?,
                passes: passes.parse()?,
                lanes: lanes.parse()?,
            },
            salt: hex::FromHex::from_hex(salt)?,
            fingerprint: hex::FromHex::from_hex(fingerprint)?,
            encrypted: hex::FromHex::from_hex(encrypted)?,
        };
        ensure!(
            sum.eq_ignore_ascii_case(&key.checksum()),
            "it fails its checksum"
        );
        key.cost.params()?;
        Ok(key)
    }

    /// The fields before the ciphertext, which its tag covers too.
    fn header(&self) -> String {
        let Cost {
            memory_kib,
            passes,
            lanes,
        } = self.cost;
        let (salt, fingerprint) = (hex::encode(self.salt), hex::encode(self.fingerprint));
        format!("{MAGIC} {VERSION} {ALGORITHM} {memory_kib} {passes} {lanes} {salt} {fingerprint}")
    }

    fn checksum(&self) -> String {
        let hash = Hash::of(&[self.header().as_bytes(), &self.encrypted]);
        hex::encode(&hash.0[..4])
    }

    fn cipher(&self, passphrase: &Passphrase) -> Result<LessSafeKey> {
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, self.cost.params()?);
        let mut secret = Zeroizing::new([0; 32]);
        let derived = argon2.hash_password_into(&passphrase.0, &self.salt, &mut *secret);
        derived.map_err(|error| anyhow!("Argon2id failed: {error}"))?;
        let key = UnboundKey::new(&AES_256_GCM, &*secret).ok();
        Ok(LessSafeKey::new(key.context("cannot set up the cipher")?))
    }
}

impl fmt::Display for ProtectedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let encrypted = hex::encode(self.encrypted);
        writeln!(f, "{} {encrypted} {}", self.header(), self.checksum())
    }
}

impl Cost {
    fn params(self) -> Result<Params> {
        ensure!(
            self.memory_kib <= MAX_COST.memory_kib
                && self.passes <= MAX_COST.passes
                && self.lanes <= MAX_COST.lanes,
            "it asks for more than 2 GiB, 16 passes or 16 lanes"
        );
        Params::new(self.memory_kib, self.passes, self.lanes, None)
            .map_err(|error| anyhow!("{error}"))
    }
}

fn fingerprint(phrase: &Phrase) -> [u8; 32] {
    *phrase.secret("fingerprint")
}

/// Each salt gives a new key, which encrypts only once.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_changed_character_passes_for_a_key() {
        for at in 0..SAMPLE.trim_end().len() {
            let mut text = SAMPLE.to_owned();
            let other = if &text[at..=at] == "2" { "3" } else { "2" };
            text.replace_range(at..=at, other);
            assert!(ProtectedKey::parse(&text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_key_that_asks_for_too_much_work_is_refused() {
        for (memory_kib, passes, lanes, is_taken) in [
            (2 << 20, 16, 16, true),
            ((2 << 20) + 1, 3, 4, false),
            (1 << 16, 17, 4, false),
            (1 << 16, 3, 17, false),
            (0, 0, 0, false),
        ] {
            let mut key = ProtectedKey::parse(SAMPLE).unwrap();
            key.cost = Cost {
                memory_kib,
                passes,
                lanes,
            };
            assert_eq!(ProtectedKey::parse(&key.to_string()).is_ok(), is_taken);
        }
    }
}
