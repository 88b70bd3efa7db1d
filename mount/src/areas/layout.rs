//! The names at the top of the mount, and the inode numbers that they have.

use sectorfs_drive::Ino;

use crate::node::Node;

// The areas' numbers, in the order of `areas::all`. They show in inode numbers, so they do not change.
pub(super) const DRIVE: u64 = 0;
pub(super) const TOP: u64 = 1;
pub(super) const SNAPSHOTS: u64 = 2;
pub(super) const CONTRACTS: u64 = 3;
pub(super) const SECTORS: u64 = 4;
pub(super) const SIA: u64 = 5;
pub(super) const BY_ID: u64 = 6;
pub(super) const WEAVE: u64 = 7;
pub(super) const MDATA: u64 = 8;
pub(super) const TRASH: u64 = 9;

/// The folder that holds the others.
pub(crate) const TOP_FOLDER: Node = Node::new(TOP, 0);
pub(super) const SIA_FOLDER: Node = Node::new(SIA, 0);
/// A symlink to `sia`, through which `MNT/sia://LINK` opens as pasted.
pub(super) const SIA_SCHEME: Node = Node::new(TOP, 1);
/// The names that file managers should not show, one a line.
pub(super) const HIDDEN_LIST: Node = Node::new(TOP, 2);
pub(super) const DATA_FOLDER: Node = Node::new(BY_ID, 0);
pub(super) const TX_FOLDER: Node = Node::new(WEAVE, 0);
pub(super) const BLOCK_FOLDER: Node = Node::new(WEAVE, 1);

pub(super) const FOLDERS: [(&str, Node); 11] = [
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
pub(super) const FOR_DESKTOPS: [(&str, Node); 2] =
    [(".hidden", HIDDEN_LIST), (".Trash", Node::new(TRASH, 0))];

/// The inode of the drive or of a snapshot that has this `st_ino` in a mount, if it is one.
pub fn drive_inode(number: u64) -> Option<Ino> {
    (Node(number).area() == DRIVE).then_some(Ino(number))
}

/// Whether this `st_ino` in a mount is that of the top folder or of `contracts/`.
pub fn holds_contracts(number: u64) -> bool {
    [TOP_FOLDER, Node::new(CONTRACTS, 0)].contains(&Node(number))
}

/// Whether it means the same in every mount of the drive.
pub(crate) fn has_lasting_number(node: Node) -> bool {
    [DRIVE, TOP, SNAPSHOTS, TRASH].contains(&node.area())
}
