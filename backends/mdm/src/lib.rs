//! SIP-0001's Merklized Data Machine, with Sia's Merkle tree and encoding.
//!
//! This crate holds the rules that renter and host must agree on. It opens no file and no socket:
//! the [`machine`] runs on any [`machine::Storage`], and a renter reaches it through any [`Host`].

pub mod encoding;
pub mod machine;
pub mod merkle;
pub mod notation;
pub mod proof;
pub mod text;

mod cost;
mod fault;
mod ids;
mod instruction;
mod interface;
mod keys;
mod program;
mod revision;

pub use cost::{Currency, PriceTable, SIACOIN};
pub use fault::{Cause, Class, Fault};
pub use ids::{ContractId, Hash, ParseIdError, PublicKey, SectorRoot};
pub use instruction::Instruction;
pub use interface::{
    Caller, Host, HostInfo, HostProfile, Mode, Moved, Offer, Output, Receipt, Request,
};
pub use keys::{SecretKey, Signature};
pub use program::{Chunk, InstructionInfo, Operand, Program, Specifier};
pub use revision::{Revision, SignedRevision};

/// Bytes in a leaf of the Merkle tree.
pub const SEGMENT_SIZE: usize = 64;
/// [`SEGMENT_SIZE`], for arithmetic on offsets.
pub const SEGMENT: u64 = SEGMENT_SIZE as u64;
/// Bytes under each subtree hash that hosts and renters keep.
pub const PAGE_SIZE: usize = 4096;
/// Bytes in a sector.
pub const SECTOR_SIZE: usize = 1 << 22;
/// [`SECTOR_SIZE`], for arithmetic on contract offsets.
pub const SECTOR: u64 = SECTOR_SIZE as u64;

/// Most instructions in one program.
pub const MAX_INSTRUCTIONS: usize = 4096;
/// Most bytes in one program's data field, and most bytes that one program may change.
pub const MAX_PROGRAM_DATA: u64 = 65 << 20;
/// Most sectors whose bytes one program may change. Swapping or copying a whole sector changes none.
pub const MAX_EDITED_SECTORS: usize = 256;
/// Most sectors in one contract (64 TiB).
const MAX_CONTRACT_SECTORS: u64 = 1 << 24;
/// Most roots that one `SectorRoots` instruction returns.
pub const MAX_ROOTS_PER_READ: u64 = 1 << 17;
