//! A *slot* is the number under which a host keeps one sector, and gives its file and its object their names.

use sectorfs_mdm::encoding::{DecodeError, Encoding, Reader};

pub(super) const FOLDER: &str = "sectors";
pub(super) const DRAFT: &str = ".new";
/// Marks the slots that are in a replica.
const SEALED: u64 = 1 << 63;

/// Names a sector file, or a piece of a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Slot(u64);

impl Slot {
    pub(super) fn in_replica(number: u64, piece: usize) -> Self {
        Self(SEALED | number << 2 | piece as u64)
    }

    pub(super) fn from_number(number: u64) -> Self {
        Self(number)
    }

    pub(super) fn number(self) -> u64 {
        self.0
    }

    pub(super) fn is_sealed(self) -> bool {
        self.0 & SEALED != 0
    }

    /// For a sealed slot: the replica's number, and the piece in it.
    pub(super) fn place_in_replica(self) -> (u64, usize) {
        ((self.0 & !SEALED) >> 2, (self.0 & 3) as usize)
    }

    /// The name of its file, and of its object in a bucket.
    pub(super) fn label(self) -> String {
        format!("{:016x}", self.0)
    }

    pub(super) fn from_label(label: &str) -> Option<Self> {
        u64::from_str_radix(label, 16)
            .ok()
            .map(Self)
            .filter(|slot| slot.label() == label && !slot.is_sealed())
    }

    pub(super) fn name(self) -> String {
        format!("{FOLDER}/{}", self.label())
    }

    pub(super) fn draft_name(self) -> String {
        self.name() + DRAFT
    }
}

impl Encoding for Slot {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.get().map(Self)
    }
}
