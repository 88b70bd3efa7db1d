//! Ways to get the bytes of a small file, or of a frame, back after damage. Each is only a guess until the
//! caller's checksum agrees.

/// The longest file in which a flipped bit is searched for each time that it is read. That takes about 0.1 s.
const SMALL_FILE: usize = 4 << 10;

/// What a file that holds its content twice was found to hold.
pub(crate) struct Recovered<T> {
    pub(crate) value: T,
    /// Whether both copies are sound. If not, the file should be written again.
    pub(crate) is_whole: bool,
}

/// A file that holds `content` twice.
pub(crate) fn twice(content: &[u8]) -> Vec<u8> {
    content.repeat(2)
}

/// Parses either copy in a file from [`twice`], or the single one that release 0.1.0 wrote.
pub(crate) fn from_either_copy<T>(
    file: &[u8],
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Option<Recovered<T>> {
    let (first, second) = file.split_at(file.len() / 2);
    if let Some(value) = parse(first) {
        return Some(Recovered {
            value,
            is_whole: first == second,
        });
    }
    let value = parse(second)
        .or_else(|| parse(file))
        .or_else(|| flip_each_bit(file, SMALL_FILE, &parse))?;
    Some(Recovered {
        value,
        is_whole: false,
    })
}

/// Tries `parse` with each bit flipped in turn. The work grows with the square of the length, so nothing
/// longer than `max_len` is tried.
pub(crate) fn flip_each_bit<T>(
    bytes: &[u8],
    max_len: usize,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Option<T> {
    if bytes.len() > max_len {
        return None;
    }
    let mut guess = bytes.to_vec();
    for bit in 0..bytes.len() * 8 {
        guess[bit / 8] ^= 1 << (bit % 8);
        if let Some(value) = parse(&guess) {
            return Some(value);
        }
        guess[bit / 8] = bytes[bit / 8];
    }
    None
}

/// Fletcher's two sums. If one byte changes, the first says by how much, and the second says which.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sums {
    plain: u64,
    /// Each byte times its distance from the end.
    weighted: u64,
}

impl Sums {
    pub(crate) const LEN: usize = 16;

    pub(crate) fn of(bytes: &[u8]) -> Self {
        let (mut plain, mut weighted) = (0u64, 0u64);
        for &byte in bytes {
            plain = plain.wrapping_add(byte.into());
            weighted = weighted.wrapping_add(plain);
        }
        Self { plain, weighted }
    }

    pub(crate) fn from_bytes(bytes: [u8; Self::LEN]) -> Self {
        let both = u128::from_le_bytes(bytes);
        Self {
            plain: both as u64,
            weighted: (both >> 64) as u64,
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::LEN] {
        (u128::from(self.weighted) << 64 | u128::from(self.plain)).to_le_bytes()
    }

    /// Changes the one byte that keeps `bytes` from having these sums. `None` if no single byte does.
    pub(crate) fn correct(self, bytes: &mut [u8]) -> Option<()> {
        let found = Self::of(bytes);
        let error = found.plain.wrapping_sub(self.plain).cast_signed();
        let weighted_error = found.weighted.wrapping_sub(self.weighted).cast_signed();
        if weighted_error.checked_rem(error)? != 0 {
            return None;
        }
        let from_end = usize::try_from(weighted_error / error).ok()?;
        let position = bytes.len().checked_sub(from_end)?;
        let byte = bytes.get_mut(position)?;
        *byte = u8::try_from(i64::from(*byte).checked_sub(error)?).ok()?;
        Some(())
    }
}
