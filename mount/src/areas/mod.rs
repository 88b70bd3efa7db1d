//! The tree: which area serves which top-level folder.

mod by_id;
mod contracts;
mod drive;
mod mappings;
mod mdata;
mod sectors;
mod sia;
mod snapshots;
mod top;
mod trash;
mod weave;

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::Notifier;
use sectorfs_drive::{Drive, Ino};
use sectorfs_linkfile::Shares;
use sectorfs_renter::{Client, Objects};
use sectorfs_weave::Weave;

use crate::area::{Area, Node, Synthetic};
use crate::durability::Durability;

// The areas' numbers, in the order of `all`. They show in inode numbers, so they do not change.
const DRIVE: u64 = 0;
const TOP: u64 = 1;
const SNAPSHOTS: u64 = 2;
const CONTRACTS: u64 = 3;
const SECTORS: u64 = 4;
const SIA: u64 = 5;
const BY_ID: u64 = 6;
const WEAVE: u64 = 7;
const MDATA: u64 = 8;
const TRASH: u64 = 9;

/// The folder that holds the others.
pub(crate) const TOP_FOLDER: Node = Node::new(TOP, 0);
const SIA_FOLDER: Node = Node::new(SIA, 0);
/// A symlink to `sia`, through which `MNT/sia://LINK` opens as pasted.
const SIA_SCHEME: Node = Node::new(TOP, 1);
/// The names that file managers should not show, one a line.
const HIDDEN_LIST: Node = Node::new(TOP, 2);
const DATA_FOLDER: Node = Node::new(BY_ID, 0);
const TX_FOLDER: Node = Node::new(WEAVE, 0);
const BLOCK_FOLDER: Node = Node::new(WEAVE, 1);

const FOLDERS: [(&str, Node); 11] = [
    ("drive", Node::new(DRIVE, Ino::ROOT.0)),
    ("snapshots", Node::new(SNAPSHOTS, 0)),
    ("mdata", Node::new(MDATA, 0)),
    ("contracts", Node::new(CONTRACTS, 0)),
    ("sectors", Node::new(SECTORS, 0)),
    ("sia", SIA_FOLDER),
    ("sia:", SIA_SCHEME),
    ("data", DATA_FOLDER),
    ("headers", Node::new(BY_ID, 1)),
    ("tx", TX_FOLDER),
    ("block", BLOCK_FOLDER),
];

/// Desktops ask for these by name. They are not listed, so copying tools leave them behind.
const FOR_DESKTOPS: [(&str, Node); 2] = [(".hidden", HIDDEN_LIST), (".Trash", Node::new(TRASH, 0))];

/// The inode of the drive or of a snapshot that has this `st_ino` in a mount, if it is one.
pub fn drive_inode(number: u64) -> Option<Ino> {
    (Node(number).area() == DRIVE).then_some(Ino(number))
}

/// Whether this `st_ino` in a mount is that of the top folder or of `contracts/`.
pub fn holds_contracts(number: u64) -> bool {
    [TOP_FOLDER, Node::new(CONTRACTS, 0)].contains(&Node(number))
}

/// What a mount shows.
#[derive(Clone)]
#[non_exhaustive]
pub struct Sources {
    /// `drive/` and `snapshots/`. Its hosts also serve `contracts/` and `sectors/`.
    pub drive: Arc<Drive>,
    /// The listing of `sia/`, the keys of encrypted links, and what reads links.
    pub shares: Arc<Shares>,
    /// Further hosts to ask for sectors and links.
    pub peers: Vec<Client>,
    /// `mdata/`.
    pub objects: Objects,
    /// `tx/`, `block/`, and Arweave ids in `data/` and `headers/`.
    pub weave: Weave,
}

impl Sources {
    /// A drive, its shares, its key's objects and a WeaveDrive, with no peers.
    pub fn new(drive: Arc<Drive>, shares: Arc<Shares>, objects: Objects, weave: Weave) -> Self {
        Self { drive, shares, peers: Vec::new(), objects, weave }
    }

    /// The drive's hosts, then the peers.
    fn hosts(&self) -> Vec<Client> {
        [self.drive.volume().clients(), self.peers.clone()].concat()
    }
}

/// Every area, indexed by its number.
pub(crate) fn all(
    sources: &Sources,
    notifier: Arc<OnceLock<Notifier>>,
    durability: Durability,
) -> Vec<Arc<dyn Area>> {
    let synthetic = Synthetic {
        owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
        time: SystemTime::now(),
    };
    let drive = Arc::new(drive::DriveArea {
        drive: sources.drive.clone(),
        mappings: mappings::Mappings::new(notifier.clone()),
        notifier,
        synthetic,
        used: Default::default(),
        durability,
    });
    let sia = Arc::new(sia::Sia::new(sources, synthetic));
    let weave = Arc::new(weave::WeaveArea::new(sources.weave.clone(), synthetic));
    vec![
        drive.clone(),
        Arc::new(top::Top { drive: drive.clone(), synthetic }),
        Arc::new(snapshots::Snapshots { drive: drive.clone(), synthetic }),
        Arc::new(contracts::Contracts::new(sources.drive.clone(), synthetic)),
        Arc::new(sectors::Sectors::new(sources.clone(), synthetic)),
        sia.clone(),
        Arc::new(by_id::ById { kinds: vec![sia, weave.clone()], synthetic }),
        weave,
        Arc::new(mdata::Mdata::new(sources.objects.clone(), synthetic)),
        Arc::new(trash::Trash { drive, synthetic }),
    ]
}
