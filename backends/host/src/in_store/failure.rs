//! What a renter is told when the store fails.
//!
//! A renter takes [`Cause::Storage`] for lost data. A store's errors do not prove that, so none maps to it here.

use sectorfs_mdm::{Cause, Fault};
use sectorfs_store::{Error, Kind};

pub(super) fn fault(error: Error) -> Fault {
    let cause = match error.kind() {
        Kind::Full => Cause::Full,
        // A later writer has tidied up after this one.
        Kind::Removed => Cause::Busy,
        _ => Cause::Unreachable,
    };
    Fault::new(cause, error.with_cause())
}

pub(super) fn later_version(version: u64) -> Fault {
    let detail = format!(
        "it has store format version {version}, which this sectorfs does not know; upgrade sectorfs"
    );
    Fault::new(Cause::Unreachable, detail)
}

pub(super) fn no_host() -> Fault {
    let detail =
        "it holds no sectorfs host; check the address, and that its disk is plugged in and mounted";
    Fault::new(Cause::Unreachable, detail)
}

pub(super) fn another_host() -> Fault {
    let detail = "it holds another host than the one that was there before";
    Fault::new(Cause::Unreachable, detail)
}

pub(super) fn rival() -> Fault {
    Fault::new(
        Cause::Busy,
        "another process has begun to write to the store",
    )
}

/// For work that was under way when its writer's term ended.
pub(super) fn term_ended() -> Fault {
    Fault::new(Cause::Busy, "an earlier write to the store has failed")
}

pub(super) fn claim_gone() -> Fault {
    let detail = "what was just written to it is gone; is its disk plugged in and mounted?";
    Fault::new(Cause::Unreachable, detail)
}
