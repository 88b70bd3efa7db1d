//! The rules of `ProveReplicaUpdates`.

use sectorfs_mdm::encoding::Encoding;
use sectorfs_snap::miner::*;
use sectorfs_snap::{Error, Piece};

use crate::{SMALL, key, prove, staged};

const NOW: Network = Network {
    epoch: 100,
    pledge: 2,
    day_reward: 3,
};

fn sector(number: u64) -> SectorInfo {
    let sealed_cid = key(SMALL, number).comm_r().unwrap();
    let (initial_pledge, expected_day_reward) = (5000, 77);
    SectorInfo {
        number,
        sealed_cid,
        activation: 10,
        expiration: 1100,
        initial_pledge,
        expected_day_reward,
        ..Default::default()
    }
}

fn miner(sectors: impl IntoIterator<Item = SectorInfo>) -> Miner {
    let mut miner = Miner::new(SMALL);
    sectors
        .into_iter()
        .for_each(|sector| miner.add_sector(sector).unwrap());
    miner
}

fn proposal(seed: u64) -> Proposal {
    Proposal {
        piece: Piece {
            comm_p: staged(seed).comm_d(),
            size: 2048,
        },
        start: 100,
        end: 1100,
        verified: false,
    }
}

/// Publishes `proposal`, and proves that `staged(seed)` is in the sector.
fn update(miner: &mut Miner, sector: u64, seed: u64, proposal: Proposal) -> Update {
    let (key, data) = (key(SMALL, sector), staged(seed));
    let (claim, proof) = prove(&key, &data, &key.encode(&data).unwrap());
    let deals = vec![miner.publish_deal(50, proposal).unwrap()];
    Update {
        sector,
        new_sealed_cid: claim.comm_r_new,
        deals,
        proof: proof.to_bytes(),
    }
}

fn refusal(miner: &mut Miner, update: Update) -> Refusal {
    let before = miner.clone();
    let Err(Refusal::AllRefused(mut reasons)) = miner.prove_replica_updates(&NOW, &[update]) else {
        panic!("it passed")
    };
    assert_eq!(*miner, before);
    reasons.remove(0)
}

#[test]
fn an_update_changes_the_record_as_the_fip_lists() {
    for (verified, power, initial_pledge) in [(false, 2048, 5000), (true, 20480, 40960)] {
        let mut miner = miner([sector(0)]);
        let update = update(
            &mut miner,
            0,
            0,
            Proposal {
                verified,
                ..proposal(0)
            },
        );
        assert_eq!(miner.power(100), 2048);
        assert_eq!(
            miner.prove_replica_updates(&NOW, std::slice::from_ref(&update)),
            Ok(vec![Ok(())])
        );
        let expected = SectorInfo {
            sealed_cid: update.new_sealed_cid,
            sector_key_cid: Some(sector(0).sealed_cid),
            deal_ids: update.deals.clone(),
            activation: 100,
            deal_weight: if verified { 0 } else { 2_048_000 },
            verified_deal_weight: if verified { 2_048_000 } else { 0 },
            initial_pledge,
            expected_day_reward: 3 * power,
            expected_storage_pledge: 60 * power,
            replaced_day_reward: 77,
            replaced_sector_age: 90,
            ..sector(0)
        };
        assert_eq!((miner.sector(0), miner.power(100)), (Ok(&expected), power));
        assert_eq!(refusal(&mut miner, update), Refusal::HasDeals);
    }
}

#[test]
fn the_sector_key_is_set_once() {
    let mut info = sector(0);
    for seed in 0..2 {
        let mut miner = miner([info]);
        let update = update(&mut miner, 0, seed, proposal(seed));
        miner.prove_replica_updates(&NOW, &[update]).unwrap();
        info = miner.sector(0).unwrap().clone();
        assert_eq!(info.sector_key_cid, Some(sector(0).sealed_cid));
        info.end_deals();
    }
}

