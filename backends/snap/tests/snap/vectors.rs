//! Values published with `filecoin-proofs` 19.1.0, or made by it.

use sectorfs_snap::{Node, Params, Piece, Replica, Staged, comm_d_of_pieces, fr32};
use serde_json::Value;

use crate::{SMALL, prove};

pub(crate) const GENERATED: &str = "generated_here_with_filecoin_proofs_19_1_0";

pub(crate) fn vectors() -> Option<Value> {
    let Some(folder) = std::env::var_os("SECTORFS_TEST_DATA") else {
        eprintln!("skipped: SECTORFS_TEST_DATA is not set");
        return None;
    };
    let file = std::fs::read(std::path::Path::new(&folder).join("snap-vectors.json")).unwrap();
    Some(serde_json::from_slice(&file).unwrap())
}

pub(crate) fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

pub(crate) fn node(value: &Value) -> Node {
    bytes(value).try_into().unwrap()
}

fn numbers(value: &Value) -> Vec<usize> {
    serde_json::from_value(value.clone()).unwrap()
}

/// The library's own parameters for a case's size.
fn params(case: &Value) -> Params {
    let size = case["sector_bytes"].as_u64().unwrap();
    let (h, partitions, each) = match size.ilog2() {
        ..=13 => (1, 1, 10),
        14..=15 => (1, 2, 10),
        16..=24 => (10, 4, 10),
        _ => (10, 16, 86),
    };
    Params::new(size, h, partitions, each).unwrap()
}

fn data(params: Params) -> Vec<u8> {
    (0..params.capacity()).map(|at| (at % 251) as u8).collect()
}

#[test]
fn published_challenges_and_the_empty_sector() {
    let Some(vectors) = vectors() else { return };
    let published = &vectors["published"];
    for case in published["challenges"]["cases"].as_array().unwrap() {
        let all = params(case)
            .challenges(&node(&published["challenges"]["comm_r_new"]))
            .unwrap();
        let each = if all.len() == 1376 { 86 } else { 10 };
        let start = case["partition"].as_u64().unwrap() as usize * each;
        assert_eq!(all[start..start + 5], numbers(&case["first5"]), "{case}");
    }
    assert_eq!(
        Staged::new(SMALL, &[]).unwrap().comm_d(),
        node(&published["zero_comm_d"]["by_padded_bytes"]["2048"])
    );
}

#[test]
fn data_commitments_and_challenges_at_every_size() {
    let Some(vectors) = vectors() else { return };
    for case in vectors[GENERATED].as_array().unwrap() {
        let (params, data) = (params(case), data(params(case)));
        let digest =
            aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, fr32::pad(&data).as_flattened());
        assert_eq!(digest.as_ref(), bytes(&case["staged_sha256"]));
        assert_eq!(
            Staged::new(params, &data).unwrap().comm_d(),
            node(&case["comm_d_new"])
        );
        assert_eq!(comm_d_of_pieces(params, &[]), Ok(node(&case["comm_d_cc"])));
        let challenges: Vec<usize> = case["challenges"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(numbers)
            .collect();
        assert_eq!(
            params.challenges(&node(&case["comm_r_new"])),
            Ok(challenges)
        );
        if let Some(halves) = case["comm_p_halves"].as_array() {
            let piece = |half| Piece {
                comm_p: node(half),
                size: params.size() as u64 / 2,
            };
            let pieces: Vec<Piece> = halves.iter().map(piece).collect();
            assert_eq!(
                comm_d_of_pieces(params, &pieces),
                Ok(node(&case["comm_d_new"]))
            );
        }
    }
}

#[test]
fn the_update_is_the_librarys_byte_for_byte() {
    let Some(vectors) = vectors() else { return };
    let case = &vectors[GENERATED][0];
    assert_eq!(params(case), SMALL);
    let key = Replica::new(SMALL, node(&case["comm_c"]), &bytes(&case["key_hex"])).unwrap();
    let staged = Staged::new(SMALL, &data(SMALL)).unwrap();
    let replica = key.encode(&staged).unwrap();
    assert_eq!(replica.stored()[..2048], bytes(&case["replica_hex"]));
    let (claim, proof) = prove(&key, &staged, &replica);
    assert_eq!(
        (claim.comm_r_old, claim.comm_r_new),
        (node(&case["comm_r_old"]), node(&case["comm_r_new"]))
    );
    assert_eq!(proof.verify(SMALL, &claim), Ok(()));
}
