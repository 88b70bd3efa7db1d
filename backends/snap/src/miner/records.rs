//! What the FIP's actors keep about sectors and deals.

use sectorfs_mdm::{Currency, encode_enum, encode_struct};

use crate::{Error, Node, Piece};

/// A moment, as a chain would count it.
pub type Epoch = u64;
/// Names a published deal.
pub type DealId = u64;

/// The moment of a message, and what a byte of power then pledges and earns.
#[derive(Clone, Copy, Debug, Default)]
pub struct Network {
    /// Now.
    pub epoch: Epoch,
    /// The initial pledge for a byte.
    pub pledge: Currency,
    /// A day's expected reward for a byte.
    pub day_reward: Currency,
}

/// Whether a sector has power.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    /// It has.
    #[default]
    Active,
    /// It has not been proved yet.
    Unproven,
    /// It missed a proof.
    Faulty,
    /// It has ended.
    Terminated,
}

/// The FIP's SectorInfo.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SectorInfo {
    /// Its number.
    pub number: u64,
    /// Whether it has power.
    pub status: Status,
    /// Whether it was sealed with data in it, and so has no sector key.
    pub sealed_with_data: bool,
    /// Its replica's CommR.
    pub sealed_cid: Node,
    /// Its CommR when it was empty, once it has been updated.
    pub sector_key_cid: Option<Node>,
    /// Its active deals.
    pub deal_ids: Vec<DealId>,
    /// When it was sealed or last updated.
    pub activation: Epoch,
    /// When it ends.
    pub expiration: Epoch,
    /// Bytes times epochs of its unverified deals.
    pub deal_weight: u128,
    /// Bytes times epochs of its verified deals.
    pub verified_deal_weight: u128,
    /// Its collateral.
    pub initial_pledge: Currency,
    /// A day's reward, as expected at activation.
    pub expected_day_reward: Currency,
    /// Twenty days of that.
    pub expected_storage_pledge: Currency,
    /// `expected_day_reward` before the last update.
    pub replaced_day_reward: Currency,
    /// Its age at the last update.
    pub replaced_sector_age: Epoch,
}

encode_enum!(Status { 0 => Active, 1 => Unproven, 2 => Faulty, 3 => Terminated });
encode_struct!(SectorInfo {
    number,
    status,
    sealed_with_data,
    sealed_cid,
    sector_key_cid,
    deal_ids,
    activation,
    expiration,
    deal_weight,
    verified_deal_weight,
    initial_pledge,
    expected_day_reward,
    expected_storage_pledge,
    replaced_day_reward,
    replaced_sector_age,
});

impl SectorInfo {
    /// The CommR that an update starts from.
    pub fn key_cid(&self) -> Node {
        self.sector_key_cid.unwrap_or(self.sealed_cid)
    }

    /// Records that its deals are over, so that it can be updated again.
    pub fn end_deals(&mut self) {
        (self.deal_ids, self.deal_weight, self.verified_deal_weight) = (Vec::new(), 0, 0);
    }
}

/// A deal's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Proposal {
    /// The data.
    pub piece: Piece,
    /// It must be activated by this epoch.
    pub start: Epoch,
    /// It is stored until this one.
    pub end: Epoch,
    /// Whether its bytes count tenfold.
    pub verified: bool,
}

/// One entry of `ProveReplicaUpdates`.
#[derive(Clone, Debug)]
pub struct Update {
    /// The sector's number.
    pub sector: u64,
    /// The new replica's CommR.
    pub new_sealed_cid: Node,
    /// The deals, in the order of their pieces.
    pub deals: Vec<DealId>,
    /// An encoded [`crate::UpdateProof`].
    pub proof: Vec<u8>,
}

/// Why a message, or one update in it, was refused. It changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The batch is empty or too long.
    #[error("a batch has 1 to {} updates", super::MAX_BATCH)]
    BatchSize,
    /// No update in the batch passed. Holds the reason for each.
    #[error("every update was refused: {}", .0.iter().map(Self::to_string).collect::<Vec<_>>().join("; "))]
    AllRefused(Vec<Self>),
    /// The proof is longer than any valid one.
    #[error("the proof is too long")]
    ProofSize,
    /// No sector has that number.
    #[error("there is no such sector")]
    NoSector,
    /// Another sector has that number.
    #[error("the sector's number is taken")]
    NumberTaken,
    /// The sector is unproven, faulty, terminated or expired.
    #[error("the sector is not active")]
    Inactive,
    /// The sector was not sealed empty.
    #[error("the sector is not committed capacity")]
    NotCapacity,
    /// The sector has active deals.
    #[error("the sector already has deals")]
    HasDeals,
    /// The update has no deals, or too many.
    #[error("an update has 1 to {} deals", super::MAX_DEALS)]
    DealCount,
    /// The deal is unknown, already active or named twice.
    #[error("deal {0} is not waiting to be activated")]
    NotPublished(DealId),
    /// The deal's start has passed, or is not before its end.
    #[error("the deal's start has passed, or is not before its end")]
    Term,
    /// The deal ends after the sector.
    #[error("deal {0} outlasts the sector; extend the sector first")]
    Outlasts(DealId),
    /// An extension would end the sector sooner.
    #[error("a sector's life cannot be shortened")]
    Shortened,
    /// The pieces or the proof are wrong.
    #[error(transparent)]
    Invalid(#[from] Error),
}
