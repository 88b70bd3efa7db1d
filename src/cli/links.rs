//! The arguments that concern keys and sialinks.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use sectorfs_library::Address;
use sectorfs_linkfile::KeyName;

use super::Report;

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Print the public key, which a host's --allow takes
    #[command(after_help = "Example:\n  sectorfs key public")]
    Public,
    /// Print the recovery phrase. Whoever has it has the drive
    #[command(after_help = "Example:\n  sectorfs key phrase")]
    Phrase,
    /// Put the home's key under a passphrase, or change that
    #[command(
        after_help = "Examples:\n  sectorfs key protect\n  SECTORFS_PASSPHRASE_COMMAND='secret-tool lookup sectorfs drive' sectorfs key protect"
    )]
    Protect,
    /// Remove the passphrase from the home's key
    #[command(after_help = "Example:\n  sectorfs key unprotect")]
    Unprotect,
    /// Make a key for encrypted links
    #[command(after_help = "Example:\n  sectorfs key new team")]
    New {
        /// Letters, digits, - and _. It shows at the end of each link
        name: KeyName,
    },
    /// Print a link key. Whoever has it can open the links made with it
    #[command(after_help = "Example:\n  sectorfs key export team > team.key")]
    Export {
        /// Its name
        name: KeyName,
    },
    /// Keep a link key that is read from standard input
    #[command(after_help = "Example:\n  sectorfs key import team < team.key")]
    Import {
        /// The name at the end of its links
        name: KeyName,
    },
}

#[derive(Args)]
pub(crate) struct Share {
    /// A file or a folder, in the drive or outside it, or - for standard input
    #[arg(required_unless_present = "list", conflicts_with_all = ["list", "json"])]
    pub(crate) path: Option<PathBuf>,
    /// Encrypt it with this key from `key new`
    #[arg(long, value_name = "NAME", conflicts_with = "list")]
    pub(crate) key: Option<KeyName>,
    /// The file name that readers see [default: its own]
    #[arg(long, value_name = "NAME", conflicts_with = "list")]
    pub(crate) name: Option<String>,
    /// Put the addresses of the drive's network hosts in the link, so that a reader needs nothing else
    #[arg(long, conflicts_with = "list")]
    pub(crate) with_peers: bool,
    /// Print your shares: link, size and name
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    pub(crate) report: Report,
}

#[derive(Args)]
pub(crate) struct Get {
    /// With or without sia://
    pub(crate) link: String,
    /// Where to save it; FOLDER/ for inside a folder, - for standard output [default: its own name]
    #[arg(short, long, value_name = "PATH")]
    pub(crate) output: Option<PathBuf>,
    /// A further host to ask
    #[arg(long, value_name = "ADDR")]
    pub(crate) peer: Vec<Address>,
    /// Replace a file that is in the way
    #[arg(short, long)]
    pub(crate) force: bool,
}
