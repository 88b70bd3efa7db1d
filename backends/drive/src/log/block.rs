//! Blocks: up to 64 KiB, compressed where that helps, and encrypted with AES-256-GCM.
//!
//! Nonce and tag live in the pointer. So the log is nothing but ciphertext, with no boundaries for a
//! host to see, and whoever holds a pointer can check its block alone.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use bytes::{Buf, BufMut};
use sectorfs_mdm::encoding::{self, DecodeError, Reader};
use sectorfs_renter::{Address, SlabId};

use crate::Error;

pub(crate) const MAX_BLOCK: usize = 64 << 10;
/// A read fetches and decrypts whole blocks, so data that gains nothing from a large one is cut to this.
const RAW_BLOCK: usize = 16 << 10;
/// A large block is compressed only if one of a few samples of this size shrinks.
const SAMPLE: usize = 1024;

/// What proves a ciphertext: its GCM tag, and the nonce that it was made with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Mac {
    nonce: [u8; 12],
    tag: [u8; 16],
}

impl Mac {
    /// A number that no other block of the drive has. Blocks that were written in a row have numbers in a row.
    pub(crate) fn serial(&self) -> u128 {
        let mut bytes = [0; 16];
        bytes[..self.nonce.len()].copy_from_slice(&self.nonce);
        u128::from_le_bytes(bytes)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(&self.nonce);
        out.put_slice(&self.tag);
    }

    pub(crate) fn decode(bytes: &mut &[u8]) -> Result<Self, Error> {
        let mut mac = Self::default();
        bytes.try_copy_to_slice(&mut mac.nonce)?;
        bytes.try_copy_to_slice(&mut mac.tag)?;
        Ok(mac)
    }
}

/// Finds a block and vouches for it. Moving a block changes only `at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pointer {
    pub(crate) at: Address,
    /// Less than `plain` if the block is compressed.
    stored: u32,
    plain: u32,
    pub(crate) mac: Mac,
}

impl Pointer {
    pub(crate) const ENCODED: usize = 48;

    pub(super) fn new(at: Address, packed: &Packed<'_>, mac: Mac) -> Self {
        Self {
            at,
            stored: packed.bytes.len() as u32,
            plain: packed.plain_len as u32,
            mac,
        }
    }

    pub(crate) fn stored_len(&self) -> usize {
        self.stored as usize
    }

    pub(crate) fn plain_len(&self) -> usize {
        self.plain as usize
    }

    /// The address just past it.
    pub(crate) fn end(&self) -> Address {
        Address {
            offset: self.at.offset + self.stored,
            ..self.at
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.at.slab.0);
        out.put_u32_le(self.at.offset);
        out.put_u32_le(self.stored);
        out.put_u32_le(self.plain);
        self.mac.encode(out);
    }

    pub(crate) fn decode(bytes: &mut &[u8]) -> Result<Self, Error> {
        let at = Address {
            slab: SlabId(bytes.try_get_u64_le()?),
            offset: bytes.try_get_u32_le()?,
        };
        let stored = bytes.try_get_u32_le()?;
        let plain = bytes.try_get_u32_le()?;
        if stored > plain || plain as usize > MAX_BLOCK || at.offset.checked_add(stored).is_none() {
            return Err(Error::Inconsistent("a pointer has impossible lengths"));
        }
        Ok(Self {
            at,
            stored,
            plain,
            mac: Mac::decode(bytes)?,
        })
    }

    pub(crate) fn encode_option(pointer: Option<Self>, out: &mut Vec<u8>) {
        out.put_u8(pointer.is_some().into());
        if let Some(pointer) = pointer {
            pointer.encode(out);
        }
    }

    pub(crate) fn decode_option(bytes: &mut &[u8]) -> Result<Option<Self>, Error> {
        match bytes.try_get_u8()? {
            0 => Ok(None),
            _ => Self::decode(bytes).map(Some),
        }
    }
}

impl encoding::Encoding for Pointer {
    fn encode(&self, out: &mut Vec<u8>) {
        Pointer::encode(self, out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let bytes: [u8; Self::ENCODED] = reader.get()?;
        Pointer::decode(&mut &bytes[..]).map_err(|_| DecodeError("a pointer is impossible"))
    }
}

/// A block that is ready to be encrypted. Making one needs no lock.
pub(crate) struct Packed<'a> {
    pub(super) bytes: Cow<'a, [u8]>,
    plain_len: usize,
}

impl<'a> Packed<'a> {
    pub(crate) fn new(plain: &'a [u8]) -> Self {
        assert!(plain.len() <= MAX_BLOCK);
        Self {
            bytes: compress(plain).map_or(Cow::Borrowed(plain), Cow::Owned),
            plain_len: plain.len(),
        }
    }

