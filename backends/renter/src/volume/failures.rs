//! Tells apart the ways in which a host can fail.

use sectorfs_mdm::{Cause, Fault};

use crate::Error;

/// The host is there, and said no.
pub(super) fn is_refusal(error: &Error) -> bool {
    match error {
        Error::Host(fault) => !matches!(fault.cause, Cause::Unreachable | Cause::Busy),
        Error::Unavailable(_) => false,
        _ => true,
    }
}

/// Somebody else was using the contract.
pub(super) fn is_contention(error: &Error) -> bool {
    has_cause(error, Cause::Busy)
}

/// Another writer is using the contract, or has taken it over.
pub(super) fn is_another_writer(error: &Error) -> bool {
    *error == Error::Superseded || is_contention(error)
}

/// The host cannot be reached.
pub(super) fn is_unreachable(error: &Error) -> bool {
    has_cause(error, Cause::Unreachable)
}

/// The host has no room.
pub(super) fn is_full(error: &Error) -> bool {
    has_cause(error, Cause::Full)
}

/// The host's own copy of something is damaged.
pub(super) fn is_storage_failure(error: &Error) -> bool {
    has_cause(error, Cause::Storage)
}

/// A part of a table or of the index could not be proved, or makes no sense.
pub(super) fn is_unproved(error: &Error) -> bool {
    matches!(error, Error::Damaged(_))
        || has_cause(error, Cause::Dishonest)
        || has_cause(error, Cause::Storage)
}

/// A read of a shard failed in a way that asking again would not mend.
pub(super) fn is_damage(fault: &Fault) -> bool {
    matches!(
        fault.cause,
        Cause::Dishonest | Cause::Storage | Cause::NotFound
    )
}

fn has_cause(error: &Error, cause: Cause) -> bool {
    matches!(error, Error::Host(fault) if fault.cause == cause)
}
