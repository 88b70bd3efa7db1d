//! The instructions and their bounds.

use bytes::Bytes;

use crate::{
    Cause, ContractId, Fault, MAX_CONTRACT_SECTORS, MAX_ROOTS_PER_READ, SECTOR, SectorRoot,
};

/// An instruction with its operands decoded. Offsets and sizes are in bytes.
///
/// `HasSector` and `SectorRoots` are not in SIP-0001; a renter cannot do without them. The SIP's
/// `Alloc` and `Free` are named there but never defined, and are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Instruction {
    /// Returns bytes of any contract.
    Read {
        contract: ContractId,
        offset: u64,
        length: u64,
    },
    /// Returns bytes of any sector on the host.
    ReadSector {
        root: SectorRoot,
        offset: u64,
        length: u64,
    },
    /// Returns one byte: 1 if the host has the sector, else 0.
    HasSector { root: SectorRoot },
    /// Returns the roots of `count` sectors of any contract, from sector number `first`.
    SectorRoots {
        contract: ContractId,
        first: u64,
        count: u64,
    },
    /// Overwrites bytes inside one sector.
    Write { offset: u64, data: Bytes },
    /// Copies bytes, like `memmove`.
    Copy { dest: u64, source: u64, size: u64 },
    /// Reads both ranges, then writes the first's bytes to the second and the second's to the first.
    Swap { first: u64, second: u64, size: u64 },
    /// Adds a zero sector, drops the last sector, or does nothing.
    Truncate { size: u64 },
}

impl Instruction {
    /// The bytes of data that it reads. Its bounds need not have been checked.
    pub fn output_len(&self) -> u64 {
        match *self {
            Self::Read { length, .. } | Self::ReadSector { length, .. } => length.min(SECTOR),
            Self::SectorRoots { count, .. } => count.saturating_mul(32).min(SECTOR),
            _ => 0,
        }
    }

    /// The name in the SIP, which is also the op code.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Read { .. } => "Read",
            Self::ReadSector { .. } => "ReadSector",
            Self::HasSector { .. } => "HasSector",
            Self::SectorRoots { .. } => "SectorRoots",
            Self::Write { .. } => "Write",
            Self::Copy { .. } => "Copy",
            Self::Swap { .. } => "Swap",
            Self::Truncate { .. } => "Truncate",
        }
    }

    /// Whether it needs read-write mode.
    pub fn writes(&self) -> bool {
        matches!(
            self,
            Self::Write { .. } | Self::Copy { .. } | Self::Swap { .. } | Self::Truncate { .. }
        )
    }

    /// Checks the SIP's bounds against a contract of `contract_size` bytes.
    pub fn check(&self, contract_size: u64) -> Result<(), Fault> {
        let range = |offset, length| check_range(offset, length, contract_size, "contract");
        match *self {
            Self::Read { offset, length, .. } => range(offset, length),
            Self::ReadSector { offset, length, .. } => {
                check_range(offset, length, SECTOR, "sector")
            }
            Self::HasSector { .. } => Ok(()),
            Self::SectorRoots { first, count, .. } => {
                check_roots(first, count, contract_size / SECTOR)
            }
            Self::Write { offset, ref data } => range(offset, data.len() as u64),
            Self::Copy {
                dest: a,
                source: b,
                size,
            }
            | Self::Swap {
                first: a,
                second: b,
                size,
            } => range(a, size).and(range(b, size)),
            Self::Truncate { size } => check_truncate(size, contract_size),
        }
    }
}

fn out_of_bounds(detail: String) -> Result<(), Fault> {
    Err(Fault::new(Cause::Bounds, detail))
}

fn check_range(offset: u64, length: u64, size: u64, of: &str) -> Result<(), Fault> {
    if offset >= size || length > size - offset {
        out_of_bounds(format!(
            "{length} bytes at offset {offset} lie outside the {of}, which has {size} bytes"
        ))
    } else if offset % SECTOR + length > SECTOR {
        out_of_bounds(format!(
            "{length} bytes at offset {offset} cross a sector boundary"
        ))
    } else {
        Ok(())
    }
}

fn check_roots(first: u64, count: u64, sectors: u64) -> Result<(), Fault> {
    if count > MAX_ROOTS_PER_READ {
        Err(Fault::new(
            Cause::Limit,
            format!("at most {MAX_ROOTS_PER_READ} roots can be read at once"),
        ))
    } else if first > sectors || count > sectors - first {
        out_of_bounds(format!(
            "{count} roots from sector {first} lie outside the contract, which has {sectors}"
        ))
    } else {
        Ok(())
    }
}

fn check_truncate(size: u64, current: u64) -> Result<(), Fault> {
    if !size.is_multiple_of(SECTOR) {
        out_of_bounds(format!(
            "{size} is not a multiple of the sector size, {SECTOR}"
        ))
    } else if size.abs_diff(current) > SECTOR {
        let (from, to) = (current / SECTOR, size / SECTOR);
        out_of_bounds(format!(
            "Truncate adds or drops one sector at most, and this goes from {from} to {to}"
        ))
    } else if size / SECTOR > MAX_CONTRACT_SECTORS {
        Err(Fault::new(
            Cause::Limit,
            format!("a contract holds at most {MAX_CONTRACT_SECTORS} sectors"),
        ))
    } else {
        Ok(())
    }
}