    /// The blocks to store it as, if it is a file's data. What is compressed stays whole.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = Packed<'_>> {
        let is_compressed = self.bytes.len() < self.plain_len;
        let block_len = if is_compressed { MAX_BLOCK } else { RAW_BLOCK };
        self.bytes.chunks(block_len).map(move |bytes| Packed {
            bytes: bytes.into(),
            plain_len: if is_compressed {
                self.plain_len
            } else {
                bytes.len()
            },
        })
    }
}

/// `None` unless it saves more than a sixteenth.
fn compress(plain: &[u8]) -> Option<Vec<u8>> {
    if !looks_compressible(plain) {
        return None;
    }
    let compressed = lz4_flex::block::compress(plain);
    let is_worthwhile = compressed.len() < plain.len() - plain.len() / 16;
    is_worthwhile.then_some(compressed)
}

/// A small block is always tried. A large one is sampled at the end of each quarter.
fn looks_compressible(plain: &[u8]) -> bool {
    if plain.len() < 16 * SAMPLE {
        return true;
    }
    let mut scratch = [0; 2 * SAMPLE];
    (1..=4).any(|quarter| {
        let end = plain.len() * quarter / 4;
        let sample = &plain[end - SAMPLE..end];
        lz4_flex::block::compress_into(sample, &mut scratch).is_ok_and(|len| len < SAMPLE)
    })
}

/// The drive's key. Nonces count up from a random start that is new each time the drive is opened, so
/// neither a crash nor a rollback can make one repeat.
pub(crate) struct Cipher {
    key: LessSafeKey,
    first_nonce: u128,
    used: AtomicU64,
}

impl Cipher {
    pub(crate) fn new(key: &[u8; 32], entropy: u128) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, key).expect("the key has 32 bytes");
        Self {
            key: LessSafeKey::new(key),
            first_nonce: entropy,
            used: AtomicU64::new(0),
        }
    }

    /// `out` is as long as `plain`.
    pub(crate) fn encrypt(&self, purpose: &[u8], plain: &[u8], out: &mut [u8]) -> Mac {
        let mut mac = Mac::default();
        let used = self.used.fetch_add(1, Ordering::Relaxed);
        let count = self.first_nonce.wrapping_add(used.into());
        mac.nonce.copy_from_slice(&count.to_le_bytes()[..12]);
        let nonce = Nonce::assume_unique_for_key(mac.nonce);
        let encrypted = self.key.seal_out_of_place_scatter(
            nonce,
            Aad::from(purpose),
            plain,
            out,
            &[],
            &mut mac.tag,
        );
        encrypted.expect("the buffers have the right lengths");
        mac
    }

    /// A number that nobody can foresee.
    pub(crate) fn random(&self) -> u64 {
        u128::from_le_bytes(self.encrypt(b"random", &[], &mut []).tag) as u64
    }

    /// Whether one of the nonces that it has used has these low 64 bits.
    pub(crate) fn has_used_serial(&self, serial: u64) -> bool {
        serial.wrapping_sub(self.first_nonce as u64) < self.used.load(Ordering::Relaxed)
    }

    /// `None` if `stored` is not what was encrypted.
    pub(crate) fn decrypt(
        &self,
        purpose: &[u8],
        mac: &Mac,
        stored: &[u8],
        out: &mut [u8],
    ) -> Option<()> {
        let nonce = Nonce::assume_unique_for_key(mac.nonce);
        self.key
            .open_separate_gather(nonce, Aad::from(purpose), stored, &mac.tag, out)
            .ok()
    }

    /// Decrypts and decompresses a block into `out`, which has its plain length.
    pub(crate) fn open_into(&self, pointer: &Pointer, stored: &[u8], out: &mut [u8]) -> Option<()> {
        if stored.len() != pointer.stored_len() {
            return None;
        }
        if pointer.stored == pointer.plain {
            return self.decrypt(&[], &pointer.mac, stored, out);
        }
        let mut compressed = vec![0; stored.len()];
        self.decrypt(&[], &pointer.mac, stored, &mut compressed)?;
        let len = lz4_flex::block::decompress_into(&compressed, out).ok()?;
        (len == out.len()).then_some(())
    }

    /// Whether `stored` is the block. `scratch` is any buffer, which is kept for the next call.
    pub(crate) fn is_intact(
        &self,
        pointer: &Pointer,
        stored: &[u8],
        scratch: &mut Vec<u8>,
    ) -> bool {
        scratch.resize(pointer.stored_len(), 0);
        stored.len() == scratch.len() && self.decrypt(&[], &pointer.mac, stored, scratch).is_some()
    }

    pub(crate) fn open(&self, pointer: &Pointer, stored: &[u8]) -> Option<Vec<u8>> {
        let mut plain = vec![0; pointer.plain_len()];
        self.open_into(pointer, stored, &mut plain)?;
        Some(plain)
    }
}
