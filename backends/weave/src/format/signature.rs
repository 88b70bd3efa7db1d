//! Checks each kind of signature that Arweave and ANS-104 use. All inputs are public.

use k256::ecdsa::{RecoveryId, Signature, VerifyingKey};
use num_bigint::BigUint;
use sha3::{Digest, Keccak256};

use super::sha256;

pub(super) struct SignatureType {
    pub(super) number: u16,
    pub(super) signature_size: usize,
    pub(super) owner_size: usize,
    /// Takes the owner, the message and the signature, which have the sizes above.
    pub(super) verify: fn(&[u8], &[u8], &[u8]) -> bool,
}

pub(super) const ED25519: SignatureType = SignatureType {
    number: 2,
    signature_size: 64,
    owner_size: 32,
    verify: ed25519,
};

pub(super) const TYPES: &[SignatureType] = &[
    SignatureType {
        number: 1,
        signature_size: 512,
        owner_size: 512,
        verify: rsa_pss,
    },
    ED25519,
    SignatureType {
        number: 3,
        signature_size: 65,
        owner_size: 65,
        verify: ethereum,
    },
    SignatureType {
        number: 4,
        signature_size: 64,
        owner_size: 32,
        verify: ed25519_over_hex,
    },
    SignatureType {
        number: 5,
        signature_size: 64,
        owner_size: 32,
        verify: aptos,
    },
    SignatureType {
        number: 6,
        signature_size: 2052,
        owner_size: 1025,
        verify: multi_aptos,
    },
    SignatureType {
        number: 7,
        signature_size: 65,
        owner_size: 42,
        verify: eip712,
    },
    SignatureType {
        number: 101,
        signature_size: 65,
        owner_size: 65,
        verify: ethereum,
    },
];

/// RFC 8017's RSASSA-PSS with SHA-256 and exponent 65537. Wallets differ in the length of the salt,
/// and aws-lc-rs accepts only one length.
pub(super) fn rsa_pss(owner: &[u8], message: &[u8], signature: &[u8]) -> bool {
    if owner.len() > 512 || signature.len() > 512 {
        return false;
    }
    let (modulus, signature) = (
        BigUint::from_bytes_be(owner),
        BigUint::from_bytes_be(signature),
    );
    if modulus.bits() < 1024 || signature >= modulus {
        return false;
    }
    let bits = modulus.bits() - 1;
    let opened = signature.modpow(&BigUint::from(65537u32), &modulus);
    if opened.bits() > bits {
        return false;
    }
    let size = bits.div_ceil(8) as usize;
    let mut encoded = opened.to_bytes_le();
    encoded.resize(size, 0);
    encoded.reverse();

    let (block, rest) = encoded.split_at_mut(size - 33);
    let (hash, trailer) = rest.split_at(32);
    for (counter, piece) in (0u32..).zip(block.chunks_mut(32)) {
        piece
            .iter_mut()
            .zip(sha256(&[hash, &counter.to_be_bytes()]))
            .for_each(|(byte, mask)| *byte ^= mask);
    }
    block[0] &= 0xff >> (size as u64 * 8 - bits);
    let padding = block.iter().take_while(|&&byte| byte == 0).count();
    let [1, salt @ ..] = &block[padding..] else {
        return false;
    };
    trailer == [0xbc] && sha256(&[&[0; 8], &sha256(&[message]), salt]) == hash
}

fn ed25519(owner: &[u8], message: &[u8], signature: &[u8]) -> bool {
    let key = ed25519_dalek::VerifyingKey::try_from(owner);
    let signature = ed25519_dalek::Signature::from_slice(signature);
    key.and_then(|key| key.verify_strict(message, &signature?))
        .is_ok()
}

fn ed25519_over_hex(owner: &[u8], message: &[u8], signature: &[u8]) -> bool {
    ed25519(owner, hex::encode(message).as_bytes(), signature)
}

fn aptos(owner: &[u8], message: &[u8], signature: &[u8]) -> bool {
    ed25519(
        owner,
        format!("APTOS\nmessage: {}\nnonce: bundlr", hex::encode(message)).as_bytes(),
        signature,
    )
}

/// The owner is 32 keys and a threshold; the signature is 32 slots and a bitmap of those in use.
/// `arbundles` ignores the threshold, and so accepts an item that nobody signed.
fn multi_aptos(owner: &[u8], message: &[u8], signature: &[u8]) -> bool {
    let (Some((&threshold, keys)), Some((slots, bitmap))) =
        (owner.split_last(), signature.split_last_chunk())
    else {
        return false;
    };
    let bitmap = u32::from_be_bytes(*bitmap);
    let mut used = keys
        .chunks(32)
        .zip(slots.chunks(64))
        .zip(0..32)
        .filter(|(_, at)| (bitmap << at) >> 31 == 1);
    bitmap.count_ones() >= threshold.max(1).into()
        && used.all(|((key, slot), _)| ed25519(key, message, slot))
}

fn ethereum(owner: &[u8], message: &[u8], signature: &[u8]) -> bool {
    let hash = keccak(&[
        format!("\x19Ethereum Signed Message:\n{}", message.len()).as_bytes(),
        message,
    ]);
    recover(&hash, signature).is_some_and(|key| key.to_sec1_point(false).as_bytes() == owner)
}

/// The owner is an Ethereum address, as text.
fn eip712(owner: &[u8], message: &[u8], signature: &[u8]) -> bool {
    let Some(address) = owner
        .strip_prefix(b"0x")
        .and_then(|digits| hex::decode(digits).ok())
    else {
        return false;
    };
    let domain_type = keccak(&[b"EIP712Domain(string name,string version)"]);
    let domain = keccak(&[&domain_type, &keccak(&[b"Bundlr"]), &keccak(&[b"1"])]);
    let value_type = keccak(&[b"Bundlr(bytes Transaction hash,address address)"]);
    let value = keccak(&[&value_type, &keccak(&[message]), &[0; 12], &address]);
    recover(&keccak(&[b"\x19\x01", &domain, &value]), signature)
        .is_some_and(|key| keccak(&[&key.to_sec1_point(false).as_bytes()[1..]])[12..] == address)
}

/// The secp256k1 key that made a 65-byte signature of `hash`.
pub(super) fn recover(hash: &[u8; 32], signature: &[u8]) -> Option<VerifyingKey> {
    let (&last, scalars) = signature.split_last()?;
    let signature = Signature::from_slice(scalars)
        .ok()
        .filter(|signature| signature.normalize_s() == *signature)?;
    let recovery = RecoveryId::from_byte(last.checked_sub(27).unwrap_or(last))?;
    VerifyingKey::recover_from_prehash(hash, &signature, recovery).ok()
}

fn keccak(parts: &[&[u8]]) -> [u8; 32] {
    parts
        .iter()
        .fold(Keccak256::new(), Keccak256::chain_update)
        .finalize()
        .into()
}
