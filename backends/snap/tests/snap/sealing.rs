//! Seals, their proofs, and the library as an oracle.

use sectorfs_mdm::PublicKey;
use sectorfs_snap::{Identity, Params, Sealed, Staged, fr32};

use crate::vectors::{GENERATED, bytes, node, vectors};
use crate::{SMALL, key, noise, only_whole};

fn seal(identity: &Identity) -> Sealed {
    let scratch = tempfile::tempdir().unwrap();
    let sealed = sectorfs_snap::seal(SMALL, identity, scratch.path()).unwrap();
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    sealed
}

#[test]
fn a_seal_gives_the_known_key() {
    let Some(vectors) = vectors() else { return };
    let case = &vectors[GENERATED][0];
    let (prover, ticket, porep_id) = (
        node(&case["prover_id"]),
        node(&case["ticket"]),
        node(&case["porep_id"]),
    );
    let sealed = seal(&Identity {
        prover,
        sector: case["sector_id"].as_u64().unwrap(),
        ticket,
        porep_id,
    });
    assert_eq!(sealed.key.stored()[..2048], bytes(&case["key_hex"]));
    assert_eq!(sealed.key.comm_r(), Ok(node(&case["comm_r_old"])));
}

#[test]
fn a_seals_proof_holds_only_whole_and_for_its_own_host_and_sector() {
    let identity = Identity::of_host(PublicKey([0xff; 32]), 3);
    let Sealed { key, proof } = seal(&identity);
    let comm_r = key.comm_r().unwrap();
    only_whole(&proof, 25_013, |proof| {
        proof.verify(SMALL, &identity, &comm_r).is_ok()
    });
    for other in [
        Identity {
            sector: 4,
            ..identity
        },
        Identity {
            prover: [1; 32],
            ..identity
        },
    ] {
        assert!(proof.verify(SMALL, &other, &comm_r).is_err());
    }
    assert!(proof.verify(SMALL, &identity, &[0xff; 32]).is_err());
    assert!(proof.verify(Params::FIP, &identity, &comm_r).is_err());
    assert!(
        proof
            .verify(Params::new(1024, 1, 1, 1).unwrap(), &identity, &comm_r)
            .is_err()
    );
}

#[test]
fn a_graph_cache_that_a_crash_left_unwritten_is_made_again() {
    // A graph of its own, whose cache no other test is using.
    let identity = Identity {
        porep_id: [9; 32],
        ..Identity::of_host(PublicKey([1; 32]), 0)
    };
    let before = seal(&identity).key.comm_r();
    let version = storage_proofs_core::api_version::ApiVersion::V1_1_0;
    let config = filecoin_proofs::PoRepConfig::new_groth16(2048, identity.porep_id, version);
    let public =
        filecoin_proofs::parameters::public_params::<filecoin_proofs::SectorShape2KiB>(&config);
    let path = public.unwrap().graph.parent_cache().unwrap().path;
    for len in [path.metadata().unwrap().len() as usize, 0] {
        std::fs::write(&path, vec![0; len]).unwrap();
        assert_eq!(seal(&identity).key.comm_r(), before);
    }
}

#[test]
fn the_library_decodes_our_replicas() {
    for seed in 0..20 {
        let (key, data) = (key(SMALL, seed), noise(seed, SMALL.capacity()));
        let (staged, mut decoded) = (Staged::new(SMALL, &data).unwrap(), Vec::new());
        let (replica, comm_r) = (key.encode(&staged).unwrap(), key.comm_r().unwrap());
        filecoin_proofs::decode_from_range(
            64,
            staged.comm_d(),
            comm_r,
            replica.stored(),
            key.stored(),
            &mut decoded,
            0,
            64,
        )
        .unwrap();
        assert_eq!(decoded, fr32::pad(&data).as_flattened());
    }
}
