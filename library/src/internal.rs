//! For the `sectorfs` command alone. Nothing here is promised to other programs, and any release may change it.

pub use crate::api::served::{Listed, Served, Stat, find_in_link};
pub use crate::config::Config;
pub use crate::embedded::{follow_key, host_disk};
pub use crate::guest::guest_renter;
pub use crate::home::{Home, Lock, MAX_TEXT, open_disk, read_text};
pub use crate::hosts::Hosts;
pub use crate::keys::{Phrase, new_key_notice, phrase_caveat};
pub use crate::machine::check_machine_name;
pub use crate::passphrase::{
    PASSPHRASE_COMMAND, Passphrase, forbid_core_dumps, protect, unprotect, unprotect_after_recovery,
};
pub use crate::peer_link::PeerLink;
pub use crate::random::random;
pub use crate::service::{
    AddedHost, Checked, Collected, Expected, Initialized, NoDrive, Opening, Pin, PinPath, Problem,
    Recoded, RemovedHost, Repaired, Service, TRASH, WeaveSettings, create_drive, is_trash,
    join_drive, left_out, recover_drive, set_entry, shown_in_tree, status_without_drive,
};
pub use crate::text::{escape, identity, one_line, steers};
pub use crate::units::{Size, about, count, siacoins};

/// The data behind `sectorfs status`.
pub mod status {
    pub use crate::status::{
        Cache, Halted, Host, Machine, Pins, Recoding, SetAside, Status, Store, Throughput,
    };
}
