//! The arguments that concern Arweave data.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use sectorfs_library::internal::Size;
use sectorfs_weave::{Error, Id, Tag, check_gateway};

use super::{Report, checked};

/// What `mount` and `run` share.
#[derive(Args)]
pub(crate) struct WeaveOptions {
    /// An Arweave gateway. Several are asked in order, before those in the config
    #[arg(long, value_name = "URL", value_parser = gateway)]
    pub(crate) gateway: Vec<String>,
    /// Apply WeaveDrive's availability rules for the process in this JSON file
    #[arg(long, value_name = "FILE")]
    pub(crate) process: Option<PathBuf>,
    /// Count attestations on Arweave only up to this block
    #[arg(long, value_name = "N", requires = "process")]
    pub(crate) block_height: Option<u64>,
    /// Fail a call that has halted for this long [default: never]
    #[arg(long, value_name = "SECONDS", requires = "process", value_parser = seconds)]
    pub(crate) halt_timeout: Option<Duration>,
    /// Refuse Arweave data that cannot be verified
    #[arg(long)]
    pub(crate) require_verified: bool,
}

#[derive(Subcommand)]
pub(crate) enum Item {
    /// Sign a file as an ANS-104 item, store it, and print its id
    #[command(after_help = "Example:\n  sectorfs item put notes.txt --tag Content-Type=text/plain")]
    Put {
        /// The data, or - for standard input
        file: PathBuf,
        /// A tag to sign with it
        #[arg(long, value_name = "NAME=VALUE", value_parser = checked::<Tag>)]
        tag: Vec<String>,
    },
    /// Check a bundle's items, store them, and print their ids
    #[command(after_help = "Example:\n  sectorfs item import bundle.bin")]
    Import {
        /// An ANS-104 bundle, or - for standard input
        bundle: PathBuf,
    },
    /// Fetch an item or a transaction, check it whole, store it, and print its id
    #[command(after_help = "Example:\n  sectorfs item pin ID --gateway https://arweave.net")]
    Pin {
        /// Its id
        #[arg(allow_hyphen_values = true, value_parser = id)]
        id: String,
        /// A gateway to ask, before the mount's and those in the config
        #[arg(long, value_name = "URL", value_parser = gateway)]
        gateway: Vec<String>,
    },
    /// Print the stored items: id, size and tags
    #[command(after_help = "Example:\n  sectorfs item list --json")]
    List(Report),
    /// Remove a stored item, and with it whatever it attested
    #[command(after_help = "Example:\n  sectorfs item remove ID")]
    Remove {
        /// One of those in `item list`
        #[arg(allow_hyphen_values = true, value_parser = id)]
        id: String,
    },
    /// Print the wallet address that signs your items
    #[command(after_help = "Example:\n  sectorfs item address")]
    Address,
}

#[derive(Args)]
pub(crate) struct Run {
    /// The module, binary or text, or - for standard input
    pub(crate) module: PathBuf,
    #[command(flatten)]
    pub(crate) weave: WeaveOptions,
    /// The most linear memory [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    pub(crate) memory: Option<Size>,
    /// The most fuel, at about one unit an instruction [default: ten billion]
    #[arg(long, value_name = "N")]
    pub(crate) fuel: Option<u64>,
}

fn gateway(text: &str) -> Result<String, Error> {
    check_gateway(text).map(|()| text.into())
}

/// An id as it gets pasted, perhaps at the end of a path or of `ar://`.
fn id(text: &str) -> Result<String, Error> {
    checked::<Id>(text.trim().rsplit('/').next().unwrap_or_default())
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("expected a number of seconds, such as 30 or 0.5")
}
