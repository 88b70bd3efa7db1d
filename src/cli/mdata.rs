//! The arguments of `mdata`.

use std::ffi::OsString;

use clap::{Args, Subcommand};
use sectorfs_library::Address;
use sectorfs_mdata::{Action, ObjectId, ParseError, User};
use sectorfs_mdm::PublicKey;

use super::{checked, identity};

#[derive(Subcommand)]
pub(crate) enum Mdata {
    /// Make an empty object on the drive's hosts, and print its NAME.TAG
    #[command(after_help = "Example:\n  sectorfs mdata new --tag 15000")]
    New {
        /// A number that says what kind of object it is
        #[arg(long, value_name = "N", default_value_t = 0)]
        tag: u64,
    },
    /// Let a key, or anyone, do these things
    #[command(after_help = "Example:\n  sectorfs mdata allow NAME.TAG anyone insert")]
    Allow(Grant),
    /// Forbid them. What is set for a key overrides what is set for anyone
    #[command(after_help = "Example:\n  sectorfs mdata deny NAME.TAG KEY insert")]
    Deny(Grant),
    /// Give the object to another key
    #[command(after_help = "Example:\n  sectorfs mdata chown NAME.TAG KEY")]
    Chown {
        #[command(flatten)]
        object: Object,
        /// The new owner, as its `key public` prints it
        #[arg(value_parser = identity::<PublicKey>)]
        key: PublicKey,
    },
    /// Print an entry's value
    #[command(after_help = "Example:\n  sectorfs mdata get NAME.TAG count --with-version")]
    Get {
        #[command(flatten)]
        object: Object,
        /// The entry's key
        key: OsString,
        /// First print the entry's version, on a line of its own
        #[arg(long)]
        with_version: bool,
    },
    /// Insert or update an entry, and print its new version
    #[command(after_help = "Example:\n  sectorfs mdata set NAME.TAG count 8 --if-version 7")]
    Set {
        #[command(flatten)]
        object: Object,
        /// The entry's key
        key: OsString,
        /// Its value [default: standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Fail unless the entry is at version N now
        #[arg(long, value_name = "N")]
        if_version: Option<u64>,
        /// Fail if the entry exists
        #[arg(long, conflicts_with = "if_version")]
        if_absent: bool,
    },
}

#[derive(Args)]
pub(crate) struct Object {
    /// As `mdata new` printed it
    #[arg(value_name = "NAME.TAG", value_parser = object_id)]
    pub(crate) id: ObjectId,
    /// A further host to ask. It needs no contract
    #[arg(long, value_name = "ADDR")]
    pub(crate) peer: Vec<Address>,
}

#[derive(Args)]
pub(crate) struct Grant {
    #[command(flatten)]
    pub(crate) object: Object,
    /// A public key, or `anyone`
    #[arg(value_parser = checked::<User>)]
    pub(crate) who: String,
    /// insert, update, delete or manage
    #[arg(value_name = "ACTION", required = true, value_delimiter = ',', value_parser = checked::<Action>)]
    pub(crate) actions: Vec<String>,
}

/// `NAME.TAG` as it gets pasted, perhaps as the path of its folder.
fn object_id(text: &str) -> Result<ObjectId, ParseError> {
    text.trim()
        .trim_end_matches('/')
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .to_ascii_lowercase()
        .parse()
}
