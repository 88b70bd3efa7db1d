//! Proofs that an instruction ran honestly, for any byte range.
//!
//! A proof covers the whole tree from left to right with tiles. Most tiles are the root of a subtree.
//! Where the verifier needs bytes that it does not have, a tile is the segments themselves, two words
//! each. Both sides derive the tiling from the instruction and the contract's size, so a proof carries
//! no structure that a host could bend. For a read of whole segments it is exactly Sia's range proof.
//!
//! The verifier folds the tiles to the old root, applies the instruction to them, and folds again.

mod plan;
mod verify;

pub(crate) use plan::{Kind, Tile, plan};
pub use verify::{State, verify};