#[test]
fn only_active_capacity_is_updated() {
    let inactive = [Status::Unproven, Status::Faulty, Status::Terminated];
    let others = [
        (
            SectorInfo {
                expiration: 100,
                ..sector(0)
            },
            Refusal::Inactive,
        ),
        (
            SectorInfo {
                sealed_with_data: true,
                ..sector(0)
            },
            Refusal::NotCapacity,
        ),
        (sector(1), Refusal::NoSector),
    ];
    for (info, why) in inactive
        .map(|status| {
            (
                SectorInfo {
                    status,
                    ..sector(0)
                },
                Refusal::Inactive,
            )
        })
        .into_iter()
        .chain(others)
    {
        let mut miner = miner([info.clone()]);
        let update = update(&mut miner, 0, 0, proposal(0));
        assert_eq!(refusal(&mut miner, update), why);
        assert_eq!(miner.add_sector(info), Err(Refusal::NumberTaken));
    }
}

#[test]
fn a_deal_that_outlasts_its_sector_needs_an_extension() {
    let mut miner = miner([sector(0)]);
    let update = update(
        &mut miner,
        0,
        0,
        Proposal {
            end: 1101,
            ..proposal(0)
        },
    );
    assert_eq!(refusal(&mut miner, update.clone()), Refusal::Outlasts(0));
    assert_eq!(miner.extend_sector(100, 0, 1099), Err(Refusal::Shortened));
    miner.extend_sector(100, 0, 1101).unwrap();
    assert_eq!(
        miner.prove_replica_updates(&NOW, &[update]),
        Ok(vec![Ok(())])
    );
}

#[test]
fn bad_deals_and_proofs_are_refused() {
    let mut miner = miner([sector(0)]);
    let good = update(&mut miner, 0, 0, proposal(0));
    for (deals, why) in [
        (vec![], Refusal::DealCount),
        (vec![0; 257], Refusal::DealCount),
        (vec![9], Refusal::NotPublished(9)),
        (vec![0, 0], Refusal::NotPublished(0)),
    ] {
        assert_eq!(
            refusal(
                &mut miner,
                Update {
                    deals,
                    ..good.clone()
                }
            ),
            why
        );
    }
    let long = Update {
        proof: [&good.proof[..], &[0]].concat(),
        ..good.clone()
    };
    assert_eq!(refusal(&mut miner, long), Refusal::ProofSize);
    let short = Update {
        proof: vec![1; 50],
        ..good
    };
    assert!(matches!(
        refusal(&mut miner, short),
        Refusal::Invalid(Error::Malformed(_))
    ));
    let other_data = update(&mut miner, 0, 1, proposal(0));
    assert!(matches!(
        refusal(&mut miner, other_data),
        Refusal::Invalid(Error::Disproved(_))
    ));
    let late = update(
        &mut miner,
        0,
        0,
        Proposal {
            start: 99,
            ..proposal(0)
        },
    );
    assert_eq!(refusal(&mut miner, late), Refusal::Term);
    assert_eq!(miner.publish_deal(101, proposal(0)), Err(Refusal::Term));
}

#[test]
fn a_batch_skips_its_bad_updates() {
    let mut miner = miner((0..3).map(sector));
    let [first, second, third] = [0, 1, 2].map(|number| update(&mut miner, number, 0, proposal(0)));
    for len in [0, MAX_BATCH + 1] {
        assert_eq!(
            miner.prove_replica_updates(&NOW, &vec![first.clone(); len]),
            Err(Refusal::BatchSize)
        );
    }
    let batch = [
        first.clone(),
        first.clone(),
        Update {
            deals: first.deals,
            ..second
        },
        third,
    ];
    let outcomes = vec![
        Ok(()),
        Err(Refusal::HasDeals),
        Err(Refusal::NotPublished(0)),
        Ok(()),
    ];
    assert_eq!(miner.prove_replica_updates(&NOW, &batch), Ok(outcomes));
    assert_eq!(miner.sector(1), Ok(&sector(1)));
}
