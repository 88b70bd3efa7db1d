//! How the marker and a commit's header are stored, so that they survive damage: the length of one copy three
//! times, and then two copies. A copy is the format's version, the content, and a hash of both.

use bytes::Bytes;
use sectorfs_mdm::Hash;

const VERSION: u64 = 1;
const LENGTHS: usize = 3 * 8;
const HASH: usize = 32;
/// Most bytes in one copy.
const MAX_COPY: u64 = 1 << 31;

/// Why an envelope cannot be opened.
pub(super) enum Unreadable {
    /// It may be whole, if the object has at least this many bytes.
    Needs(u64),
    Damaged,
    /// A later release wrote it.
    Version(u64),
}

pub(super) fn wrap(content: &[u8]) -> Bytes {
    let mut copy = [&VERSION.to_le_bytes(), content].concat();
    copy.extend(Hash::of(&[&copy]).0);
    let lengths = (copy.len() as u64).to_le_bytes().repeat(3);
    [&lengths[..], &copy, &copy].concat().into()
}

/// The length of the envelope for content of this length.
pub(super) fn wrapped_len(content_len: usize) -> u64 {
    (LENGTHS + 2 * (8 + content_len + HASH)) as u64
}

/// Where in the envelope each copy's content ends.
pub(super) fn content_ends(content_len: usize) -> [u64; 2] {
    let copy = 8 + content_len + HASH;
    [1, 2].map(|copies| (LENGTHS + copies * copy - HASH) as u64)
}

/// The content of the envelope at the start of `bytes`.
pub(super) fn unwrap(bytes: &Bytes) -> Result<Bytes, Unreadable> {
    let len = copy_len(bytes).ok_or(Unreadable::Damaged)?;
    for start in [LENGTHS, LENGTHS + len] {
        let end = start + len;
        if bytes.len() < end {
            return Err(Unreadable::Needs(end as u64));
        }
        let (checked, hash) = bytes[start..end].split_at(len - HASH);
        // The hash comes first, so that damage never reads as a later version.
        if Hash::of(&[checked]).0 != hash {
            continue;
        }
        return match checked.first_chunk().copied().map(u64::from_le_bytes) {
            Some(VERSION) => Ok(bytes.slice(start + 8..end - HASH)),
            other => Err(Unreadable::Version(other.unwrap_or_default())),
        };
    }
    Err(Unreadable::Damaged)
}

/// Whether `bytes` are too few even to say how long an envelope is.
pub(super) fn is_too_short(bytes: &[u8]) -> bool {
    bytes.len() < LENGTHS
}

/// The length on which two of the three agree.
fn copy_len(bytes: &[u8]) -> Option<usize> {
    let [first, second, third] = bytes.first_chunk::<LENGTHS>()?.as_chunks().0 else {
        return None;
    };
    let agreed = if first == third { first } else { second };
    let len = u64::from_le_bytes(*agreed);
    let is_possible = ((8 + HASH) as u64..=MAX_COPY).contains(&len);
    is_possible.then_some(len as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_damaged_byte_costs_nothing() {
        let whole = wrap(b"content");
        assert_eq!(whole.len() as u64, wrapped_len(7));
        for end in content_ends(7) {
            assert_eq!(whole[end as usize - 7..end as usize], *b"content");
        }
        for at in 0..whole.len() {
            let mut damaged = whole.to_vec();
            damaged[at] ^= 0x55;
            assert!(unwrap(&damaged.into()).is_ok_and(|content| content == "content"));
        }
    }
}
