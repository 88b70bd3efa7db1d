//! The arguments of `desktop`.

use std::path::PathBuf;

use clap::Subcommand;
use sectorfs_library::Address;

#[derive(Subcommand)]
pub(crate) enum Desktop {
    /// Add the sia:// handler and the file managers' menu entries for this user, and print their paths
    #[command(after_help = "Example:\n  sectorfs desktop install")]
    Install,
    /// Remove what `desktop install` added
    #[command(after_help = "Example:\n  sectorfs desktop uninstall")]
    Uninstall,
    /// Fetch a link, and show it in the program for its type. It is never run
    #[command(after_help = "Example:\n  sectorfs desktop open sia://LINK --peer nas:9984")]
    Open {
        /// With or without sia://
        link: String,
        /// A further host to ask
        #[arg(long, value_name = "ADDR")]
        peer: Vec<Address>,
    },
    /// Share each file or folder, put the links on the clipboard, and show them
    #[command(after_help = "Example:\n  sectorfs desktop share report.pdf photos")]
    Share {
        /// Paths or file:// URLs. One in a mount is shared from that mount's home
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// Put the drive's hosts in each link, if enough of them are on the network
        #[arg(long)]
        with_peers: bool,
    },
    /// Show the earlier versions of each file or folder of a mounted drive, and restore the one that is picked
    #[command(after_help = "Example:\n  sectorfs desktop versions ~/sectorfs/drive/notes.txt")]
    Versions {
        /// Paths or file:// URLs
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Keep each file or folder of a mounted drive on this machine, and say when it is here
    #[command(after_help = "Example:\n  sectorfs desktop pin ~/sectorfs/drive/photos")]
    Pin {
        /// Paths or file:// URLs
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
}
