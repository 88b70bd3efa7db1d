//! The bytes of an encrypted file: a label, the content under a stream cipher, and the label again.
//!
//! The cipher does not authenticate, on purpose. The content has its own checksum, and a damaged byte must stay
//! one damaged byte, so that mending and a rescue get as much as they do from a file in the clear.

use std::io;

use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use sectorfs_mdm::Hash;

use crate::store::envelope;
use crate::store::index::MAGIC;

/// Among the versions of the index, so that a sectorfs which does not know it does not take it for a sound one.
const VERSION: u64 = 4;
pub(super) const LABEL_LEN: usize = envelope::HEADER + 16 + 16 + 8;

/// What it takes, beside the secret, to decrypt a file.
pub(super) struct Label {
    nonce: [u8; 16],
    /// Tells a wrong secret from damage.
    check: [u8; 16],
    content_len: u64,
}

impl Label {
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (VERSION, body) = envelope::unwrap(MAGIC, bytes)? else {
            return None;
        };
        let (nonce, rest) = body.split_first_chunk()?;
        let (check, content_len) = rest.split_first_chunk()?;
        Some(Self {
            nonce: *nonce,
            check: *check,
            content_len: u64::from_le_bytes(content_len.try_into().ok()?),
        })
    }

    /// From either end of a file. `None` if the file is in the clear, or both ends are damaged.
    fn of(file: &[u8]) -> Option<Self> {
        let (first, last) = (
            file.first_chunk::<LABEL_LEN>()?,
            file.last_chunk::<LABEL_LEN>()?,
        );
        Self::parse(first).or_else(|| Self::parse(last))
    }

    fn to_bytes(&self) -> Vec<u8> {
        let body = [
            &self.nonce[..],
            &self.check,
            &self.content_len.to_le_bytes(),
        ]
        .concat();
        envelope::wrap(MAGIC, VERSION, &body)
    }
}

pub(in crate::store) fn is_encrypted(file: &[u8]) -> bool {
    Label::of(file).is_some()
}

/// The nonce follows from the content, so the same content always gives the same file.
pub(super) fn encrypt(secret: &[u8; 32], content: &[u8]) -> io::Result<Vec<u8>> {
    let nonce = short_hash(&[b"nonce", secret, content]);
    let label = Label {
        nonce,
        check: short_hash(&[b"check", secret, &nonce]),
        content_len: content.len() as u64,
    };
    let label = label.to_bytes();
    let mut file = [&label, content, &label].concat();
    apply_cipher(secret, nonce, &mut file[LABEL_LEN..][..content.len()])?;
    Ok(file)
}

/// As much of the content as is there. A file that is not encrypted is its own content.
pub(super) fn decrypt(secret: &[u8; 32], mut file: Vec<u8>) -> io::Result<Vec<u8>> {
    let Some(label) = Label::of(&file) else {
        return Ok(file);
    };
    if label.check != short_hash(&[b"check", secret, &label.nonce]) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "it is encrypted under another recovery phrase",
        ));
    }
    file.drain(..LABEL_LEN);
    file.truncate(usize::try_from(label.content_len).unwrap_or(usize::MAX));
    apply_cipher(secret, label.nonce, &mut file)?;
    Ok(file)
}

/// AES-256 in counter mode, which is its own inverse.
fn apply_cipher(secret: &[u8; 32], nonce: [u8; 16], bytes: &mut [u8]) -> io::Result<()> {
    let key = Hash::of(&[b"cipher", secret]).0;
    let applied = UnboundCipherKey::new(&AES_256, &key)
        .and_then(EncryptingKey::ctr)
        .and_then(|key| key.less_safe_encrypt(bytes, EncryptionContext::Iv128(nonce.into())));
    applied.map(drop).map_err(io::Error::other)
}

fn short_hash(parts: &[&[u8]]) -> [u8; 16] {
    let hash = Hash::of(parts).0;
    std::array::from_fn(|i| hash[i])
}

/// What the fuzzer checks: any bytes can be given as a file, and no damage to one end hides the content.
#[cfg(any(test, fuzzing))]
#[cfg_attr(not(fuzzing), allow(unreachable_pub))]
pub fn check(input: &[u8]) {
    let secret = [7; 32];
    let _ = decrypt(&secret, input.to_vec());
    let mut file = encrypt(&secret, input).unwrap();
    assert!(decrypt(&[8; 32], file.clone()).is_err());
    let cut = decrypt(&secret, file[..LABEL_LEN + input.len() / 2].to_vec()).unwrap();
    assert_eq!(cut, input[..input.len() / 2]);
    file.iter_mut()
        .zip(input)
        .take(LABEL_LEN)
        .for_each(|(byte, noise)| *byte ^= noise);
    assert_eq!(decrypt(&secret, file).unwrap(), input);
}

#[test]
fn damage_costs_only_the_bytes_that_it_hits() {
    let content: Vec<u8> = (0..=255).collect();
    (0..=content.len()).for_each(|len| check(&content[..len]));
    let file = encrypt(&[1; 32], &content).unwrap();
    for at in 0..file.len() {
        let (mut damaged, mut expected) = (file.clone(), content.clone());
        damaged[at] ^= 4;
        if let Some(byte) = expected.get_mut(at.wrapping_sub(LABEL_LEN)) {
            *byte ^= 4;
        }
        assert_eq!(decrypt(&[1; 32], damaged).unwrap(), expected);
    }
}
