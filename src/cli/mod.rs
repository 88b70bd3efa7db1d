//! The command line. Doc comments here are the `--help` text.

mod desktop;
mod host;
mod links;
mod mdata;
mod serve;
mod weave;

use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::{ContextKind, ContextValue};
use clap::{Args, Parser, Subcommand};
use clap_complete::Shell;
use sectorfs_library::internal::identity;
use sectorfs_library::{Address, AddressError};
use sectorfs_mdm::ContractId;
use sectorfs_renter::Redundancy;

pub(crate) use self::desktop::Desktop;
pub(crate) use self::host::{Folder, Host, Serve};
pub(crate) use self::links::{Get, Key, Share};
pub(crate) use self::mdata::{Grant, Mdata, Object};
pub(crate) use self::serve::Viewnode;
pub(crate) use self::weave::{Item, Run, WeaveOptions};

/// Reads the command line, or ends the process with a message.
pub(crate) fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|mut error| {
        // An address may have been refused for holding a password, so it is not repeated.
        if error
            .source()
            .is_some_and(|cause| cause.is::<AddressError>())
        {
            error.insert(ContextKind::InvalidValue, ContextValue::String("…".into()));
        }
        error.exit()
    })
}

/// Mounts storage contracts as a drive, on hosts that need not be trusted.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  sectorfs mount ~/sectorfs --daemon\n  cp -a photos ~/sectorfs/drive/"
)]
pub(crate) struct Cli {
    /// Holds the key, the config and the embedded host [default: $XDG_DATA_HOME/sectorfs]
    #[arg(long, global = true, env = "SECTORFS_HOME", value_name = "DIR")]
    pub(crate) home: Option<PathBuf>,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Serve the tree on DIR until it is unmounted or signalled, then commit and exit
    #[command(after_help = "Example:\n  sectorfs mount ~/sectorfs --daemon --subdir drive")]
    Mount(Mount),
    /// Unmount, and return once everything is committed
    #[command(after_help = "Example:\n  sectorfs unmount ~/sectorfs")]
    Unmount {
        /// Where it is mounted
        dir: PathBuf,
    },
    /// Show hosts, redundancy, space, spending, uncommitted bytes and halted calls
    #[command(after_help = "Examples:\n  sectorfs status --json\n  sectorfs status --watch")]
    Status {
        /// Keep showing it, with throughput. With --json, print a line for each reading
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        report: Report,
    },
    /// Make the drive on remote hosts, or find it there from the recovery phrase
    #[command(
        after_help = "Examples:\n  sectorfs init --host a:9984 --host b:9984 --host c:9984 --redundancy 2-of-3\n  \
                            sectorfs init --recover --host a:9984 --host b:9984 < phrase.txt"
    )]
    Init(Init),
    /// Make this home one more machine of a drive. Reads the recovery phrase from standard input
    #[command(after_help = "Example:\n  sectorfs join --host 's3://photos/drive' --name laptop")]
    Join {
        /// The drive's hosts
        #[arg(long, value_name = "ADDR", num_args = 1.., required = true)]
        host: Vec<Address>,
        /// What the other machines call this one [default: the computer's name]
        #[arg(long)]
        name: Option<String>,
    },
    /// Return once the hosts have all of this machine's changes, and it has all of theirs
    #[command(after_help = "Example:\n  sectorfs sync")]
    Sync,
    /// List the drive's machines, or forget one
    #[command(subcommand, after_help = "Example:\n  sectorfs machine list")]
    Machine(Machine),
    /// Print the path of each copy that was made because two machines changed one file
    #[command(after_help = "Example:\n  sectorfs conflicts")]
    Conflicts(Report),
    /// Show the key or its recovery phrase, give it a passphrase, and keep keys for encrypted links
    #[command(subcommand, after_help = "Example:\n  sectorfs key phrase")]
    Key(Key),
    /// Run a host, or change the drive's hosts
    #[command(subcommand, after_help = "Example:\n  sectorfs host add nas:9984")]
    Host(Host),
    /// Change how many hosts hold the drive, and how many it takes to read it
    #[command(after_help = "Example:\n  sectorfs host add nas:9984 && sectorfs redundancy 1-of-2")]
    Redundancy {
        /// Any K of the N hosts can give the drive back. Spares count as hosts
        #[arg(value_name = "K-of-N")]
        target: Redundancy,
    },
    /// Verify every stored byte and the tree, and name each damaged path
    #[command(after_help = "Example:\n  sectorfs check || sectorfs repair")]
    Check(Report),
    /// Restore full redundancy
    #[command(after_help = "Example:\n  sectorfs repair")]
    Repair {
        /// Go on from what the hosts that answer hold, and give up any later changes on the others
        #[arg(long)]
        accept_older_state: bool,
        #[command(flatten)]
        report: Report,
    },
    /// Give dead space back now
    #[command(after_help = "Example:\n  sectorfs gc")]
    Gc(Report),
    /// Keep the drive as it is, read-only, under snapshots/NAME
    #[command(
        subcommand,
        after_help = "Example:\n  sectorfs snapshot create before-upgrade"
    )]
    Snapshot(Snapshot),
    /// List the different states that a file or a folder has in the snapshots, oldest first
    #[command(after_help = "Example:\n  sectorfs versions ~/sectorfs/drive/notes.txt")]
    Versions {
        /// In the mounted drive, or written like drive/notes.txt. It may have been deleted
        path: PathBuf,
        #[command(flatten)]
        report: Report,
    },
    /// Bring a file or a folder back from a snapshot. What it replaces is kept beside it
    #[command(
        after_help = "Examples:\n  sectorfs restore ~/sectorfs/drive/notes.txt\n  sectorfs restore drive/photos --from before-upgrade"
    )]
    Restore {
        /// In the mounted drive, or written like drive/notes.txt. It may have been deleted
        path: PathBuf,
        /// As `versions` prints it [default: the newest that has the path]
        #[arg(long, value_name = "SNAPSHOT")]
        from: Option<OsString>,
    },
    /// Keep files and folders on this machine, to read them offline. Returns once they are here
    #[command(
        after_help = "Examples:\n  sectorfs pin ~/sectorfs/drive/photos\n  sectorfs pin --list"
    )]
    Pin {
        /// In the mounted drive, or written like drive/photos
        #[arg(value_name = "PATH", required_unless_present = "list", conflicts_with_all = ["list", "json"])]
        paths: Vec<PathBuf>,
        /// Print what is pinned
        #[arg(long)]
        list: bool,
        #[command(flatten)]
        report: Report,
    },
    /// Stop keeping files and folders on this machine. They stay in the drive
    #[command(after_help = "Example:\n  sectorfs unpin ~/sectorfs/drive/photos")]
    Unpin {
        /// In the mounted drive, or as `pin --list` prints it. Pins inside a folder end too
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Publish a file or a folder, and print its sia:// link
    #[command(
        after_help = "Examples:\n  sectorfs share photos\n  tar c src | sectorfs share - --name src.tar --key team"
    )]
    Share(Share),
    /// Take a link off the hosts
    #[command(after_help = "Example:\n  sectorfs unshare sia://LINK")]
    Unshare {
        /// One of those in `share --list`
        link: String,
    },
    /// Fetch a link without a mount, and print where it was saved
    #[command(after_help = "Example:\n  sectorfs get sia://LINK --peer nas:9984")]
    Get(Get),
    /// Serve your shares to browsers, and the drive over WebDAV. Prints its address
    #[command(after_help = "Examples:\n  sectorfs serve --listen 0.0.0.0:8080\n  \
                      sectorfs serve --listen 0.0.0.0:8443 --cert cert.pem --key key.pem --webdav --password-file password")]
    Serve(Viewnode),
    /// Have each host of a link keep it in a replica of its own. Needs the `sealing` feature
    #[command(after_help = "Example:\n  sectorfs seal sia://LINK")]
    Seal {
        /// One of those in `share --list`
        link: String,
    },
    /// Challenge a sealed link's replicas, and report each host. Needs the `sealing` feature
    #[command(after_help = "Example:\n  sectorfs audit sia://LINK --json")]
    Audit {
        /// One that `seal` has sealed
        link: String,
        #[command(flatten)]
        report: Report,
    },
    /// Make and change public objects that several keys can write, under mdata/NAME.TAG
    #[command(
        subcommand,
        after_help = "Example:\n  sectorfs mdata allow $(sectorfs mdata new) anyone insert"
    )]
    Mdata(Mdata),
    /// Keep Arweave items in your contract, under data/ID
    #[command(
        subcommand,
        after_help = "Example:\n  cat MNT/data/$(sectorfs item put notes.txt)"
    )]
    Item(Item),
    /// Run a WASM64 module against the WeaveDrive ABI. A HALT that times out exits with 75
    #[command(
        after_help = "Example:\n  sectorfs run module.wasm --process process.json --halt-timeout 60"
    )]
    Run(Run),
    /// Make raw contracts
    #[command(subcommand, after_help = "Example:\n  sectorfs contract new")]
    Contract(Contract),
    /// Run an MDM program, written as in SIP-0001, and check its proofs
    #[command(
        after_help = "Example:\n  echo 'Program ( Truncate(2^22) Write(0, \"hello\") )' | sectorfs exec --contract ID -"
    )]
    Exec(Exec),
    /// Open sia:// links by a click, and share or pin from a file manager's menu
    #[command(subcommand, after_help = "Example:\n  sectorfs desktop install")]
    Desktop(Desktop),
    /// Print the completions for a shell
    #[command(
        after_help = "Example:\n  sectorfs completions fish > ~/.config/fish/completions/sectorfs.fish"
    )]
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write a man page for each command into DIR
    #[command(after_help = "Example:\n  sectorfs manpages ~/.local/share/man/man1")]
    Manpages {
        /// It is made if it is missing
        dir: PathBuf,
    },
}

