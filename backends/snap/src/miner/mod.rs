//! The FIP's `ProveReplicaUpdates`, with as much of the miner, market and power actors as it touches.
//!
//! An update is checked in full before anything changes, so a refused one leaves its deals published.
//! There are no window proofs, and so no deadlines or partitions.

mod records;

use std::collections::{BTreeMap, BTreeSet};

use sectorfs_mdm::encoding::Encoding;

pub use self::records::{DealId, Epoch, Network, Proposal, Refusal, SectorInfo, Status, Update};
use crate::{Claim, Error, Params, UpdateProof, comm_d_of_pieces};

/// Most updates in one message.
pub const MAX_BATCH: usize = 256;
/// Most deals in one sector.
const MAX_DEALS: usize = 256;

/// How much more a verified deal's bytes count.
const VERIFIED_BONUS: u128 = 9;
const PLEDGED_DAYS: u128 = 20;

/// One provider's sectors, and the deals that wait for them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Miner {
    params: Params,
    sectors: BTreeMap<u64, SectorInfo>,
    published: BTreeMap<DealId, Proposal>,
    next_deal: DealId,
}

impl Miner {
    /// A provider with no sectors.
    pub fn new(params: Params) -> Self {
        Self {
            params,
            sectors: BTreeMap::new(),
            published: BTreeMap::new(),
            next_deal: 0,
        }
    }

    /// Takes on a sealed sector.
    pub fn add_sector(&mut self, sector: SectorInfo) -> Result<(), Refusal> {
        if self.sectors.contains_key(&sector.number) {
            return Err(Refusal::NumberTaken);
        }
        self.sectors.insert(sector.number, sector);
        Ok(())
    }

    /// A sector's record.
    pub fn sector(&self, number: u64) -> Result<&SectorInfo, Refusal> {
        self.sectors.get(&number).ok_or(Refusal::NoSector)
    }

    /// The quality-adjusted bytes of the sectors that are active at `now`.
    pub fn power(&self, now: Epoch) -> u128 {
        let active = self
            .sectors
            .keys()
            .filter_map(|&number| self.active(now, number).ok());
        active
            .map(|sector| self.power_of(sector))
            .fold(0, u128::saturating_add)
    }

    /// `PublishStorageDeals`, for one deal.
    pub fn publish_deal(&mut self, now: Epoch, proposal: Proposal) -> Result<DealId, Refusal> {
        comm_d_of_pieces(self.params, &[proposal.piece])?;
        if proposal.start < now || proposal.end <= proposal.start {
            return Err(Refusal::Term);
        }
        let id = self.next_deal;
        self.next_deal += 1;
        self.published.insert(id, proposal);
        Ok(id)
    }

    /// `ExtendSectorExpiration`.
    pub fn extend_sector(
        &mut self,
        now: Epoch,
        number: u64,
        expiration: Epoch,
    ) -> Result<(), Refusal> {
        let sector = self.active(now, number)?;
        if expiration < sector.expiration {
            return Err(Refusal::Shortened);
        }
        self.sectors.insert(
            number,
            SectorInfo {
                expiration,
                ..sector.clone()
            },
        );
        Ok(())
    }

    /// Applies the good updates, and returns what became of each. It fails only if none is good.
    pub fn prove_replica_updates(
        &mut self,
        network: &Network,
        updates: &[Update],
    ) -> Result<Vec<Result<(), Refusal>>, Refusal> {
        if !(1..=MAX_BATCH).contains(&updates.len()) {
            return Err(Refusal::BatchSize);
        }
        let outcomes: Vec<_> = updates
            .iter()
            .map(|update| self.apply(network, update))
            .collect();
        if outcomes.iter().all(Result::is_err) {
            return Err(Refusal::AllRefused(
                outcomes.into_iter().filter_map(Result::err).collect(),
            ));
        }
        Ok(outcomes)
    }

    fn apply(&mut self, network: &Network, update: &Update) -> Result<(), Refusal> {
        let sector = self.active(network.epoch, update.sector)?;
        if sector.sealed_with_data {
            return Err(Refusal::NotCapacity);
        } else if !sector.deal_ids.is_empty() {
            return Err(Refusal::HasDeals);
        } else if update.proof.len() > UpdateProof::encoded_len(self.params) {
            return Err(Refusal::ProofSize);
        }
        let deals = self.activatable(network.epoch, sector, &update.deals)?;
        let comm_d = comm_d_of_pieces(
            self.params,
            &deals.iter().map(|deal| deal.piece).collect::<Vec<_>>(),
        )?;
        let claim = Claim {
            comm_r_old: sector.key_cid(),
            comm_d,
            comm_r_new: update.new_sealed_cid,
        };
        let proof = UpdateProof::from_bytes(update.proof.clone())
            .map_err(|error| Error::Malformed(error.0))?;
        proof.verify(self.params, &claim)?;

        self.sectors
            .insert(update.sector, self.updated(network, sector, update, &deals));
        self.published.retain(|id, _| !update.deals.contains(id));
        Ok(())
    }

    fn active(&self, now: Epoch, number: u64) -> Result<&SectorInfo, Refusal> {
        let sector = self.sector(number)?;
        let live = sector.status == Status::Active
            && (sector.activation..sector.expiration).contains(&now);
        if live {
            Ok(sector)
        } else {
            Err(Refusal::Inactive)
        }
    }

    fn activatable(
        &self,
        now: Epoch,
        sector: &SectorInfo,
        ids: &[DealId],
    ) -> Result<Vec<Proposal>, Refusal> {
        if !(1..=MAX_DEALS).contains(&ids.len()) {
            return Err(Refusal::DealCount);
        }
        let mut seen = BTreeSet::new();
        let find = |&id: &DealId| match self.published.get(&id).filter(|_| seen.insert(id)) {
            None => Err(Refusal::NotPublished(id)),
            Some(deal) if deal.start < now => Err(Refusal::Term),
            Some(deal) if deal.end > sector.expiration => Err(Refusal::Outlasts(id)),
            Some(deal) => Ok(*deal),
        };
        ids.iter().map(find).collect()
    }

    fn updated(
        &self,
        network: &Network,
        old: &SectorInfo,
        update: &Update,
        deals: &[Proposal],
    ) -> SectorInfo {
        let weight = |verified: bool| {
            let deals = deals.iter().filter(|deal| deal.verified == verified);
            deals
                .map(|deal| u128::from(deal.piece.size) * u128::from(deal.end - deal.start))
                .sum()
        };
        let mut new = SectorInfo {
            sealed_cid: update.new_sealed_cid,
            sector_key_cid: Some(old.key_cid()),
            deal_ids: update.deals.clone(),
            deal_weight: weight(false),
            verified_deal_weight: weight(true),
            replaced_day_reward: old.expected_day_reward,
            replaced_sector_age: network.epoch - old.activation,
            activation: network.epoch,
            ..old.clone()
        };
        let power = self.power_of(&new);
        new.initial_pledge = old.initial_pledge.max(power.saturating_mul(network.pledge));
        new.expected_day_reward = power.saturating_mul(network.day_reward);
        new.expected_storage_pledge = new.expected_day_reward.saturating_mul(PLEDGED_DAYS);
        new
    }

    /// The sector is active, so its life is not empty.
    fn power_of(&self, sector: &SectorInfo) -> u128 {
        let life = u128::from(sector.expiration - sector.activation);
        (sector.verified_deal_weight.saturating_mul(VERIFIED_BONUS) / life)
            .saturating_add(self.params.size() as u128)
    }
}
