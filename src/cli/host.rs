//! The arguments of `host`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use sectorfs_host::SealPlan;
use sectorfs_library::Address;
use sectorfs_library::internal::Size;
use sectorfs_mdm::PublicKey;

use super::{Report, identity};

#[derive(Subcommand)]
pub(crate) enum Host {
    /// Run a host until signalled, and print its KEY@ADDR
    #[command(
        after_help = "Examples:\n  sectorfs host serve --dir /srv/sectorfs --listen 0.0.0.0:9984 --allow KEY\n  \
                      sectorfs host serve --dir /srv/sectorfs --allow KEY --sealed 8"
    )]
    Serve(Serve),
    /// Add a host. It takes the place of a removed one, or stands by as a spare
    #[command(
        after_help = "Examples:\n  sectorfs host add /media/usb/drive\n  sectorfs host add nas:9984"
    )]
    Add {
        /// s3://BUCKET/PREFIX, /PATH, rclone:REMOTE:PATH, HOST:PORT, KEY@HOST:PORT or `embedded`
        address: Address,
    },
    /// Stop using a host. A spare is filled in its place first
    #[command(
        after_help = "Example:\n  sectorfs host add nas:9984 && sectorfs host remove embedded"
    )]
    Remove {
        /// As `status` shows it
        address: Address,
    },
    /// Rebuild a stopped host's index from what is left. Nothing is deleted
    #[command(
        after_help = "Examples:\n  sectorfs host rescue\n  sectorfs host rescue --dir /srv/sectorfs"
    )]
    Rescue {
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        report: Report,
    },
    /// Delete what a stopped host has set aside because it cannot account for it
    #[command(after_help = "Example:\n  sectorfs host discard --dir /srv/sectorfs --yes")]
    Discard {
        #[command(flatten)]
        folder: Folder,
        /// Really delete it. Without this it is only counted
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub(crate) struct Folder {
    /// The host's folder [default: the embedded host's]
    #[arg(long)]
    pub(crate) dir: Option<PathBuf>,
    /// For the embedded host of a home with a passphrase: read the twelve words, in place of the passphrase
    #[arg(long)]
    pub(crate) phrase: bool,
}

#[derive(Args)]
pub(crate) struct Serve {
    /// The host's folder
    #[arg(long)]
    pub(crate) dir: PathBuf,
    /// Where to accept renters. A port alone is on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9984")]
    pub(crate) listen: String,
    /// Let this key form contracts and make objects
    #[arg(long, value_name = "KEY", value_parser = identity::<PublicKey>, num_args = 1..)]
    pub(crate) allow: Vec<PublicKey>,
    /// Keep the host in s3://BUCKET/PREFIX, /PATH or rclone:REMOTE:PATH. STORE/HOST_KEY serves one that is there
    #[arg(long, value_name = "STORE")]
    pub(crate) store: Option<String>,
    /// Keep N sealed sectors, each with room for 12 MiB of links. Needs the `sealing` feature
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..=SealPlan::MAX_SECTORS))]
    pub(crate) sealed: Option<u64>,
    /// The most that all contracts may hold together, such as 500GiB
    #[arg(long, value_name = "SIZE")]
    pub(crate) capacity: Option<Size>,
    /// The most memory for requests and outputs, 256MiB or more [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = enough_memory)]
    pub(crate) memory: Option<Size>,
    /// The most open connections [default: 512]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) connections: Option<u32>,
    /// Charge this many times the default prices
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) price_factor: u32,
    /// Serve Prometheus metrics at http://ADDR/metrics
    #[arg(long, value_name = "ADDR")]
    pub(crate) metrics: Option<String>,
}

/// One connection's programs get a quarter of it, and a drive has up to 52 MiB of them on their way.
fn enough_memory(text: &str) -> Result<Size, String> {
    Some(text.parse::<Size>()?)
        .filter(|size| size.0 >= 256 << 20)
        .ok_or("a host needs at least 256MiB".into())
}