#[derive(Args)]
pub(crate) struct Report {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Mount {
    /// Where to mount. It is made if it is missing
    pub(crate) dir: PathBuf,
    /// Return once mounted, and log to mount.log in the home
    #[arg(long)]
    pub(crate) daemon: bool,
    /// Write nothing, and follow another machine's writes
    #[arg(long)]
    pub(crate) read_only: bool,
    /// Have fsync and unmount wait only for this machine's disk, and allow writes with no host in reach
    #[arg(long, conflicts_with = "read_only")]
    pub(crate) local_first: bool,
    /// Mount only this folder of the tree, such as `drive`
    #[arg(long, value_name = "FOLDER")]
    pub(crate) subdir: Option<PathBuf>,
    /// FUSE options, such as allow_other
    #[arg(short = 'o', value_name = "OPTIONS", value_delimiter = ',')]
    pub(crate) options: Vec<String>,
    /// A further host to read from. It needs no contract
    #[arg(long, value_name = "ADDR")]
    pub(crate) peer: Vec<Address>,
    /// Append a line of JSON to FILE for each MDM program
    #[arg(long, value_name = "FILE")]
    pub(crate) trace: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) weave: WeaveOptions,
}

#[derive(Args)]
pub(crate) struct Init {
    /// s3://BUCKET/PREFIX, /PATH, rclone:REMOTE:PATH, or a server at HOST:PORT or KEY@HOST:PORT. With none, the embedded host
    #[arg(long, value_name = "ADDR", num_args = 1..)]
    pub(crate) host: Vec<Address>,
    /// Any K of the N hosts can serve the drive [default: three in five, rounded down]
    #[arg(long, value_name = "K-of-N", conflicts_with = "recover")]
    pub(crate) redundancy: Option<Redundancy>,
    /// Read the recovery phrase from standard input, and find its drive on the hosts
    #[arg(long)]
    pub(crate) recover: bool,
}

