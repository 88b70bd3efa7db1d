//! The command line. Doc comments here are the `--help` text.

mod weave;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use sectorfs_host::SealPlan;
use sectorfs_linkfile::KeyName;
use sectorfs_mdata::{Action, ObjectId, ParseError, User};
use sectorfs_mdm::{ContractId, PublicKey};
use sectorfs_renter::Redundancy;

pub(crate) use self::weave::{Item, Run, WeaveOptions};
use crate::hosts::Address;
use crate::units::Size;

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
    #[command(after_help = "Example:\n  sectorfs status --json")]
    Status(Report),
    /// Make the drive on remote hosts, or find it there from the recovery phrase
    #[command(
        after_help = "Examples:\n  sectorfs init --host a:9984 --host b:9984 --host c:9984 --redundancy 2-of-3\n  \
                            sectorfs init --recover --host a:9984 --host b:9984 < phrase.txt"
    )]
    Init(Init),
    /// Show the key or its recovery phrase, and keep keys for encrypted links
    #[command(subcommand, after_help = "Example:\n  sectorfs key phrase")]
    Key(Key),
    /// Run a host, or change the drive's hosts
    #[command(subcommand, after_help = "Example:\n  sectorfs host add nas:9984")]
    Host(Host),
    /// Verify every stored byte and the tree, and name each damaged path
    #[command(after_help = "Example:\n  sectorfs check || sectorfs repair")]
    Check(Report),
    /// Restore full redundancy
    #[command(after_help = "Example:\n  sectorfs repair")]
    Repair(Report),
    /// Give dead space back now
    #[command(after_help = "Example:\n  sectorfs gc")]
    Gc(Report),
    /// Keep the drive as it is, read-only, under snapshots/NAME
    #[command(subcommand, after_help = "Example:\n  sectorfs snapshot create before-upgrade")]
    Snapshot(Snapshot),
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
    #[command(subcommand, after_help = "Example:\n  cat MNT/data/$(sectorfs item put notes.txt)")]
    Item(Item),
    /// Run a WASM64 module against the WeaveDrive ABI. A HALT that times out exits with 75
    #[command(after_help = "Example:\n  sectorfs run module.wasm --process process.json --halt-timeout 60")]
    Run(Run),
    /// Make raw contracts
    #[command(subcommand, after_help = "Example:\n  sectorfs contract new")]
    Contract(Contract),
    /// Run an MDM program, written as in SIP-0001, and check its proofs
    #[command(
        after_help = "Example:\n  echo 'Program ( Truncate(2^22) Write(0, \"hello\") )' | sectorfs exec --contract ID -"
    )]
    Exec(Exec),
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
    /// HOST:PORT, whose key is pinned on first use, or KEY@HOST:PORT. With none, the embedded host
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
pub(crate) enum Key {
    /// Print the public key, which a host's --allow takes
    #[command(after_help = "Example:\n  sectorfs key public")]
    Public,
    /// Print the recovery phrase. Whoever has it has the drive
    #[command(after_help = "Example:\n  sectorfs key phrase")]
    Phrase,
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

#[derive(Subcommand)]
pub(crate) enum Host {
    /// Run a host until signalled, and print its KEY@ADDR
    #[command(
        after_help = "Examples:\n  sectorfs host serve --dir /srv/sectorfs --listen 0.0.0.0:9984 --allow KEY\n  \
                      sectorfs host serve --dir /srv/sectorfs --allow KEY --sealed 8"
    )]
    Serve(Serve),
    /// Add a host. It takes the place of a removed one, or stands by as a spare
    #[command(after_help = "Example:\n  sectorfs host add nas:9984")]
    Add {
        /// HOST:PORT, KEY@HOST:PORT or `embedded`
        address: Address,
    },
    /// Stop using a host. A spare is filled in its place first
    #[command(after_help = "Example:\n  sectorfs host add nas:9984 && sectorfs host remove embedded")]
    Remove {
        /// As `status` shows it
        address: Address,
    },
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
    /// Keep sectors in an S3-compatible store, with settings from the AWS_* variables
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    pub(crate) store: Option<String>,
    /// Keep N sealed sectors, each with room for 12 MiB of links. Needs the `sealing` feature
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..=SealPlan::MAX_SECTORS))]
    pub(crate) sealed: Option<u64>,
    /// The most that all contracts may hold together, such as 500GiB
    #[arg(long, value_name = "SIZE")]
    pub(crate) capacity: Option<Size>,
    /// The most memory for requests and outputs [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    pub(crate) memory: Option<Size>,
    /// The most open connections [default: 512]
    #[arg(long, value_name = "N")]
    pub(crate) connections: Option<usize>,
    /// Charge this many times the default prices
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) price_factor: u32,
    /// Serve Prometheus metrics at http://ADDR/metrics
    #[arg(long, value_name = "ADDR")]
    pub(crate) metrics: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Snapshot {
    /// Make a snapshot
    #[command(after_help = "Example:\n  sectorfs snapshot create \"$(date -I)\"")]
    Create {
        /// Any file name
        name: OsString,
    },
    /// Print the snapshots' names, oldest first
    #[command(after_help = "Example:\n  sectorfs snapshot list --json")]
    List(Report),
    /// Delete a snapshot
    #[command(after_help = "Example:\n  sectorfs snapshot delete before-upgrade")]
    Delete {
        /// Its name
        name: OsString,
    },
}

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
    text.trim().trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_ascii_lowercase().parse()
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

/// A key or an id as it gets pasted.
pub(crate) fn identity<T: std::str::FromStr>(text: &str) -> Result<T, &'static str> {
    text.trim().to_ascii_lowercase().parse().map_err(|_| "expected 64 hex digits")
}
