//! Proofs against Sia's vectors, and the verifier against wrong ones.

use std::path::Path;

use sectorfs_mdm::Instruction::*;
use sectorfs_mdm::proof::{State, verify};
use sectorfs_mdm::{Cause, Hash, Output, SECTOR, merkle};

use crate::support::*;

fn splitmix_sector() -> Vec<u8> {
    let word = |index: u64| {
        let z = 0x0123456789abcdef_u64.wrapping_add(index.wrapping_mul(0x9e3779b97f4a7c15));
        let z = (z ^ z >> 30).wrapping_mul(0xbf58476d1ce4e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d049bb133111eb);
        (z ^ z >> 31).to_le_bytes()
    };
    (1..=SECTOR / 8).flat_map(word).collect()
}

#[tokio::test]
async fn range_proofs_are_sias() {
    let Some(folder) = std::env::var_os("SECTORFS_TEST_DATA") else {
        return eprintln!("skipped: SECTORFS_TEST_DATA is not set");
    };
    let text = std::fs::read(Path::new(&folder).join("sia-vectors.json")).unwrap();
    let vectors: serde_json::Value = serde_json::from_slice(&text).unwrap();
    let hashes = |list: &serde_json::Value| -> Vec<Hash> {
        list.as_array()
            .unwrap()
            .iter()
            .map(|hash| hash.as_str().unwrap().parse().unwrap())
            .collect()
    };
    let mut renter = Renter::with_sectors(1).await;
    renter.run([write(0, splitmix_sector())]).await.unwrap();
    for vector in vectors["published"]["range_proofs"].as_array().unwrap() {
        let root = vector["sector_root_derived"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        let [offset, end] =
            ["start_segment", "end_segment"].map(|name| vector[name].as_u64().unwrap() * 64);
        for read in [
            ReadSector {
                root,
                offset,
                length: end - offset,
            },
            renter.reading(offset, end - offset),
        ] {
            assert_eq!(
                query(&*renter.host, read).await.unwrap().proof,
                hashes(&vector["expected"])
            );
        }
    }

    let seven = &vectors["derived"]["seven_roots"];
    let state = State {
        root: seven["root"].as_str().unwrap().parse().unwrap(),
        size: 7 * SECTOR,
    };
    let root = |i: u8| Hash::of(&[&[i]]);
    let data = [root(2).0, root(3).0].concat().into();
    let output = Output {
        data,
        proof: hashes(&seven["range_proof_2_4"]),
        basis: None,
    };
    verify(
        &SectorRoots {
            contract: renter.revision.id,
            first: 2,
            count: 2,
        },
        &output,
        state,
    )
    .unwrap();
    // Sia lists the changed leaves apart, and the ragged right edge as two subtrees.
    let sia = hashes(&seven["diff_proof_tree_hashes_changed_1_3"]);
    let proof = vec![
        sia[0],
        root(1),
        sia[1],
        root(3),
        merkle::node(&sia[2], &sia[3]),
    ];
    let swap = Swap {
        first: SECTOR,
        second: 3 * SECTOR,
        size: SECTOR,
    };
    let after = verify(
        &swap,
        &Output {
            proof,
            ..Output::default()
        },
        state,
    );
    assert_eq!(
        after.unwrap().root,
        merkle::root_of_nodes(&[0, 3, 2, 1, 4, 5, 6].map(root))
    );
}

/// Every output that differs from `honest` by one change.
fn forgeries(honest: &Output) -> Vec<Output> {
    let mut all = Vec::new();
    let mut forge = |change: &dyn Fn(&mut Vec<Hash>, &mut Vec<u8>)| {
        let (mut proof, mut data) = (honest.proof.clone(), honest.data.to_vec());
        change(&mut proof, &mut data);
        all.push(Output {
            data: data.into(),
            proof,
            basis: None,
        });
    };
    for at in 0..honest.proof.len() {
        forge(&|proof, _| proof[at].0[at % 32] ^= 1);
        forge(&|proof, _| proof.truncate(at));
        forge(&|proof, _| proof.insert(at, proof[at]));
        forge(&|proof, _| proof.swap(at, at.saturating_sub(1)));
        forge(&|proof, _| proof.rotate_left(at));
    }
    for at in 0..honest.data.len() {
        forge(&|_, data| data[at] ^= 0x80);
        forge(&|_, data| data.truncate(at));
        forge(&|_, data| data.rotate_left(at));
    }
    forge(&|proof, _| proof.push(Hash::default()));
    forge(&|_, data| data.push(0));
    all.retain(|forged| (&forged.proof, &forged.data) != (&honest.proof, &honest.data));
    all
}

#[tokio::test]
async fn altered_short_long_and_reordered_answers_are_refused() {
    let mut renter = Renter::with_sectors(0).await;
    renter
        .run((0..3).flat_map(|position| append(position, position)))
        .await
        .unwrap();
    let contract = renter.revision.id;
    for instruction in [
        ReadSector {
            root: merkle::sector_root(&noise(1, SECTOR)),
            offset: 4000,
            length: 200,
        },
        SectorRoots {
            contract,
            first: 1,
            count: 2,
        },
        renter.reading(SECTOR + 61, 200),
        renter.reading(128, 128),
        renter.reading(70, 3),
        renter.reading(5, 0),
        write(2 * SECTOR + 4090, noise(9, 300)),
        write(0, noise(9, SECTOR)),
        Copy {
            dest: 100,
            source: 33,
            size: 150,
        },
        Swap {
            first: 7,
            second: SECTOR + 90,
            size: 100,
        },
        Swap {
            first: 0,
            second: 2 * SECTOR,
            size: SECTOR,
        },
        Copy {
            dest: 0,
            source: SECTOR,
            size: SECTOR,
        },
        resize(4),
        resize(3),
    ] {
        let state = State::from(&renter.revision);
        let honest = renter.run([instruction.clone()]).await.unwrap().remove(0);
        for forged in forgeries(&honest) {
            assert_eq!(
                cause(verify(&instruction, &forged, state)),
                Cause::Dishonest,
                "{}",
                instruction.name()
            );
        }
    }
}

#[test]
fn a_state_of_part_of_a_sector_proves_nothing() {
    let read = Read {
        contract: Default::default(),
        offset: 0,
        length: 1,
    };
    let output = Output {
        data: "x".into(),
        ..Output::default()
    };
    assert_eq!(
        cause(verify(
            &read,
            &output,
            State {
                root: Hash::default(),
                size: 1
            }
        )),
        Cause::Dishonest
    );
}

#[tokio::test]
async fn truncate_and_swap_are_proved_at_every_size() {
    let mut renter = Renter::with_sectors(0).await;
    for last in 0..35 {
        let swap = Swap {
            first: last / 3 * SECTOR,
            second: last * SECTOR,
            size: SECTOR,
        };
        renter
            .run([resize(last + 1), write(last * SECTOR, noise(last, 9)), swap])
            .await
            .unwrap();
    }
    renter.run((0..35).rev().map(resize)).await.unwrap();
    assert_eq!(State::from(&renter.revision), State::default());
}