#[derive(Subcommand)]
pub(crate) enum Machine {
    /// Print each machine, when it was last seen, and the space that is kept for it alone
    #[command(after_help = "Example:\n  sectorfs machine list --json")]
    List(Report),
    /// Stop keeping space for a machine that is gone
    #[command(after_help = "Example:\n  sectorfs machine forget old-laptop")]
    Forget {
        /// As `machine list` prints it
        name: String,
    },
}

#[derive(Subcommand)]
pub(crate) enum Snapshot {
    /// Make a snapshot
    #[command(after_help = "Example:\n  sectorfs snapshot create \"$(date -I)\"")]
    Create {
        /// Any file name
        name: OsString,
    },
    /// Print the snapshots, oldest first, with about how much space deleting each would free
    #[command(after_help = "Example:\n  sectorfs snapshot list --json")]
    List {
        /// Print the dates and sizes into a pipe or a file too, which otherwise gets only the names
        #[arg(short, long)]
        long: bool,
        #[command(flatten)]
        report: Report,
    },
    /// Delete a snapshot
    #[command(after_help = "Example:\n  sectorfs snapshot delete before-upgrade")]
    Delete {
        /// Its name
        name: OsString,
    },
}

/// Text that is known to parse as a `T`, and travels to the mount as it is.
fn checked<T: std::str::FromStr>(text: &str) -> Result<String, T::Err> {
    text.parse::<T>().map(|_| text.into())
}

#[derive(Subcommand)]
pub(crate) enum Contract {
    /// Form an empty contract on the first host, and print its id
    #[command(after_help = "Example:\n  echo hello > MNT/contracts/$(sectorfs contract new)/data")]
    New,
}

#[derive(Args)]
pub(crate) struct Exec {
    /// The program, or - for standard input
    pub(crate) file: PathBuf,
    /// The contract to change. Without it, the program is read-only
    #[arg(long, value_name = "ID", value_parser = identity::<ContractId>)]
    pub(crate) contract: Option<ContractId>,
    #[command(flatten)]
    pub(crate) report: Report,
}
