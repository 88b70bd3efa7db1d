//! One commit as the journal holds it: a salt, a checksum, a length and a body.
//!
//! The body is the record, the generation of the index that it follows, and [`Sums`] of those two. A body
//! that release 0.1.0 wrote ends after the record.

use sectorfs_mdm::Hash;
use sectorfs_mdm::encoding::Reader;

use super::catalog::Record;
use crate::mend::{self, Sums};

/// Frames start at multiples of this.
pub(super) const ALIGN: usize = 512;
/// Salt, checksum and length.
pub(super) const HEADER: usize = 16 + 16 + 8;
/// What a frame holds besides its record.
pub(super) const OVERHEAD: usize = HEADER + 8 + Sums::LEN;
/// The longest body without sums that is searched for a flipped bit. That takes about 2 s.
const MAX_SEARCHED: usize = 16 << 10;

pub(super) type Salt = [u8; 16];
type Checksum = [u8; 16];

pub(super) struct Frame {
    pub(super) record: Record,
    pub(super) generation: u64,
    /// Where the next frame starts.
    pub(super) end: usize,
}

/// The frame for an encoded record, at `offset` in the journal.
pub(super) fn encode(salt: &Salt, generation: u64, offset: u64, record: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(OVERHEAD + record.len());
    frame.resize(HEADER, 0);
    frame.extend_from_slice(record);
    frame.extend(generation.to_le_bytes());
    frame.extend(Sums::of(&frame[HEADER..]).to_bytes());
    let (header, body) = frame.split_at_mut(HEADER);
    header[..16].copy_from_slice(salt);
    header[16..32].copy_from_slice(&checksum(salt, offset, body));
    header[32..].copy_from_slice(&(body.len() as u64).to_le_bytes());
    frame
}

/// The salt of the first frame, if that is what the log starts with.
pub(super) fn first_salt(log: &[u8]) -> Option<Salt> {
    log.first_chunk().copied()
}

fn checksum(salt: &Salt, offset: u64, body: &[u8]) -> Checksum {
    let digest = Hash::of(&[salt, &offset.to_le_bytes(), body]).0;
    std::array::from_fn(|i| digest[i])
}

/// A place in a log, read as if a frame with a certain salt started there.
pub(super) struct Place<'a> {
    offset: usize,
    salt: &'a Salt,
    has_salt: bool,
    sum: &'a Checksum,
    len: u64,
    /// All of the log after the header.
    rest: &'a [u8],
}

impl<'a> Place<'a> {
    pub(super) fn at(log: &'a [u8], offset: usize, salt: &'a Salt) -> Option<Self> {
        let (found_salt, rest) = log.get(offset..)?.split_first_chunk()?;
        let (sum, rest) = rest.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        Some(Self {
            offset,
            salt,
            has_salt: found_salt == salt,
            sum,
            len: u64::from_le_bytes(*len),
            rest,
        })
    }

    /// The frame here, if it is undamaged.
    pub(super) fn sound(&self) -> Option<Frame> {
        self.has_salt.then(|| self.checked(self.body(self.len)?))?
    }

    /// The frame here, if one bit of it has flipped. Outside the length, a whole byte may be wrong.
    pub(super) fn mended(&self) -> Option<Frame> {
        if let Some(frame) = self.with_bad_salt_or_checksum() {
            return Some(frame);
        }
        if !self.has_salt {
            return None;
        }
        self.with_bad_body().or_else(|| self.with_bad_length())
    }

    /// The same for a flipped bit in a body that has no sums. It is slow.
    pub(super) fn searched(&self) -> Option<Frame> {
        let body = self.body(self.len).filter(|_| self.has_salt)?;
        mend::flip_each_bit(body, MAX_SEARCHED, |guess| self.checked(guess))
    }

    /// Fifteen bytes of a checksum are proof enough, and they cover the salt.
    fn with_bad_salt_or_checksum(&self) -> Option<Frame> {
        let body = self.body(self.len)?;
        let expected = checksum(self.salt, self.offset as u64, body);
        let wrong_bytes = expected
            .iter()
            .zip(self.sum)
            .filter(|(a, b)| a != b)
            .count();
        (wrong_bytes <= 1).then(|| self.parse(body))?
    }

    fn with_bad_body(&self) -> Option<Frame> {
        let mut body = self.body(self.len)?.to_vec();
        let (summed, sums) = body.split_last_chunk_mut()?;
        if Sums::from_bytes(*sums).correct(summed).is_some()
            && let Some(frame) = self.checked(&body)
        {
            return Some(frame);
        }
        // The damage may be in the sums themselves.
        let mut body = self.body(self.len)?.to_vec();
        let (summed, sums) = body.split_last_chunk_mut()?;
        *sums = Sums::of(summed).to_bytes();
        self.checked(&body)
    }

    fn with_bad_length(&self) -> Option<Frame> {
        (0..u64::BITS).find_map(|bit| self.checked(self.body(self.len ^ (1 << bit))?))
    }

    fn body(&self, len: u64) -> Option<&'a [u8]> {
        self.rest.get(..usize::try_from(len).ok()?)
    }

    fn checked(&self, body: &[u8]) -> Option<Frame> {
        (*self.sum == checksum(self.salt, self.offset as u64, body)).then(|| self.parse(body))?
    }

    fn parse(&self, body: &[u8]) -> Option<Frame> {
        let mut reader = Reader::new(body.to_vec());
        let record = reader.get().ok()?;
        let generation = reader.get().unwrap_or(0);
        Some(Frame {
            record,
            generation,
            end: self.offset + (HEADER + body.len()).next_multiple_of(ALIGN),
        })
    }
}

/// Takes `input` as a journal, and as the record of a frame that then has one byte changed.
#[cfg(fuzzing)]
pub fn check(input: &[u8]) {
    let salt = first_salt(input).unwrap_or_default();
    if let Some(place) = Place::at(input, 0, &salt) {
        let _ = place.sound().or_else(|| place.mended());
    }
    let mut log = encode(&salt, 7, 0, input);
    let Some(sound) = Place::at(&log, 0, &salt).and_then(|place| place.sound()) else {
        return;
    };
    let at = usize::from(salt[0]) * log.len() / 256;
    log[at] ^= 1;
    let mended = Place::at(&log, 0, &salt).and_then(|place| place.mended());
    assert_eq!(mended.map(|frame| frame.end), Some(sound.end));
}
