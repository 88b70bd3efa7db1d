//! Why a program failed, and whose fault that is.

use std::fmt;

use crate::encoding::DecodeError;
use crate::{encode_enum, encode_struct};

/// SIP-0001's three classes of failure. Each prints as the prefix that the SIP gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// The program was wrong.
    Invalid,
    /// The host failed.
    Host,
    /// The caller stopped it.
    Interrupted,
}

/// What went wrong, in enough detail for a renter to decide what to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// An instruction or an operand cannot be decoded, or is not allowed in this mode.
    Malformed,
    /// A range leaves its sector or the contract.
    Bounds,
    /// The next step would cost more than the budget or the contract's funds.
    Budget,
    /// A signature is wrong, or the key may not do this.
    Unauthorized,
    /// The revision is stale, underpaid, rejected or does not match the program's result.
    Revision,
    /// The host has no such contract or sector.
    NotFound,
    /// The program passes a stated limit.
    Limit,
    /// The host has no room.
    Full,
    /// The host's storage failed or is damaged.
    Storage,
    /// The host has too much to do, or the contract stayed locked.
    Busy,
    /// The host, its disk or its object store cannot be reached. A pre-signed program may have committed all the same.
    Unreachable,
    /// The host's answer fails a proof or a signature.
    Dishonest,
    /// The caller stopped the program.
    Interrupted,
}

/// A failed program. Its changes were dropped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {detail}", self.class())]
pub struct Fault {
    /// What went wrong.
    pub cause: Cause,
    /// The same, for a person.
    pub detail: String,
}

impl Fault {
    /// A fault with this cause.
    pub fn new(cause: Cause, detail: impl Into<String>) -> Self {
        Self {
            cause,
            detail: detail.into(),
        }
    }

    /// The fault that a [`crate::Caller`] returns to stop its program.
    pub fn interrupted() -> Self {
        Self::new(Cause::Interrupted, "the caller stopped the program")
    }

    /// Whose fault it is.
    pub fn class(&self) -> Class {
        use Cause::*;
        match self.cause {
            Malformed | Bounds | Budget | Unauthorized | Revision | NotFound | Limit => {
                Class::Invalid
            }
            Full | Storage | Busy | Unreachable | Dishonest => Class::Host,
            Interrupted => Class::Interrupted,
        }
    }

    /// Names the instruction, counted from 0 here and from 1 in the message.
    pub fn at(self, index: usize) -> Self {
        Self::new(
            self.cause,
            format!("instruction {}: {}", index + 1, self.detail),
        )
    }
}

impl From<DecodeError> for Fault {
    fn from(error: DecodeError) -> Self {
        Self::new(Cause::Malformed, error.0)
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Invalid => "invalid",
            Self::Host => "hosterr",
            Self::Interrupted => "interrupted",
        })
    }
}

encode_struct!(Fault { cause, detail });
encode_enum!(Cause {
    0 => Malformed, 1 => Bounds, 2 => Budget, 3 => Unauthorized, 4 => Revision, 5 => NotFound, 6 => Limit,
    7 => Full, 8 => Storage, 9 => Busy, 10 => Unreachable, 11 => Dishonest, 12 => Interrupted,
});
