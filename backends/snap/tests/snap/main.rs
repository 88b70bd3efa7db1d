//! The update, its proofs and its rules, on sectors of 2 KiB.

mod miner;
mod proofs;
#[cfg(feature = "sealing")]
mod sealing;
mod update;
mod vectors;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_snap::{Claim, Params, Replica, Staged, UpdateProof, fr32};

const SMALL: Params = Params::SMALL;

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// An update works on any key, sealed or not.
fn key(params: Params, seed: u64) -> Replica {
    Replica::new(
        params,
        [1; 32],
        fr32::pad(&noise(!seed, params.capacity())).as_flattened(),
    )
    .unwrap()
}

fn staged(seed: u64) -> Staged {
    Staged::new(SMALL, &noise(seed, SMALL.capacity())).unwrap()
}

fn prove(key: &Replica, data: &Staged, replica: &Replica) -> (Claim, UpdateProof) {
    let (comm_r_old, comm_r_new) = (key.comm_r().unwrap(), replica.comm_r().unwrap());
    (
        Claim {
            comm_r_old,
            comm_d: data.comm_d(),
            comm_r_new,
        },
        UpdateProof::new(key, data, replica).unwrap(),
    )
}

/// Checks that `proof` is accepted, and that no spoilt copy of it is. One copy in `step` is tried.
fn only_whole<T: Encoding>(proof: &T, step: usize, accepts: impl Fn(T) -> bool) {
    let (whole, mut rng) = (proof.to_bytes(), fastrand::Rng::with_seed(0));
    let passes = |bytes: &[u8]| T::from_bytes(bytes.to_vec()).is_ok_and(&accepts);
    assert!(passes(&whole));
    for at in (0..whole.len()).step_by(step) {
        let (mut flipped, mut out_of_field) = (whole.clone(), whole.clone());
        flipped[at] ^= 1 << rng.u8(..8);
        out_of_field[at..whole.len().min(at + 64)].fill(0xff);
        assert!(
            !passes(&flipped) && !passes(&out_of_field) && !passes(&whole[..at]),
            "at byte {at}"
        );
    }
    // Well encoded, but with an item too few: each small integer is taken for a count.
    let counts =
        (0..whole.len() - 8).filter(|&at| whole[at] > 0 && whole[at + 1..at + 8] == [0; 7]);
    for at in counts.take(20) {
        let mut short = whole.clone();
        short[at] -= 1;
        short.drain(at + 8..at + 40);
        assert!(!passes(&short), "at byte {at}");
        short[at] = 0;
        assert!(!passes(&short[..at + 8]), "at byte {at}");
    }
}
