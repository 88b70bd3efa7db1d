//! Sia's binary encoding: integers are 8 bytes little-endian, a bool is 1, and a slice or string has
//! its count first. Decoding never allocates more than a small multiple of its input.

use std::sync::Arc;

use bytes::{Buf, Bytes};

/// The bytes are not a value of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(pub &'static str);

const SHORT: DecodeError = DecodeError("the value is cut short");

/// A type with a Sia encoding.
pub trait Encoding: Sized {
    /// Appends the encoding to `out`.
    fn encode(&self, out: &mut Vec<u8>);

    /// Takes one value off the front of `reader`.
    fn decode(reader: &mut Reader) -> Result<Self, DecodeError>;

    /// The encoding alone.
    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }

    /// Decodes a value that fills `bytes` exactly.
    fn from_bytes(bytes: impl Into<Bytes>) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let value = reader.get()?;
        if reader.0.is_empty() {
            Ok(value)
        } else {
            Err(DecodeError("bytes follow the value"))
        }
    }
}

/// The undecoded rest of a buffer. Byte strings are sliced out of it, not copied.
pub struct Reader(Bytes);

impl Reader {
    /// Starts at the first byte.
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        Self(bytes.into())
    }

    /// Decodes the next value.
    pub fn get<T: Encoding>(&mut self) -> Result<T, DecodeError> {
        T::decode(self)
    }

    /// A count of things that take at least a byte each.
    fn count(&mut self) -> Result<usize, DecodeError> {
        usize::try_from(self.get::<u64>()?)
            .ok()
            .filter(|&count| count <= self.0.len())
            .ok_or(SHORT)
    }
}

/// Implements [`Encoding`] for a struct as its fields, in the order given.
#[macro_export]
macro_rules! encode_struct {
    ($name:ty { $($field:ident),* $(,)? }) => {
        impl $crate::encoding::Encoding for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                $($crate::encoding::Encoding::encode(&self.$field, out);)*
            }

            fn decode(reader: &mut $crate::encoding::Reader) -> Result<Self, $crate::encoding::DecodeError> {
                Ok(Self { $($field: reader.get()?),* })
            }
        }
    };
}

/// Implements [`Encoding`] for an enum as a tag byte and then the variant's named fields.
#[macro_export]
macro_rules! encode_enum {
    ($name:ty { $($tag:literal => $variant:ident $({ $($field:ident),* })?),* $(,)? }) => {
        impl $crate::encoding::Encoding for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $({ $($field),* })? => {
                        out.push($tag);
                        $($($crate::encoding::Encoding::encode($field, out);)*)?
                    })*
                }
            }

            fn decode(reader: &mut $crate::encoding::Reader) -> Result<Self, $crate::encoding::DecodeError> {
                match reader.get::<[u8; 1]>()? {
                    $([$tag] => Ok(Self::$variant $({ $($field: reader.get()?),* })?),)*
                    _ => Err($crate::encoding::DecodeError(concat!("unknown kind of ", stringify!($name)))),
                }
            }
        }
    };
}

impl<const N: usize> Encoding for [u8; N] {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let array = *reader.0.first_chunk().ok_or(SHORT)?;
        reader.0.advance(N);
        Ok(array)
    }
}

macro_rules! integers {
    ($($narrow:ty as $wide:ty),*) => {$(
        impl Encoding for $narrow {
            fn encode(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&(*self as $wide).to_le_bytes());
            }

            fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
                Self::try_from(<$wide>::from_le_bytes(reader.get()?))
                    .map_err(|_| DecodeError("an integer is out of range"))
            }
        }
    )*};
}
integers!(
    u64 as u64,
    u32 as u64,
    u16 as u64,
    usize as u64,
    i64 as i64,
    i32 as i64
);

/// Currency: a byte string holding the amount big-endian, without leading zeros.
impl Encoding for u128 {
    fn encode(&self, out: &mut Vec<u8>) {
        let digits = &self.to_be_bytes()[self.leading_zeros() as usize / 8..];
        digits.len().encode(out);
        out.extend_from_slice(digits);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let digits: Bytes = reader.get()?;
        if digits.len() > 16 || digits.first() == Some(&0) {
            return Err(DecodeError("an amount is too large or has leading zeros"));
        }
        Ok(digits
            .iter()
            .fold(0, |sum, &digit| sum << 8 | u128::from(digit)))
    }
}

impl Encoding for bool {
    fn encode(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        match reader.get::<[u8; 1]>()? {
            [0] => Ok(false),
            [1] => Ok(true),
            _ => Err(DecodeError("a bool is neither 0 nor 1")),
        }
    }
}

impl Encoding for Bytes {
    fn encode(&self, out: &mut Vec<u8>) {
        self.len().encode(out);
        out.extend_from_slice(self);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let len = reader.count()?;
        Ok(reader.0.split_to(len))
    }
}

impl Encoding for String {
    fn encode(&self, out: &mut Vec<u8>) {
        self.len().encode(out);
        out.extend_from_slice(self.as_bytes());
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        Self::from_utf8(reader.get::<Bytes>()?.to_vec())
            .map_err(|_| DecodeError("a string is not UTF-8"))
    }
}

impl<T: Encoding> Encoding for Vec<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.len().encode(out);
        self.iter().for_each(|item| item.encode(out));
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        (0..reader.count()?).map(|_| reader.get()).collect()
    }
}

/// Sia's pointer: a bool, then the value if there is one.
impl<T: Encoding> Encoding for Option<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.is_some().encode(out);
        self.iter().for_each(|value| value.encode(out));
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.get::<bool>()?.then(|| reader.get()).transpose()
    }
}

impl<T: Encoding> Encoding for Arc<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        T::encode(self, out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.get().map(Self::new)
    }
}

impl<A: Encoding, B: Encoding> Encoding for (A, B) {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
        self.1.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        Ok((reader.get()?, reader.get()?))
    }
}
