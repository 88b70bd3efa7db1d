//! Update proofs and audits accept the truth and nothing else.

use sectorfs_mdm::encoding::Encoding;
use sectorfs_snap::{AuditProof, Claim, Error, Params, Replica, Staged, UpdateProof};

use crate::{SMALL, key, noise, only_whole, prove, staged};

#[test]
fn an_update_is_proved_in_every_shape_of_tree() {
    for size in [1024, 2048, 4096, 32768] {
        let params = Params::new(size, 3, 4, 9).unwrap();
        let (key, data) = (
            key(params, 0),
            Staged::new(params, &noise(0, params.capacity())).unwrap(),
        );
        let (claim, proof) = prove(&key, &data, &key.encode(&data).unwrap());
        assert_eq!(proof.verify(params, &claim), Ok(()));
        assert_eq!(proof.to_bytes().len(), UpdateProof::encoded_len(params));
        assert!(
            proof
                .verify(Params::new(size, 4, 4, 9).unwrap(), &claim)
                .is_err()
        );
        assert!(
            proof
                .verify(Params::new(size * 2, 3, 4, 9).unwrap(), &claim)
                .is_err()
        );
    }
}

#[test]
fn a_spoilt_update_proof_or_another_claim_fails() {
    let (key, data) = (key(SMALL, 0), staged(0));
    let (claim, proof) = prove(&key, &data, &key.encode(&data).unwrap());
    only_whole(&proof, 31, |proof| proof.verify(SMALL, &claim).is_ok());
    for other in [[3; 32], [0xff; 32]] {
        for claim in [
            Claim {
                comm_d: other,
                ..claim
            },
            Claim {
                comm_r_old: other,
                ..claim
            },
            Claim {
                comm_r_new: other,
                ..claim
            },
        ] {
            assert!(proof.verify(SMALL, &claim).is_err());
        }
    }
}

#[test]
fn a_replica_of_other_data_fails_though_every_opening_is_true() {
    let key = key(SMALL, 0);
    let (claim, proof) = prove(&key, &staged(0), &key.encode(&staged(1)).unwrap());
    let wrong = Error::Disproved("a node of the replica is not the key with the data in it");
    assert_eq!(proof.verify(SMALL, &claim), Err(wrong));
}

#[test]
fn an_audit_passes_only_the_whole_replica_under_the_same_seed() {
    let replica = key(SMALL, 0).encode(&staged(0)).unwrap();
    let (comm_r, seed) = (replica.comm_r().unwrap(), [7; 32]);
    let proof = AuditProof::new(&replica, &seed).unwrap();
    only_whole(&proof, 31, |proof| {
        proof.verify(SMALL, &comm_r, &seed).is_ok()
    });
    assert!(proof.verify(SMALL, &comm_r, &[8; 32]).is_err());

    let mut stored = replica.stored().to_vec();
    stored[..1024].fill(0);
    let halved = Replica::load(SMALL, replica.comm_c(), &stored).unwrap();
    for other in [halved, key(SMALL, 1).encode(&staged(0)).unwrap()] {
        assert!(
            AuditProof::new(&other, &seed)
                .unwrap()
                .verify(SMALL, &comm_r, &seed)
                .is_err()
        );
    }
    assert_ne!(AuditProof::fresh_seed(), AuditProof::fresh_seed());
}

#[cfg(not(feature = "sealing"))]
#[test]
fn a_build_without_sealing_says_so() {
    let identity = sectorfs_snap::Identity::of_host(Default::default(), 0);
    assert_eq!(
        sectorfs_snap::seal(SMALL, &identity, "unused".as_ref()).err(),
        Some(Error::NoSealing)
    );
    assert!(
        sectorfs_snap::require_sealing()
            .unwrap_err()
            .to_string()
            .contains("--features sealing")
    );
}
